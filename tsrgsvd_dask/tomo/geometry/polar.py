"""An image's spectrum along lines through the origin, by FINUFFT.

The image is taken as samples of a band-limited function. By the Fourier slice theorem each line is then the
spectrum of one parallel view, and that view comes out periodic.
"""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from ...errors import require
from .beams import Floats
from .domain import Array, Domain

#: FINUFFT runs in double precision: in single precision its error grows with n, to 1e-4 at 2048.
_ACCURACY = {"float32": {"eps": 1e-7, "upsampfac": 1.25}, "float64": {"eps": 1e-11, "upsampfac": 2.0}}


class PolarSpectrum:
    """The spectra of the views at ``angles``, which repeat after ``period`` columns.

    Attributes
    ----------
    frequencies : (k,)
        Radians per pixel. The Nyquist term is left out: it cannot be shifted by part of a pixel.
    weights : (k,)
        Those of the inverse DFT, with each frequency standing for its negative too.
    """

    def __init__(self, domain: Domain, angles: Floats, period: int, center: float, dtype: np.dtype) -> None:
        self._domain, self._angles, self._center, self._dtype = domain, angles, center, dtype
        self._thread = threading.local()
        self.frequencies = 2 * np.pi / period * np.arange((period + 1) // 2)
        self.weights = np.where(self.frequencies > 0, 2.0, 1.0) / period

    def forward(self, x: Array) -> Array:
        """(angles, k) spectra of views that have the axis at column ``center``."""
        spectra = self._plan.execute(self._domain.image(x, complex)).reshape(self._phases.shape)
        spectra *= self._phases
        return spectra

    def adjoint(self, spectra: Array) -> Array:
        return self._domain.vector(self._plan.execute_adjoint((spectra * self._phases.conj()).ravel()).real)

    def kernel(self) -> Array:
        """AᵀA for whole periods of these views, at the lags (i, j − n) for i < n and j < 2n.

        The lags with i < 0 follow by symmetry.
        """
        n, (down, across), plan = self._domain.n, self._points(), self._new_plan(1, 1)
        kernel = np.empty((n, 2 * n))
        for first in (-n, 0):
            shift = np.exp(1j * (n // 2 * down + (n // 2 + first) * across))
            kernel[:, n + first : 2 * n + first] = plan.execute((shift * self.weights).ravel()).real
        return kernel

    def _points(self) -> tuple[Array, Array]:
        """The frequencies along the image's rows (downward) and columns."""
        angles = self._angles[:, None]
        return -sindg(angles) * self.frequencies, cosdg(angles) * self.frequencies

    def _new_plan(self, kind: int, sign: int) -> Any:
        shape, accuracy = (self._domain.n, self._domain.n), _ACCURACY[self._dtype.name]
        plan = require("finufft", "tomo").Plan(kind, shape, isign=sign, nthreads=1, **accuracy)
        plan.setpts(*(points.ravel() for points in self._points()))
        return plan

    @property
    def _plan(self) -> Any:
        if not hasattr(self._thread, "plan"):
            self._thread.plan = self._new_plan(2, -1)
        return self._thread.plan

    @cached_property
    def _phases(self) -> Array:
        """Shifts from FINUFFT's origin, pixel n // 2, to the axis, and from there to column 0."""
        down, across = self._points()
        half = self._domain.n // 2 - (self._domain.n - 1) / 2
        return np.exp(-1j * (half * (down + across) + self.frequencies * self._center))
