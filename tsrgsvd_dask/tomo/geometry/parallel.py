"""A matrix-free parallel-beam projector. The detector is a window into the period of its views."""

from functools import cached_property
from types import NotImplementedType

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from ...errors import require
from ...operators.protocols import HasNormal
from .beams import Geometry, float_type
from .domain import Array, Domain, by_column
from .polar import PolarSpectrum
from .projector import Projector

#: Columns of the spectrum that a convolution transforms at once, to stay in the processor's cache.
_STRIP = 64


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
    return ParallelProjector(geometry, Domain(geometry.n, disc=False), float_type(dtype), period)


class ParallelProjector(Projector, HasNormal):
    """The detector is the first ``geometry.rays`` columns of the period."""

    @cached_property
    def _polar(self) -> PolarSpectrum:
        return PolarSpectrum(self.domain, self.geometry.angles, self.period, self.geometry.center, self.dtype)

    def _project(self, x: Array) -> Array:
        return scipy.fft.irfft(self._polar.forward(x), self.period)[:, : self.geometry.rays].ravel()

    def _backproject(self, y: Array) -> Array:
        views, weights = y.reshape(-1, self.geometry.rays).astype(np.float64), self._polar.weights
        return self._polar.adjoint(scipy.fft.rfft(views, self.period)[:, : len(weights)] * weights)

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        """The kernel's spectrum on a torus wide enough for no lag to wrap, and `symbol`."""
        n, kernel = self.domain.n, self._polar.kernel()
        size = scipy.fft.next_fast_len(2 * n, real=True)
        gain = _kernel_spectrum(kernel, size).astype(self.dtype)
        # A wave's Rayleigh quotient is the spectrum of the kernel times the window's autocorrelation.
        power = np.abs(scipy.fft.rfft2(self.domain.image(self.window, float), (size, size))) ** 2
        pairs = scipy.fft.irfft(scipy.fft.ihfft(power, axis=0)[:n], size)
        del power
        kernel *= np.hstack([pairs[:, -n:], pairs[:, :n]]) / pairs[0, 0]
        return gain, np.maximum(_kernel_spectrum(kernel, self.domain.period), 0).astype(np.float32)

    def _convolve(self, x: Array) -> Array:
        n, gain = self.domain.n, self._spectra[0]
        size = len(gain)
        rows = scipy.fft.rfft(self.domain.image(x), size)
        for start in range(0, rows.shape[1], _STRIP):
            strip = scipy.fft.fft(rows[:, start : start + _STRIP], size, axis=0)
            strip *= gain[:, start : start + _STRIP]
            rows[:, start : start + _STRIP] = scipy.fft.ifft(strip, axis=0, overwrite_x=True)[:n]
        return self.domain.vector(scipy.fft.irfft(rows, size, overwrite_x=True))

    def tsrgsvd_normal(self, X: Array, weights: Array | None = None) -> Array | NotImplementedType:
        """AᵀW²AX where that is a convolution: the detector spans the period, and W is the identity."""
        if self.geometry.rays != self.period or (weights is not None and np.any(weights != 1)):
            return NotImplemented
        return by_column(self._convolve, X, self.shape[1])

    @property
    def symbol(self) -> Array:
        return self._spectra[1]


def _kernel_spectrum(kernel: Array, size: int) -> Array:
    """The real FFT of a symmetric kernel, given by its lower half, on a torus of this side."""
    n = len(kernel)
    wrapped = np.zeros((n, size))
    wrapped[:, :n] = kernel[:, n:]
    wrapped[:, -n:] += kernel[:, :n]
    wrapped[0] /= 2
    return 2 * scipy.fft.fft(scipy.fft.rfft(wrapped), size, axis=0).real
