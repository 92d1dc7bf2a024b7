"""WA as the algorithms see it: products with tall matrices, and a count of the reads they took."""

from bisect import bisect_left
from typing import Any

import numpy as np
import scipy.sparse

from ..blocks import kernels
from ..blocks.memory import Edges, Layout
from ..blocks.random import Stream
from ..dense.arrays import Array, as_array
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine, Ref
from ..stream.passes import Passes, Sweep
from ..stream.tall import Tall
from .matrix import InFile, InGraph, InMemory, Matrix, Tile, is_dask, open_stored
from .matrix_free import MatrixFree


def as_matrix(A: Any, storage_options: Any = None) -> Matrix:
    """Recognise and check the user's A. Nothing is read from an array that is stored in chunks."""
    A = open_stored(A, storage_options, expect="matrix")
    if isinstance(A, Source):
        return InFile(A)
    if is_dask(A):
        return InGraph(A)
    if scipy.sparse.issparse(A):
        return InMemory(A)
    if hasattr(A, "shape") and (hasattr(A, "matvec") or hasattr(A, "matmat")):
        return MatrixFree(A)
    if not hasattr(A, "__array__") and not isinstance(A, list | tuple):
        raise InputError(
            f"A must be a path, an array, a sparse matrix or an operator, not {type(A).__name__}"
        )
    return InMemory(as_array(A, "A"))


class Operator:
    """Products with WA. Tall matrices of m rows are best cut at ``row_edges``, of n at ``column_edges``."""

    def __init__(self, matrix: Matrix, weights: Array | None, engine: Engine, layout: Layout) -> None:
        self.matrix, self.weights, self.engine, self.layout = matrix, weights, engine, layout
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.rows = self.shape[0] if weights is None else int(np.count_nonzero(weights))
        self.flipped = layout.variant == "columns"
        self._passes = Passes(engine, layout, self._tile)
        self.fused = self._passes.fused and not self.flipped
        self.row_edges: Edges = self._passes.column_edges if self.flipped else self._passes.row_edges
        self.column_edges: Edges = layout.edges(self.shape[1]) if self.flipped else self._passes.column_edges

    @property
    def passes(self) -> int:
        return self._passes.reads

    @property
    def reads_per_step(self) -> int:
        """The reads of A behind one sweep or one product with AᴴA."""
        return 1 if self.fused else 2 * self.layout.reads

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def random_rows(self, seed: int, stream: Stream, columns: range) -> Tall:
        """A random matrix with m rows."""
        return Tall.random(self.engine, self.row_edges, seed, stream, columns)

    def random_columns(self, seed: int, stream: Stream, columns: range) -> Tall:
        """A random matrix with n rows."""
        return Tall.random(self.engine, self.column_edges, seed, stream, columns)

    def forward(self, X: Tall) -> Tall:
        return self._passes.backward(X) if self.flipped else self._passes.forward(X)

    def backward(self, Y: Tall) -> Tall:
        if self.flipped:
            return self._passes.forward(Y).cut(self.column_edges).kept()
        return self._passes.backward(Y)

    def normal(self, X: Tall) -> Tall:
        """AᴴAX."""
        return self._passes.normal(X) if self.fused else self.backward(self.forward(X))

    def gradient(self, X: Tall | None, B: Tall) -> tuple[Tall, Ref]:
        """Aᴴ(B − AX) and the squared norms of the residuals. None stands for X = 0."""
        if self.fused:
            return self._passes.gradient(X, B)
        residual = B if X is None else B - self.forward(X)
        return self.backward(residual), residual.squared_norms()

    def sweep(self, Omega: Tall, base: Tall, measure: bool = False) -> Sweep:
        """Factor base + [AΩ, 0] as PR and form AᴴP: one read of row panels, else two."""
        if self.fused:
            return self._passes.sweep(Omega, base, measure)
        P, R = (base.map(kernels.add_leading, self.forward(Omega)) if Omega.width else base).qr()
        P = P.kept()
        return Sweep(P, R, self.backward(P), self.engine.put(np.nan))

    def sweep_adjoint(self, Omega: Tall) -> Sweep:
        """Factor AᴴΩ as QR and form AQ, in one read of column panels."""
        base = Tall.zeros(self.engine, self._passes.row_edges, Omega.width)
        return self._passes.sweep(Omega, base, False)

    def _tile(self, along: range, across: range) -> Ref:
        panels = self.layout.panels
        cuts = panels[bisect_left(panels, along.start) : bisect_left(panels, along.stop) + 1]
        rows, columns = (across, along) if self.flipped else (along, across)
        weights = None if self.weights is None else self.weights[rows.start : rows.stop]
        return self.matrix.strip(self.engine, Tile(rows, columns, weights, cuts, self.flipped))
