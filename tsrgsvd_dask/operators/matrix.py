"""The kinds of A, each giving its storage and its strips of panels."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ..blocks.memory import Edges, Storage
from ..blocks.panel import Block, Panel
from ..dense.arrays import Array, as_array, double, floating
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine, Ref
from .protocols import MakeInverse

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True)
class Tile:
    """A part of A, the weights of its rows, and the edges of the panels in which it is loaded.

    The panels are cut along the rows; or, if ``flipped``, along the columns, and stand for Aᴴ.
    """

    rows: range
    columns: range
    weights: Array | None
    cuts: Edges
    flipped: bool

    def panel(self, matrix: Block, name: str, dtype: DTypeLike, rows: range, columns: range) -> Panel:
        first = rows.start - self.rows.start
        weights = None if self.weights is None else self.weights[first : first + len(rows)]
        return Panel(matrix.astype(dtype, copy=False), name, rows, columns, weights, self.flipped)


class Matrix(ABC):
    """A, checked. ``dtype`` is the type of its products, and ``name`` what messages call it.

    ``rank_bound`` leaves out the rows and columns that are known to be empty. ``preconditioner`` is
    the one that an operator supplies.
    """

    name = "A"
    source: Source | None = None
    preconditioner: MakeInverse | None = None
    storage: Storage

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        if len(shape) != 2:
            hint = "; reshape it, for a file with `tsrgsvd convert --reshape`" if len(shape) > 2 else ""
            raise InputError(f"{self.name} must be a matrix, but its shape is {tuple(shape)}{hint}")
        if not all(shape):
            raise InputError(f"{self.name} is empty: its shape is {tuple(shape)}")
        self.shape = int(shape[0]), int(shape[1])
        self.dtype = floating(dtype, self.name)
        self.rank_bound = min(self.shape)

    @abstractmethod
    def strip(self, engine: Engine, tile: Tile) -> Ref:
        """The panels of a tile, as the argument of a task."""

    def check_adjoint(self) -> None:  # noqa: B027
        """Raise unless the two products are each other's adjoints, as those of stored entries are."""

    def _whole(self, kind: str, nbytes: int, entries: int | None = None) -> Storage:
        """The storage of one chunk that is read without a copy. It is sparse if ``entries`` are counted."""
        (m, n), word, sparse = self.shape, double(self.dtype).itemsize, entries is not None
        entries = m * n if entries is None else entries
        return Storage(kind, (0, m), (0, n), self.dtype.itemsize, 1, int(nbytes), entries, sparse, word)


class InMemory(Matrix):
    def __init__(self, array: Block) -> None:
        super().__init__(array.shape, array.dtype)
        if scipy.sparse.issparse(array):
            self.array = scipy.sparse.csr_array(array).astype(self.dtype, copy=False)
            filled = np.diff(self.array.indptr), np.bincount(self.array.indices)
            self.rank_bound = max(1, min(int(np.count_nonzero(side)) for side in filled))
            nbytes = self.array.data.nbytes + self.array.indices.nbytes
            self.storage = self._whole("memory", nbytes, self.array.nnz)
        else:
            # BLAS needs one contiguous axis; NumPy would copy any other view in every product.
            usable = array.flags.aligned and array.itemsize in array.strides and min(array.strides) > 0
            self.array = array.astype(self.dtype, copy=not usable)
            self.storage = self._whole("memory", self.array.nbytes)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        return [tile.panel(self.array, self.name, self.dtype, tile.rows, tile.columns)]


@dataclass(frozen=True)
class _FileStrip:
    source: Source
    name: str
    dtype: DTypeLike
    tile: Tile

    def __iter__(self) -> Iterator[Panel]:
        tile = self.tile
        for cut in starmap(range, pairwise(tile.cuts)):
            rows, columns = (tile.rows, cut) if tile.flipped else (cut, tile.columns)
            index = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            yield tile.panel(self.source.read(*index), self.name, self.dtype, rows, columns)


class InFile(Matrix):
    source: Source

    def __init__(self, source: Source) -> None:
        self.source, self.name = source, f"A ({source.name})"
        super().__init__(source.shape, source.dtype)
        (m, n), copies = self.shape, source.read_copies + (source.dtype != self.dtype)
        rows, columns = (
            range(size + 1) if step == 1 else (*range(0, size, step), size)
            for size, step in zip(self.shape, source.chunks, strict=True)
        )
        entries = source.nbytes // (source.dtype.itemsize + 4) if source.sparse else None
        whole = self._whole("file", source.nbytes, entries)
        self.storage = replace(whole, rows=rows, columns=columns, copies=copies)
        if source.sparse:
            densest = max(source.block_bytes(slice(a, b)) / ((b - a) * n) for a, b in pairwise(rows))
            self.storage = replace(self.storage, entry_bytes=max(densest, 1 / (m * n)))

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        return _FileStrip(self.source, self.name, self.dtype, tile)


class InGraph(Matrix):
    """A Dask array. Its blocks are computed again in every pass, unless the user has persisted them."""

    def __init__(self, array: "dask.array.Array") -> None:
        self._blocks = DaskBlocks(array, self.name)
        super().__init__(array.shape, array.dtype)
        rows, columns = self._blocks.edges
        # The chunk, the next one on its way, and the panel put together from them.
        self.storage = replace(self._whole("dask", int(array.nbytes)), rows=rows, columns=columns, copies=3)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        block = self._blocks.block(engine, tile.rows, tile.columns)
        return [engine.defer(tile.panel, block, self.name, self.dtype, tile.rows, tile.columns)]


class DaskBlocks:
    """Any rectangle of a 2-D Dask array, as the argument of a task."""

    def __init__(self, array: "dask.array.Array", name: str) -> None:
        import dask

        if np.isnan(array.shape).any():
            raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
        if all(array.shape) and not all(map(all, array.chunks)):
            array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
        self.edges = [tuple(accumulate(sizes, initial=0)) for sizes in array.chunks]
        (self._array,) = dask.optimize(array)
        self._graph = dict(self._array.__dask_graph__())

    def block(self, engine: Engine, rows: range, columns: range) -> Ref:
        spans, crop = [], []
        for edges, wanted in zip(self.edges, (rows, columns), strict=True):
            first = bisect_right(edges, wanted.start) - 1
            spans.append(range(first, bisect_left(edges, wanted.stop)))
            crop.append(slice(wanted.start - edges[first], wanted.stop - edges[first]))
        chunks = [[engine.adopt(self._graph, (self._array.name, i, j)) for j in spans[1]] for i in spans[0]]
        return engine.defer(_assemble, chunks, tuple(crop))


def _assemble(chunks: list[list[Block]], crop: tuple[slice, slice]) -> Block:
    if scipy.sparse.issparse(chunks[0][0]):
        return scipy.sparse.block_array(chunks, format="csr")[crop]
    dense = [[as_array(chunk, "a block of the Dask array") for chunk in row] for row in chunks]
    return (dense[0][0] if len(dense) == len(dense[0]) == 1 else np.block(dense))[crop]
