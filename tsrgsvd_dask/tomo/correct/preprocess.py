"""From detector counts to line integrals. A masked value is NaN from here on."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.domain import Array

#: A pixel is dead if it answers the open beam with less than this share of its row's median.
_DEAD = 0.02
#: Columns in the median that tells a stripe from the object, and quantiles at which it is taken.
_STRIPE_WINDOW, _STRIPE_LEVELS = 15, 64


@dataclass(frozen=True)
class Correction:
    """What is done to the raw frames. ``beam`` stands in for the flat field where there is none."""

    log: bool
    binning: int = 1
    remove_stripes: bool = False
    beam: float = 1.0

    def sinograms(self, raw: Array, flat: Array | None, dark: Array | None) -> Array:
        """Turn (views, rows, columns) frames into float32 (slices, views, columns) sinograms."""
        views, rows, columns = raw.shape
        step, height = self.binning, min(self.binning, rows)
        result = np.empty((rows // height, views, columns // step), np.float32)
        for index in range(len(result)):
            total, count = np.zeros((2, views, columns // step), np.float32)
            for row in range(index * height, (index + 1) * height):
                fields = (None if field is None else field[row] for field in (flat, dark))
                values = self._normalize(raw[:, row], *fields)
                for column in range(step):
                    part = values[:, column : columns - columns % step : step]
                    total += np.nan_to_num(part)
                    count += ~np.isnan(part)
            with np.errstate(invalid="ignore"):
                sinogram = -np.log(total / count) if self.log else total / count
            result[index] = sinogram - stripes(sinogram) if self.remove_stripes else sinogram
        return result

    def _normalize(self, counts: Array, flat: Array | None, dark: Array | None) -> Array:
        with np.errstate(all="ignore"):
            # Floats first: unsigned counts below the dark level would wrap around.
            values = counts.astype(np.float32) - (0 if dark is None else dark)
            if flat is None:
                values /= self.beam
            else:
                response = flat - (0 if dark is None else dark)
                alive = np.isfinite(response) & (response > 0)
                if alive.any():
                    alive &= response > _DEAD * np.median(response[alive])
                values /= np.where(alive, response, np.nan)
        values[~np.isfinite(values)] = np.nan
        if self.log:
            values[values <= 0] = np.nan
        values[:, _stuck(counts)] = np.nan
        return values


def _stuck(counts: Array) -> Array:
    """Columns that never change, between two that change in most views."""
    changes = (counts[1:] != counts[:-1]).mean(axis=0)
    lively = np.pad(changes > 0.75, 1, constant_values=True)
    return (changes == 0) & lively[:-2] & lively[2:]


def filled(sinogram: Array) -> Array:
    """A copy with masked values interpolated along each view, for estimates that cannot take a mask."""
    result = np.nan_to_num(sinogram)
    masked = np.isnan(sinogram)
    columns = np.arange(sinogram.shape[1])
    blank = masked.all(axis=1)
    for view in np.flatnonzero(masked.any(axis=1) & ~blank):
        result[view] = np.interp(columns, columns[~masked[view]], sinogram[view, ~masked[view]])
    if blank.any() and not blank.all():
        seen = np.flatnonzero(~blank)
        nearest = np.interp(np.flatnonzero(blank), seen, np.arange(len(seen))).round().astype(int)
        result[blank] = result[seen[nearest]]
    return result


def stripes(sinogram: Array) -> Array:
    """The offset of each column that is the same in all views, and would become a ring.

    Sorting each column lines up its values with like values of its neighbours, whatever the object
    (the idea of Vo, Atwood and Drakopoulos). Only one offset a column is taken from that comparison, so
    that the noise stays as it was measured for the choice of λ.
    """
    ordered = np.sort(filled(sinogram), axis=0)
    ordered = ordered[:: max(1, len(ordered) // _STRIPE_LEVELS)]
    smooth = median_filter(ordered, size=(1, _STRIPE_WINDOW), mode="nearest")
    return np.median(ordered - smooth, axis=0)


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
