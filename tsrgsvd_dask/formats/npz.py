"""NumPy archives: named dense arrays, or one SciPy sparse matrix. Nothing is ever unpickled."""

import math
import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from ..errors import InputError
from .access import limits
from .access.assembly import Assembler
from .access.catalog import Entry, check_count, choose, unreadable
from .access.compressed import BATCH_ENTRIES, Triplets, open_compressed, sparse_dtype
from .access.locations import Location
from .access.source import Array, take
from .npy import not_numbers, read_header, read_npy


class NpzFile:
    def __init__(self, file: IO[bytes], place: Location, assembler: Assembler) -> None:
        self._file, self._place, self._assembler = file, place, assembler
        self._archive = zipfile.ZipFile(file)
        self._members = {
            info.filename[:-4]: info for info in self._archive.infolist() if info.filename.endswith(".npy")
        }

    def choose(self, selection: str | None) -> Array:
        if not self._members:
            names = set(self._archive.namelist())
            if names & {"xl/workbook.xml", "content.xml"}:
                raise InputError(f"{self._place} is a spreadsheet; save the sheet as CSV")
            raise InputError(f"{self._place} is a zip archive with no NumPy array in it; unpack it first")
        if selection is None and {"format", "shape", "data"} <= self._members.keys() and self._format():
            return self._sparse()
        return choose(self._place.name, selection, self._list)

    def _list(self, selection: str | None) -> Iterator[Entry]:
        check_count(self._place.name, len(self._members) * (selection is None))
        for key in [selection] if selection and selection in self._members else self._members:
            name = f"{self._place}:{key}"
            with self._archive.open(self._members[key]) as stream:
                shape, _, dtype = read_header(stream, name)
            if dtype.kind in "biufc":
                yield Entry(key, shape, partial(self._load, key))
            elif dtype.hasobject or key == selection:
                yield unreadable(key, "Python objects", not_numbers(name, dtype))

    def _load(self, key: str) -> Array:
        if key not in self._members:
            raise InputError(f"{self._place} is damaged: its sparse matrix has no {key!r}")
        info, at = self._members[key], None
        if info.compress_type == zipfile.ZIP_STORED:
            # The local header ends in the lengths of the name and of the extra field that follow it.
            self._file.seek(info.header_offset + 26)
            at = self._place, info.header_offset + 30 + sum(struct.unpack("<HH", self._file.read(4)))
        with self._archive.open(info) as stream:
            size = info.file_size if at is None else min(info.file_size, info.compress_size)
            return read_npy(stream, f"{self._place}:{key}", self._assembler, at, size)

    def _format(self) -> str:
        with self._archive.open(self._members["format"]) as stream:
            _, _, dtype = read_header(stream, f"{self._place}:format")
            text = stream.read(16).replace(b"\0", b"").decode(errors="replace")
        return text if dtype.kind in "SU" and text in ("csr", "csc", "coo", "dia", "bsr") else ""

    def _sparse(self) -> Array:
        name, kind, sizes, data = self._place.name, self._format(), self._load("shape"), self._load("data")
        if sizes.shape not in ((1,), (2,)) or sizes.dtype.kind not in "iu":
            raise InputError(f"{name} does not hold a sparse matrix or vector")
        m, n = map(int, [1, *take(sizes)][-2:])
        limits.check_declared(name, (m, n), 0)
        if kind in ("csr", "csc"):
            parts = [self._load("indptr"), self._load("indices"), data]
            return open_compressed(
                name, (m, n), parts, by_column=kind == "csc", bounded=self._assembler.bounded
            )
        batches = {"coo": self._coordinates, "dia": self._diagonals, "bsr": self._blocks}[kind](data, m, n)
        return self._assembler.sparse(name, batches, (m, n), sparse_dtype(data.dtype), math.prod(data.shape))

    def _indices(self, key: str, shape: tuple[int, ...], data: Array, axes: int) -> Array:
        indices = self._load(key)
        if indices.shape != shape or indices.dtype.kind not in "iu" or len(data.shape) != axes:
            raise InputError(
                f"{self._place} is damaged: {key!r} does not fit the values of its sparse matrix"
            )
        return indices

    def _coordinates(self, data: Array, m: int, n: int) -> Iterator[Triplets]:
        if "coords" in self._members:
            stored = [self._indices("coords", (self._load("shape").shape[0], *data.shape), data, 1)]
        else:
            stored = [self._indices(key, data.shape, data, 1) for key in ("row", "col")]
        for start in range(0, data.shape[0], BATCH_ENTRIES):
            part = slice(start, start + BATCH_ENTRIES)
            axes = take(stored[0], slice(None), part) if len(stored) == 1 else [take(i, part) for i in stored]
            yield (axes[0] if len(axes) == 2 else np.zeros_like(axes[0])), axes[-1], take(data, part)

    def _diagonals(self, data: Array, m: int, n: int) -> Iterator[Triplets]:
        for i, offset in enumerate(take(self._indices("offsets", data.shape[:1], data, 2)).tolist()):
            stop = min(n, m + offset, data.shape[1])
            for start in range(max(offset, 0), stop, BATCH_ENTRIES):
                part = slice(start, min(start + BATCH_ENTRIES, stop))
                columns = np.arange(part.start, part.stop)
                yield columns - offset, columns, take(data, slice(i, i + 1), part)[0]

    def _blocks(self, data: Array, m: int, n: int) -> Iterator[Triplets]:
        indices = self._indices("indices", data.shape[:1], data, 3)
        count, height, width = data.shape
        pointers = take(self._indices("indptr", (m // max(height, 1) + 1,), data, 3))
        step = max(1, BATCH_ENTRIES // max(height * width, 1))
        for start in range(0, count, step):
            part = slice(start, min(start + step, count))
            top = (np.searchsorted(pointers, np.arange(part.start, part.stop), "right") - 1) * height
            left = take(indices, part).astype(np.int64) * width
            down, across = np.indices((height, width)).reshape(2, -1)
            rows, columns = np.add.outer(top, down), np.add.outer(left, across)
            yield rows.ravel(), columns.ravel(), take(data, part).ravel()
