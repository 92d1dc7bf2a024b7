"""First looks at a sinogram, in which a masked value is NaN."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.domain import Array


def filled(sinogram: Array) -> Array:
    """A copy with masked values interpolated along each view, for estimates that cannot take a mask."""
    masked = np.isnan(sinogram)
    result = np.where(masked, 0, sinogram)
    columns = np.arange(sinogram.shape[1])
    blank = masked.all(axis=1)
    for view in np.flatnonzero(masked.any(axis=1) & ~blank):
        result[view] = np.interp(columns, columns[~masked[view]], sinogram[view, ~masked[view]])
    if blank.any() and not blank.all():
        seen = np.flatnonzero(~blank)
        nearest = np.interp(np.flatnonzero(blank), seen, np.arange(len(seen))).round().astype(int)
        result[blank] = result[seen[nearest]]
    return result


@dataclass(frozen=True)
class Shadow:
    """Where the object shows in a sinogram.

    Attributes
    ----------
    contrast, noise : float
        The height of the shadow, and the standard deviation of one value.
    edge : float
        The height of the shadow at the higher of the detector's edges.
    left, right : bool
        Whether the values differ from zero at that edge of the detector.
    first, last : int
        The outermost columns that the object covers in any view.
    """

    contrast: float
    noise: float
    edge: float
    left: bool
    right: bool
    first: int
    last: int

    @classmethod
    def of(cls, sinogram: Array) -> "Shadow":
        values = filled(sinogram[:: max(1, len(sinogram) // 128)])
        # The median of |N(0, 6σ²)| is 1.65σ.
        noise = float(np.median(np.abs(np.diff(values, 2, axis=1)))) / 1.65 if values.shape[1] > 2 else 0.0
        values = median_filter(values, size=(1, 3), mode="mirror")
        peak = float(np.abs(values).max())
        heights = np.quantile(np.abs(values), 0.95, axis=0)
        covered = heights > 0.05 * peak + 3 * noise
        ends = np.flatnonzero(covered)[[0, -1]].tolist() if covered.any() else [values.shape[1] // 2] * 2
        contrast = float(np.median(np.ptp(values, axis=1)))
        edge = float(max(heights[0], heights[-1]))
        return cls(contrast, noise, edge, covered[0].item(), covered[-1].item(), *ends)
