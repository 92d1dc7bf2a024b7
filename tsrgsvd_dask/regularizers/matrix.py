"""A penalty matrix that the user supplies."""

import threading
from functools import cached_property

import numpy as np
import scipy.sparse

from ..dense import arrays
from ..dense.arrays import Array, adjoint, power
from ..errors import InputError
from .base import Description, Identity, InverseCost, Minorant, Penalty
from .evident import Evident
from .factor import Factor, Matrix, forecast

#: Past this condition number, a solve with the factor takes one step of refinement.
_REFINED_FROM = 1e5


class MatrixPenalty(Penalty):
    """K is factored when its inverse is first asked for, once in each process."""

    def __init__(self, matrix: Matrix, grid: tuple[int, ...] | None = None) -> None:
        self.matrix, self.grid = matrix, grid or (matrix.shape[1],)
        super().__init__(matrix.dtype, matrix.shape)
        self.nbytes = (
            matrix.nbytes if isinstance(matrix, np.ndarray) else matrix.data.nbytes + matrix.indices.nbytes
        )
        self._lock = threading.Lock()
        self._made: list[Factor | None] = []

    def __reduce__(self) -> tuple[type["MatrixPenalty"], tuple[Matrix, tuple[int, ...]]]:
        return type(self), (self.matrix, self.grid)

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} penalty matrix>"

    def _matmat(self, X: Array) -> Array:
        return self.matrix @ X

    def _rmatmat(self, Y: Array) -> Array:
        return (self.matrix.T @ Y.conj()).conj()

    def tocsr(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.matrix)

    def describe(self) -> Description:
        return {"kind": "matrix", "shape": list(self.shape)}

    def diagonal(self) -> Array:
        return self._evident.eigenvalues if self._evident and self._evident.close else self._diagonal

    def transform(self, X: Array, back: bool = False) -> Array:
        return self._cosines.transform(X, back) if self._cosines else X

    def smooth(self, profile: Array, probes: int = 8) -> Array:
        return self._cosines.smooth(profile, probes) if self._cosines else super().smooth(profile, probes)

    @property
    def _cosines(self) -> Penalty | None:
        return self._evident.grid if self._evident and self._evident.close else None

    @cached_property
    def _diagonal(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return power(self.matrix).sum(axis=0)
        return np.bincount(self.matrix.indices, power(self.matrix.data), self.shape[1])

    def norm(self) -> float:
        return self._norm

    @cached_property
    def _norm(self) -> float:
        size = abs(self.matrix)
        return float(np.sqrt(size.sum(axis=0).max(initial=0) * size.sum(axis=1).max(initial=0)))

    def inverse_cost(self) -> InverseCost:
        return self._cost

    @cached_property
    def _cost(self) -> InverseCost:
        return forecast(self.matrix)

    def nullity(self) -> int | None:
        return factor.soft.shape[1] if (factor := self._factor_if_any()) else None

    def soft_modes(self) -> Array:
        return self._factor.soft

    def null_space(self) -> Array:
        return self._factor.null_space

    def condition(self) -> float:
        return max(self._factor.softness * self.norm() ** 2, 1.0)

    def half_inverse(self, Y: Array) -> Array:
        return self._factor.times(Y)

    def half_inverse_adjoint(self, X: Array) -> Array:
        return self._factor.adjoint_times(X)

    def inverse(self, X: Array) -> Array:
        firm, null = self._factor.firm, self.null_space()
        X = X - null @ (adjoint(null) @ X) if null.size else X
        Y = firm.times(firm.adjoint_times(X))
        if self._factor.condition > _REFINED_FROM:
            Y += firm.times(firm.adjoint_times(X - self.gram(Y)))
        return Y - null @ (adjoint(null) @ Y) if null.size else Y

    def minorant(self, factored: bool) -> Minorant | None:
        if factored and (factor := self._factor_if_any()):
            # The power method's estimate is doubled, as it falls short.
            return Minorant(factor.adjoint_times, factor.null_space, 2 * factor.softness)
        return self._evident.minorant() if self._evident else None

    @cached_property
    def _evident(self) -> Evident | None:
        return None if isinstance(self.matrix, np.ndarray) else Evident.of(self.matrix, self._diagonal)

    @property
    def _factor(self) -> Factor:
        if factor := self._factor_if_any():
            return factor
        raise InputError("L leaves too many directions of x free to be inverted")

    def _factor_if_any(self) -> Factor | None:
        with self._lock:
            if not self._made:
                self._made.append(Factor.of(self.matrix, self.norm()))
        return self._made[0]


def as_penalty(L: object, n: int) -> Penalty:
    """Check the user's L against the n columns of A."""
    if L is None:
        return Identity((n,))
    if not isinstance(L, Penalty):
        L = MatrixPenalty(_checked(L))
    if L.shape[1] != n:
        raise InputError(f"L has {L.shape[1]} columns, but A has {n}")
    return L


def _checked(L: object) -> Matrix:
    if hasattr(L, "matvec"):
        if not hasattr(L, "tosparse"):
            raise InputError(
                "L must be a matrix or a regularizers object, not a matrix-free operator; "
                "to stack regularizers, give them as a list"
            )
        L = L.tosparse()
    matrix: Matrix = L if scipy.sparse.issparse(L) else arrays.as_array(L, "L")
    if matrix.ndim != 2:
        raise InputError(f"L must be a matrix, but its shape is {matrix.shape}")
    matrix = matrix.astype(
        arrays.double(arrays.floating(matrix.dtype, "L")), copy=not scipy.sparse.issparse(L)
    )
    if scipy.sparse.issparse(matrix) or np.count_nonzero(matrix) <= 0.05 * matrix.size:
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
    if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        arrays.require_finite(matrix, "L")
    arrays.require_moderate(arrays.largest(matrix), "L")
    return matrix
