"""A multifrontal Cholesky factor of a semidefinite K, applied to many columns by matrix products.

A vertex whose pivot vanishes is pinned: x is held at 0 there. What remains of K is definite.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array, diags_array

from ..dense.arrays import Array, adjoint, ratio
from .dissection import elimination_tree

#: A pivot this small beside its diagonal entry is pinned. Pinning too much costs memory, not accuracy.
_LEAST_PIVOT = 1e-8
#: Rows are put in order in groups of this many numbers, which stay in the processor's cache.
_CACHED = 1 << 16


class _Front(NamedTuple):
    """With F = [F₁₁ F₂₁ᴴ; F₂₁ F₂₂] and F₁₁ = GGᴴ, ``block`` is [G⁻¹; −F₂₁F₁₁⁻¹]."""

    own: slice
    boundary: Array
    block: Array


@dataclass(frozen=True, eq=False)
class Cholesky:
    """C with CCᴴ = K⁻¹ on the vertices that are not pinned. Its columns ``vacant`` are zero.

    ``place`` is each vertex's position in the order of elimination, and so its column of C.
    """

    place: Array
    scale: Array
    fronts: list[_Front]
    vacant: Array
    dtype: np.dtype[np.generic]

    @classmethod
    def of(cls, K: Array | csr_array, pinned: Array) -> "Cholesky":
        """``pinned`` marks vertices to pin whatever their pivot."""
        scale = ratio(1, np.sqrt(K.diagonal().real)) * ~pinned
        order, fronts = np.arange(len(scale)), []
        if isinstance(K, np.ndarray):
            block, _ = _eliminate(K * scale[:, None] * scale, len(K))
            fronts = [_Front(slice(0, len(K)), order[:0], block)]
        elif K.nnz > np.count_nonzero(K.diagonal()):
            tree = elimination_tree(K)
            order = np.concatenate([vertices for vertices, _ in tree])
            scaled = csr_array(diags_array(scale) @ K @ diags_array(scale))
            fronts = _factor(scaled[order][:, order], [(len(own), children) for own, children in tree])
        firm = np.concatenate([front.block.diagonal() for front in fronts]) if fronts else scale
        return cls(np.argsort(order), scale[:, None], fronts, np.flatnonzero(firm == 0), K.dtype)

    def adjoint_times(self, X: Array) -> Array:
        """CᴴX, in the precision of X."""
        Y = np.empty(X.shape, self._type_for(X))
        scale, step = self.scale.astype(Y.real.dtype), max(_CACHED // max(X.shape[1], 1), 16)
        for rows in (slice(start, start + step) for start in range(0, len(X), step)):
            Y[self.place[rows]] = X[rows] * scale[rows]
        work = self._as_factor(Y)
        for own, boundary, block in self.fronts:
            product = block.astype(work.dtype, copy=False) @ work[own]
            work[own] = product[: block.shape[1]]
            work[boundary] += product[block.shape[1] :]
        return Y

    def times(self, Y: Array) -> Array:
        """CY, in the precision of Y."""
        X = np.array(Y, self._type_for(Y), order="C")
        work = self._as_factor(X)
        for own, boundary, block in reversed(self.fronts):
            known = np.concatenate([work[own], work[boundary]])
            work[own] = adjoint(block.astype(work.dtype, copy=False)) @ known
        X = X[self.place]
        X *= self.scale.astype(X.real.dtype)
        return X

    def _type_for(self, X: Array) -> np.dtype[np.generic]:
        return np.result_type(X, np.complex64 if self.dtype.kind == "c" else np.float32)

    def _as_factor(self, X: Array) -> Array:
        """For a real factor, a complex column is two real ones."""
        return X if self.dtype.kind == "c" else X.view(X.real.dtype)


def _factor(K: csr_array, tree: list[tuple[int, int]]) -> list[_Front]:
    fronts: list[_Front] = []
    updates: list[tuple[Array, Array]] = []
    start, place = 0, np.zeros(K.shape[0], int)
    for size, children in tree:
        stop = start + size
        entries = slice(K.indptr[start], K.indptr[stop])
        rows, columns = np.repeat(np.arange(size), np.diff(K.indptr[start : stop + 1])), K.indices[entries]
        reached = np.concatenate([columns, *(edge for edge, _ in updates[len(updates) - children :])])
        boundary = np.unique(reached[reached >= stop])
        width, ahead = size + len(boundary), columns >= start
        place[start:stop], place[boundary] = np.arange(size), np.arange(size, width)
        F = np.zeros((width, width), K.dtype)
        F[place[columns[ahead]], rows[ahead]] = K.data[entries][ahead].conj()
        for _ in range(children):
            edge, update = updates.pop()
            _extend_add(F, place[edge], update)
        block, update = _eliminate(F, size)
        fronts.append(_Front(slice(start, stop), boundary, block))
        updates.append((boundary, update))
        start = stop
    return fronts


def _extend_add(F: Array, index: Array, update: Array) -> None:
    """Add to the lower triangle of F[index, index], in strips of rows that spare most of the upper one."""
    flat = F.reshape(-1)
    for start in range(0, len(index), 64):
        rows, columns = slice(start, start + 64), slice(start + 64)
        flat[index[rows, None] * len(F) + index[columns]] += update[rows, columns]


def _eliminate(F: Array, size: int) -> tuple[Array, Array]:
    """The block of a front whose lower triangle is F, and the Schur complement on its boundary."""
    inverse = _inverse_root(F[:size, :size])
    below = F[size:, :size] @ adjoint(inverse)
    update = below @ adjoint(below)
    return np.concatenate([inverse, -below @ inverse]), np.subtract(F[size:, size:], update, out=update)


def _inverse_root(F: Array) -> Array:
    """G⁻¹, with zero rows and columns for the vertices that are pinned."""
    # NumPy serves wherever it can: its BLAS threads and SciPy's take turns badly.
    with suppress(np.linalg.LinAlgError):
        G = np.linalg.cholesky(F)
        if G.diagonal().real.min() ** 2 > _LEAST_PIVOT:
            return _invert(G)
    G, pivots, rank, _ = get_lapack_funcs("pstrf", (F,))(F, tol=_LEAST_PIVOT, lower=True)
    # LAPACK takes the first pivot on trust.
    firm = pivots[: rank if F.diagonal().real.max() > _LEAST_PIVOT else 0] - 1
    inverse = np.zeros(F.shape, F.dtype)
    inverse[np.ix_(firm, firm)] = _invert(np.tril(G[: len(firm), : len(firm)]))
    return inverse


def _invert(G: Array) -> Array:
    """The inverse of a lower triangle."""
    if len(G) <= 48:
        return np.linalg.inv(G.T).T
    top, bottom, inverse = slice(len(G) // 2), slice(len(G) // 2, None), np.zeros_like(G)
    inverse[top, top], inverse[bottom, bottom] = _invert(G[top, top]), _invert(G[bottom, bottom])
    inverse[bottom, top] = -inverse[bottom, bottom] @ (G[bottom, top] @ inverse[top, top])
    return inverse
