"""What the solver needs of L, and the identity."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from ..dense.arrays import Array
from ..errors import InputError

#: The kind of L and its parameters, as JSON values.
Description = dict[str, str | int | list[int]]


class InverseCost(NamedTuple):
    """The peak memory of factoring K, that work, and the work of ``half_inverse`` for each column.

    Work is in flops at the rate of a matrix product, so it includes the cost of moving numbers.
    """

    nbytes: int
    factor_flops: float
    column_flops: float


class Minorant(NamedTuple):
    """A matrix K̃ ≤ K: its ``half_inverse_adjoint``, an orthonormal basis of its null space, and ‖K̃⁺‖."""

    half_inverse_adjoint: Callable[[Array], Array]
    null_space: Array
    softness: float


class Regularizer(LinearOperator, ABC):
    """A (p, n) penalty matrix: a SciPy ``LinearOperator`` that also has ``tocsr`` and ``toarray``.

    Attributes
    ----------
    grid : tuple of int
        The shape of x as a curve, image or volume, flattened in C order.
    """

    grid: tuple[int, ...]

    @abstractmethod
    def tocsr(self) -> scipy.sparse.csr_array:
        """L as a sparse matrix."""

    def toarray(self) -> Array:
        """L as a dense matrix."""
        return self.tocsr().toarray()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    def _rmatvec(self, y: Array) -> Array:
        return self._rmatmat(y.reshape(-1, 1))


class Penalty(Regularizer):
    """The solver's side of a regularizer. K stands for LᴴL, and X is always (n, r).

    Whatever needs K⁺ or null(L) may factor K first, so ask ``inverse_cost`` before any of it.
    """

    #: What its entries take.
    nbytes = 0

    @abstractmethod
    def describe(self) -> Description: ...

    def nullity(self) -> int | None:
        """The width of ``soft_modes``, or None if they are too many to hold, and K⁺ is not to be had."""
        return 0

    def soft_modes(self) -> Array:
        """An orthonormal basis of null(L), and of any modes too close to it for K⁺ to resolve."""
        return np.zeros((self.shape[1], 0))

    def null_space(self) -> Array:
        """An orthonormal basis of null(L) alone."""
        return self.soft_modes()

    @abstractmethod
    def inverse_cost(self) -> InverseCost:
        """A forecast, made without factoring."""

    @abstractmethod
    def half_inverse(self, Y: Array, /) -> Array:
        """CY in the precision of Y, for a square C such that CCᴴ is a generalized inverse of K.

        The range of C and null(L) together hold every x, and ‖LCy‖ = ‖y‖ for y in the range of Cᴴ.
        """

    @abstractmethod
    def half_inverse_adjoint(self, X: Array, /) -> Array:
        """CᴴX in the precision of X."""

    def inverse(self, X: Array) -> Array:
        """K⁺X, apart from the soft modes."""
        return self.half_inverse(self.half_inverse_adjoint(X))

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of K in the basis of ``transform``."""

    @abstractmethod
    def norm(self) -> float:
        """An upper bound on ‖L‖₂."""

    def condition(self) -> float:
        """The factor by which ``inverse`` may magnify rounding errors."""
        return np.inf

    def minorant(self, factored: bool) -> Minorant | None:
        """A lower bound on K that is cheap to invert, if one is known: K, if it may be ``factored``."""
        return None

    def transform(self, X: Array, back: bool = False) -> Array:
        """An orthogonal change to a basis in which K is diagonal or nearly so."""
        return X

    def gram(self, X: Array) -> Array:
        """KX."""
        return self._rmatmat(self._matmat(X))

    def smooth(self, profile: Array, probes: int = 8) -> Array:
        """Steady a diagonal, in the transformed basis, that was estimated from random ``probes``.

        With no neighbours to average over, its logarithm is shrunk toward the mean by the share of
        its variance that the probes account for.
        """
        if not profile.any():
            return profile
        logs = np.log(np.maximum(profile, 1e-12 * profile.max()))
        scatter = 2 / (probes - 1)  # The variance of log χ², nearly.
        signal = max(1 - scatter / max(logs.var(), 1e-300), 0)
        return np.exp(logs.mean() + signal * (logs - logs.mean()))


def grid_shape(shape: int | Iterable[int]) -> tuple[int, ...]:
    grid = tuple(shape) if np.iterable(shape) else (shape,)
    if not 1 <= len(grid) <= 3 or not all(isinstance(n, int | np.integer) and n > 0 for n in grid):
        raise InputError(f"a grid has one, two or three positive integer sides; got {shape!r}")
    return tuple(map(int, grid))


class Identity(Penalty):
    def __init__(self, grid: tuple[int, ...]) -> None:
        self.grid = grid
        super().__init__(np.float64, (prod(grid), prod(grid)))

    def __repr__(self) -> str:
        return f"identity({self.grid})"

    def _matmat(self, X: Array) -> Array:
        return X

    _rmatmat = half_inverse = half_inverse_adjoint = _matmat

    def inverse_cost(self) -> InverseCost:
        return InverseCost(0, 0.0, 0.0)

    def minorant(self, factored: bool) -> Minorant:
        return Minorant(self.half_inverse_adjoint, self.null_space(), 1.0)

    def tocsr(self) -> scipy.sparse.csr_array:
        return scipy.sparse.eye_array(self.shape[0], format="csr")

    def describe(self) -> Description:
        return {"kind": "identity", "grid": list(self.grid)}

    def diagonal(self) -> Array:
        return np.ones(self.shape[1])

    def norm(self) -> float:
        return 1.0

    def condition(self) -> float:
        return 1.0


def identity(shape: int | tuple[int, ...]) -> Regularizer:
    """The identity: the same as ``L=None``, but it tells plots and reports the shape of x."""
    return Identity(grid_shape(shape))
