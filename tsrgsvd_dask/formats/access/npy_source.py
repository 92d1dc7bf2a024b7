"""A .npy file or other raw array in a file, mapped one block at a time."""

import hashlib
import math
import mmap
import os
import tokenize
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...errors import InputError
from .locations import locate
from .source import Source
from .zarr_chunks import block_ranges

_SAMPLE_BYTES = 4096
#: How much of the file is mapped at once to gather a block that is scattered through it.
_WINDOW_BYTES = 8 << 20


class NpySource(Source):
    """A local .npy file of any order and byte order, or the file behind a ``numpy.memmap``."""

    def __init__(self, location: Any) -> None:
        if isinstance(location, np.memmap):
            offset = memmap_offset(location)
            if offset is None:
                raise InputError("this memmap is not a contiguous view of what its file holds")
            self.location = locate(location.filename)
            layout = location.shape, not location.flags.c_contiguous, location.dtype, offset
            location.flush()
        else:
            self.location = locate(location)
            if not self.location.local:
                raise InputError(f"{self.location} is not a local file; convert it to Zarr to read it by URL")
            with self.location.failing("read"), open(self.location.path, "rb") as file:
                layout = *read_header(file, self.location.name), file.tell()
        self.name = self.location.name
        self.shape, self._fortran, self._stored, self._offset = layout
        if self._stored.kind not in "biufc":
            held = "Python objects" if self._stored.hasobject else f"{self._stored} values"
            raise InputError(f"{self.name} holds {held}, not numbers")
        self.dtype = self._stored.newbyteorder("=")
        slowest = len(self.shape) - 1 if self._fortran else 0
        self.chunks = tuple(1 if axis == slowest else max(n, 1) for axis, n in enumerate(self.shape))
        with self.location.failing("read"), open(self.location.path, "rb") as file:
            self._identity = self._identify(file)

    def __repr__(self) -> str:
        return f"NpySource({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    def read(self, *index: slice) -> NDArray[Any]:
        ranges = block_ranges(index, self.shape)
        with self.location.failing("read"), open(self.location.path, "rb") as file:
            if self._identify(file) != self._identity:
                raise InputError(
                    f"{self.name} is not the file that was opened: it was rewritten, or is another one here"
                )
            if not all(ranges):
                return np.empty([len(span) for span in ranges], self.dtype)
            if not ranges:
                return self._map(file, range(1), ()).reshape(()).astype(self.dtype)
            if self._fortran:
                return self._read(file, ranges[::-1], self.shape[::-1]).T
            return self._read(file, ranges, self.shape)

    @property
    def read_copies(self) -> float:
        return 1.0

    def _read(self, file: BinaryIO, ranges: list[range], shape: tuple[int, ...]) -> NDArray[Any]:
        """A block of the array taken as C-ordered."""
        rows, row_shape = ranges[0], shape[1:]
        in_place = self._stored.isnative and self._offset % self._stored.alignment == 0
        if in_place and rows.step == 1 and ranges[1:] == [range(n) for n in row_shape]:
            return self._map(file, rows, row_shape)
        # Mapped pages count against a worker's memory, so a scattered block is gathered by windows.
        block = np.empty([len(span) for span in ranges], self.dtype)
        within = [slice(span.start, span.stop if span.stop >= 0 else None, span.step) for span in ranges[1:]]
        count = max(1, _WINDOW_BYTES // (math.prod(row_shape) * self.dtype.itemsize * abs(rows.step)))
        for start in range(0, len(rows), count):
            part = rows[start : start + count]
            window = self._map(file, range(min(part[0], part[-1]), max(part[0], part[-1]) + 1), row_shape)
            block[start : start + count] = window[(slice(None, None, rows.step), *within)]
        return block

    def _map(self, file: BinaryIO, rows: range, row_shape: tuple[int, ...]) -> NDArray[Any]:
        row_bytes = math.prod(row_shape) * self.dtype.itemsize
        start, size = self._offset + rows.start * row_bytes, len(rows) * row_bytes
        if size < 1 << 20:
            file.seek(start)
            return np.frombuffer(file.read(size), self._stored).reshape(len(rows), *row_shape)
        lead = start % mmap.ALLOCATIONGRANULARITY
        window = mmap.mmap(file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=start - lead)
        return np.frombuffer(window, self._stored, offset=lead).reshape(len(rows), *row_shape)

    def _identify(self, file: BinaryIO) -> bytes:
        """A digest of the file's size and both ends. Time stamps would differ between copies on nodes."""
        size, end = os.fstat(file.fileno()).st_size, self._offset + self.nbytes
        if size < end:
            raise InputError(
                f"{self.name} is truncated: shape {self.shape} needs {end:,} bytes, not {size:,}"
            )
        digest = hashlib.sha256(str(size).encode())
        for start in (0, max(0, end - _SAMPLE_BYTES)):
            file.seek(start)
            digest.update(file.read(_SAMPLE_BYTES))
        return digest.digest()


def memmap_offset(array: Any) -> int | None:
    """Where a memmap's values start in its file; None unless reading the file there gives the same array.

    A slice of a memmap keeps the ``offset`` of the whole, and copy-on-write changes never reach the file.
    """
    if (
        not isinstance(array, np.memmap)
        or array.filename is None
        or array.mode == "c"
        or array.dtype.hasobject
    ):
        return None
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    contiguous = array.flags.c_contiguous or array.flags.f_contiguous
    if not (contiguous and isinstance(whole.base, mmap.mmap) and os.path.isfile(array.filename)):
        return None
    offset = array.offset + array.ctypes.data - whole.ctypes.data
    # The name may by now belong to another file than the one that is mapped.
    with open(array.filename, "rb") as file:
        if os.fstat(file.fileno()).st_size < offset + array.nbytes:
            return None
        mapped = np.asarray(array).ravel("K").view(np.uint8)
        for start in (0, max(0, mapped.size - _SAMPLE_BYTES)):
            sample = mapped[start : start + _SAMPLE_BYTES].tobytes()
            file.seek(offset + start)
            if file.read(len(sample)) != sample:
                return None
    return offset


def read_header(file: BinaryIO, name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        version = npy.read_magic(file)
        # NumPy reads a header of the declared length, up to 4 GiB, before it applies its own limit.
        length = int.from_bytes(file.read(2 if version == (1, 0) else 4), "little")
        if version[0] not in (1, 2, 3) or length > 10_000:
            raise ValueError
        file.seek(npy.MAGIC_LEN)
        header = npy.read_array_header_1_0(file) if version == (1, 0) else npy.read_array_header_2_0(file)
        if any(size < 0 for size in header[0]):
            raise ValueError
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError(f"{name} is not a .npy file, or its header is truncated or damaged") from None
    return header
