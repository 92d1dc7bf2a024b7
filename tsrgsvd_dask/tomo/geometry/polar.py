"""An image's spectrum along lines through the origin: a non-uniform FFT of a real image.

The image is taken as samples of a band-limited function. By the Fourier slice theorem each line is then the
spectrum of one parallel view, and that view comes out periodic.

FINUFFT interpolates from a finer grid of frequencies. That grid is computed here, since a real image needs
only half of it and most of the padding need not be transformed.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from scipy.special import cosdg, sindg

from ...dense.arrays import Array
from ...errors import require
from .beams import Floats
from .domain import Domain

#: Frequencies beyond each side of the half plane: more than half of the widest kernel.
_MARGIN = 9
#: Samples of the interpolation kernel for each step of the grid.
_KERNEL_SAMPLES = 64


@dataclass(frozen=True)
class Accuracy:
    """The relative error of a transform, how much finer the grid is than the image needs, and its type."""

    eps: float
    oversampling: float
    dtype: type[np.floating]


EXACT = Accuracy(1e-11, 2.0, np.float64)
FINE = Accuracy(1e-7, 1.25, np.float64)


def single(n: int) -> Accuracy:
    """What single precision allows: it places a frequency only to 1e-7, a phase error that grows with n."""
    return Accuracy(max(2e-5, 2e-7 * n), 1.25, np.float32)


class PolarSpectrum:
    """The spectra of the views at ``angles``, which repeat after ``period`` columns.

    Attributes
    ----------
    frequencies : (k,)
        Radians per pixel. The Nyquist term is left out: it cannot be shifted by part of a pixel.
    weights : (k,)
        Those of the inverse DFT, with each frequency standing for its negative too.
    """

    def __init__(
        self, domain: Domain, angles: Floats, period: int, center: float, accuracy: Accuracy
    ) -> None:
        self._domain, self._center, self._accuracy = domain, center, accuracy
        self._complex = np.result_type(accuracy.dtype, np.complex64)
        self._idle: deque[Any] = deque()
        self.frequencies = 2 * np.pi / period * np.arange((period + 1) // 2)
        self.weights = (np.where(self.frequencies > 0, 2.0, 1.0) / period).astype(accuracy.dtype)
        # A line in the left half plane is the conjugate of its opposite.
        self._mirrored = cosdg(angles) < 0
        self._down, self._across = np.where(self._mirrored, 1, -1) * sindg(angles), np.abs(cosdg(angles))
        half = max(math.ceil(accuracy.oversampling * domain.n / 2), 2 * _MARGIN)
        self._side = 2 * scipy.fft.next_fast_len(half, real=True)
        self._shape = self._side, self._side // 2 + 1 + 2 * _MARGIN

    def forward(self, image: Array) -> Array:
        """(angles, k) spectra of views that have the axis at column ``center``."""
        correction = self._pixel_factors
        n, first, side = self._domain.n, self._domain.n // 2, self._side
        # Pixel n // 2 goes to the origin, so that the spectrum is as smooth as it can be.
        padded = np.zeros((n, side), correction.dtype)
        np.multiply(image[:, first:], correction[:, first:], out=padded[:, : n - first])
        np.multiply(image[:, :first], correction[:, :first], out=padded[:, side - first :])
        rows = scipy.fft.rfft(padded)
        grid = np.zeros(self._shape, self._complex)
        for target, part in ((grid[: n - first], rows[first:]), (grid[side - first :], rows[:first])):
            target[:, _MARGIN:-_MARGIN] = part
            target[:, :_MARGIN] = part[:, _MARGIN:0:-1].conj()
            target[:, -_MARGIN:] = part[:, -2 : -2 - _MARGIN : -1].conj()
        with self._plan() as plan:
            spectra = plan.execute(scipy.fft.fft(grid, axis=0, overwrite_x=True)).reshape(self._phases.shape)
        spectra *= self._phases
        spectra.imag[self._mirrored] *= -1
        return spectra

    def adjoint(self, spectra: Array) -> Array:
        """The (n, n) image."""
        correction = self._pixel_factors
        n, first, side = self._domain.n, self._domain.n // 2, self._side
        values = np.array(spectra, self._complex)
        values.imag[~self._mirrored] *= -1
        values *= self._phases
        with self._plan() as plan:
            grid = plan.execute_adjoint(np.conjugate(values, out=values).ravel())
        grid = scipy.fft.ifft(grid, axis=0, norm="forward", overwrite_x=True)
        image = np.empty_like(correction)
        for target, part in ((image[first:], grid[: n - first]), (image[:first], grid[side - first :])):
            rows = part[:, _MARGIN:-_MARGIN]
            rows[:, _MARGIN:0:-1] += part[:, :_MARGIN].conj()
            rows[:, -2 : -2 - _MARGIN : -1] += part[:, -_MARGIN:].conj()
            rows[:, [0, -1]] *= 2  # The inverse real FFT counts the others twice.
            padded = scipy.fft.irfft(rows, side, norm="forward")
            np.multiply(padded[:, : n - first], 0.5, out=target[:, first:])
            np.multiply(padded[:, side - first :], 0.5, out=target[:, :first])
        image *= correction
        return image

    def kernel(self) -> Array:
        """AᵀA for whole periods of these views, at the lags (i, j − n) for i < n and j < 2n.

        The lags with i < 0 follow by symmetry.
        """
        middle = (self._domain.n - 1) / 2
        sign = np.where(self._mirrored, -1, 1)
        shifts = (sign * (middle * self._down + j * self._across) for j in (-middle - 1, middle))
        return np.hstack([self.adjoint(self.weights * self._waves(shift - self._center)) for shift in shifts])

    def _waves(self, distances: Floats) -> Array:
        """exp(iωd), with a row for each distance."""
        turns = np.outer(distances / (2 * np.pi), self.frequencies)
        phases = (2 * np.pi * (turns - np.rint(turns))).astype(self._accuracy.dtype)
        return np.cos(phases) + 1j * np.sin(phases)

    @cached_property
    def _phases(self) -> Array:
        """Shifts from pixel n // 2 to the axis, and from there to column 0."""
        half = self._domain.n // 2 - (self._domain.n - 1) / 2
        return self._waves(
            -half * (self._down + self._across) - np.where(self._mirrored, -1, 1) * self._center
        )

    @contextmanager
    def _plan(self) -> Iterator[Any]:
        """A FINUFFT plan for the views' lines. Each serves one thread at a time."""
        try:
            plan = self._idle.pop()
        except IndexError:
            plan, steps = self._new_plan(), self.frequencies * self._side / (2 * np.pi)
            self._set_points(plan, np.outer(self._down, steps), np.outer(self._across, steps) + _MARGIN)
        yield plan
        self._idle.append(plan)

    def _new_plan(self) -> Any:
        accuracy, options = self._accuracy, {"nthreads": 1, "spreadinterponly": 1, "dtype": self._complex}
        finufft = require("finufft", "tomo")
        return finufft.Plan(2, self._shape, eps=accuracy.eps, upsampfac=accuracy.oversampling, **options)

    def _set_points(self, plan: Any, *indices: Array) -> None:
        """FINUFFT has each axis of the grid run from −π to π."""
        angles = (
            2 * np.pi * (index / size % 1 - 0.5) for index, size in zip(indices, self._shape, strict=True)
        )
        plan.setpts(*(angle.astype(self._accuracy.dtype).ravel() for angle in angles))

    @cached_property
    def _pixel_factors(self) -> Array:
        """One over the Fourier transform of the kernel, which is measured as the response to an impulse."""
        plan = self._new_plan()
        offsets = np.arange(-_MARGIN * _KERNEL_SAMPLES, _MARGIN * _KERNEL_SAMPLES + 1) / _KERNEL_SAMPLES
        impulse = np.zeros(self._shape, self._complex)
        impulse[_MARGIN, _MARGIN] = 1
        self._set_points(plan, offsets + _MARGIN, np.full_like(offsets, _MARGIN))
        kernel = plan.execute(impulse).real.astype(np.float64)
        pixels = np.arange(self._domain.n) - self._domain.n // 2
        transform = np.cos(np.outer(2 * np.pi / self._side * pixels, offsets)) @ kernel / _KERNEL_SAMPLES
        return (kernel.max() / np.outer(transform, transform)).astype(self._accuracy.dtype)
