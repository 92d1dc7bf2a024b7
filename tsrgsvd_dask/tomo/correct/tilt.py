"""How the rotation axis leans on the detector."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..geometry.beams import Floats
from ..geometry.domain import Array
from .center import Axis
from .preprocess import filled
from .recipe import Recipe, Stack, angular_order

#: A lean that moves the axis by fewer columns than this over all slices is left alone.
_LEAST = 0.4
#: Views that are enough to refine a lean.
_VIEWS = 128


def centers_by_row(sinograms: Array, rows: Sequence[range], axis: Axis, binning: int) -> Floats:
    """The row and the axis's column, unbinned, of each sinogram in which the views agree about it."""
    located = [
        (np.mean(own), *axis.locate([filled(each)])) for each, own in zip(sinograms, rows, strict=True)
    ]
    points = [(row, (center + 0.5) * binning - 0.5) for row, center, mismatch in located if mismatch < 0.5]
    return np.array(points).reshape(-1, 2)


def line_through(points: Floats, middle: float) -> tuple[float, float, float]:
    """The slope, the column at the row ``middle``, and the scatter. Medians let a few points be wrong."""
    rows, columns = points[:, 0] - middle, points[:, 1]
    first, second = np.triu_indices(len(points), 1)
    slope = float(np.median((columns[second] - columns[first]) / (rows[second] - rows[first])))
    column = float(np.median(columns - slope * rows))
    return slope, column, float(np.quantile(np.abs(columns - column - slope * rows), 0.75))


def leans(slope: float, scatter: float, rows: int, binning: int) -> bool:
    return abs(slope) * rows > max(_LEAST * binning, 5 * scatter)


def refined(
    stack: Stack, recipe: Recipe, rows: Sequence[range], axis_for: Callable[[Floats], Axis], free: bool
) -> tuple[Recipe, float]:
    """Settle how the planes of rotation lie and, if it is ``free``, the slope. Returns the scatter too.

    A row of a rolled detector cuts across those planes, which biases the centre found in it. That bias
    goes once the frames are nearly straight.
    """
    picks = np.linspace(0, len(recipe.views) - 1, _VIEWS).round().astype(int)
    few = recipe.only(np.unique(angular_order(recipe.degrees)[picks]))
    axis, warp = axis_for(few.degrees), recipe.warp

    def straightened(rolled: bool = True) -> Array:
        trial = replace(few, warp=replace(few.warp, rolled=rolled))
        return np.concatenate([trial.sinograms(stack, own)[0] for own in rows])

    sheared, rolled = straightened(rolled=False), straightened()
    misfits = [axis.locate([filled(each) for each in trial])[1] for trial in (sheared, rolled)]
    flat = misfits[0] < 0.5 * misfits[1]
    warp, trial, scatter = replace(warp, rolled=not flat), sheared if flat else rolled, np.inf
    for _ in range(4 * free):
        points = centers_by_row(trial, rows, axis, recipe.binning[1])
        if len(points) < 3:
            break
        slope, column, scatter = line_through(points, warp.pivot[0])
        if abs(slope) * np.ptp(points[:, 0]) < max(0.04, scatter):
            break
        warp = replace(warp, slope=warp.slope + slope, pivot=(warp.pivot[0], column))
        few = replace(few, warp=replace(few.warp, slope=warp.slope, pivot=warp.pivot))
        trial = straightened(warp.rolled)
    return replace(recipe, warp=warp), scatter
