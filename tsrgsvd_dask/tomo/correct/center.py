"""The detector column onto which the rotation axis projects."""

from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from ...errors import Notice
from ..geometry.angles import Arc
from ..geometry.beams import Floats
from ..geometry.domain import Array
from .preprocess import Shadow, filled

_ADVICE = "If the images show arcs or double edges, give the centre with --center (center=)."
#: Views that are enough for either estimate, and candidates per column.
_VIEWS, _REFINEMENT = 720, 50


def find_center(
    sinograms: Array, angles: Floats, source_distance: float = np.inf
) -> tuple[float, list[Notice]]:
    """Estimate the centre from (slices, views, columns) sinograms, with a notice if it is in doubt."""
    middle = (sinograms.shape[2] - 1) / 2
    arc = Arc.of(angles)
    shadows = [Shadow.of(sinogram) for sinogram in sinograms]
    contained = not any(shadow.left or shadow.right for shadow in shadows)
    fan = bool(np.isfinite(source_distance))

    def give_up(reason: str) -> tuple[float, list[Notice]]:
        message = f"The rotation centre cannot be found {reason}, so the detector's middle is used."
        return middle, [Notice("center-assumed", message, _ADVICE)]

    if len(arc.angles) < 4 or sinograms.shape[2] < 8:
        return give_up("from so few values")
    if all(shadow.contrast <= 0 for shadow in shadows):
        return give_up("in blank sinograms")
    if fan and not arc.covers(360):
        return give_up("in a fan-beam scan of less than 360°")
    if not arc.covers(90 if contained else 180):
        return give_up(f"from an arc of {arc.span:.0f}°")

    center, mismatch = Axis(angles, source_distance, contained).locate([filled(each) for each in sinograms])
    center = round(center, 2)
    if mismatch > 0.5:
        doubt = "no centre makes the views agree well"
    elif not arc.covers(180):
        doubt = f"the scan covers only {arc.span:.0f}°"
    elif not contained and arc.span < 176:
        doubt = "no two views are nearly opposite"
    else:
        return center, []
    message = f"The rotation centre {center:g} is uncertain: {doubt}."
    return center, [Notice("center-uncertain", message, _ADVICE)]


class Axis:
    """Locates the axis in any sinograms with these angles. ``contained``: the object stays in view."""

    def __init__(self, angles: Floats, source_distance: float, contained: bool) -> None:
        self.arc, self.source_distance = Arc.of(angles), source_distance
        self.consistent = contained and not np.isfinite(source_distance)

    @property
    def possible(self) -> bool:
        needed = 360 if np.isfinite(self.source_distance) else 90 if self.consistent else 180
        return len(self.arc.angles) >= 4 and self.arc.covers(needed)

    def locate(self, sinograms: list[Array]) -> tuple[float, float]:
        """The centre, and how badly the views agree about it, from 0 to 1. No value may be masked."""
        if self.consistent:
            return _by_consistency(sinograms, *self._harmonics)[:2]
        center, mismatch = _by_opposite_views(sinograms, self.arc)
        for _ in range(3 if np.isfinite(self.source_distance) else 0):
            parallel = [_rebin(each, self.arc, center, self.source_distance) for each in sinograms]
            center, mismatch = _by_opposite_views(parallel, self.arc)
        return center, mismatch

    def misfit(self, sinograms: list[Array]) -> float:
        """The mean square of what no object explains, which compares across angles. Needs ``consistent``."""
        smooth = [
            gaussian_filter1d(each, 2.0, mode="nearest") for each in sinograms
        ]  # Finer is mostly noise.
        return _by_consistency(smooth, *self._harmonics)[2]

    @cached_property
    def _harmonics(self) -> tuple[Array, list[Array], list[Array]]:
        """Some views, and orthonormal bases on them of the even and the odd harmonics, with their orders.

        They ascend, so that the energy beyond any order is a sum over the last coefficients.
        """
        kept = np.unique(np.linspace(0, len(self.arc.angles) - 1, _VIEWS).round().astype(int))
        theta = np.radians(self.arc.angles[kept])
        orders = [np.arange(1, len(theta) + 1) // 2 * 2, np.arange(len(theta)) // 2 * 2 + 1]
        quarter = np.arange(len(theta)) % 2 * np.pi / 2
        bases = [np.linalg.qr(np.cos(np.outer(theta, k) + quarter))[0].astype(np.float32) for k in orders]
        return self.arc.views[kept], bases, orders


def _by_consistency(
    sinograms: list[Array], views: Array, bases: list[Array], orders: list[Array]
) -> tuple[float, float, float]:
    """Find the centre at which the views could be projections of one object within the detector.

    About the true centre, the spectrum of a view at frequency ω is Σ aₖ(ω) e^{ikθ}, with even k in its
    real part and odd k in its imaginary part, and only |k| ≤ ωR for an object of radius R. This holds for
    any angles. The energy outside those harmonics is const + Re Σ g(ω) e^{2iωc}, so one FFT gives it for
    every centre c. The second result is the least energy as a share of the mean, and the third
    is that energy for each coefficient.
    """
    columns = sinograms[0].shape[1]
    period = 2 * scipy.fft.next_fast_len(columns, real=True)
    omega = 2 * np.pi * scipy.fft.rfftfreq(period)
    omega = omega[omega * (columns - 1) / 2 <= len(views)]  # Above, an object may have every harmonic.
    squares, energy = np.zeros((2, len(views), len(omega)), complex), np.zeros((2, len(views), len(omega)))
    for sinogram in sinograms:
        spectra = scipy.fft.rfft(_without_air(sinogram[views]), period)[:, : len(omega)]
        for parity, basis in enumerate(bases):
            coefficients = (basis.T @ spectra.real.copy() + 1j * (basis.T @ spectra.imag.copy())).astype(
                complex
            )
            squares[parity] += coefficients**2
            energy[parity] += np.abs(coefficients) ** 2

    radius = float(columns)
    for _ in range(2):
        limit = omega * radius + 2 * np.cbrt(omega * radius)  # Bessel functions fade over this margin.
        even, odd = (k[:, None] > limit for k in orders)
        g = (squares[0] * even).sum(axis=0) - (squares[1] * odd).sum(axis=0)
        mean = (energy[0] * even)[:, 1:].sum() + (energy[1] * odd)[:, 1:].sum()
        g[0] = 0
        count = period * _REFINEMENT // 2
        outside = mean + (count * scipy.fft.ifft(g, count).real)[: (columns - 1) * _REFINEMENT + 1]
        center = int(np.argmin(outside)) / _REFINEMENT
        radius = max(center, columns - 1 - center) + 1
    least, terms = float(outside.min()), np.count_nonzero(even[:, 1:]) + np.count_nonzero(odd[:, 1:])
    return center, float(least / mean) if mean > 0 else 1.0, least / max(int(terms), 1)


def _without_air(sinogram: Array) -> Array:
    """Subtract the straight background that a drifting beam leaves, as measured at the two edges."""
    width = max(1, sinogram.shape[1] // 100)
    left, right = sinogram[:, :width].mean(), sinogram[:, -width:].mean()
    return sinogram - np.linspace(left, right, sinogram.shape[1], dtype=sinogram.dtype)


def _by_opposite_views(sinograms: list[Array], arc: Arc) -> tuple[float, float]:
    """Find the centre about which views half a turn apart mirror each other where they overlap.

    The second result is their squared difference as a share of their variance: 1 for unrelated views.
    """
    start, spare = arc.angles[0], arc.span - 180
    pairs = min(64, 1 + int(np.count_nonzero(arc.angles[1:] <= start + spare)))
    angles = np.linspace(start, start + spare, pairs) if pairs > 1 else np.array([start + spare / 2])
    p, q = (np.vstack([arc.sample(view, angles + turn) for view in sinograms]) for turn in (0, 180))
    level = (p.mean() + q.mean()) / 2
    p, q = (gaussian_filter1d(views - level, 1.0, mode="nearest") for views in (p, q))

    # Entry t of a convolution pairs column j with column t − j, the mirror image about t / 2.
    columns = p.shape[1]
    window = np.ones((1, columns))
    overlap = np.convolve(window[0], window[0])
    squares = fftconvolve(p**2 + q**2, window, axes=1).sum(axis=0)
    difference = squares - 2 * fftconvolve(p, q, axes=1).sum(axis=0)
    variance = squares - (fftconvolve(p + q, window, axes=1) ** 2).sum(axis=0) / (2 * overlap)
    # Air matches air at any centre; the floor makes that a poor match.
    floor = 1e-4 * len(p) * overlap * (p.var() + q.var())
    mismatch = (difference + floor) / (variance + floor)
    candidates = np.flatnonzero(overlap >= max(6, columns * (0.04 if pairs > 8 else 0.2)))
    best = candidates[np.argmin(mismatch[candidates])]
    below, at, above = mismatch[best - 1 : best + 2]
    if min(below, above) <= at:  # A better match may lie where the overlap is too short to judge.
        return float(best) / 2, 1.0
    return float(best + (below - above) / (2 * (below - 2 * at + above))) / 2, float(at)


def _rebin(sinogram: Array, arc: Arc, center: float, source_distance: float) -> Array:
    """Shift each column of a full fan-beam turn in angle, so that the rays of a view are parallel."""
    tilts = np.degrees(np.arctan((np.arange(sinogram.shape[1]) - center) / source_distance))
    result = sinogram.copy()
    for column, tilt in enumerate(tilts):
        values = sinogram[arc.views, column]
        result[arc.views, column] = np.interp(arc.angles - tilt, arc.angles, values, period=360)
    return result
