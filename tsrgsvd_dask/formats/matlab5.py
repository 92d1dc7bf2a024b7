"""MATLAB v5 files (``save -v6`` and ``-v7``), read as a stream.

``scipy.io.loadmat`` cannot list the fields of a struct without loading them all, holds each variable
in memory, and allocates whatever a damaged header declares.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np

from ..errors import InputError
from .access import limits
from .access.assembly import Assembler
from .access.catalog import Entry, check_count, on_the_way
from .access.compressed import open_compressed
from .access.locations import Location
from .access.raw import EAGER_BYTES, PIECE_BYTES, raw_source, read_pieces
from .access.source import Array, nbytes_of
from .access.views import from_planes

HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_LONGEST_LABEL = 64 * limits.MAX_ENTRIES


class _Cursor:
    """Reads forward through one top-level element, inflating it if it is compressed."""

    def __init__(self, file: IO[bytes], start: int, size: int, compressed: bool) -> None:
        self.start, self.size, self.compressed = start, size, compressed
        #: Moving it forward skips bytes, at no cost until the next read.
        self.position = 0
        self._file, self._consumed, self._produced = file, 0, 0
        self._inflater, self._input = zlib.decompressobj(), b""

    def again(self, position: int) -> "_Cursor":
        cursor = _Cursor(self._file, self.start, self.size, self.compressed)
        cursor.position = position
        return cursor

    def read(self, size: int) -> bytes:
        if self.compressed:
            while (behind := self.position - self._produced) > 0 and self._inflate(min(behind, PIECE_BYTES)):
                pass
            data = self._inflate(size)
        else:
            self._file.seek(self.start + self.position)
            data = self._file.read(max(0, min(size, self.size - self.position)))
        self.position += len(data)
        return data

    def verify(self) -> None:
        """Read to the end, where zlib checks its checksum."""
        while self.compressed and self._inflate(PIECE_BYTES):
            pass
        if self.compressed and not self._inflater.eof:
            raise EOFError

    def _inflate(self, size: int) -> bytes:
        parts = []
        while size > 0 and not self._inflater.eof:
            if not self._input:
                self._file.seek(self.start + self._consumed)
                self._input = self._file.read(min(1 << 16, self.size - self._consumed))
                self._consumed += len(self._input)
            starved = not self._input
            parts.append(self._inflater.decompress(self._input, size))
            self._input, size = self._inflater.unconsumed_tail, size - len(parts[-1])
            if starved and not parts[-1]:
                break
        data = b"".join(parts)
        self._produced += len(data)
        return data


@dataclass(frozen=True)
class _Header:
    name: str
    flags: int
    shape: tuple[int, ...]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


class Matlab5File:
    """An open file. ``mappable`` says that ``file`` is the bytes at ``place``, not their decompression."""

    def __init__(self, file: IO[bytes], place: Location, assembler: Assembler, *, mappable: bool) -> None:
        self._file, self._place, self._assembler, self._mappable = file, place, assembler, mappable
        file.seek(HEADER_BYTES - 2)
        self._order = "<" if file.read(2) == b"IM" else ">"
        self._size = file.seek(0, 2)
        self._visited = 0

    def list_variables(self, selection: str | None) -> Iterator[Entry]:
        """The numeric arrays, named as in MATLAB: ``A``, ``s.A``, ``s(2).A``, ``c{2}``."""
        start, self._visited = HEADER_BYTES, 0
        while start < self._size:
            kind, size, _ = self._tag(_Cursor(self._file, start, 8, compressed=False))
            start += 8
            if start + size > self._size:
                raise InputError(
                    f"{self._place} is truncated: a variable ends at byte {start + size:,} of {self._size:,}"
                )
            cursor = _Cursor(self._file, start, size, compressed=kind == _COMPRESSED)
            if (self._tag(cursor)[0] if cursor.compressed else kind) != _MATRIX:
                raise self._damaged()
            header = self._header(cursor)
            # The variable without a name is MATLAB's own store of objects.
            if header is not None and header.name and on_the_way(header.name, selection):
                yield from self._visit(cursor, header, selection, 0)
            start += size

    def _damaged(self) -> InputError:
        return InputError(f"{self._place} is truncated or damaged: it is not a valid MATLAB file")

    def _exactly(self, cursor: _Cursor, size: int) -> bytes:
        data = cursor.read(size)
        if len(data) < size:
            raise self._damaged()
        return data

    def _tag(self, cursor: _Cursor) -> tuple[int, int, int]:
        """The type and size of the element at the cursor, and the position of the next one."""
        (word,) = struct.unpack(self._order + "I", self._exactly(cursor, 4))
        if word >> 16:  # Up to four bytes share the tag with their size.
            return word & 0xFFFF, min(word >> 16, 4), cursor.position + 4
        (size,) = struct.unpack(self._order + "I", self._exactly(cursor, 4))
        return word, size, cursor.position + size + -size % 8

    def _label(self, cursor: _Cursor) -> bytes:
        _, size, end = self._tag(cursor)
        if size > _LONGEST_LABEL:
            raise self._damaged()
        data, cursor.position = self._exactly(cursor, size), end
        return data

    def _integers(self, cursor: _Cursor, most: int) -> list[int]:
        data = self._label(cursor)
        if not data or len(data) % 4 or len(data) > 4 * most:
            raise self._damaged()
        return np.frombuffer(data, self._order + "i4").tolist()

    def _header(self, cursor: _Cursor) -> _Header | None:
        """The start of an array; None for text, objects and functions."""
        flags = self._integers(cursor, 2)[0]
        if flags & 0xFF not in (_CELL, _STRUCT, _SPARSE, *_NUMERIC):
            return None
        shape = tuple(self._integers(cursor, 32))
        if min(shape) < 0:
            raise self._damaged()
        return _Header(self._label(cursor).decode(errors="replace"), flags, shape)

    def _visit(self, cursor: _Cursor, header: _Header, selection: str | None, depth: int) -> Iterator[Entry]:
        if header.kind not in (_CELL, _STRUCT):
            load = partial(self._load, cursor.again(cursor.position), header)
            yield Entry(header.name, header.shape, load, "sparse" if header.kind == _SPARSE else "")
            return
        if depth >= limits.MAX_DEPTH:
            raise InputError(f"{self._place} nests structs or cells more than {limits.MAX_DEPTH} deep")
        for name in self._member_names(cursor, header):
            kind, size, end = self._tag(cursor)
            if kind != _MATRIX:
                raise self._damaged()
            if on_the_way(name, selection):
                self._visited += 1
                check_count(self._place.name, self._visited)
                if size and (member := self._header(cursor)) is not None:
                    yield from self._visit(cursor, replace(member, name=name), selection, depth + 1)
            if cursor.position > end:
                raise self._damaged()
            cursor.position = end

    def _member_names(self, cursor: _Cursor, header: _Header) -> Iterator[str]:
        count = math.prod(header.shape)
        if header.kind == _CELL:
            return (f"{header.name}{{{i + 1}}}" for i in range(count))
        width, text = self._integers(cursor, 1)[0], self._label(cursor)
        starts = range(0, len(text), max(width, 1))
        fields = [text[i : i + width].partition(b"\0")[0].decode(errors="replace") for i in starts]
        elements = (f"({i + 1})" if count > 1 else "" for i in range(count if fields else 0))
        return (f"{header.name}{element}.{field}" for element in elements for field in fields)

    def _load(self, cursor: _Cursor, header: _Header) -> Array:
        name, is_sparse = f"{self._place}:{header.name}", header.kind == _SPARSE
        # MATLAB stores doubles that happen to be whole numbers in the smallest type that holds them.
        dtype = np.dtype(_NUMERIC.get(header.kind, "f8"))
        count = 2 if header.flags & _COMPLEX_FLAG else 1
        dtype = np.result_type(dtype, np.complex64) if count == 2 else dtype
        if is_sparse:
            rows, pointers = self._values(cursor, name, None), self._values(cursor, name, None)
            # MATLAB writes the bytes of a logical sparse matrix under a tag that says double.
            flags = rows.shape[0] if header.flags & _LOGICAL_FLAG else None
            planes = [self._values(cursor, name, None, flags) for _ in range(count)]
            if planes[0].shape != planes[-1].shape:
                raise self._damaged()
        else:
            limits.check_declared(name, header.shape, nbytes_of(header.shape, dtype))
            if cursor.compressed:
                self._assembler.reserve(name, nbytes_of(header.shape, dtype))
            planes = [self._values(cursor, name, header.shape) for _ in range(count)]
        cursor.verify()
        values = from_planes(name, planes, dtype)
        if not is_sparse:
            return values
        parts = [pointers, rows, values]
        return open_compressed(name, header.shape, parts, by_column=True, bounded=self._assembler.bounded)

    def _values(
        self, cursor: _Cursor, name: str, shape: tuple[int, ...] | None, flags: int | None = None
    ) -> Array:
        """The numbers of the next element, as a vector unless ``shape`` is given."""
        kind, size, end = self._tag(cursor)
        if kind not in _STORED:
            raise self._damaged()
        stored = np.dtype("u1" if size == flags else self._order + _STORED[kind])
        shape = (size // stored.itemsize,) if shape is None else shape
        overruns = not cursor.compressed and cursor.position + size > cursor.size
        if overruns or nbytes_of(shape, stored) != size:
            raise InputError(f"{name} is truncated or damaged: it does not hold the values that it declares")
        values: Array
        if self._mappable and not cursor.compressed and size > EAGER_BYTES:
            values = raw_source(self._place, name, cursor.start + cursor.position, shape, stored, "F")
        else:
            pieces = read_pieces(cursor, name, math.prod(shape), stored)
            values = self._assembler.dense(name, pieces, shape, stored, "F")
        cursor.position = end
        return values
