"""Frames in TIFF files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, require
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ..geometry.domain import Array

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage

_FLAT = re.compile(r"(?<![a-z])(flat|white|bright|open.?beam)(.?field)?s?(?![a-z])", re.I)
_DARK = re.compile(r"(?<![a-z])dark(.?field)?s?(?![a-z])", re.I)
_ANGLES = re.compile(r"(angles?|theta)\.(txt|csv|dat|npy)", re.I)


def is_tiff(name: str) -> bool:
    # Names that start with a dot are what macOS leaves beside each file on a foreign disk.
    return name.lower().endswith((".tif", ".tiff")) and not name.startswith(".")


def natural_order(name: str) -> tuple[list[int | str], str]:
    """A key under which frame_2 comes before frame_10."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


class TiffSource(Source):
    """One frame from each of several files in a folder, or all frames of one file."""

    def __init__(self, folder: Location, names: list[str]) -> None:
        self.folder, self.names = folder, sorted(names, key=natural_order)
        self.name = (folder if len(names) > 1 else folder / names[0]).name
        with self._open(self.names[0]) as file:
            page, pages = file.pages.first, len(file.pages)
            frame, self.dtype = tuple(page.shape), np.dtype(page.dtype).newbyteorder("=")
            stack = pages > 1 or len(names) > 1
            if len(frame) != 2 or (pages > 1 and len(names) > 1):
                raise InputError(f"{folder / self.names[0]} is not one grey image: {pages} pages of {frame}")
            if pages == 1 and file.series[0].size != page.size:
                raise InputError(f"{self.name} is a stack without a page for each frame: save it as BigTIFF")
        self.shape = (max(pages, len(names)), *frame) if stack else frame
        self.chunks = (1, *frame) if stack else frame

    @contextmanager
    def _open(self, name: str) -> Iterator["TiffFile"]:
        tifffile, place = require("tifffile", "tomo"), self.folder / name
        filesystem, path = place.filesystem()
        with place.failing("read"), filesystem.open(path, "rb") as stream, tifffile.TiffFile(stream) as file:
            yield file

    def _frames(self, numbers: range) -> Iterator[Array]:
        if len(self.names) == 1:
            with self._open(self.names[0]) as file:
                for number in numbers:
                    yield self._checked(file.pages[number], f"page {number} of {self.name}")
            return
        for number in numbers:
            with self._open(self.names[number]) as file:
                yield self._checked(file.pages.first, (self.folder / self.names[number]).name)

    def _checked(self, page: "TiffPage | TiffFrame", name: str) -> Array:
        if page.shape != self.shape[-2:] or np.dtype(page.dtype).name != self.dtype.name:
            found, first = f"{page.dtype} of shape {page.shape}", f"{self.dtype} of shape {self.shape[-2:]}"
            raise InputError(f"{name} is {found}, but the first frame is {first}")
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

    def probe(self) -> None:
        with self._open(self.names[-1]):
            pass


@dataclass(frozen=True)
class TiffFolder:
    """What a folder holds, judged by the names of its files and of its subfolders."""

    projections: TiffSource
    flats: TiffSource | None
    darks: TiffSource | None
    angles: Location | None

    @classmethod
    def of(cls, folder: Location) -> "TiffFolder":
        entries = folder.entries() or []
        groups = {"": [name for name in entries if is_tiff(name)]}
        for entry in entries:
            if not is_tiff(entry) and not entry.startswith("."):
                groups[entry] = [name for name in (folder / entry).entries() or () if is_tiff(name)]
        found: dict[str, dict[str, list[str]]] = {"projections": {}, "flats": {}, "darks": {}}
        for subfolder, names in groups.items():
            for name in names:
                found[_role(subfolder) or _role(name) or "projections"].setdefault(subfolder, []).append(name)
        if "" in found["projections"]:  # Subfolders beside the projections hold something else.
            found["projections"] = {"": found["projections"][""]}
        if not found["projections"]:
            raise InputError(f"{folder} holds no TIFF projections and is not a Zarr store")
        if len(found["projections"]) > 1:
            listing = ", ".join(found["projections"])
            raise InputError(f"{folder} has TIFF files in {listing}: name one of them")
        ((subfolder, names),) = found["projections"].items()

        def fields(role: str) -> TiffSource | None:
            paths = [f"{sub}/{name}".lstrip("/") for sub, names in found[role].items() for name in names]
            return TiffSource(folder, paths) if paths else None

        lists = [folder / name for name in entries if _ANGLES.fullmatch(name)]
        angles = lists[0] if len(lists) == 1 else None
        return cls(TiffSource(folder / subfolder, names), fields("flats"), fields("darks"), angles)


def _role(name: str) -> str | None:
    return "darks" if _DARK.search(name) else "flats" if _FLAT.search(name) else None
