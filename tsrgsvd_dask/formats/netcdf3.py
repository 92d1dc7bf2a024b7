"""netCDF-3 files: classic, 64-bit offset and 64-bit data. Each variable stays in the file as plain bytes.

``scipy.io.netcdf_file`` lacks the 64-bit data format, and loads every variable of a file that it cannot map.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from ..errors import InputError
from . import cf
from .access import limits
from .access.catalog import Entry, check_count
from .access.locations import Location
from .access.raw import raw_source
from .access.source import Source, nbytes_of

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))


@dataclass(frozen=True)
class _Variable:
    name: str
    axes: list[tuple[str, int]]
    attributes: dict[str, object]
    dtype: np.dtype
    offset: int

    @property
    def in_records(self) -> bool:
        """Whether its first axis is the unlimited one, along which variables are interleaved."""
        return bool(self.axes) and self.axes[0][1] == 0

    @property
    def row_bytes(self) -> int:
        return nbytes_of([size for _, size in self.axes[1:]], self.dtype)


class Netcdf3File:
    def __init__(self, file: IO[bytes], place: Location) -> None:
        self._file, self._place, self._size = file, place, file.seek(0, 2)
        file.seek(0)
        version = self._bytes(4)[3]
        self._width, self._offset_width = (8 if version == 5 else 4), (4 if version == 1 else 8)
        self._records = self._integer()
        if self._records == 256**self._width - 1:
            raise InputError(f"{place} is still being written: its header gives no number of records")
        axes = [(self._name(), self._integer()) for _ in self._list()]
        self._attributes()
        self._variables = [self._variable(axes) for _ in self._list()]

    def list_variables(self, selection: str | None) -> Iterator[Entry]:
        for variable in self._variables:
            if variable.dtype.kind != "S":
                shape = tuple(size or self._records for _, size in variable.axes)
                coordinate = [name for name, _ in variable.axes] == [variable.name]
                yield Entry(variable.name, shape, partial(self._load, variable, shape), "", coordinate)

    def _load(self, variable: _Variable, shape: tuple[int, ...]) -> Source:
        name, gap = f"{self._place}:{variable.name}", 0
        limits.check_declared(name, shape, nbytes_of(shape, variable.dtype))
        rows = [other.row_bytes for other in self._variables if other.in_records]
        if variable.in_records and len(rows) > 1:  # A lone variable's records are not padded.
            gap = sum(size + -size % 4 for size in rows) - variable.row_bytes
        source = raw_source(self._place, name, variable.offset, shape, variable.dtype, "C", gap)
        source.attributes = {key: value for key, value in variable.attributes.items() if key in cf.NAMES}
        if (fill := cf.default_fill(source.dtype)) is not None:
            source.attributes = {**source.attributes, cf.DEFAULT: fill}
        return source

    def _damaged(self) -> InputError:
        return InputError(f"{self._place} is truncated or damaged: its netCDF header is not valid")

    def _bytes(self, size: int) -> bytes:
        """Every item of the header is padded to four bytes."""
        if self._file.tell() + size > self._size:
            raise self._damaged()
        return self._file.read(size + -size % 4)[:size]

    def _integer(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or self._width), "big")

    def _name(self) -> str:
        return self._bytes(self._integer()).decode(errors="replace")

    def _list(self) -> range:
        tag, count = self._integer(4), self._integer()
        if tag not in (0, 10, 11, 12) or count > self._size:
            raise self._damaged()
        check_count(self._place.name, count)
        return range(count)

    def _dtype(self) -> np.dtype:
        if (code := self._integer(4)) not in _TYPES:
            raise self._damaged()
        return np.dtype(_TYPES[code])

    def _attributes(self) -> dict[str, object]:
        found: dict[str, object] = {}
        for _ in self._list():
            name, dtype = self._name(), self._dtype()
            data = self._bytes(self._integer() * dtype.itemsize)
            found[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found

    def _variable(self, axes: list[tuple[str, int]]) -> _Variable:
        name, rank = self._name(), self._integer()
        numbers = np.frombuffer(self._bytes(rank * self._width), f">u{self._width}").tolist()
        if max(numbers, default=-1) >= len(axes) or not math.prod(axes[i][1] for i in numbers[1:]):
            raise self._damaged()
        attributes, dtype = self._attributes(), self._dtype()
        self._integer()  # The size in bytes, which overflows in large files and follows from the shape.
        return _Variable(
            name, [axes[i] for i in numbers], attributes, dtype, self._integer(self._offset_width)
        )
