"""Frames in an MRC file, as electron microscopes write tilt series."""

import math
import warnings

import numpy as np

from ...errors import InputError, require
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ..geometry.domain import Array

_HEADER_BYTES = 1024
#: IMOD signs its headers at this word. Its bytes are unsigned unless the next word is odd.
_IMOD_WORD, _IMOD_STAMP = 38, 1146047817


def is_mrc(name: str) -> bool:
    return name.lower().endswith((".mrc", ".mrcs", ".st", ".ali", ".preali"))


class MrcSource(Source):
    """``pixel_size`` is the height and width in millimetres, unless the header has the default of 1 Å."""

    def __init__(self, location: Location) -> None:
        interpreter, utils = (require(f"mrcfile.{name}", "tomo") for name in ("mrcinterpreter", "utils"))
        self.location, self.name = location, location.name
        filesystem, path = location.filesystem()
        with location.failing("read"), location.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Most microscopes stray from the standard.
            file = interpreter.MrcInterpreter(stream, permissive=True, header_only=True)
            header, size = file.header, filesystem.size(path)
            self._stored = np.dtype(utils.data_dtype_from_header(header))
            self.shape = tuple(map(int, utils.data_shape_from_header(header)))
        words = np.frombuffer(header.tobytes(), header.mode.dtype)
        if self._stored == np.int8 and words[_IMOD_WORD] == _IMOD_STAMP and not words[_IMOD_WORD + 1] % 2:
            self._stored = np.dtype(np.uint8)
        self.dtype, self.chunks = self._stored.newbyteorder("="), (1, *self.shape[1:])
        self._offset = _HEADER_BYTES + int(header.nsymbt)
        if min(self.shape) < 1 or not _HEADER_BYTES <= self._offset <= size - self.nbytes:
            raise InputError(f"{self.name} is truncated or no MRC file: its header declares {self.shape}")
        cell = ((header.cella.y, header.my), (header.cella.x, header.mx))
        height, width = (float(length) / max(int(count), 1) for length, count in cell)
        known = 0 < height < math.inf and 0 < width < math.inf and width != 1
        self.pixel_size = (1e-7 * height, 1e-7 * width) if known else None

    def files(self) -> list[Location]:
        return [self.location]

    def read(self, *index: slice) -> Array:
        numbers, size = range(self.shape[0])[index[0] if index else slice(None)], self.nbytes // self.shape[0]
        block = np.empty((len(numbers), *np.broadcast_to(0, self.shape[1:])[index[1:]].shape), self.dtype)
        with self.location.failing("read"), self.location.open() as stream:
            for position, number in enumerate(numbers):
                stream.seek(self._offset + number * size)
                frame = np.frombuffer(stream.read(size), self._stored).reshape(self.shape[1:])
                block[position] = frame[index[1:]]
        return block
