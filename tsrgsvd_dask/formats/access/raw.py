"""Arrays that lie in a file as plain bytes."""

import hashlib
import mmap
import os
from abc import abstractmethod
from collections.abc import Iterator
from typing import IO, Literal, Protocol

import numpy as np

from ...errors import InputError, Notice
from .grid import as_slices
from .handles import writer_notices
from .locations import Location
from .source import RangedSource, Source, nbytes_of

Order = Literal["C", "F"]

#: Arrays up to this size are read at once, which also verifies their checksum if they have one.
EAGER_BYTES = 16 << 20
PIECE_BYTES = 4 << 20
SAMPLE_BYTES = 4096


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


def read_pieces(stream: Stream, name: str, count: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The next ``count`` values of a stream, a few megabytes at a time."""
    step = PIECE_BYTES // dtype.itemsize
    for start in range(0, count, step):
        size = min(step, count - start) * dtype.itemsize
        data = stream.read(size)
        if len(data) < size:
            found = start + len(data) // dtype.itemsize
            raise InputError(f"{name} is truncated: it declares {count:,} values and ends after {found:,}")
        yield np.frombuffer(data, dtype)


def raw_source(
    location: Location,
    name: str,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Order,
    gap: int = 0,
) -> Source:
    """The array that starts ``offset`` bytes into a file, with ``gap`` other bytes between its rows."""
    kind = MappedSource if location.local else _RemoteSource
    return kind(location, name, offset, shape, dtype, order, gap)


class _RawSource(RangedSource):
    """Plain bytes, fetched in windows along the axis that varies slowest."""

    strided = True
    _window_bytes: int

    def __init__(
        self,
        location: Location,
        name: str,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        order: Order,
        gap: int = 0,
    ) -> None:
        self.location, self.name, self.shape, self.dtype = location, name, shape, dtype.newbyteorder("=")
        self._offset, self._stored, self._fortran = offset, dtype, order == "F"
        self._gap, self._end = gap, offset + self.nbytes + gap * max(shape[0] - 1 if shape else 0, 0)
        slowest = len(shape) - 1 if self._fortran else 0
        self.chunks = tuple(1 if axis == slowest else max(n, 1) for axis, n in enumerate(shape))
        with location.failing("read"):
            self._identity = self._identify()

    @abstractmethod
    def _identify(self) -> object:
        """What tells a rewritten file."""

    @abstractmethod
    def _fetch(self, start: int, size: int) -> np.ndarray:
        """Some bytes of the file, provided that it is still the same file."""

    def _check_size(self, size: int | None) -> None:
        if size is not None and size < self._end:
            raise InputError(
                f"{self.name} is truncated: shape {self.shape} needs {self._end:,} bytes, not {size:,}"
            )

    def probe(self) -> None:
        with self.location.failing("read"):
            if self._identify() != self._identity:
                raise self._rewritten("file")

    def notices(self) -> list[Notice]:
        return writer_notices(self.location)

    def files(self) -> list[Location]:
        return [self.location]

    def _read(self, ranges: list[range]) -> np.ndarray:
        with self.location.failing("read"):
            if not ranges:
                return self._rows(range(1), ()).reshape(()).astype(self.dtype)
            if self._fortran:
                return self._gather(ranges[::-1], self.shape[::-1]).T
            return self._gather(ranges, self.shape)

    def _gather(self, ranges: list[range], shape: tuple[int, ...]) -> np.ndarray:
        """A block of the array taken as C-ordered."""
        rows, row_shape = ranges[0], shape[1:]
        in_place = self._stored.isnative and not self._gap and self._offset % self._stored.alignment == 0
        if in_place and rows.step == 1 and ranges[1:] == [range(n) for n in row_shape]:
            return self._rows(rows, row_shape)
        # Mapped pages count against a worker's memory, so a scattered block is gathered by windows.
        block = np.empty([len(span) for span in ranges], self.dtype)
        count = max(1, self._window_bytes // ((nbytes_of(row_shape, self.dtype) + self._gap) * rows.step))
        for start in range(0, len(rows), count):
            part = rows[start : start + count]
            window = self._rows(range(part[0], part[-1] + 1), row_shape)
            block[start : start + count] = window[(slice(None, None, rows.step), *as_slices(ranges[1:]))]
        return block

    def _rows(self, rows: range, row_shape: tuple[int, ...]) -> np.ndarray:
        size = nbytes_of(row_shape, self.dtype)
        stride = size + self._gap
        data = self._fetch(self._offset + rows.start * stride, len(rows) * stride - self._gap)
        lines = np.ndarray(
            (len(rows), size // self.dtype.itemsize), self._stored, data, 0, (stride, self.dtype.itemsize)
        )
        return lines.reshape(len(rows), *row_shape)


class MappedSource(_RawSource):
    """Plain bytes in a local file, mapped one block at a time."""

    _window_bytes = 8 << 20
    read_copies = 1.0

    def _identify(self) -> bytes:
        with open(self.location.path, "rb") as file:
            return self._digest(file)

    def _digest(self, file: IO[bytes]) -> bytes:
        """Of the file's size and both ends. Time stamps would differ between copies on nodes."""
        self._check_size(size := os.fstat(file.fileno()).st_size)
        digest = hashlib.sha256(str(size).encode())
        for start in (0, max(0, self._end - SAMPLE_BYTES)):
            file.seek(start)
            digest.update(file.read(SAMPLE_BYTES))
        return digest.digest()

    def _fetch(self, start: int, size: int) -> np.ndarray:
        with open(self.location.path, "rb") as file:
            if self._digest(file) != self._identity:
                raise self._rewritten("file")
            if size < 1 << 20:
                file.seek(start)
                return np.frombuffer(file.read(size), np.uint8)
            lead = start % mmap.ALLOCATIONGRANULARITY
            window = mmap.mmap(file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=start - lead)
        return np.frombuffer(window, np.uint8, offset=lead)


class _RemoteSource(_RawSource):
    _window_bytes = 256 << 20

    def _identify(self) -> tuple[int | None, str | None]:
        filesystem, path = self.location.filesystem()
        info = filesystem.info(path)
        self._check_size(info["size"])
        return info["size"], info.get("ETag")

    def _fetch(self, start: int, size: int) -> np.ndarray:
        filesystem, path = self.location.filesystem()
        data = filesystem.cat_file(path, start=start, end=start + size)
        self.probe()
        if len(data) != size:
            raise InputError(f"the server of {self.name} does not send parts of a file; download it first")
        return np.frombuffer(data, np.uint8)
