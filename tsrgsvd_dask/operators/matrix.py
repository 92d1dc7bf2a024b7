"""The kinds of A, each giving its storage and its strips of panels."""

import os
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..blocks.memory import Edges, Storage
from ..blocks.panel import Panel
from ..dense.arrays import Array, as_array, double, floating
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine, Ref
from .protocols import MakeInverse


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

    def panel(self, matrix: Any, name: str, dtype: Any, rows: range, columns: range) -> Panel:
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

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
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

    def _stored(self, kind: str, chunks: Any, nbytes: int, **facts: Any) -> None:
        m, n = self.shape
        usual: dict[str, Any] = {
            "entry_bytes": self.dtype.itemsize,
            "copies": 1,
            "entries": m * n,
            "sparse": False,
        }
        word = double(self.dtype).itemsize
        self.storage = Storage(kind, chunks[0], chunks[1], nbytes=int(nbytes), word=word, **(usual | facts))


class InMemory(Matrix):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype)
        m, n = self.shape
        if scipy.sparse.issparse(array):
            self.array = scipy.sparse.csr_array(array).astype(self.dtype, copy=False)
            filled = (
                np.count_nonzero(np.diff(self.array.indptr)),
                np.count_nonzero(np.bincount(self.array.indices)),
            )
            self.rank_bound = max(1, int(min(filled)))
            nbytes = self.array.data.nbytes + self.array.indices.nbytes
            self._stored("memory", [(0, m), (0, n)], nbytes, entries=self.array.nnz, sparse=True)
        else:
            # BLAS needs one contiguous axis; NumPy would copy any other view in every product.
            usable = array.flags.aligned and array.itemsize in array.strides and min(array.strides) > 0
            self.array = array.astype(self.dtype, copy=not usable)
            self._stored("memory", [(0, m), (0, n)], self.array.nbytes)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        return [tile.panel(self.array, self.name, self.dtype, tile.rows, tile.columns)]


@dataclass(frozen=True)
class _FileStrip:
    source: Source
    name: str
    dtype: Any
    tile: Tile

    def __iter__(self) -> Iterator[Panel]:
        tile = self.tile
        for start, stop in pairwise(tile.cuts):
            rows, columns = (
                (tile.rows, range(start, stop)) if tile.flipped else (range(start, stop), tile.columns)
            )
            index = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            yield tile.panel(self.source.read(*index), self.name, self.dtype, rows, columns)


class InFile(Matrix):
    def __init__(self, source: Source) -> None:
        self.source, self.name = source, f"A ({source.name})"
        super().__init__(source.shape, source.dtype)
        (m, n), copies = self.shape, source.read_copies + (source.dtype != self.dtype)
        chunks = [
            range(size + 1) if step == 1 else (*range(0, size, step), size)
            for size, step in zip(self.shape, source.chunks, strict=True)
        ]
        if source.sparse:
            densest = max(source.block_bytes(slice(a, b)) / ((b - a) * n) for a, b in pairwise(chunks[0]))
            entries = source.nbytes // (source.dtype.itemsize + 4)
            facts = {"entry_bytes": max(densest, 1 / (m * n)), "entries": entries, "sparse": True}
            self._stored("file", chunks, source.nbytes, copies=copies, **facts)
        else:
            self._stored("file", chunks, source.nbytes, copies=copies)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        assert self.source is not None
        return _FileStrip(self.source, self.name, self.dtype, tile)


class InGraph(Matrix):
    """A Dask array. Its blocks are computed again in every pass, unless the user has persisted them."""

    def __init__(self, array: Any) -> None:
        self._blocks = DaskBlocks(array, self.name)
        super().__init__(array.shape, array.dtype)
        # The chunk, the next one on its way, and the panel put together from them.
        self._stored("dask", self._blocks.edges, array.nbytes, copies=3)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        block = self._blocks.block(engine, tile.rows, tile.columns)
        return [engine.defer(tile.panel, block, self.name, self.dtype, tile.rows, tile.columns)]


class DaskBlocks:
    """Any rectangle of a 2-D Dask array, as the argument of a task."""

    def __init__(self, array: Any, name: str) -> None:
        import dask

        if np.isnan(array.shape).any():
            raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
        if all(array.shape) and not all(map(all, array.chunks)):
            array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
        self.edges = [tuple(accumulate(sizes, initial=0)) for sizes in array.chunks]
        (self._array,) = dask.optimize(array)
        self._graph = dict(self._array.__dask_graph__())

    def block(self, engine: Any, rows: range, columns: range) -> Ref:
        if not hasattr(engine, "adopt"):
            return self._array[rows.start : rows.stop, columns.start : columns.stop].compute()
        spans, crop = [], []
        for edges, wanted in zip(self.edges, (rows, columns), strict=True):
            first = bisect_right(edges, wanted.start) - 1
            spans.append(range(first, bisect_left(edges, wanted.stop)))
            crop.append(slice(wanted.start - edges[first], wanted.stop - edges[first]))
        chunks = [[engine.adopt(self._graph, (self._array.name, i, j)) for j in spans[1]] for i in spans[0]]
        return engine.defer(_assemble, chunks, tuple(crop))


def _assemble(chunks: list[list[Any]], crop: tuple[slice, slice]) -> Any:
    if scipy.sparse.issparse(chunks[0][0]):
        return scipy.sparse.block_array(chunks, format="csr")[crop]
    dense = [[as_array(chunk, "a block of the Dask array") for chunk in row] for row in chunks]
    return (dense[0][0] if len(dense) == len(dense[0]) == 1 else np.block(dense))[crop]


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "numblocks")


def is_stored(value: Any) -> bool:
    """Whether ``value`` names a file, or is a Zarr or HDF5 object."""
    return isinstance(value, str | os.PathLike) or type(value).__module__.partition(".")[0] in (
        "zarr",
        "h5py",
    )


def open_stored(value: Any, storage_options: Any, **hints: Any) -> Any:
    """A ``Source`` or an array for whatever is in a file; anything else is returned as it is."""
    if isinstance(value, np.memmap):
        from ..formats.access.npy_source import NpySource, memmap_offset

        return value if memmap_offset(value) is None else NpySource(value)
    if not is_stored(value):
        return value
    from ..formats.open import open_array

    if type(value).__module__.startswith("h5py"):
        value = f"{value.file.filename}:{value.name}"
    return open_array(value, storage_options=storage_options, **hints)
