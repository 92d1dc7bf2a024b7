"""A matrix-free parallel-beam projector. The detector is a window into the period of its views."""

from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from ...errors import require
from .beams import Geometry, float_type
from .domain import Array, Domain
from .polar import EXACT, FINE, PolarSpectrum
from .projector import Projector


def parallel_projector(
    n: int, angles: ArrayLike, rays: int, *, center: float | None = None, dtype: DTypeLike = np.float32
) -> LinearOperator:
    """A matrix-free counterpart of `parallel_beam`, for slices too large for a matrix.

    A product takes O(n² log n) operations and the adjoint is exact to rounding. The pixels are samples of
    a band-limited image, not squares, so the two agree on smooth images and differ at sharp edges.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator, (views · rays, n²)
    """
    require("finufft", "tomo")
    geometry = Geometry.checked(n, angles, rays, center)
    # The shadow of the image's corners must not wrap around onto the detector.
    reach = n / np.sqrt(2) + max(abs(geometry.center), abs(rays - 1 - geometry.center))
    period = scipy.fft.next_fast_len(max(int(reach), rays) + 4, real=True)
    accuracy = EXACT if float_type(dtype) == np.float64 else FINE
    return ParallelProjector(geometry, Domain(geometry.n, disc=False), accuracy, period)


class ParallelProjector(Projector):
    """The detector is the first ``geometry.rays`` columns of the period."""

    @cached_property
    def _polar(self) -> PolarSpectrum:
        return PolarSpectrum(
            self.domain, self.geometry.angles, self.period, self.geometry.center, self.accuracy
        )

    def project(self, image: Array) -> Array:
        return scipy.fft.irfft(self._polar.forward(image), self.period)[:, : self.geometry.rays]

    def backproject(self, views: Array) -> Array:
        weights = self._polar.weights
        spectra = scipy.fft.rfft(np.asarray(views, weights.dtype), self.period)
        return self._polar.adjoint(spectra[:, : len(weights)] * weights)

    @cached_property
    def symbol(self) -> Array:
        """AᵀA is a convolution, so this is the spectrum of its kernel times the window's autocorrelation."""
        n, size = self.domain.n, scipy.fft.next_fast_len(2 * self.domain.n, real=True)
        power = np.abs(scipy.fft.rfft2(self.window, (size, size))) ** 2
        pairs = scipy.fft.irfft(scipy.fft.ihfft(power, axis=0)[:n], size)
        del power
        kernel = self._polar.kernel() * np.hstack([pairs[:, -n:], pairs[:, :n]]) / pairs[0, 0]
        return np.maximum(_kernel_spectrum(kernel, self.domain.period), 0).astype(np.float32)


def _kernel_spectrum(kernel: Array, size: int) -> Array:
    """The real FFT of a symmetric kernel, given by its lower half, on a torus of this side."""
    n = len(kernel)
    wrapped = np.zeros((n, size), kernel.dtype)
    wrapped[:, :n] = kernel[:, n:]
    wrapped[:, -n:] += kernel[:, :n]
    wrapped[0] /= 2
    return 2 * scipy.fft.fft(scipy.fft.rfft(wrapped), size, axis=0).real
