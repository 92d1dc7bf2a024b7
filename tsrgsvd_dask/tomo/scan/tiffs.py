"""Frames in TIFF files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, require
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ..geometry.domain import Array

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage


def is_tiff(name: str) -> bool:
    # Names that start with a dot are what macOS leaves beside each file on a foreign disk.
    return name.lower().endswith((".tif", ".tiff")) and not name.startswith(".")


@contextmanager
def _open(place: Location) -> Iterator["TiffFile"]:
    tifffile = require("tifffile", "tomo")
    with place.failing("read"), place.open() as stream, tifffile.TiffFile(stream) as file:
        yield file


def _count_frames(file: "TiffFile") -> int:
    """ImageJ gives a stack of over 4 GB one page, with the other frames straight after the first."""
    declared = int((file.imagej_metadata or {}).get("images", 1))
    if len(file.pages) == 1 and file.is_shaped:
        declared = file.series[0].size // file.pages.first.size
    return max(len(file.pages), declared)


class _Tiff(Source):
    def _start(self, page: "TiffPage", frames: int) -> None:
        if len(page.shape) != 2:
            raise InputError(f"{self.name} holds no grey images: its pages have shape {page.shape}")
        self.dtype = np.dtype(page.dtype).newbyteorder("=")
        self.shape = (frames, *page.shape) if frames > 1 else tuple(page.shape)
        self.chunks = (1, *page.shape)[-len(self.shape) :]

    def _frames(self, numbers: range) -> Iterator[Array]:
        raise NotImplementedError

    def _checked(self, page: "TiffPage | TiffFrame", name: str) -> Array:
        if page.shape != self.shape[-2:] or np.dtype(page.dtype).name != self.dtype.name:
            found, first = f"{page.dtype} of shape {page.shape}", f"{self.dtype} of shape {self.shape[-2:]}"
            raise InputError(f"{name} is {found}, but the first frame is {first}")
        if page.compression != 1:
            require("imagecodecs", "tomo")
        return page.asarray()

    def read(self, *index: slice) -> Array:
        if len(self.shape) == 2:
            (frame,) = self._frames(range(1))
            return frame[index]
        numbers = range(self.shape[0])[index[0]]
        window = np.broadcast_to(0, self.shape[1:])[index[1:]]
        block = np.empty((len(numbers), *window.shape), self.dtype)
        for position, frame in enumerate(self._frames(numbers)):
            block[position] = frame[index[1:]]
        return block


class TiffStack(_Tiff):
    """The frames of one file. ``part`` picks one time point or channel of a hyperstack."""

    def __init__(self, location: Location, part: str | None = None) -> None:
        self.location, self.name = location, location.name + ("" if part is None else f":{part}")
        with _open(location) as file:
            page, count = file.pages.first, _count_frames(file)
            self._offset = page.dataoffsets[0] if count > len(file.pages) else None
            end = page.dataoffsets[0] + count * page.nbytes
            if self._offset is not None and (not page.is_contiguous or end > file.filehandle.size):
                raise InputError(f"{self.name} is truncated: it declares {count} frames")
            shape = file.series[0].shape if count > 1 else page.shape
        self._pages: Array = np.arange(count)
        outer = [size for size in shape[: -len(page.shape)] if size > 1]
        if len(outer) > 1 and math.prod(outer) == count:
            if len(outer) > 2 or part not in [str(index) for index in range(min(outer))]:
                raise InputError(
                    f"{location} is a hyperstack of shape {shape}, and a scan is (angles, rows, columns): "
                    f"choose one of its scans with --data 0 to {min(outer) - 1} (data=), or split it"
                )
            self._pages = np.moveaxis(self._pages.reshape(outer), np.argmin(outer).item(), 0)[int(part or 0)]
        elif part is not None:
            raise InputError(f"{location} holds one stack, so there is no part {part!r} to choose")
        self._start(page, len(self._pages))

    def files(self) -> list[Location]:
        return [self.location]

    def _frames(self, numbers: range) -> Iterator[Array]:
        shape = self.shape[-2:]
        with _open(self.location) as file:
            for page in map(int, self._pages[numbers]):
                if self._offset is None:
                    yield self._checked(file.pages[page], f"page {page} of {self.name}")
                else:
                    size, stored = math.prod(shape), self.dtype.newbyteorder(file.byteorder)
                    file.filehandle.seek(self._offset + page * size * stored.itemsize)
                    yield file.filehandle.read_array(stored, size).reshape(shape)


class TiffSeries(_Tiff):
    """One frame from each of several files in a folder."""

    def __init__(self, folder: Location, names: list[str]) -> None:
        self.folder, self.names, self.name = folder, names, folder.name
        with _open(folder / names[0]) as file:
            self._start(file.pages.first, len(names))

    def _frames(self, numbers: range) -> Iterator[Array]:
        for place in (self.folder / self.names[number] for number in numbers):
            with _open(place) as file:
                if (count := _count_frames(file)) > 1:
                    raise InputError(f"{place} is not one grey image: it has {count} pages")
                yield self._checked(file.pages.first, place.name)

    def files(self) -> list[Location]:
        return [self.folder / name for name in self.names]

    def probe(self) -> None:
        with _open(self.folder / self.names[-1]):
            pass
