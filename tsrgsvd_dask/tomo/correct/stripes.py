"""Columns that read too high or too low in every view, which become rings."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..geometry.domain import Array
from .preprocess import Shadow, filled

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


def stripe_height(sinogram: Array, shadow: Shadow, center: float, flat_noise: float) -> float:
    """The height of the stripes, or 0 if the noise of the flat explains them.

    ``flat_noise`` is that noise as a multiple of a projection's.
    """
    views = filled(sinogram[:: max(1, len(sinogram) // 192)])
    expected = shadow.noise * np.sqrt(flat_noise**2 + 2 / len(views))
    details = views - median_filter(views, size=(1, 7), mode="nearest")
    typical = float(np.quantile(np.abs(np.median(details, axis=0)), 0.68))
    # A feature of the object lingers in a column for a part of the scan only.
    thirds = np.array([np.median(part, axis=0) for part in np.array_split(details, 3)])
    offsets = np.maximum(np.maximum(thirds.min(axis=0), -thirds.max(axis=0)), 0)
    # What is round about the axis, such as a tube, gives a pair of stripes at equal distances from it.
    opposite = np.rint(2 * center - np.arange(len(offsets))).astype(int).clip(0, len(offsets) - 1)
    lone = float((offsets - 2 * maximum_filter1d(offsets, 3)[opposite]).max())
    if lone > max(5 * max(expected, typical), 0.01 * shadow.contrast):
        return float(offsets.max())
    lasting = np.quantile(offsets, 0.68) > 0.25 * typical
    return typical if lasting and typical > max(expected, 1e-3 * shadow.contrast) else 0.0
