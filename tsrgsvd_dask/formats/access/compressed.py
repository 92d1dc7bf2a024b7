"""Sparse matrices that a file keeps as three vectors: pointers, indices and values."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from ...errors import InputError
from . import limits
from .grid import block_ranges
from .raw import EAGER_BYTES
from .source import Array, RangedSource, Source, take
from .views import View

#: Rows, columns and values of some entries.
Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]

BATCH_ENTRIES = 1 << 19
_AWKWARD_FACTOR = 64


def sparse_bytes(lines: int, nnz: int, dtype: np.dtype) -> int:
    """An upper bound on the bytes of a compressed matrix with this many rows, or columns."""
    return nnz * (np.dtype(dtype).itemsize + 8) + (lines + 1) * 8


def sparse_dtype(dtype: np.dtype) -> np.dtype:
    """Entries that repeat are added, which would overflow in a small integer type."""
    dtype = np.dtype(dtype).newbyteorder("=")
    return dtype if dtype.kind in "fc" and dtype.itemsize >= 4 else np.dtype(np.float64)


def index_dtype(*sizes: int) -> np.dtype:
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)


def checked_csr(values: np.ndarray, indices: np.ndarray, counts: np.ndarray, width: int) -> csr_array | None:
    """Rows of ``counts`` entries, or None if the indices do not fit: SciPy would trust them and crash."""
    if not values.shape == indices.shape == (counts.sum(),) or indices.dtype.kind not in "iu":
        return None
    if counts.min() < 0 or (indices.size and (indices.min() < 0 or indices.max() >= width)):
        return None
    pointers = np.zeros(len(counts) + 1, index_dtype(len(counts), width, values.size))
    np.cumsum(counts, out=pointers[1:])
    return csr_array((values, indices.astype(pointers.dtype, copy=False), pointers), (len(counts), width))


def open_compressed(
    name: str, shape: tuple[int, ...], parts: list[Array], *, by_column: bool, bounded: bool
) -> Array:
    """A ``csr_array``, or a source if the vectors ``parts`` are large and still in their file.

    ``bounded`` says that memory matters more than the speed of products.
    """
    source = CompressedSource(name, shape, parts, by_column=by_column)
    # Cut across its long side, a matrix makes every task of a pass produce a long dense block.
    awkward = shape[not by_column] > shape[by_column] and not bounded
    if source.nbytes > EAGER_BYTES * (_AWKWARD_FACTOR if awkward else 1) and isinstance(parts[2], Source):
        return source
    limits.check_loadable(name, sparse_bytes(max(shape), source.nnz, source.dtype))
    return source.read()


class CompressedSource(View, RangedSource):
    """CSR or CSC vectors, each a source or an array. ``chunks`` shows which way it reads without waste."""

    sparse = True
    read_copies = 3.0

    def __init__(self, name: str, shape: tuple[int, ...], parts: list[Array], *, by_column: bool) -> None:
        pointers, indices, values = parts
        super().__init__(name, shape, sparse_dtype(values.dtype), parts)
        self._axis = int(by_column)
        vectors = len(shape) == 2 and all(len(part.shape) == 1 for part in parts)
        if not vectors or pointers.shape[0] != shape[self._axis] + 1:
            raise self._damaged()
        if pointers.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
            raise self._damaged()
        lines = shape[self._axis]
        self.nnz = self._pointer(lines)
        if self._pointer(0) != 0 or not 0 <= self.nnz <= min(indices.shape[0], values.shape[0]):
            raise self._damaged()
        limits.check_declared(name, shape, self.nbytes)
        step = max(1, min(lines, lines * BATCH_ENTRIES // max(self.nnz, lines, 1)))
        self.chunks = (max(shape[0], 1), step) if by_column else (step, max(shape[1], 1))

    def _damaged(self) -> InputError:
        return InputError(f"{self.name} is damaged: its sparse indices do not fit the shape {self.shape}")

    def _pointer(self, line: int) -> int:
        return int(take(self.parts[0], slice(line, line + 1))[0])

    @property
    def nbytes(self) -> int:
        return sparse_bytes(self.shape[self._axis], self.nnz, self.dtype)

    def block_bytes(self, *index: slice) -> int:
        ranges = block_ranges(index, self.shape)
        ends = sorted([ranges[self._axis][0], ranges[self._axis][-1]]) if all(ranges) else [0, -1]
        return sparse_bytes(len(ranges[0]), self._pointer(ends[1] + 1) - self._pointer(ends[0]), self.dtype)

    def _read(self, ranges: list[range]) -> csr_array:
        span, across, step = ranges[self._axis], ranges[1 - self._axis], self.chunks[self._axis]
        if len(across) == self.shape[1 - self._axis]:
            block = self._lines(span.start, span.stop)
        else:
            # Against the grain, all lines are read: in turn, so that only the wanted part is held.
            parts = (self._lines(i, min(i + step, span.stop)) for i in span[::step])
            block = vstack([part[:, across.start : across.stop] for part in parts], format="csr")
        return csr_array(block.T if self._axis else block)

    def _lines(self, low: int, high: int) -> csr_array:
        """Rows of a CSR matrix, or columns of a CSC one, as the rows of a ``csr_array``."""
        pointers = take(self.parts[0], slice(low, high + 1)).astype(np.int64)
        if not 0 <= pointers[0] <= pointers[-1] <= self.nnz:
            raise self._damaged()
        indices, values = (take(part, slice(int(pointers[0]), int(pointers[-1]))) for part in self.parts[1:])
        indices = np.require(indices, requirements=["O", "W"])  # Summing duplicates sorts them in place.
        block = checked_csr(values.astype(self.dtype), indices, np.diff(pointers), self.shape[1 - self._axis])
        if block is None:
            raise self._damaged()
        block.sum_duplicates()
        return block

    def triplets(self) -> Iterator[Triplets]:
        lines, step = self.shape[self._axis], self.chunks[self._axis]
        pending = [(low, min(low + step, lines)) for low in range(0, lines, step)]
        while pending:
            low, high = pending.pop()
            if high - low > 1 and self._pointer(high) - self._pointer(low) > 2 * BATCH_ENTRIES:
                pending += [(low, (low + high) // 2), ((low + high) // 2, high)]
                continue
            block = self._lines(low, high).tocoo()
            major = block.row.astype(np.int64) + low
            yield (block.col, major, block.data) if self._axis else (major, block.col, block.data)
