"""Bright specks that last for one frame, where a stray photon has hit the detector."""

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.domain import Array

#: A zinger exceeds its surroundings by this many standard deviations, and by this share.
_SIGMAS, _LEAST = 6.0, 0.04
#: Columns from a zinger to the nearest value that is surely not part of it.
_CLEAR = 3

Pixels = tuple[Array, Array, Array]


def around(order: Array) -> Array:
    """For each frame, as (4, frames): those two before, one before, one after and two after it in ``order``."""
    padded, near = np.pad(order, 2, mode="reflect"), np.empty((4, len(order)), int)
    near[:, order] = [padded[start : start + len(order)] for start in (0, 1, 3, 4)]
    return np.where(near == np.arange(len(order)), near[1], near)


def find_zingers(values: Array, near: Array, reach: int, noise: Array | float = 1) -> Pixels:
    """The indices of the zingers in (frames, rows, columns) intensities.

    A real feature shows in two of the ``near`` frames too, moving by at most ``reach`` columns a frame,
    and what absorbs is never bright. ``noise`` is the relative noise of each pixel in the open beam.
    """
    columns = values.shape[2]
    if columns <= 2 * _CLEAR:
        none = np.zeros(0, int)
        return none, none, none
    roots = np.sqrt(np.maximum(values, 0))  # Counting noise is the same at all levels of the root.
    margin = _SIGMAS * noise * _deviation(roots[:: max(1, len(roots) // 16)] / noise)
    padded = np.pad(roots, ((0, 0), (0, 0), (_CLEAR, _CLEAR)), mode="reflect")
    left, right, early, late = padded[..., :columns], padded[..., -columns:], roots[near[1]], roots[near[2]]
    # The second largest of these four, since one of them may be a zinger too.
    level = np.fmin(np.fmax(left, right), np.fmax(early, late))
    np.fmax(level, np.fmax(np.fmin(left, right), np.fmin(early, late)), out=level)
    level *= 1 + _LEAST / 2
    level += margin
    frame, row, column = np.unravel_index(np.flatnonzero(roots > level), roots.shape)

    def beside(frames: Array, offsets: Array) -> Array:
        places = np.abs(column[:, None] + offsets)
        places = np.where(places < columns, places, 2 * (columns - 1) - places).clip(0)
        return np.nan_to_num(roots[frames[:, None], row[:, None], places])

    groups = [
        beside(frames[frame], np.arange(-steps * reach, steps * reach + 1))
        for frames, steps in zip(near, (2, 1, 1, 2), strict=True)
    ]
    groups += [beside(frame, side * np.array([_CLEAR, _CLEAR + 1])) for side in (-1, 1)]
    high = np.sort([group.max(axis=1) for group in groups], axis=0)[-2]
    middle = np.median(np.hstack(groups[1:3] + groups[4:]), axis=1)
    # A crack that lines up with the beam is brightest in one view, but stands out in the next ones too.
    limit = (
        (1 + _LEAST / 2) * high
        + np.maximum(high - middle, 0)
        + np.broadcast_to(margin, roots.shape[1:])[row, column]
    )
    sure = (roots[frame, row, column] > limit) & (middle > 0)
    return frame[sure], row[sure], column[sure]


def _deviation(values: Array) -> Array:
    """The noise of each row, as (rows, 1). The median of |N(0, 6σ²)| is 1.65σ."""
    bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=2)))
    return np.median(bends, axis=(0, 2))[:, None] / 1.65


def mend(values: Array, pixels: Pixels) -> None:
    """Replace these values by the mean of the nearest good one on each side."""
    frame, row, column = pixels
    values[pixels] = np.nan
    total, count = np.zeros((2, len(frame)), np.float32)
    for side in (-1, 1):
        found = np.full(len(frame), np.nan, np.float32)
        for distance in range(_CLEAR + 1, 0, -1):
            other = values[frame, row, (column + side * distance).clip(0, values.shape[2] - 1)]
            found = np.where(np.isnan(other), found, other)
        total, count = total + np.nan_to_num(found), count + ~np.isnan(found)
    values[pixels] = total / np.where(count, count, np.nan)


def mend_flat(transmissions: Array, response: Array) -> Array:
    """Undo, in place, the specks of the mean flat that the projections lack, and count each row's.

    A pixel that is more sensitive than its neighbours is so in the projections too, and is left alone.
    """
    with np.errstate(all="ignore"):
        excess = response / median_filter(np.nan_to_num(response), (1, 2 * _CLEAR + 1), mode="mirror")
    scatter = np.median(np.nan_to_num(np.abs(np.diff(excess, axis=1)), posinf=0), axis=1, keepdims=True)
    row, column = np.nonzero(np.isfinite(excess) & (excess > 1 + np.maximum(2 * _LEAST, _SIGMAS * scatter)))
    few = transmissions[:: max(1, len(transmissions) // 32)]
    sides = [few[:, row, (column + side).clip(0, response.shape[1] - 1)] for side in (-_CLEAR, _CLEAR)]
    with np.errstate(all="ignore"):
        dip = np.median(np.nan_to_num(np.fmax(*sides) / few[:, row, column], nan=1), axis=0)
    speck = dip > excess[row, column] ** 0.7
    row, column = row[speck], column[speck]
    transmissions[:, row, column] *= excess[row, column]
    return np.bincount(row, minlength=len(response))
