"""Arrays that lie in a file as plain bytes, and views that combine or transpose sources."""

import math
from collections.abc import Iterator
from typing import IO, Any, Literal

import numpy as np

from ...errors import InputError
from .locations import Location
from .npy_source import NpySource
from .source import Source
from .zarr_chunks import block_ranges

Order = Literal["C", "F"]

#: Arrays up to this size are read at once, which also verifies their checksum if they have one.
EAGER_BYTES = 16 << 20
PIECE_BYTES = 4 << 20


def take(array: Any, *index: slice) -> Any:
    """One block of a source, or of an array in memory."""
    return array.read(*index) if isinstance(array, Source) else array[(*index, ...)]


def read_pieces(stream: IO[bytes] | Any, name: str, count: int, dtype: np.dtype[Any]) -> Iterator[np.ndarray]:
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
    location: Location, name: str, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], order: Order
) -> Source:
    """The non-empty array that starts ``offset`` bytes into a file."""
    if not location.local:
        return _RangeSource(location, name, offset, shape, dtype, order)
    source = NpySource(np.memmap(location.path, dtype, "r", offset, shape, order))
    source.name = name
    return source


class _RangeSource(Source):
    """Plain bytes behind a URL, fetched by range along the axis that varies slowest."""

    def __init__(
        self, location: Location, name: str, offset: int, shape: tuple[int, ...], dtype: Any, order: Order
    ) -> None:
        self.location, self.name, self.shape, self.dtype = location, name, shape, dtype.newbyteorder("=")
        self._offset, self._stored, self._order = offset, dtype, order
        self._axis = 0 if order == "C" else len(shape) - 1
        self.chunks = tuple(1 if axis == self._axis else size for axis, size in enumerate(shape))
        self._version = self._identify()

    def _identify(self) -> Any:
        with self.location.failing("read"):
            filesystem, path = self.location.filesystem()
            info = filesystem.info(path)
        if info["size"] is not None and info["size"] < self._offset + self.nbytes:
            raise InputError(f"{self.name} is truncated: it has {info['size']:,} bytes")
        return info["size"], info.get("ETag")

    def probe(self) -> None:
        if self._identify() != self._version:
            raise InputError(f"{self.name} is not the file that was opened: it was rewritten")

    def read(self, *index: slice) -> np.ndarray:
        ranges = block_ranges(index, self.shape)
        if not all(ranges):
            return np.empty([len(span) for span in ranges], self.dtype)
        span = ranges[self._axis]
        low, high = min(span[0], span[-1]), max(span[0], span[-1]) + 1
        stride = self.nbytes // self.shape[self._axis]
        shape = [high - low if axis == self._axis else size for axis, size in enumerate(self.shape)]
        with self.location.failing("read"):
            filesystem, path = self.location.filesystem()
            data = filesystem.cat_file(
                path, start=self._offset + low * stride, end=self._offset + high * stride
            )
            slab = np.frombuffer(data, self._stored).reshape(shape, order=self._order)
        self.probe()
        within = [*index, *[slice(None)] * (len(shape) - len(index))]
        within[self._axis] = slice(None, None, span.step)
        return slab[tuple(within)].astype(self.dtype, copy=False)


class View(Source):
    """A source computed, block by block, from others that are or may be in files."""

    def __init__(self, name: str, shape: tuple[int, ...], dtype: Any, parts: list[Any]) -> None:
        self.name, self.shape, self.dtype, self.parts = name, shape, np.dtype(dtype), parts
        self.chunks = getattr(parts[0], "chunks", shape)

    def probe(self) -> None:
        for part in self.parts:
            if isinstance(part, Source):
                part.probe()

    def notices(self) -> list[Any]:
        return [notice for part in self.parts if isinstance(part, Source) for notice in part.notices()]


class _Planes(View):
    def read(self, *index: slice) -> np.ndarray:
        block = take(self.parts[0], *index).astype(self.dtype)
        if len(self.parts) == 2:
            block.imag = take(self.parts[1], *index)
        return block


def from_planes(name: str, planes: list[Any], dtype: Any) -> Any:
    """The array of type ``dtype`` with this real part and, if there is a second plane, imaginary part."""
    if len(planes) == 1 and planes[0].dtype == dtype:
        return planes[0]
    view = _Planes(name, planes[0].shape, dtype, planes)
    return view if any(isinstance(plane, Source) for plane in planes) else view.read()


class Transposed(View):
    """A dense source with its axes reversed."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.shape[::-1], source.dtype, [source])
        self.chunks = source.chunks[::-1]

    def read(self, *index: slice) -> np.ndarray:
        full = [*index, *[slice(None)] * (len(self.shape) - len(index))]
        return self.parts[0].read(*full[::-1]).T

    @property
    def read_copies(self) -> float:
        return self.parts[0].read_copies


def nbytes_of(shape: tuple[int, ...], dtype: Any) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize
