"""What the solver sees of a scan: an operator on a domain, with a preconditioner."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from ...operators.protocols import HasExact, HasPreconditioner, Inverse
from ...regularizers.base import Penalty
from .angles import Arc
from .beams import Geometry
from .domain import Array, Domain, by_column


class Projector(LinearOperator, HasPreconditioner, HasExact):
    """Maps the pixels of ``domain`` to the rays of ``geometry``, through views of that ``period``.

    It pickles as its description alone, and each process builds the rest when it first needs it.
    """

    def __init__(self, geometry: Geometry, domain: Domain, dtype: DTypeLike, period: int) -> None:
        super().__init__(np.dtype(dtype), (geometry.shape[0], domain.size))
        self.geometry, self.domain, self.period = geometry, domain, period

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.geometry, self.domain, self.dtype, self.period)

    def tsrgsvd_exact(self) -> "Projector":
        """The same operator in double precision, for a complete factorization."""
        return type(self)(self.geometry, self.domain, np.float64, self.period)

    @abstractmethod
    def _project(self, x: Array) -> Array: ...

    @abstractmethod
    def _backproject(self, y: Array) -> Array: ...

    def _matmat(self, X: Array) -> Array:
        return by_column(self._project, X, self.shape[0])

    def _rmatmat(self, Y: Array) -> Array:
        return by_column(self._backproject, Y, self.shape[1])

    @cached_property
    def window(self) -> Array:
        """The envelope of the waves on which the preconditioner measures A.

        A wave that the scan does not see shows all the same where it ends abruptly at the domain's edge.
        With a wedge of angles missing, an envelope that fades there takes a third of the iterations.
        """
        arc = Arc.of(self.geometry.angles)
        if arc.covers(165):
            return np.ones(self.domain.size, np.float32)
        squares = ((2 * np.arange(self.domain.n) + 1) / self.domain.n - 1) ** 2
        dome = np.maximum(1 - squares - squares[:, None], 0)
        return self.domain.vector(dome + max(0.1, arc.span / 600)).astype(np.float32)

    @property
    @abstractmethod
    def symbol(self) -> Array:
        """‖Af‖² / ‖f‖² for each wave f under `window`, laid out like `Domain.spectrum`."""

    def _rmatvec(self, y: Array) -> Array:
        return self._rmatmat(y.reshape(-1, 1))

    def tsrgsvd_preconditioner(self, lam: float, L: Penalty | None, weights: Array | None) -> Inverse:
        """An approximate (AᵀW²A + λ²LᵀL)⁻¹ that is diagonal in those waves (after T. Chan)."""
        domain = self.domain
        impulse = np.zeros((domain.n, domain.n), np.float32)
        impulse[domain.n // 2, domain.n // 2] = 1
        response = domain.vector(impulse)[:, None]
        if L is not None:
            response = L.gram(response)
        scale = 1.0 if weights is None else float(np.mean(np.square(weights)))
        symbol = scale * self.symbol + lam**2 * np.abs(domain.spectrum(response[:, 0].real))
        gain = (1 / np.maximum(symbol, 1e-7 * symbol.max())).astype(np.float32)

        def apply(vector: Array) -> Array:
            spectrum = domain.spectrum(vector * self.window)
            spectrum *= gain
            image = scipy.fft.irfft2(spectrum, (domain.period,) * 2, overwrite_x=True)
            return domain.vector(image) * self.window

        return lambda X: by_column(apply, X, domain.size)
