"""What the solver sees of a scan: an operator on a domain, with a preconditioner."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...operators.protocols import HasExact, HasPreconditioner, Inverse
from ...regularizers.base import Penalty
from .angles import Arc
from .beams import Geometry
from .domain import Array, Domain, by_column
from .polar import EXACT, Accuracy


class Projector(LinearOperator, HasPreconditioner, HasExact):
    """Maps the pixels of ``domain`` to the rays of ``geometry``, through views of that ``period``.

    It pickles as its description alone, and each process builds the rest when it first needs it.
    """

    def __init__(self, geometry: Geometry, domain: Domain, accuracy: Accuracy, period: int) -> None:
        super().__init__(
            np.dtype(np.float64 if accuracy == EXACT else np.float32), (geometry.shape[0], domain.size)
        )
        self.geometry, self.domain, self.accuracy, self.period = geometry, domain, accuracy, period

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.geometry, self.domain, self.accuracy, self.period)

    def tsrgsvd_exact(self) -> "Projector":
        """The same operator in double precision, for a complete factorization."""
        return type(self)(self.geometry, self.domain, EXACT, self.period)

    @abstractmethod
    def project(self, image: Array) -> Array:
        """The (views, rays) sinogram of an (n, n) image that is zero outside the domain."""

    @abstractmethod
    def backproject(self, views: Array) -> Array:
        """The transpose of `project`. The image means nothing outside the domain."""

    def _matmat(self, X: Array) -> Array:
        return by_column(lambda x: self.project(self.domain.image(x)).ravel(), X, self.shape[0])

    def _rmatmat(self, Y: Array) -> Array:
        shape = -1, self.geometry.rays
        return by_column(lambda y: self.domain.vector(self.backproject(y.reshape(shape))), Y, self.shape[1])

    @cached_property
    def window(self) -> Array:
        """The envelope of the waves on which the preconditioner measures A.

        A wave that the scan does not see shows all the same where it ends abruptly at the domain's edge.
        With a wedge of angles missing, an envelope that fades there takes a third of the iterations.
        """
        arc = Arc.of(self.geometry.angles)
        if arc.covers(165):
            return self.domain.inside.astype(np.float32)
        squares = ((2 * np.arange(self.domain.n) + 1) / self.domain.n - 1) ** 2
        dome = np.maximum(1 - squares - squares[:, None], 0)
        return (self.domain.inside * (dome + max(0.1, arc.span / 600))).astype(np.float32)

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
        symbol = scale * self.symbol + lam**2 * np.abs(domain.spectrum(domain.image(response[:, 0].real)))
        gain = (1 / np.maximum(symbol, 1e-7 * symbol.max())).astype(np.float32)

        def apply(vector: Array) -> Array:
            return domain.vector(domain.filter(domain.image(vector) * self.window, gain) * self.window)

        return lambda X: by_column(apply, X, domain.size)
