"""This package's sparse matrix in Zarr: CSR blocks of rows that tasks read independently.

The group has the arrays ``row_nnz`` and ``block_nnz``, and ``data/I`` and ``indices/I`` for block I.
docs/reference/stores.md describes the format.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from ..errors import InputError, Notice
from .access.compressed import checked_csr, index_dtype
from .access.grid import block_ranges, pieces
from .access.locations import Location, Place, StorageOptions
from .access.source import RangedSource
from .stored import open_group

KIND = "sparse"


class SparseZarrSource(RangedSource):
    """A store made by ``write_sparse``. Sizes are exact for whole rows, and bounds for some columns."""

    sparse = True

    def __init__(self, location: Place, *, storage_options: StorageOptions | None = None) -> None:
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

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_nnz_before"}

    def _read(self, ranges: list[range]) -> csr_array:
        rows, columns = ranges
        blocks = []
        for piece in pieces([rows], self.chunks[:1]):
            block = self._read_block(piece.coords[0])
            if piece.in_chunk[0] != slice(0, block.shape[0]):
                block = block[piece.in_chunk[0]]
            blocks.append(block if len(columns) == self.shape[1] else block[:, columns.start : columns.stop])
        return blocks[0] if len(blocks) == 1 else vstack(blocks, format="csr")

    @property
    def nbytes(self) -> int:
        return self._csr_bytes(self.shape[0], self.nnz)

    def block_bytes(self, *index: slice) -> int:
        rows = block_ranges(index, self.shape)[0]
        if rows.step != 1:
            return self._csr_bytes(len(rows), int(self._row_nnz.read(index[0]).sum()))
        nnz = self._nnz_above(rows.stop) - self._nnz_above(rows.start) if rows else 0
        return self._csr_bytes(len(rows), nnz)

    def probe(self) -> None:
        self._row_nnz.probe()

    def notices(self) -> list[Notice]:
        return self._row_nnz.notices()

    def files(self) -> list[Location]:
        return self.location.holders()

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
        width = index_dtype(rows, self.shape[1], nnz).itemsize
        return nnz * (self.dtype.itemsize + width) + (rows + 1) * width

    def _read_block(self, i: int) -> csr_array:
        data, indices = self._group[f"data/{i}"].read(), self._group[f"indices/{i}"].read()
        # Read last, as it also notices a store that was replaced meanwhile.
        counts = self._row_nnz.read(slice(i * self.chunks[0], (i + 1) * self.chunks[0]))
        block = checked_csr(data, indices, counts, self.shape[1])
        if block is None or counts.max() > self.shape[1]:
            raise InputError(f"block {i} of {self.name} is corrupt: its indices do not fit its shape")
        return block
