"""Tall matrices whose row blocks stay where they were computed."""

import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from ..blocks import kernels, qr
from ..blocks.memory import Edges
from ..blocks.random import Stream, uniform
from ..dense.arrays import Array, adjoint
from .engine import Engine, Function, Ref
from .trees import merge_factors, reduce_tree

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True, eq=False)
class Tall:
    """A matrix of ``width`` columns, cut at the row ``edges`` into ``blocks``.

    Operations describe tasks and compute nothing. Small results are refs, to fetch or to use in
    further operations. Operands that are cut differently are aligned with the first.
    """

    engine: Engine
    edges: Edges
    blocks: list[Ref]
    width: int

    @classmethod
    def build(
        cls, engine: Engine, edges: Edges, width: int, make: Callable[..., Array], *args: Ref
    ) -> "Tall":
        """Blocks ``make(rows, *args)``, made anew inside each task that uses them."""
        return cls(engine, edges, [engine.defer(make, range(a, b), *args) for a, b in pairwise(edges)], width)

    @classmethod
    def of(cls, engine: Engine, edges: Edges, array: Array) -> "Tall":
        """An array of this process; each task gets the rows that it uses."""
        blocks = [engine.defer(kernels.same, array[a:b]) for a, b in pairwise(edges)]
        return cls(engine, edges, blocks, array.shape[1])

    @classmethod
    def random(cls, engine: Engine, edges: Edges, seed: int, stream: Stream, columns: range) -> "Tall":
        return cls.build(engine, edges, len(columns), partial(uniform, seed, stream), columns)

    @classmethod
    def zeros(cls, engine: Engine, edges: Edges, width: int, dtype: DTypeLike = np.float64) -> "Tall":
        return cls.build(engine, edges, width, _zero_rows, width, dtype)

    @classmethod
    def identity(cls, engine: Engine, edges: Edges) -> "Tall":
        return cls.build(engine, edges, edges[-1], _identity_rows, edges[-1])

    @property
    def length(self) -> int:
        return self.edges[-1]

    def map(self, function: Function, *args: Ref, width: int | None = None) -> "Tall":
        """``function(block, *args)`` for every block. A tall argument gives its matching rows."""
        return self._mapped(
            self.engine.step if len(self.blocks) == 1 else self.engine.call, function, args, width
        )

    def view(self, function: Function, *args: Ref, width: int | None = None) -> "Tall":
        """Like ``map``, but made inside each task that uses it rather than kept."""
        return self._mapped(self.engine.defer, function, args, width)

    def _mapped(
        self, describe: Function, function: Function, args: Sequence[Ref], width: int | None
    ) -> "Tall":
        width = self.width if width is None else width
        if (count := len(self.blocks)) == 1:  # As in memory, where this is most of the cost of a small step.
            row = [a.cut(self.edges).blocks[0] if isinstance(a, Tall) else a for a in args]
            return Tall(self.engine, self.edges, [describe(function, self.blocks[0], *row)], width)
        columns = [a.cut(self.edges).blocks if isinstance(a, Tall) else [a] * count for a in args]
        blocks = [describe(function, *row) for row in zip(self.blocks, *columns, strict=True)]
        return Tall(self.engine, self.edges, blocks, width)

    def kept(self) -> "Tall":
        """The same matrix, computed once and stored."""
        return self.map(kernels.same)

    def total(self, function: Function, *args: Ref) -> Ref:
        """The sum of ``function(block, *args)`` over the blocks."""
        return reduce_tree(self.engine, kernels.add_up, self.map(function, *args).blocks, 16)

    def __add__(self, other: "Tall") -> "Tall":
        return self.map(operator.add, other)

    def __sub__(self, other: "Tall") -> "Tall":
        return self.map(operator.sub, other)

    def times(self, small: Ref, width: int | None = None) -> "Tall":
        """The product with a small matrix. Its ``width`` must be given if it is a ref."""
        return self.map(np.matmul, small, width=small.shape[1] if width is None else width)

    def plus(self, other: "Tall", scale: Ref) -> "Tall":
        """self + other · diag(scale), in the precision of self."""
        return self.map(_plus_scaled, other, scale)

    def take(self, columns: Array | slice) -> "Tall":
        return self.view(operator.getitem, (slice(None), columns), width=len(np.arange(self.width)[columns]))

    def beside(self, *others: "Tall") -> "Tall":
        return self.view(_beside, *others, width=self.width + sum(other.width for other in others))

    def astype(self, dtype: DTypeLike) -> "Tall":
        return self.view(np.asarray, dtype)

    def inner(self, other: "Tall") -> Ref:
        """selfᴴ · other."""
        return self.total(_inner, other)

    def dots(self, other: "Tall") -> Ref:
        """Re xᴴy for each pair of columns."""
        return self.total(kernels.column_dots, other)

    def squared_norms(self) -> Ref:
        return self.total(kernels.squared_norms)

    def triangle(self) -> Ref:
        """R of a QR factorization."""
        return reduce_tree(self.engine, _stacked_triangle, self.map(qr.triangle).blocks, 2)

    def qr(self) -> tuple["Tall", Ref]:
        """Tall-skinny QR. The first factor has min(length, width) orthonormal columns."""
        blocks, root = merge_factors(self.engine, self.map(kernels.factor_block).blocks, 2)
        Q = Tall(self.engine, self.edges, blocks, min(self.length, self.width))
        return Q, self.engine.step(operator.getitem, root, 0)

    def rows(self, start: int, stop: int) -> Ref:
        """Those rows as one block."""
        if self.edges == (start, stop):
            return self.blocks[0]
        first = min(bisect_right(self.edges, start), len(self.blocks)) - 1
        last = max(bisect_left(self.edges, stop), first + 1)
        parts = []
        for block, (a, b) in zip(self.blocks[first:last], pairwise(self.edges[first:]), strict=False):
            whole = start <= a and b <= stop
            part = slice(max(start - a, 0), stop - a)
            parts.append(block if whole else self.engine.defer(operator.getitem, block, part))
        return parts[0] if len(parts) == 1 else self.engine.defer(kernels.stack, parts)

    def cut(self, edges: Edges) -> "Tall":
        """The same matrix in other blocks, each put together inside the task that uses it."""
        if edges == self.edges:
            return self
        return Tall(self.engine, edges, [self.rows(a, b) for a, b in pairwise(edges)], self.width)

    def by_columns(self, edges: Edges, function: Callable[..., Array], *args: Ref) -> "Tall":
        """``function(X, columns, *args)`` on whole columns, regrouped so that no task holds too many.

        The result is cut at ``edges``, unless one task could make all of it.
        """
        engine = self.engine
        step = max(1, engine.block_entries // max(self.length, edges[-1]))
        if step >= self.width or len(self.edges) == len(edges) == 2:
            whole = engine.step(function, self.rows(0, self.length), slice(None), *args)
            return Tall(engine, (0, edges[-1]), [whole], self.width)
        results = []
        for start in range(0, self.width, step):
            group = slice(start, start + step)
            parts = [engine.call(_copy, block, (slice(None), group)) for block in self.blocks]
            results.append(engine.call(function, engine.defer(kernels.stack, parts), group, *args))
        blocks = [
            engine.call(_beside, *(engine.call(_copy, result, slice(a, b)) for result in results))
            for a, b in pairwise(edges)
        ]
        return Tall(engine, edges, blocks, self.width)

    def to_numpy(self) -> Array:
        return kernels.stack(self.engine.fetch(*self.blocks))

    def to_dask(self, dtype: DTypeLike) -> "dask.array.Array":
        """A lazy Dask array over the blocks, which are computed now and stay where they are."""
        import dask.array as da

        parts, values = [], self.engine.export(*self.astype(dtype).kept().blocks)
        for value, (a, b) in zip(values, pairwise(self.edges), strict=True):
            if isinstance(value, np.ndarray):
                parts.append(da.from_array(value, chunks=-1, name=False))
            else:
                parts.append(da.from_delayed(value, (b - a, self.width), dtype))
        return da.concatenate(parts)


def _copy(block: Array, index: slice | tuple[slice, slice]) -> Array:
    return block[index].copy()


def _beside(*blocks: Array) -> Array:
    filled = [block for block in blocks if block.shape[1]] or blocks[:1]
    return filled[0] if len(filled) == 1 else np.hstack(filled)


def _inner(X: Array, Y: Array) -> Array:
    return adjoint(X) @ Y


def _plus_scaled(X: Array, Y: Array, scale: Array) -> Array:
    term = Y * np.asarray(scale, X.real.dtype)
    return np.add(term, X, out=term if term.dtype == X.dtype and term.shape == X.shape else None)


def _stacked_triangle(triangles: list[Array]) -> Array:
    return qr.triangle(np.concatenate(triangles))


def _zero_rows(rows: range, width: int, dtype: DTypeLike) -> Array:
    return np.zeros((len(rows), width), dtype)


def _identity_rows(rows: range, width: int) -> Array:
    return np.eye(len(rows), width, rows.start)
