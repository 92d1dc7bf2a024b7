"""The strength of the beam in each view, from the air beside the object or from the flats."""

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.beams import Floats
from ..geometry.domain import Array

#: The share of the detector's width that is tried as air at each edge, widest first.
_MARGINS = (4, 6, 8, 16, 32)


def least_change(contrast: float) -> float:
    """A smaller change of the beam, in its logarithm, does no harm."""
    return max(0.004, 0.005 * contrast)


def air_level(sinograms: Array, contrast: float) -> tuple[Floats, float] | None:
    """What the air reads in each view of (slices, views, columns) with no NaN, and the noise of that.

    Air is a margin that is level in every view, and lower than any other. None if there is no air, or if
    the margins could as well be part of a wide object.
    """
    columns = sinograms.shape[2]
    edges = [
        (side, *_margin(outward, contrast))
        for sinogram in sinograms
        for side, outward in enumerate((sinogram[:, ::-1], sinogram))
    ]
    lowest = min((margin.mean() for _, margin, level in edges if level), default=-np.inf)
    edges = [edge for edge in edges if edge[1].mean() < lowest + 0.01 + 0.03 * contrast]
    if not (found := [(side, margin) for side, margin, level in edges if level]):
        return None
    values = np.hstack([margin for _, margin in found])
    middle, spread = np.median(values, axis=1, keepdims=True), _noise(values)
    level = values.clip(middle - 4 * spread, middle + 4 * spread).mean(axis=1, dtype=float)
    noise = spread / np.sqrt(values.shape[1])
    # A weaker beam darkens the whole view. An object that swings into the margins does not.
    changes = np.std(level) > max(2 * noise, least_change(contrast))
    if changes and np.polyfit(level, sinograms.mean(axis=(0, 2), dtype=float), 1)[0] < 0.6:
        return None
    offset = float(median_filter(level, 5, mode="nearest").min())
    # A wide cylinder would thin out towards both edges, and a plate would thicken as it turns.
    slopes, errors = np.array([_slope(margin) for _, margin, _ in edges]).T
    weights = np.maximum(errors, 1e-12) ** -2.0
    slope, error = (
        abs(np.average(slopes, weights=weights)) * columns / 2,
        columns / 2 / np.sqrt(weights.sum()),
    )
    if offset < 0.01 + 3 * noise:  # Little but air is as bright as the open beam.
        return (level, noise) if slope < 3 * error + 0.05 * contrast else None
    time = np.arange(len(level))
    bend = np.std(level - np.polyval(np.polyfit(time, level, 1), time))
    even = slope < 2.5 * error + 0.005 * offset and slope + 2 * error < 0.5 * offset
    steady = bend < 0.03 * offset + 2 * noise
    return (level, noise) if even and steady and len({side for side, _ in found}) == 2 else None


def _margin(outward: Array, contrast: float) -> tuple[Array, bool]:
    """The widest band of last columns in which nothing shows, or else the narrowest, and whether so."""
    for share in _MARGINS:
        margin = outward[:, -max(3, outward.shape[1] // share) :]
        moving = margin - margin.mean(axis=0) - margin.mean(axis=1, keepdims=True) + margin.mean()
        slope, error = _slope(margin)
        still = np.abs(moving.mean(axis=1) - moving[:, 0]).max() < 6 * _noise(moving) + 0.01 * contrast
        if still and abs(slope) < 3 * error + 0.003 * contrast / margin.shape[1]:
            return margin[:, margin.shape[1] // 5 :], True  # The object's faint rim may reach into it.
    return margin, False


def _noise(values: Array) -> float:
    return float(np.median(np.abs(np.diff(values[:: max(1, len(values) // 64)], 2, axis=1)))) / 1.65


def _slope(margin: Array) -> tuple[float, float]:
    """Of the mean view along the columns, with its standard error."""
    profile = margin.mean(axis=0, dtype=float)
    x = np.arange(len(profile)) - (len(profile) - 1) / 2
    # The noise of the flat is the same in all views. A few columns cannot show that it is small.
    scatter = max(_noise(profile[None]) * (len(profile) >= 8), 0.5 * _noise(margin))
    return float(x @ profile / (x @ x)), scatter / float(np.sqrt(x @ x))


def between_flats(levels: Floats, flats: Array | None, views: Array, mismatch: float) -> Floats | None:
    """The beam in each view as a multiple of the mean flat, if the flats show that it changed.

    ``flats`` and ``views`` are positions in one stack. Where ``flats`` is None, two groups of ``levels``
    were taken before and after the scan, and the ``mismatch``, by which the last view is darker than the
    first, tells which is which.
    """
    if levels.min() <= 0 or np.ptp(levels) < 0.02 * levels.mean():
        return None
    if flats is not None:
        groups = np.split(np.arange(len(flats)), np.flatnonzero(np.diff(flats) > 1) + 1)
        times, means = zip(*((flats[group].mean(), levels[group].mean()) for group in groups), strict=True)
        return (
            np.interp(views, times, means) / levels.mean() if np.ptp(means) > 0.02 * levels.mean() else None
        )
    ordered = np.sort(levels)
    split = int(np.argmax(np.diff(ordered))) + 1
    weak, strong = ordered[:split].mean(), ordered[split:].mean()
    change = np.log(strong / weak)
    if ordered[split] - ordered[split - 1] < 0.7 * np.ptp(levels) or not 0.5 < abs(mismatch) / change < 2:
        return None
    return (
        np.interp(views, views[[0, -1]], (strong, weak) if mismatch > 0 else (weak, strong)) / levels.mean()
    )
