"""Filters along the detector, under which back-projection nearly inverts projection."""

import numpy as np
import scipy.fft

from ...dense.arrays import Array
from .beams import Floats


def coverage(angles: Floats, size: int) -> Array:
    """AᵀA on each view's line of the spectrum, for a real FFT of this size.

    At the frequency ω, the lines of views that are Δθ apart cover the plane 2π / (ωΔθ) times.
    """
    return np.outer(
        (2 * np.pi / _view_widths(angles)).astype(np.float32), (1 / _ramp(size)).astype(np.float32)
    )


def _view_widths(angles: Floats) -> Floats:
    """The radians of a half turn that each view stands for. Views in one direction share theirs.

    The views beside a missing wedge stand for no more than a few of the usual gaps.
    """
    directions, which, counts = np.unique(
        np.round(angles % 180, 3) % 180, return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions, append=directions[0] + 180)
    gaps = np.minimum(gaps, 1.5 * np.quantile(gaps, 0.9, method="lower"))
    return (np.radians(gaps + np.roll(gaps, 1)) / 2 / counts)[which]


def _ramp(size: int) -> Array:
    """|ω| for a real FFT of this size, as the transform of its kernel, so that ω = 0 has its due weight."""
    lags = scipy.fft.fftfreq(size, 1 / size)
    kernel = np.where(lags == 0, np.pi / 2, -2 / np.pi * (np.rint(lags) % 2) / np.maximum(lags**2, 1))
    return scipy.fft.rfft(kernel).real


def filtered(views: Array, gain: Array, size: int | None = None) -> Array:
    """``gain`` is laid out like the real FFT of the views, padded with zeros to ``size``."""
    size = size or views.shape[1]
    spectra = scipy.fft.rfft(views, size)
    spectra *= gain
    return scipy.fft.irfft(spectra, size, overwrite_x=True)[:, : views.shape[1]]
