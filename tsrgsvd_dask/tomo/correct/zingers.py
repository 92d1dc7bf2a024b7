"""Bright specks that last for one frame, where a stray photon has hit the detector."""

import numpy as np
from scipy.ndimage import grey_opening, median_filter

from ..geometry.domain import Array

#: A zinger exceeds its surroundings by this many standard deviations, and by this share.
_SIGMAS, _LEAST = 6.0, 0.04
#: Columns from a zinger to the nearest value that is surely no part of it, and to the farthest compared.
_CLEAR, _FAR = 3, 12

Pixels = tuple[Array, Array, Array]


def around(order: Array) -> Array:
    """For each frame, as (4, frames): the two before it and the two after it in ``order``."""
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
    some = roots[:: max(1, len(roots) // 16)]
    margin = _SIGMAS * noise * _deviation(some / noise)
    padded = np.pad(roots, ((0, 0), (0, 0), (_CLEAR, _CLEAR)), mode="reflect")
    left, right, early, late = padded[..., :columns], padded[..., -columns:], roots[near[1]], roots[near[2]]
    # The second largest of these four, since one of them may be a zinger too.
    level = np.fmin(np.fmax(left, right), np.fmax(early, late))
    np.fmax(level, np.fmax(np.fmin(left, right), np.fmin(early, late)), out=level)
    level *= 1 + _LEAST / 2
    level += margin
    frame, row, column = np.unravel_index(np.flatnonzero(roots > level), roots.shape)

    def beside(frames: Array, offsets: Array) -> Array:
        places = column[:, None] + offsets
        places = np.where((places >= 0) & (places < columns), places, places - 2 * offsets).clip(
            0, columns - 1
        )
        return np.nan_to_num(roots[frames[:, None], row[:, None], places])

    windows = [
        beside(frames[frame], np.arange(-steps * reach - 2, steps * reach + 3))
        for frames, steps in zip(near, (2, 1, 1, 2), strict=True)
    ]
    left, right = (beside(frame, side * np.arange(_CLEAR, _FAR)) for side in (-1, 1))
    own, margin = roots[frame, row, column], np.broadcast_to(margin, roots.shape[1:])[row, column]
    margin = margin + _LEAST / 2 * own
    groups = [*(window[:, 2:-2] for window in windows), left[:, :2], right[:, :2]]
    high = np.sort([group.max(axis=1) for group in groups], axis=0)[-2]
    middle = np.median(np.hstack(groups[1:3] + groups[4:]), axis=1)
    # A crack that lines up with the beam is brightest in one view, but stands out in the next ones too.
    brightest = own > high + np.maximum(high - middle, 0) + margin
    # Beside the air a zinger need not be the brightest, but no other view has such a peak. A gap between
    # grains may be one, but is darker than what lies beyond them on both sides.
    peaks = np.sort([_peaks(window).max(axis=1) for window in windows], axis=0)
    # Only a fringe is brighter than the open beam, and that shows in all views.
    glaring = own > 1.1 * np.quantile(np.nan_to_num(some), 0.95, axis=(0, 2))[row]
    usual = np.where(glaring, peaks[-3], peaks[-2])
    peak = _peaks(beside(frame, np.arange(-4, 5)))[:, 4]
    beyond = np.minimum(left.max(axis=1), right.max(axis=1))
    sure = (brightest | ((peak > 2.5 * usual + margin) & (own > beyond + margin))) & (middle > 0)
    return frame[sure], row[sure], column[sure]


def _peaks(lines: Array) -> Array:
    """By how much each value stands above the line without its peaks of up to four columns."""
    return lines - grey_opening(lines, (1, 5), mode="nearest")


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
