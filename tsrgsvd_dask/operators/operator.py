"""WA as the algorithms see it: products with tall matrices, and a count of the reads they took."""

import operator
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
import scipy.sparse

from ..blocks import kernels
from ..blocks.memory import Edges, Layout
from ..blocks.random import Stream
from ..dense.arrays import Array
from ..errors import InputError
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..stream.engine import Engine, Function, Ref
from ..stream.tall import Tall
from ..stream.trees import merge_factors, reduce_tree
from .containers import as_block
from .matrix import InFile, InGraph, InMemory, Matrix, Tile
from .matrix_free import MatrixFree
from .opening import is_dask, open_input
from .types import MatrixLike

#: Partial results within a task wait beside a panel, so they are merged sooner than in the tree.
_STRIP_FAN_IN = 4


def as_matrix(value: MatrixLike, storage_options: StorageOptions | None = None) -> Matrix:
    """Recognise and check the user's A. Nothing is read from an array that is stored in chunks."""
    A = open_input(value, "A", storage_options, "matrix")
    if isinstance(A, Source):
        return InFile(A)
    if is_dask(A):
        return InGraph(A)
    if hasattr(A, "shape") and (hasattr(A, "matvec") or hasattr(A, "matmat")):
        return MatrixFree(A)
    if not (scipy.sparse.issparse(A) or hasattr(A, "__array__") or isinstance(A, list | tuple)):
        raise InputError(
            f"A must be a path, an array, a sparse matrix or an operator, not {type(A).__name__}"
        )
    return InMemory(as_block(A, "A"))


@dataclass(frozen=True)
class Sweep:
    """Y = PR together with ``product`` = AᴴP, and ``energy`` = ‖A‖_F² where that was measured."""

    P: Tall
    R: Ref
    product: Tall
    energy: Ref


class Operator:
    """Products with WA. Tall matrices of m rows are best cut at ``row_edges``, of n at ``column_edges``.

    The tasks see a grid of strips, of A or if ``flipped`` of Aᴴ. It is ``fused`` when each strip holds whole
    rows of A: then a product that needs both A and Aᴴ takes a single read. ``passes`` counts the reads,
    and ``rows`` the data whose weight is not 0.
    """

    def __init__(self, matrix: Matrix, weights: Array | None, engine: Engine, layout: Layout) -> None:
        self.matrix, self.weights, self.engine, self.layout = matrix, weights, engine, layout
        self.shape, self.dtype, self.eps = matrix.shape, matrix.dtype, float(np.finfo(matrix.dtype).eps)
        self.rows = self.shape[0] if weights is None else int(np.count_nonzero(weights))
        self._along, self._across = (
            list(starmap(range, pairwise(e))) for e in (layout.strips, layout.across)
        )
        self._across_edges = layout.edges(layout.across[-1]) if len(self._across) == 1 else layout.across
        self.flipped = layout.variant == "columns"
        self.fused = len(self._across) == 1 and not self.flipped
        self.row_edges: Edges = self._across_edges if self.flipped else layout.strips
        self.column_edges: Edges = layout.edges(self.shape[1]) if self.flipped else self._across_edges
        self.passes, self.reads_per_step = 0, 1 if self.fused else 2 * layout.reads

    def random_rows(self, seed: int, stream: Stream, columns: range) -> Tall:
        """A random matrix with m rows."""
        return Tall.random(self.engine, self.row_edges, seed, stream, columns)

    def random_columns(self, seed: int, stream: Stream, columns: range) -> Tall:
        """A random matrix with n rows."""
        return Tall.random(self.engine, self.column_edges, seed, stream, columns)

    def forward(self, X: Tall) -> Tall:
        return self._adjoint_times(X) if self.flipped else self._times(X)

    def backward(self, Y: Tall) -> Tall:
        return self._times(Y).cut(self.column_edges).kept() if self.flipped else self._adjoint_times(Y)

    def normal(self, X: Tall) -> Tall:
        """AᴴAX."""
        if not self.fused:
            return self.backward(self.forward(X))
        whole = X.rows(0, X.length)
        if self._in_memory:
            (panel,) = self.strips()[0]
            return Tall(self.engine, self.column_edges, [panel.normal(whole)], X.width)
        return self._result(
            [self.total(kernels.normal, [(s, whole) for s in self.strips()], X.width)], X.width
        )

    def gradient(self, X: Tall | None, B: Tall) -> tuple[Tall, Ref]:
        """Aᴴ(B − AX) and the squared norms of the residuals. None stands for X = 0."""
        if not self.fused:
            residual = B if X is None else B - self.forward(X)
            return self.backward(residual), residual.squared_norms()
        whole = X and X.rows(0, X.length)
        both = self.total(kernels.gradient, [(s, whole, rows) for s, rows in self._with_strips(B)], B.width)
        product, norms = (self.engine.step(operator.getitem, both, i) for i in range(2))
        return self._result([product], B.width), norms

    def sweep(self, Omega: Tall, base: Tall, measure: bool = False) -> Sweep:
        """Factor base + [AΩ, 0] as PR and form AᴴP: one read of row panels, else two."""
        if self.fused:
            return self._sweep(Omega, base, measure)
        P, R = (base.map(kernels.add_leading, self.forward(Omega)) if Omega.width else base).qr()
        P = P.kept()
        return Sweep(P, R, self.backward(P), self.engine.put(np.nan))

    def sweep_adjoint(self, Omega: Tall) -> Sweep:
        """Factor AᴴΩ as QR and form AQ, in one read of column panels."""
        return self._sweep(Omega, Tall.zeros(self.engine, self.layout.strips, Omega.width), False)

    def strips(self) -> list[Ref]:
        """One read: the strips between ``layout.strips``, for a layout that is not cut across."""
        self.passes += 1
        return self._in_memory or [self._tile(along, self._across[0]) for along in self._along]

    def total(self, kernel: Function, tasks: list[tuple[Ref, ...]], width: int) -> Ref:
        """The sum of ``kernel(*task)``, whose results are ``width`` columns wide."""
        terms = [self.engine.work(kernel, *task) for task in tasks]
        return reduce_tree(self.engine, kernels.add_up, terms, self.layout.fan_in(width))

    def _times(self, X: Tall) -> Tall:
        self.passes += self.layout.reads
        parts = list(zip(self._across, X.cut(self.layout.across).blocks, strict=True))
        groups = ([(self._tile(along, across), part) for across, part in parts] for along in self._along)
        blocks = [self.total(kernels.forward, tasks, X.width) for tasks in groups]
        return Tall(self.engine, self.layout.strips, blocks, X.width)

    def _adjoint_times(self, Y: Tall) -> Tall:
        self.passes += self.layout.reads
        parts = list(zip(self._along, Y.cut(self.layout.strips).blocks, strict=True))
        groups = ([(self._tile(along, across), part) for along, part in parts] for across in self._across)
        return self._result([self.total(kernels.backward, tasks, Y.width) for tasks in groups], Y.width)

    def _sweep(self, Omega: Tall, base: Tall, measure: bool) -> Sweep:
        engine, fan_in, whole = self.engine, self.layout.fan_in(base.width), Omega.rows(0, Omega.length)
        leaves = [
            engine.work(kernels.sweep, strip, whole, rows, min(fan_in, _STRIP_FAN_IN), measure)
            for strip, rows in self._with_strips(base)
        ]
        blocks, root = merge_factors(engine, leaves, fan_in)
        R, product, energy = (engine.step(operator.getitem, root, i) for i in range(3))
        width = min(base.length, base.width)
        return Sweep(
            Tall(engine, self.layout.strips, blocks, width), R, self._result([product], width), energy
        )

    def _with_strips(self, Y: Tall) -> list[tuple[Ref, Ref]]:
        return list(zip(self.strips(), Y.cut(self.layout.strips).blocks, strict=True))

    def _result(self, blocks: list[Ref], width: int) -> Tall:
        result = Tall(self.engine, self.layout.across, blocks, width)
        # Copies, so that the whole that the blocks were cut from can be freed.
        return result if result.edges == self._across_edges else result.cut(self._across_edges).map(np.copy)

    @cached_property
    def _in_memory(self) -> list[Ref] | None:
        """The one strip of an A in this process, made once."""
        return [self._tile(self._along[0], self._across[0])] if self.layout.variant == "memory" else None

    def _tile(self, along: range, across: range) -> Ref:
        panels = self.layout.panels
        cuts = panels[bisect_left(panels, along.start) : bisect_left(panels, along.stop) + 1]
        rows, columns = (across, along) if self.flipped else (along, across)
        weights = None if self.weights is None else self.weights[rows.start : rows.stop]
        return self.matrix.strip(self.engine, Tile(rows, columns, weights, cuts, self.flipped))
