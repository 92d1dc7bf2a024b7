"""The penalty L on the disc of a slice."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...regularizers.base import Description, InverseCost, Penalty
from ...regularizers.matrix import MatrixPenalty
from .domain import Array, Domain, by_column

#: The widest disc whose Laplacian has a sparse factorization of tolerable size.
_LARGEST_FACTORED = 800


class DiscDifferences(Penalty):
    """First differences between all neighbours in a domain. Its null space is the constant image."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.grid = domain, (domain.size,)
        super().__init__(np.float32, (sum(map(np.count_nonzero, self._pairs)), domain.size))

    def __reduce__(self) -> tuple[object, ...]:
        return DiscDifferences, (self.domain,)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """Where a pixel has a neighbour to its right, and one below it."""
        inside = self.domain.inside
        return inside[:, :-1] & inside[:, 1:], inside[:-1] & inside[1:]

    def _differences(self, x: Array) -> Array:
        image, (across, down) = self.domain.image(x), self._pairs
        return np.concatenate([np.diff(image, axis=1)[across], np.diff(image, axis=0)[down]])

    def _laplacian(self, x: Array) -> Array:
        image, pairs = self.domain.image(x), self._pairs
        across, down = np.diff(image, axis=1) * pairs[0], np.diff(image, axis=0) * pairs[1]
        image[:, 0], image[:, 1:] = 0, across
        image[:, :-1] -= across
        image[1:] += down
        image[:-1] -= down
        return self.domain.vector(image)

    def _matmat(self, X: Array) -> Array:
        return by_column(self._differences, X, self.shape[0])

    def _rmatmat(self, Y: Array) -> Array:
        return self.tocsr().T @ Y

    def gram(self, X: Array) -> Array:
        return by_column(self._laplacian, X, self.shape[1])

    def tocsr(self) -> sp.csr_array:
        number, (across, down) = self.domain.image(np.arange(self.domain.size)), self._pairs
        first = np.concatenate([number[:, :-1][across], number[:-1][down]])
        second = np.concatenate([number[:, 1:][across], number[1:][down]])
        signs, columns = np.tile([-1.0, 1.0], len(first)), np.stack([first, second], axis=1).ravel()
        return sp.csr_array((signs, columns, np.arange(0, len(signs) + 1, 2)), shape=self.shape)

    def describe(self) -> Description:
        return {"kind": "derivative", "order": 1, "disc": self.domain.n}

    def nullity(self) -> int | None:
        return 1 if self.domain.n <= _LARGEST_FACTORED else None

    def soft_modes(self) -> Array:
        return np.full((self.domain.size, 1), self.domain.size**-0.5)

    def inverse_cost(self) -> InverseCost:
        return self._explicit.inverse_cost()

    def half_inverse(self, Y: Array) -> Array:
        return self._explicit.half_inverse(Y)

    def half_inverse_adjoint(self, X: Array) -> Array:
        return self._explicit.half_inverse_adjoint(X)

    def inverse(self, X: Array) -> Array:
        """Only a complete factorization of A asks for this."""
        return self._explicit.inverse(X)

    @cached_property
    def _explicit(self) -> MatrixPenalty:
        return MatrixPenalty(self.tocsr())

    def diagonal(self) -> Array:
        return np.full(self.domain.size, 4.0)

    def norm(self) -> float:
        return 8**0.5
