"""How the rotation axis leans on the detector."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..geometry.beams import Floats
from ..geometry.domain import Array
from .center import Axis
from .preprocess import filled
from .recipe import Recipe, Stack, angular_order
from .warp import Warp

#: A lean that moves the axis by fewer columns than this over all slices is left alone.
_LEAST = 0.4
#: Views that are enough to refine a lean.
_VIEWS = 96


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


def leans(slope: float, scatter: float, points: int, rows: int, binning: int) -> bool:
    """Whether a line through so many points is steep enough to matter, and to be no accident of noise."""
    factor = max({3: 80, 4: 50, 5: 20}.get(points, 10), 60 * (abs(slope) > 0.5))
    return abs(slope) * rows > max(_LEAST * binning, factor * scatter)


def refined(
    stack: Stack, recipe: Recipe, rows: Sequence[range], axis_for: Callable[[Floats], Axis], free: bool
) -> tuple[Recipe, float]:
    """Settle how the planes of rotation lie and, if it is ``free``, the slope. Returns the scatter too.

    A row of a rolled detector cuts across those planes, which biases the centre found in it. That bias
    goes once the frames are nearly straight.
    """
    picks = np.linspace(0, len(recipe.views) - 1, _VIEWS).round().astype(int)
    few = recipe.only(np.unique(angular_order(recipe.degrees)[picks]))
    axis, warp, columns = axis_for(few.degrees), few.warp, stack.frames.shape[2]
    halo = replace(warp, slope=1.5 * warp.slope).halo(columns)
    bands = [
        range(max(own.start - halo, stack.rows.start), min(own.stop + halo, stack.rows.stop)) for own in rows
    ]
    if sum(map(len, bands)) > bands[-1].stop - bands[0].start:
        bands = [range(bands[0].start, bands[-1].stop)] * len(rows)
    plain, held = replace(few, warp=Warp()), {}
    for band in set(bands):
        held[band] = plain.frames(stack, np.arange(len(few.views)), band)[0]
        for frame in held[band]:
            frame[:] = filled(-np.log(frame) if recipe.log else frame)

    def straightened(warp: Warp) -> Array:
        lines = zip(bands, rows, strict=True)
        return np.stack([warp.sketch(held[band], band, (own[0] + own[-1]) / 2) for band, own in lines])

    misfits = [axis.locate(list(straightened(replace(warp, rolled=flag))))[1] for flag in (False, True)]
    warp, scatter = replace(warp, rolled=misfits[0] >= 0.5 * misfits[1]), np.inf
    for _ in range(4 * free):
        points = centers_by_row(straightened(warp), rows, axis, 1)
        if len(points) < max(3, len(rows) / 2):
            return recipe, np.inf
        slope, column, scatter = line_through(points, warp.pivot[0])
        if abs(slope) * np.ptp(points[:, 0]) < max(0.04, scatter):
            break
        warp = replace(warp, slope=warp.slope + slope, pivot=(warp.pivot[0], column))
    return replace(recipe, warp=replace(warp, across=recipe.warp.across, down=recipe.warp.down)), scatter
