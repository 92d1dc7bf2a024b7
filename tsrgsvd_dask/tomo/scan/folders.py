"""Scans that are spread over many files: a folder, or the files that match a pattern."""

import fnmatch
import posixpath
import re
from collections.abc import Collection
from dataclasses import dataclass

from ...errors import InputError
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ...formats.open import open_array
from .frames import Joined, as_source
from .mrc import MrcSource, is_mrc
from .names import natural_order, role, sort_out
from .tiffs import TiffSeries, TiffStack, is_tiff

_ANGLES = re.compile(r"(angles?|theta)\.(txt|csv|dat|npy)|.*\.(raw)?tlt", re.I)
_WILDCARD = re.compile(r"[*?[]")


@dataclass(frozen=True)
class Files:
    """Paths within a folder, in natural order."""

    folder: Location
    names: list[str]

    @classmethod
    def at(cls, place: Location) -> "Files | None":
        """The TIFFs of a folder, or what matches a pattern. None if ``place`` is neither."""
        entries = place.entries()
        if entries:
            if not (names := list(filter(is_tiff, entries))):
                raise InputError(f"{place} holds no TIFF files")
            return cls(place, sorted(names, key=natural_order))
        if entries is None or not _WILDCARD.search(place.name):
            return None
        folder, parts = place, list[str]()
        while _WILDCARD.search(folder.name) and not folder.entries():
            folder, last = folder.split()
            parts.insert(0, last)
        names = [""]
        for part in parts:
            found = ((name, entry) for name in names for entry in (folder / name).entries() or ())
            names = [
                posixpath.join(name, entry)
                for name, entry in found
                if fnmatch.fnmatchcase(entry, part) and not entry.startswith(".")
            ]
        if not names:
            raise InputError(f"no file matches {place}")
        return cls(folder, sorted(list(filter(is_tiff, names)) or names, key=natural_order))

    @property
    def places(self) -> list[Location]:
        return [self.folder / name for name in self.names]

    def open(self, *, stacks: bool = True) -> Source:
        """Their frames, one after another. With ``stacks``, a file may hold several."""
        first = open_file(self.folder / self.names[0])
        if len(self.names) == 1:
            return first
        if all(is_tiff(posixpath.basename(name)) for name in self.names):
            if len(first.shape) == 2:
                return TiffSeries(self.folder, self.names)
            if not stacks:
                raise InputError(
                    f"{first.name} is not one grey image but {first.shape[0]}: name one stack, or give a "
                    "quoted pattern such as 'FOLDER/part_*.tif' if together they are one scan"
                )
        return Joined([first, *map(open_file, self.places[1:])], self.folder.name)


def open_file(place: Location, part: str | None = None) -> Source:
    """A file of frames in any format."""
    name = place.split()[1]
    if is_tiff(name):
        return TiffStack(place, part)
    if is_mrc(name) and part is None:
        return MrcSource(place)
    path = place.path if part is None else f"{place.path}:{part}"
    return as_source(open_array(path, storage_options=place.options), place.name)


@dataclass(frozen=True)
class Folder:
    """What a folder holds, judged by the names of its files and of its subfolders."""

    projections: Files
    flats: Files | None
    darks: Files | None
    angles: Location | None

    @classmethod
    def of(cls, folder: Location, taken: Collection[str], chosen: Files | None = None) -> "Folder":
        """``taken`` names the files given as flats or darks. ``chosen`` match the user's pattern."""

        def free(subfolder: str, names: list[str]) -> list[str]:
            return [name for name in names if (folder / subfolder / name).name not in taken]

        entries = folder.entries() or []
        groups = {
            entry: free(entry, list(filter(is_tiff, (folder / entry).entries() or ())))
            for entry in ["", *entries]
            if not is_tiff(entry) and not entry.startswith(".")
        }
        if chosen is None:
            home, found = _projections(folder, {entry: names for entry, names in groups.items() if names})
        else:
            names = free("", chosen.names)
            plain = [name for name in names if role(name) is None]
            home, found = "", {"projections": plain if 2 * len(plain) > len(names) else names}
        if not found["projections"]:
            raise InputError(f"{folder} holds no TIFF projections and is not a Zarr store")

        def fields(kind: str) -> Files | None:
            sample, views = posixpath.join(home, found["projections"][0]), set(found["projections"])
            paths = [
                posixpath.join(entry, name)
                for entry, names in groups.items()
                for name in names
                if (entry != home or name not in views) and (role(entry, home) or role(name, sample)) == kind
            ]
            return Files(folder, sorted(paths, key=natural_order)) if paths else None

        lists = [folder / name for name in entries if _ANGLES.fullmatch(name)]
        angles = lists[0] if len(lists) == 1 else None
        return cls(Files(folder / home, found["projections"]), fields("flats"), fields("darks"), angles)


def _projections(folder: Location, groups: dict[str, list[str]]) -> tuple[str, dict[str, list[str]]]:
    """The subfolder that holds the projections, and its names by role."""
    found = sort_out(groups.get("", ()), folder)
    if found["projections"]:  # Subfolders beside the projections hold something else.
        return "", found
    homes = [entry for entry in groups if entry and role(entry) is None]
    sorted_out = {entry: sort_out(groups[entry], folder / entry) for entry in homes}
    homes = [entry for entry in homes if sorted_out[entry]["projections"]]
    if len(homes) > 1:  # A folder with one frame, such as the view at 180°, is no rival.
        homes = [entry for entry in homes if len(groups[entry]) > 1] or homes
    if len(homes) > 1:
        raise InputError(f"{folder} has TIFF files in {', '.join(homes)}: name one of them")
    if not homes and groups:
        count = sum(map(len, groups.values()))
        raise InputError(
            f"{folder} holds no TIFF projections: its {count} files were taken as flats and darks because "
            "of their names; give the projections as a quoted pattern such as 'FOLDER/scan_*.tif'"
        )
    return (homes[0], sorted_out[homes[0]]) if homes else ("", found)
