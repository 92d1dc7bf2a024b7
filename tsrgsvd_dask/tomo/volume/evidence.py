"""How well the best sample slice is fitted, what may explain a poor fit, and the pictures for the report."""

import math
from dataclasses import replace

import numpy as np

from ..correct import views
from ..correct.preprocess import Shadow, filled
from ..correct.recipe import Recipe, Stack, angular_order
from ..correct.warp import Warp
from ..geometry.angles import Arc
from ..geometry.beams import Floats
from ..geometry.domain import Array
from .settings import Settings

#: The most views and columns of a sinogram that is kept as a picture.
_PICTURE = 768


def pictures(
    stack: Stack, recipe: Recipe, rows: range, numbers: Array, after: Array, fit: Array
) -> dict[str, Array]:
    """A sinogram as measured and as corrected, and its residual by view. ``numbers`` are the frames'."""
    count = len(numbers)
    level = float(np.median(recipe.gains)) if stack.flat is None else 1.0
    plain = Recipe(tuple(range(count)), (0.0,) * count, (level,) * count, recipe.log, binning=recipe.binning)
    own = numbers[list(recipe.views)]
    sinograms = np.full((2, numbers[-1] + 1, after.shape[1]), np.nan, np.float32)
    sinograms[0, numbers], sinograms[1, own] = plain.sinograms(stack, rows)[0][0], after
    residual = np.full(numbers[-1] + 1, np.nan)
    valid = np.count_nonzero(~np.isnan(after), axis=1)
    residual[own] = np.sqrt(np.nansum((fit - after) ** 2, axis=1) / np.where(valid, valid, np.nan))
    steps = [math.ceil(size / _PICTURE) for size in sinograms.shape[1:]]
    return {"sinograms": sinograms[:, :: steps[0], :: steps[1]], "residual": residual}


def misfit_within(sinogram: Array, fit: Array) -> float:
    """For an object wider than the detector: the misfit as a share of what changes from view to view.

    No image has exactly the continued views, which leaves a smooth misfit that says nothing about the
    scan. So each view's trend is taken out first. The result is 0 if noise explains the rest.
    """
    values, x = filled(sinogram), np.linspace(-1, 1, sinogram.shape[1])
    trend = np.linalg.qr(np.vander(x, 5))[0].astype(np.float32)
    misfit, signal = np.nan_to_num(fit - sinogram), values - values.mean(axis=0)
    misfit -= misfit.mean(axis=0)
    missed, changing = (float(np.std(part - part @ trend @ trend.T)) for part in (misfit, signal))
    return missed / max(changing, missed) if missed > 1.5 * Shadow.of(sinogram).noise else 0.0


def suspects(stack: Stack, recipe: Recipe, settings: Settings, wide: bool) -> str:
    """Advice on a poor fit, which names the cause if the frames show it."""
    beam = (
        "the fan's distances and its sense (--source-below)"
        if math.isfinite(settings.source_pixels)
        else "whether the beam's geometry is a fan (--source-distance, --detector-distance)"
    )
    return _turned(stack, recipe) or (
        "Check the angles (--angles, --angle-units), the centre (--center), the order of the axes (--axes), "
        f"{beam}, λ, and whether the sample moved."
        + " Dense parts outside the field of view cause this too."
        * wide
    )


def _turned(stack: Stack, recipe: Recipe) -> str | None:
    """Turning keeps the sum over each plane of rotation: over a row, if the axis is upright."""
    if len(stack.rows) < 4:
        return None
    some = np.unique(np.linspace(0, len(recipe.views) - 1, 12).round().astype(int))
    plain = replace(recipe.only(some), despeckle=False, warp=Warp())
    frames = plain.frames(stack, np.arange(len(some)), stack.rows)[0]
    frames = np.stack([filled(np.log(frame) if recipe.log else frame) for frame in frames])
    # Relative to the change of single pixels, a mean over n of them changes by 1 / √n if they are unrelated.
    along_rows, along_columns = (
        np.std(frames.mean(axis=axis), axis=0).mean() * math.sqrt(frames.shape[axis]) for axis in (2, 1)
    )
    if along_columns > 0.4 * along_rows:
        return None
    return "The rotation axis seems to be horizontal in the frames: give --axes theta:x:y."


def wrong_arc(sinogram: Array, angles: Floats, center: float) -> str | None:
    """After a full turn the last view leads into the first, and after half a turn into its mirror image."""
    arc, half = Arc.of(angles), int(min(center, sinogram.shape[1] - 1 - center))
    order = angular_order(angles)
    if len(angles) < 16 or half < 8 or np.ptp(angles) > 360:
        return None
    about = filled(sinogram)[order, round(center) - half : round(center) + half + 1]
    coarse = views.profiles(np.vstack([about, about[:1, ::-1]])[None])
    step = np.quantile(views.distance(coarse[1:-1], coarse[:-2]), 0.9)
    closed, mirrored = views.distance(coarse[[0, -1]], coarse[-2])
    if not arc.covers(340) and closed < 1.5 * step and mirrored > 2.5 * step:
        return (
            "The last view leads into the first, as after a full turn, but the angles cover "
            f"{arc.span:.0f}°: check --angles, perhaps 0:360."
        )
    if arc.covers(360) and closed > 3 * step and mirrored < 0.7 * closed:
        return "The last view mirrors the first, as after half a turn: check --angles, perhaps 0:180."
    return None
