"""Where a reader puts what it decodes: in memory, or in scratch files when memory must stay bounded."""

import os
import shutil
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...errors import InputError
from . import limits
from .compressed import BATCH_ENTRIES, Triplets, index_dtype, sparse_bytes
from .grid import block_ranges
from .locations import locate
from .raw import Order, raw_source
from .source import Array, RangedSource, nbytes_of


class ScratchError(OSError):
    """A scratch file could not be written, which is no fault of the input."""


class Assembler:
    """Builds arrays in memory. Buffers grow with what is decoded, never from what a header declares."""

    #: Whether large arrays must stay out of memory.
    bounded = False

    def reserve(self, name: str, nbytes: int, shape: tuple[int, ...] = ()) -> None:
        """Refuse an array of this size if it cannot be held."""
        limits.check_declared(name, shape, nbytes)
        limits.check_loadable(name, nbytes)

    def dense(
        self,
        name: str,
        pieces: Iterable[np.ndarray],
        shape: tuple[int, ...],
        dtype: np.dtype,
        order: Order = "C",
    ) -> Array:
        """The array whose values, in ``order``, are those of the pieces. ``shape[0]`` may be -1."""
        dtype = np.dtype(dtype).newbyteorder("=")
        if shape[:1] != (-1,):
            self.reserve(name, nbytes_of(shape, dtype), shape)
        return self._collect(name, (np.ascontiguousarray(p, dtype) for p in pieces), shape, dtype, order)

    def sparse(
        self, name: str, batches: Iterable[Triplets], shape: tuple[int, int], dtype: np.dtype, nnz: int
    ) -> Array:
        """The matrix with about ``nnz`` entries, in any order. Those that repeat are added."""
        self.reserve(name, sparse_bytes(max(shape), nnz, dtype), shape)
        checked = (_checked(name, batch, shape) for batch in batches)
        return self._sort(name, checked, shape, dtype)

    def _collect(
        self, name: str, pieces: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, order: Order
    ) -> Array:
        buffer = bytearray()
        for piece in pieces:
            self.reserve(name, len(buffer) + piece.nbytes)
            buffer += piece.reshape(-1).view(np.uint8).data
        return np.frombuffer(buffer, dtype).reshape(shape, order=order)

    def _sort(self, name: str, batches: Iterable[Triplets], shape: tuple[int, int], dtype: np.dtype) -> Array:
        types = index_dtype(*shape), index_dtype(*shape), dtype
        buffers = [bytearray() for _ in types]
        for batch in batches:
            for buffer, part, kind in zip(buffers, batch, types, strict=True):
                buffer += np.ascontiguousarray(part, kind).view(np.uint8).data
            self.reserve(name, sum(map(len, buffers)))
        rows, columns, values = map(np.frombuffer, buffers, types)
        return coo_array((values, (rows, columns)), shape=shape).tocsr()


class DiskAssembler(Assembler):
    """Builds sources over files in ``folder``, which the caller removes."""

    bounded = True

    def __init__(self, folder: str) -> None:
        self.folder, self._files = folder, 0

    def reserve(self, name: str, nbytes: int, shape: tuple[int, ...] = ()) -> None:
        limits.check_declared(name, shape, nbytes)
        check_space(name, nbytes, os.path.dirname(self.folder))

    def new_path(self) -> str:
        self._files += 1
        return os.path.join(self.folder, f"{self._files}.bin")

    def _collect(
        self, name: str, pieces: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, order: Order
    ) -> Array:
        path = self.new_path()
        count = sum(append(path, piece) for piece in pieces)
        if shape[:1] == (-1,):
            shape = (count // nbytes_of(shape[1:], np.uint8), *shape[1:])
        return raw_source(locate(path), name, 0, shape, dtype, order) if count else np.empty(shape, dtype)

    def _sort(self, name: str, batches: Iterable[Triplets], shape: tuple[int, int], dtype: np.dtype) -> Array:
        record = np.dtype([("row", index_dtype(*shape)), ("column", index_dtype(*shape)), ("value", dtype)])
        path, ends = self.new_path(), [0]
        held: list[np.ndarray] = []

        def write_run() -> None:
            run = np.concatenate(held)
            held.clear()
            ends.append(ends[-1] + append(path, run[np.argsort(run["row"], kind="stable")]))

        for batch in (batch for batch in batches if len(batch[0])):
            held.append(records := np.empty(len(batch[0]), record))
            records["row"], records["column"], records["value"] = batch
            if sum(map(len, held)) >= 2 * BATCH_ENTRIES:
                write_run()
        if held:
            write_run()
        return SortedRuns(name, shape, path, record, ends)


class SortedRuns(RangedSource):
    """A sparse matrix in a scratch file of runs of entries, each run sorted by row."""

    sparse = True

    def __init__(
        self, name: str, shape: tuple[int, int], path: str, record: np.dtype, ends: list[int]
    ) -> None:
        self.name, self.shape, self.chunks, self.dtype = name, shape, (1, shape[1]), record["value"]
        self._path, self._record, self._ends = path, record, ends

    def _find(self, rows: range) -> Iterator[np.ndarray]:
        """The part of each run that lies in some rows, mapped one run at a time."""
        for start, stop in pairwise(self._ends):
            run = np.memmap(self._path, self._record, "r", start * self._record.itemsize, stop - start)
            # NumPy's own search would first copy the strided field, and so read the whole run.
            keys = np.asarray(run["row"])
            yield np.asarray(run[bisect_left(keys, rows.start) : bisect_left(keys, rows.stop)])

    def _read(self, ranges: list[range]) -> csr_array:
        rows, columns = ranges
        records = np.concatenate([np.empty(0, self._record), *map(np.copy, self._find(rows))])
        entries = (records["value"].copy(), (records["row"] - rows.start, records["column"].copy()))
        block = coo_array(entries, shape=(len(rows), self.shape[1])).tocsr()
        return block if len(columns) == self.shape[1] else block[:, columns.start : columns.stop]

    @property
    def nbytes(self) -> int:
        return sparse_bytes(self.shape[0], self._ends[-1], self.dtype)

    def block_bytes(self, *index: slice) -> int:
        rows = block_ranges(index, self.shape)[0]
        return sparse_bytes(len(rows), sum(map(len, self._find(rows))), self.dtype)

    def probe(self) -> None:
        if self._ends[-1] and not os.path.exists(self._path):
            raise InputError(f"the scratch file {self._path} is not shared with the client")


def check_space(name: str, nbytes: int, folder: str) -> None:
    free = shutil.disk_usage(folder).free
    if nbytes > free:
        raise InputError(
            f"{name} needs {nbytes / 2**30:,.1f} GiB in {folder}, which has {free / 2**30:,.1f} free"
        )


def append(path: str, values: np.ndarray, *, replace: bool = False) -> int:
    """Add contiguous values to a scratch file, or ``replace`` what it holds, and return their number."""
    try:
        with open(path, "wb" if replace else "ab") as file:
            file.write(values.reshape(-1).view(np.uint8).data)
    except OSError as error:
        raise ScratchError(f"cannot write the scratch file {path}: {error.strerror}") from error
    return values.size


def _checked(name: str, batch: Triplets, shape: tuple[int, int]) -> Triplets:
    for indices, size in zip(batch, shape, strict=False):
        if indices.size and (indices.min() < 0 or indices.max() >= size):
            raise InputError(f"{name} is damaged: its sparse indices do not fit the shape {shape}")
    return batch
