"""The regularizer, applied to tall matrices by the workers."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..blocks.memory import Edges
from ..blocks.random import Stream, uniform
from ..dense.arrays import Array
from ..errors import InputError, announce
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..regularizers.base import Identity, Penalty
from ..regularizers.matrix import as_penalty
from ..regularizers.total_variation import TotalVariation
from ..stream.engine import Engine, Ref
from ..stream.tall import Tall
from .containers import as_block
from .opening import is_stored, open_input, read_whole
from .types import PenaltyLike


def terms_of(value: PenaltyLike) -> list[Any]:
    """The penalties in a list of them; else the one, which may itself be a list of rows."""
    if isinstance(value, list | tuple) and any(map(_is_matrix, value)):
        return list(value)
    return [value]


def _is_matrix(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple) for row in item[:1])
    return item is None or is_stored(item) or len(getattr(item, "shape", ())) == 2


def open_penalty(value: PenaltyLike, n: int, storage_options: StorageOptions | None = None) -> Penalty:
    """The user's L, from a file if need be, or a list of them stacked. It is held in memory."""
    if isinstance(value, TotalVariation):
        if value.size != n:
            raise InputError(f"the grid of {value!r} has {value.size} cells, but A has {n} columns")
        return value.quadratic()
    if isinstance(value, list | tuple) and any(isinstance(term, TotalVariation) for term in value):
        raise InputError("total variation cannot be stacked in a list; give it as the whole L")
    terms = []
    for number, term in enumerate(given := terms_of(value)):
        try:
            terms.append(_open_term(term, n, storage_options))
        except InputError as error:
            if len(given) == 1:
                raise
            raise InputError(f"item {number} of the list of penalties: {error}") from error
    return terms[0] if len(terms) == 1 else _like(terms, scipy.sparse.vstack([L.tocsr() for L in terms]))


def on_real_x(L: Penalty) -> Penalty:
    """A real L with the same ‖Lx‖ for every real x."""
    if L.dtype.kind != "c":
        return L
    return _like([L], scipy.sparse.vstack([L.tocsr().real, L.tocsr().imag]))


def _open_term(value: Any, n: int, storage_options: StorageOptions | None) -> Penalty:
    L = open_input(value, "L", storage_options, "matrix")
    if isinstance(L, Source):
        announce(L.notices())
    if scaled := _as_multiple(L):
        term = _open_term(scaled[0], n, storage_options)
        return _like([term], scaled[1] * term.tocsr())
    L = read_whole(L)
    return as_penalty(L if L is None or hasattr(L, "matvec") else as_block(L, "L"), n)


def _as_multiple(L: Any) -> tuple[Any, complex] | None:
    """The operator and the number, if L is their product. SciPy lists a power's operands in the same way."""
    operands: Any = getattr(L, "args", ())
    if not isinstance(L, LinearOperator) or len(operands) != 2 or not np.isscalar(operands[1]):
        return None
    x = uniform(0, Stream.DOT_TEST, range(L.shape[1]), range(1))
    return operands if np.allclose(L @ x, operands[1] * (operands[0] @ x), 1e-12, 0) else None


def _like(terms: list[Penalty], matrix: scipy.sparse.sparray) -> Penalty:
    """The matrix as a penalty on the grid that the terms know."""
    L = as_penalty(matrix, matrix.shape[1])
    L.grid = max((term.grid for term in terms), key=len)
    return L


class TallPenalty:
    """L for tall matrices. Its products need whole columns, so blocks are regrouped for them."""

    def __init__(self, L: Penalty, engine: Engine, edges: Callable[[int], Edges]) -> None:
        self.L, self.engine, self._edges = L, engine, edges
        self.is_identity = isinstance(L, Identity)
        # A user's matrix is sent once, and each worker then factors it once.
        self.ref: Ref = engine.put(L) if L.describe()["kind"] == "matrix" else L

    def times(self, X: Tall) -> Tall:
        return self._by_columns(X, self._edges(self.L.shape[0]), "_matmat")

    def gram(self, X: Tall) -> Tall:
        """LᴴLX."""
        return self._by_columns(X, X.edges, "gram")

    def inverse(self, X: Tall) -> Tall:
        """(LᴴL)⁺X."""
        return self._by_columns(X, X.edges, "inverse")

    def half_inverse(self, Y: Tall) -> Tall:
        """CY, where CCᴴ inverts LᴴL."""
        return self._by_columns(Y, Y.edges, "half_inverse")

    def half_inverse_adjoint(self, X: Tall) -> Tall:
        return self._by_columns(X, X.edges, "half_inverse_adjoint")

    def squared_norms(self, X: Tall) -> Ref:
        """‖Lx‖² for each column."""
        return self.times(X).squared_norms()

    def soft_modes(self, edges: Edges) -> Tall:
        whole = self.engine.defer(methodcaller("soft_modes"), self.ref)
        return Tall(self.engine, (0, edges[-1]), [whole], self.L.nullity() or 0).cut(edges)

    def _by_columns(self, X: Tall, edges: Edges, method: str) -> Tall:
        return X if self.is_identity else X.by_columns(edges, _apply, self.ref, method)


def _apply(X: Array, columns: slice, L: Penalty, method: str) -> Array:
    result = getattr(L, method)(X)
    # Single precision stays single, whatever the type of L.
    single = np.complex64 if np.iscomplexobj(result) else np.float32
    return result.astype(single, copy=False) if np.finfo(X.dtype).bits == 32 else result
