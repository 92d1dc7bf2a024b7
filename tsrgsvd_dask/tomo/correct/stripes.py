"""Columns that read too high or too low in every view, which become rings."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..geometry.domain import Array
from .preprocess import filled

#: Columns in the median that tells a stripe from the object, and quantiles at which it is taken.
_WINDOW, _LEVELS = 15, 64


def stripes(sinogram: Array) -> Array:
    """The offset of each column that is the same in all views.

    Sorting each column lines up its values with like values of its neighbours, whatever the object
    (the idea of Vo, Atwood and Drakopoulos). Only one offset a column is taken from that comparison, so
    that the noise stays as it was measured for the choice of λ.
    """
    ordered = np.sort(filled(sinogram), axis=0)
    ordered = ordered[:: max(1, len(ordered) // _LEVELS)]
    smooth = median_filter(ordered, size=(1, _WINDOW), mode="nearest")
    return np.median(ordered - smooth, axis=0)


def stripe_height(sinogram: Array, contrast: float, center: float, flat_noise: float, turned: bool) -> float:
    """The height of the stripes, or 0 if the noise of the flat explains them.

    ``flat_noise`` is that noise as a multiple of a projection's. Unless the object has ``turned`` far,
    single stripes cannot be told from its edges.
    """
    views = filled(sinogram[:: max(1, len(sinogram) // 192)])
    height = _height(views, contrast, center, flat_noise, turned)
    if height or views.shape[1] < 256:
        return height
    # The faults of a scintillator are a few columns wide.
    return stripe_height(
        views[:, : views.shape[1] // 2 * 2].reshape(len(views), -1, 2).mean(axis=2),
        contrast,
        center / 2 - 0.25,
        flat_noise,
        turned,
    )


def _height(views: Array, contrast: float, center: float, flat_noise: float, turned: bool) -> float:
    # What a cubic through the four neighbours does not predict. White noise comes out 1.39 times as high.
    details = np.diff(views, 4, axis=1) / 6
    noise = _deviation(np.diff(details, axis=0)) / np.sqrt(2)
    expected = noise * np.sqrt(flat_noise**2 + 2 / len(views))
    # A feature of the object lingers in a column for a part of the scan only.
    parts = np.array([np.median(part, axis=0) for part in np.array_split(details, 4)])
    lasting = np.maximum(np.maximum(parts.min(axis=0), -parts.max(axis=0)), 0)
    early, late = parts[:2].mean(axis=0), parts[2:].mean(axis=0)
    passing = _deviation(early - late) / 2
    both = (early + late) / 2
    for _ in range(3):  # Without the edges of round parts.
        both = both[np.abs(both) <= 3 * _deviation(both)]
    typical = np.sqrt(max(_deviation(both) ** 2 - passing**2, 0))
    # What is round about the axis, such as a tube, gives a pair of stripes at equal distances from it.
    opposite = np.rint(2 * (center - 2) - np.arange(len(lasting))).astype(int)
    lone = lasting - 3 * maximum_filter1d(np.abs(parts).min(axis=0), 5)[opposite.clip(0, len(lasting) - 1)]
    lone[lasting < 0.6 * np.abs(parts).max(axis=0)] = 0
    if turned and lone.max() > max(3 * max(expected, typical, passing), 0.005 * contrast):
        return float(lasting[lone.argmax()])
    least = max((1.1 + 3 / np.sqrt(len(lasting))) * expected, 1.5 * passing, 1e-3 * contrast)
    return float(typical) / 1.39 if typical > least else 0.0


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values))) / 0.6745
