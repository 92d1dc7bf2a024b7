"""The kinds of A, each giving its storage and its strips of panels."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ..blocks.memory import Edges, Storage
from ..blocks.panel import Block, Panel, is_sparse
from ..dense.arrays import Array, double, floating, largest
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine, Ref
from .containers import as_block
from .dask_blocks import DaskBlocks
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

    def spans(self) -> list[tuple[range, range]]:
        """The rows and columns of each panel."""
        cuts = starmap(range, pairwise(self.cuts))
        return [(self.rows, cut) if self.flipped else (cut, self.columns) for cut in cuts]

    def weights_of(self, rows: range) -> Array | None:
        first = rows.start - self.rows.start
        return None if self.weights is None else self.weights[first : first + len(rows)]

    def panel(self, block: Block, name: str, dtype: DTypeLike, rows: range, columns: range) -> Panel:
        """A block that is more precise than ``dtype`` stays so."""
        block, weights = as_block(block, name), self.weights_of(rows)
        block = block.astype(np.result_type(dtype, block.dtype), copy=False)
        return Panel(_harmless(block, weights), name, rows, columns, weights, self.flipped)


def _harmless(block: Block, weights: Array | None) -> Block:
    """A copy with zeros in the rows of weight 0, if what they hold would spoil a product."""
    if weights is None or weights.all():
        return block
    if largest(block[np.flatnonzero(weights == 0)]) < np.finfo(block.dtype).max ** 0.25:
        return block
    if is_sparse(block):
        data = np.where(np.repeat(weights > 0, np.diff(block.indptr)), block.data, 0)
        return scipy.sparse.csr_array((data, block.indices, block.indptr), block.shape)
    return np.where(weights[:, None] > 0, block, 0)


class Matrix(ABC):
    """A, checked. ``dtype`` is the type of its products, and ``name`` what messages call it.

    ``rank_bound`` leaves out the rows and columns that are known to be empty. ``preconditioner`` is
    the one that an operator supplies.
    """

    name = "A"
    source: Source | None = None
    preconditioner: MakeInverse | None = None
    #: How much of A waits between the tasks of a pass, where its chunks have to be regrouped.
    held_bytes = 0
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

    def check_adjoint(self, real: bool = False) -> None:  # noqa: B027
        """Raise unless the two products are each other's adjoints, as those of stored entries are.

        With ``real``, only on real x.
        """

    def in_double(self) -> "Matrix":
        """The same entries, multiplied in double precision."""
        wider = copy.copy(self)
        wider.dtype = double(self.dtype)
        return wider

    def _whole(self, kind: str, nbytes: int, entries: int | None = None) -> Storage:
        """The storage of one chunk that is read without a copy. It is sparse if ``entries`` are counted."""
        (m, n), word, sparse = self.shape, double(self.dtype).itemsize, entries is not None
        entries = m * n if entries is None else entries
        return Storage(kind, (0, m), (0, n), self.dtype.itemsize, 1, int(nbytes), entries, sparse, word)


class InMemory(Matrix):
    _last: Panel | None = None

    def __init__(self, array: Block) -> None:
        super().__init__(array.shape, array.dtype)
        if is_sparse(array):
            self.array: Block = array
            filled = np.diff(array.indptr), np.bincount(array.indices)
            self.rank_bound = max(1, min(int(np.count_nonzero(side)) for side in filled))
            nbytes = array.data.nbytes + array.indices.nbytes
            self.storage = self._whole("memory", nbytes, array.nnz)
        else:
            # BLAS needs one contiguous axis; NumPy would copy any other view in every product.
            usable = array.flags.aligned and array.itemsize in array.strides and min(array.strides) > 0
            self.array = array.astype(self.dtype, copy=not usable)
            self.storage = self._whole("memory", self.array.nbytes)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        # Making the panel may copy A, so it serves for as long as the weights are the same.
        panel = self._last
        if panel is None or not np.array_equal(panel.weights, tile.weights):  # type: ignore[arg-type]
            panel = self._last = tile.panel(self.array, self.name, self.dtype, tile.rows, tile.columns)
        return [panel if panel.flipped == tile.flipped else replace(panel, flipped=tile.flipped)]


@dataclass(frozen=True)
class _FileStrip:
    source: Source
    name: str
    dtype: DTypeLike
    tile: Tile

    def __iter__(self) -> Iterator[Panel]:
        tile = self.tile
        for rows, columns in tile.spans():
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

    def __init__(self, array: "dask.array.Array", name: str = "A") -> None:
        self.name = name
        super().__init__(array.shape, array.dtype)
        self.array, self._blocks = array, DaskBlocks(array, name)
        rows, columns = self._blocks.edges
        # The chunk, the next one on its way, and the panel put together from them.
        self.storage = replace(self._whole("dask", int(array.nbytes)), rows=rows, columns=columns, copies=3)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        block = self._blocks.block(engine, tile.rows, tile.columns)
        return [engine.defer(tile.panel, block, self.name, self.dtype, tile.rows, tile.columns)]
