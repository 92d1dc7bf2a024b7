"""What a matrix-free operator may offer beyond its two products, to be solved faster."""

from collections.abc import Callable
from types import NotImplementedType
from typing import Protocol, TypeAlias, runtime_checkable

from ..dense.arrays import Array
from ..regularizers.base import Penalty
from .types import Shaped

Inverse: TypeAlias = Callable[[Array], Array]
"""Applies an approximation of (AᴴW²A + λ²LᴴL)⁻¹ to each column."""
MakeInverse: TypeAlias = Callable[[float, Penalty, Array | None], Inverse]
"""Takes λ, L and the diagonal of W."""


@runtime_checkable
class HasNormal(Protocol):
    def tsrgsvd_normal(self, X: Array, weights: Array | None, /) -> Array | NotImplementedType:
        """AᴴW²AX for less than two products, or NotImplemented for these weights."""


@runtime_checkable
class HasPreconditioner(Protocol):
    def tsrgsvd_preconditioner(self, lam: float, L: Penalty, weights: Array | None, /) -> Inverse:
        """An approximate inverse that is Hermitian and positive definite."""


@runtime_checkable
class HasExact(Protocol):
    def tsrgsvd_exact(self) -> Shaped:
        """The same operator in double precision, for a complete factorization."""
