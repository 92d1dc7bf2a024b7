"""The regularizer, applied to tall matrices by the workers."""

from collections.abc import Callable
from operator import methodcaller

import numpy as np

from ..blocks.memory import Edges
from ..dense.arrays import Array
from ..errors import announce
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..regularizers.base import Identity, Penalty
from ..regularizers.matrix import as_penalty
from ..stream.engine import Engine, Ref
from ..stream.tall import Tall
from .opening import is_dask, open_stored
from .types import PenaltyLike


def open_penalty(value: PenaltyLike, n: int, storage_options: StorageOptions | None = None) -> Penalty:
    """The user's L, from a file if need be. It is held in memory."""
    L = open_stored(value, storage_options, expect="matrix")
    if isinstance(L, Source):
        announce(L.notices())
        L = L.read()
    return as_penalty(L.compute() if is_dask(L) else L, n)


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
