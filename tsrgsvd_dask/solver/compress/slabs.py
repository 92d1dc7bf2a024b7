"""A tall matrix T that is read in strips of whole rows: A, Aᴴ, or the standard form of Aᴴ."""

import operator
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product, starmap

import numpy as np
from numpy.typing import DTypeLike

from ...blocks import kernels, squares
from ...blocks.kernels import Strip
from ...blocks.memory import Edges
from ...blocks.squares import Square
from ...dense.arrays import Array, double
from ...dense.fit import SAMPLE_ROWS
from ...operators.matrix import Tile
from ...operators.operator import Operator
from ...stream.engine import Engine, Function, Ref
from ...stream.scratch import CopiedStrip, Piece, Scratch
from ...stream.tall import Tall
from ...stream.trees import reduce_tree
from ..plan.short_side import Cuts


@dataclass(frozen=True, eq=False)
class Slabs:
    """``read`` gives the strips between ``edges``; ``reads`` says whether that is a read of A.

    Products are taken in ``dtype``. B always has T's rows, and X and Y its columns.
    """

    engine: Engine
    edges: Edges
    dtype: np.dtype
    read: Callable[[], list[Ref]]
    reads: int
    #: Where the first rows of T are left, on a worker, by the first pass over it.
    head: list[Ref] | None = None

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def square(self, B: Tall, X: Array | None = None) -> Square:
        banded = len(self.edges) > 2 or self.dtype.kind == "c"
        terms = self._each(squares.square, B, self.engine.put(X), self.dtype, banded)
        return squares.unpack(self._total(kernels.add_up, terms))

    def triangle(self, B: Tall) -> Array:
        """R of a QR factorization of [T, B]."""
        return np.triu(self._total(squares.merge_triangles, self._each(squares.triangle, B, self.dtype)))

    def gradient(self, B: Tall, X: Array | None = None) -> tuple[Array, Array]:
        """Tᴴ(B − TX), and the squared norms of the residuals."""
        return self._total(kernels.add_up, self._each(squares.gradient, B, self.engine.put(X), self.dtype))

    def expand(self, Y: Array) -> tuple[Tall, Array]:
        """TY and TᴴTY."""
        engine, shared = self.engine, self.engine.put(Y)
        pairs = [engine.work(squares.expand, strip, shared, self.dtype) for strip in self.read()]
        blocks, terms = ([engine.call(operator.getitem, pair, i) for pair in pairs] for i in range(2))
        del pairs
        return Tall(engine, self.edges, blocks, Y.shape[1]), self._total(kernels.add_up, terms)

    def images(self, X: Array, B: Tall, prior: Tall | None) -> Tall:
        """[TX | B − T·prior] in pieces, as a ``TallFit`` takes it."""
        engine, shared = self.engine, (self.engine.put(X), prior and prior.rows(0, prior.length), self.dtype)
        strips = zip(self.read(), B.cut(self.edges).blocks, strict=True)
        blocks = [engine.defer(squares.images, strip, rows, *shared) for strip, rows in strips]
        return Tall(engine, self.edges, blocks, X.shape[1] + B.width)

    def _each(self, kernel: Function, B: Tall, *args: object) -> list[Ref]:
        strips = zip(self.read(), B.cut(self.edges).blocks, strict=True)
        terms = []
        if self.head is not None and not self.head:
            both = self.engine.work(squares.with_head, kernel, SAMPLE_ROWS // 2, *next(strips), *args)
            terms.append(self.engine.call(operator.getitem, both, 0))
            self.head.append(self.engine.call(operator.getitem, both, 1))
        return terms + [self.engine.work(kernel, strip, rows, *args) for strip, rows in strips]

    def _total(self, combine: Function, terms: list[Ref]) -> Ref:
        total = reduce_tree(self.engine, combine, terms, 2)
        terms.clear()  # What is still referred to would be kept on the workers.
        return self.engine.fetch(total)[0]


def slabs_of(A: Operator, cuts: Cuts, scratch: Scratch | None) -> Slabs:
    """WA or its adjoint in double precision: from A itself, or from a copy that one read makes now."""
    engine, dtype = A.engine, double(A.dtype)

    def strip(rows: range, columns: range, panels: Edges) -> Ref:
        weights = None if A.weights is None else A.weights[rows.start : rows.stop]
        return A.matrix.strip(engine, Tile(rows, columns, weights, panels, cuts.flipped))

    def read() -> list[Ref]:
        A.passes += 1
        spans = [(range(p[0], p[-1]), p) for p in _panels_by_strip(cuts)]
        if cuts.flipped:
            return [strip(range(A.shape[0]), span, panels) for span, panels in spans]
        return [strip(span, range(A.shape[1]), panels) for span, panels in spans]

    if cuts.pieces is None:
        return Slabs(engine, cuts.strips, dtype, read, 1)
    A.passes += 1
    tasks = []
    for rows, columns in product(*(list(starmap(range, pairwise(edges))) for edges in cuts.pieces)):
        along, across = (columns, rows) if cuts.flipped else (rows, columns)
        source = strip(rows, columns, (along.start, along.stop))
        tasks.append(engine.work(_copy, source, along, across, dtype, scratch))
    return copied(engine, engine.fetch(*tasks), cuts, dtype)


def _panels_by_strip(cuts: Cuts) -> list[Edges]:
    places = [bisect_left(cuts.panels, edge) for edge in cuts.strips]
    return [cuts.panels[first : last + 1] for first, last in pairwise(places)]


def copied(engine: Engine, pieces: list[Piece], cuts: Cuts, dtype: np.dtype) -> Slabs:
    width = max(piece.columns.stop for piece in pieces)
    strips = [
        CopiedStrip(tuple(p for p in pieces if p.rows.start < cut[-1] and cut[0] < p.rows.stop), cut, width)
        for cut in _panels_by_strip(cuts)
    ]
    return Slabs(engine, cuts.strips, dtype, lambda: list(strips), 0)


def _copy(strip: Strip, along: range, across: range, dtype: DTypeLike, scratch: Scratch) -> Piece:
    block = np.empty((len(along), len(across)), dtype)
    for rows, values, part in squares.slabs(strip, dtype, dense=True):
        if not np.isfinite(values).all():
            part.explain_non_finite()
        block[rows] = values
    return scratch.write(along, across, block, "A")
