"""A sparse matrix in Zarr, as CSR blocks of rows that tasks write and read independently.

The group has the arrays ``row_nnz`` and ``block_nnz``, and ``data/I`` and ``indices/I`` for block I.
docs/reference/stores.md describes the format.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from ..errors import InputError, Notice
from ..formats.access.marks import dump_metadata, group_metadata
from ..formats.access.source import Source
from ..formats.access.zarr_chunks import block_ranges, pieces
from ..stream.engine import Engine
from ..stream.preflight import check_cluster
from .staging import open_group, staged_group
from .targets import ArrayTarget

KIND = "sparse"
_INT32_MAX = np.iinfo(np.int32).max


def write_sparse(
    location: Any,
    shape: tuple[int, int],
    dtype: DTypeLike,
    block_rows: int,
    make_block: Callable[[int, int], Any],
    engine: Engine,
    *,
    compression: str | None = None,
    attrs: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    inputs: Iterable[Any] = (),
) -> "SparseZarrSource":
    """Write the matrix whose rows ``start:stop`` are ``make_block(start, stop)``, one task per block."""
    m, n = map(int, shape)
    dtype, inputs = np.dtype(dtype).newbyteorder("="), list(inputs)
    if m < 1 or n < 1 or block_rows < 1:
        raise InputError(f"cannot store a sparse matrix of shape {(m, n)} in blocks of {block_rows} rows")
    with staged_group(
        location, kind=KIND, overwrite=overwrite, storage_options=storage_options, inputs=inputs
    ) as group:
        row_nnz = group.create_array("row_nnz", (m,), np.int64, (block_rows,), compression=compression)
        if engine.client is not None:
            check_cluster(engine.client, [item for item in inputs if isinstance(item, Source)], [group])
        maker = engine.put(make_block)
        blocks = range(-(-m // row_nnz.chunks[0]))
        counts = engine.fetch(*[engine.work(_write_block, row_nnz, maker, i, n, dtype) for i in blocks])
        group.write_array("block_nnz", np.array(counts, np.int64))
        for name in ("data", "indices"):
            group.folder.put(f"{name}/zarr.json", dump_metadata(group_metadata({})))
        group.attrs.update(attrs or {}, shape=[m, n], dtype=dtype.name, block_rows=row_nnz.chunks[0])
    return SparseZarrSource(location, storage_options=storage_options)


def _write_block(
    row_nnz: ArrayTarget, make_block: Callable[[int, int], Any], i: int, n: int, dtype: np.dtype[Any]
) -> int:
    start = i * row_nnz.chunks[0]
    stop = min(start + row_nnz.chunks[0], row_nnz.shape[0])
    block = sparse.csr_array(make_block(start, stop))
    if block.shape != (stop - start, n):
        raise InputError(f"rows {start}:{stop} should have shape {(stop - start, n)}, not {block.shape}")
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    size = (block.nnz,)
    for name, values, stored in (("data", block.data, dtype), ("indices", block.indices, _index_dtype(n))):
        target = ArrayTarget(row_nnz.folder, f"{name}/{i}", size, stored, size, row_nnz.compression)
        target.write((), values[: block.nnz])
        target.write_metadata()
    row_nnz.write((slice(start, stop),), np.diff(block.indptr))
    return int(block.nnz)


def _index_dtype(*sizes: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if max(sizes) <= _INT32_MAX else np.int64)


class SparseZarrSource(Source):
    """A store made by ``write_sparse``. Sizes are exact for whole rows, and bounds for some columns."""

    sparse = True

    def __init__(self, location: Any, *, storage_options: Mapping[str, Any] | None = None) -> None:
        group = open_group(location, kind=KIND, storage_options=storage_options)
        self.location, self.name = group.location, group.name
        self._row_nnz = group["row_nnz"]
        try:
            m, n = map(int, group.attrs["shape"])
            self.shape, self.chunks = (m, n), (int(group.attrs["block_rows"]), n)
            self.dtype = np.dtype(group.attrs["dtype"])
            if self._row_nnz.shape != (m,) or self._row_nnz.chunks != self.chunks[:1] or n < 1:
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{self.name} is damaged: its attributes do not describe its arrays") from None
        group.attrs = {}
        self._group = group
        self.nnz = int(self._nnz_before[-1])

    def __repr__(self) -> str:
        return f"SparseZarrSource({self.name!r}, shape={self.shape}, nnz={self.nnz})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_nnz_before"}

    def read(self, *index: slice) -> Any:
        rows, columns = block_ranges(index, self.shape)
        if not rows or not columns:
            return sparse.csr_array((len(rows), len(columns)), dtype=self.dtype)
        if rows.step != 1:
            hull = slice(min(rows[0], rows[-1]), max(rows[0], rows[-1]) + 1)
            return self.read(hull, *index[1:])[:: rows.step]
        blocks = []
        for piece in pieces([rows], self.chunks[:1]):
            block = self._read_block(piece.coords[0])
            if piece.in_chunk[0] != slice(0, block.shape[0]):
                block = block[piece.in_chunk[0]]
            blocks.append(block if columns == range(self.shape[1]) else block[:, index[1]])
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")

    @property
    def nbytes(self) -> int:
        return self._csr_bytes(self.shape[0], self.nnz)

    def block_bytes(self, *index: slice) -> int:
        rows = block_ranges(index, self.shape)[0]
        if rows.step != 1:
            return self._csr_bytes(len(rows), int(self._row_nnz.read(index[0]).sum()))
        return self._csr_bytes(
            len(rows), self._nnz_above(rows.stop) - self._nnz_above(rows.start) if rows else 0
        )

    def probe(self) -> None:
        self._row_nnz.probe()

    def notices(self) -> list[Notice]:
        return self._row_nnz.notices()

    @cached_property
    def _nnz_before(self) -> NDArray[np.int64]:
        counts = self._group["block_nnz"]
        if counts.shape != (-(-self.shape[0] // self.chunks[0]),):
            raise InputError(f"{self.name} is damaged: block_nnz has shape {counts.shape}")
        return np.concatenate([[0], np.cumsum(counts.read())])

    def _nnz_above(self, row: int) -> int:
        if row == self.shape[0]:
            return self.nnz
        i, rest = divmod(row, self.chunks[0])
        return int(self._nnz_before[i] + self._row_nnz.read(slice(row - rest, row)).sum())

    def _csr_bytes(self, rows: int, nnz: int) -> int:
        width = _index_dtype(rows, self.shape[1], nnz).itemsize
        return nnz * (self.dtype.itemsize + width) + (rows + 1) * width

    def _read_block(self, i: int) -> Any:
        n = self.shape[1]
        data, indices = self._group[f"data/{i}"].read(), self._group[f"indices/{i}"].read()
        # Read last, as it also notices a store that was replaced meanwhile.
        counts = self._row_nnz.read(slice(i * self.chunks[0], (i + 1) * self.chunks[0]))
        # SciPy trusts the indices, and a wrong one would crash the worker.
        consistent = data.shape == indices.shape == (counts.sum(),) and indices.dtype.kind == "i"
        consistent = consistent and counts.min() >= 0 and counts.max() <= n
        if not consistent or (indices.size and (indices.min() < 0 or indices.max() >= n)):
            raise InputError(f"block {i} of {self.name} is corrupt: its indices do not fit its shape")
        indptr = np.zeros(len(counts) + 1, _index_dtype(len(counts), n, data.size))
        np.cumsum(counts, out=indptr[1:])
        return sparse.csr_array((data, indices, indptr), shape=(len(counts), n))
