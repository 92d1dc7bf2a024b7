"""Open a scan. Only metadata, keys and angles are read here; frames stay in their files."""

import hashlib
import os
import posixpath
import re
from contextlib import ExitStack
from typing import TypeAlias

import dask.array as da
import numpy as np
import zarr
from scipy import sparse

from ...errors import InputError
from ...formats.access.locations import Location, StorageOptions, locate
from ...formats.access.source import Source
from ...formats.hdf5 import open_hdf5
from ...formats.matlab73 import has_matlab_variables
from ...formats.open import open_array, read_vector
from ...formats.zarr_group import node_metadata
from ...operators.types import DataLike
from ..geometry.angles import in_degrees
from ..geometry.domain import Array
from . import conventions
from .frames import Frames, MemorySource, Scan
from .tiffs import TiffFolder, TiffSource, is_tiff
from .trees import Hdf5Tree, Tree, ZarrTree

Part: TypeAlias = DataLike | zarr.Group | Location | Source
"""A part of a scan: an array, a file or folder, or a path within the scan's own file."""

_NUMBER = r"([-+]?[0-9]+(?:\.[0-9]+)?)"
_RANGE = re.compile(rf"{_NUMBER}(:|\.\.){_NUMBER}")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def open_scan(
    scan: Part,
    *,
    data: str | None = None,
    flats: Part | None = None,
    darks: Part | None = None,
    angles: Part | None = None,
    image_key: Part | None = None,
    angle_units: str | None = None,
    axes: str | None = None,
    storage_options: StorageOptions | None = None,
) -> Scan:
    """Find the parts of a scan. Each argument that is given overrides what the file says."""
    with ExitStack() as stack:
        reader = _Reader(stack, storage_options)
        projections = reader.open_projections(scan, data, axes)
        frames = projections.shape[0]
        keys = reader.image_keys(image_key, frames)
        fields = {}
        for role, given, key in (("flats", flats, 1), ("darks", darks, 2)):
            found = given if given is not None else reader.found.get(role)
            if found is not None:
                fields[role] = reader.open_field(found, role, projections)
            elif keys is not None and np.any(keys == key):
                fields[role] = projections.only(keys == key)
        if keys is not None:
            if not np.any(keys == 0):
                raise InputError(f"{projections.source.name} has no projections: no image key is 0")
            projections = projections.only(keys == 0)
        degrees = reader.degrees(angles, angle_units, projections, frames)
        pixel_size = conventions.find_pixel_size(reader.tree, reader.data) if reader.tree else None
        notices = tuple(notice for source in reader.sources for notice in source.notices())
        stacks = projections, fields.get("flats"), fields.get("darks")
        return Scan(
            projections.source.name, *stacks, degrees, pixel_size, reader.places(), reader.stamp(), notices
        )


class _Reader:
    """``found`` holds the parts that the scan's own file or folder supplies."""

    def __init__(self, stack: ExitStack, options: StorageOptions | None) -> None:
        self.stack, self.options = stack, options
        self.tree: Tree | None = None
        self.data = ""
        self.found: dict[str, Part | None] = {}
        self.sources: list[Source] = []

    def open_projections(self, scan: Part, data: str | None, axes: str | None) -> Frames:
        if isinstance(scan, zarr.Group) and isinstance(scan.store, zarr.storage.LocalStore):
            scan = scan.store.root / scan.path
        if isinstance(scan, str | os.PathLike):
            place, selection = self._split(os.fsdecode(scan))
            self.tree = self._open_tree(place)
            if self.tree is not None:
                self.data = scan = conventions.find_projections(self.tree, _absolute(data or selection or ""))
                group = posixpath.dirname(self.data)
                self.found["flats"] = self.tree.first(group, *conventions.FLAT_NAMES)
                self.found["darks"] = self.tree.first(group, *conventions.DARK_NAMES)
            elif place.entries() and node_metadata(place) is None and data is None:
                folder = TiffFolder.of(place)
                scan, self.found = folder.projections, dict(vars(folder))
            elif data is not None:
                scan = f"{os.fsdecode(scan)}:{data}"
        elif data is not None:
            raise InputError("data names an array inside a file, but the scan is an array itself")
        source, stored = self._open(scan, "the array of projections")
        if len(source.shape) not in (2, 3):
            raise InputError(
                f"{source.name} has shape {source.shape}; a scan is (angles, rows, columns), or one sinogram"
            )
        usual = "fyx" if len(source.shape) == 3 else "fx"
        return Frames.of(source, _axes(axes) if axes else stored or usual)

    def open_field(self, field: Part, role: str, projections: Frames) -> Frames:
        source, stored = self._open(field, f"the array of {role}")
        axes = projections.axes
        if len(source.shape) == len(axes) - 1:
            axes = axes.replace("f", "")
        elif len(source.shape) == 3 and len(axes) == 2:
            axes = "fyx"
        frames = Frames.of(source, stored or axes)
        if frames.shape[1:] != projections.shape[1:]:
            raise InputError(
                f"the {role} ({source.name}) have {frames.shape[1]} rows and {frames.shape[2]} columns, but "
                f"the projections have {projections.shape[1]} and {projections.shape[2]}"
            )
        return frames

    def image_keys(self, given: Part | None, frames: int) -> Array | None:
        if given is None and self.tree is not None:
            given = conventions.find_image_key(self.tree, self.data, frames)
        if given is None:
            return None
        keys = self._vector(given, frames)[0]
        if keys.shape != (frames,):
            raise InputError(f"there are {keys.size} image keys for {frames} frames")
        if not (known := np.isin(keys, (-1, 0, 1, 2, 3))).all():
            raise InputError(f"image key {keys[~known][0]} is not 0 (projection), 1 (flat), 2 (dark) or 3")
        if (path := self._inner(given)) and (control := self._inner(f"{path}_control")):
            marks = self._vector(control, frames)[0]
            if marks.shape != keys.shape:
                raise InputError(f"{control} has {marks.size} values for {frames} frames")
            keys = np.where(marks == -1, 3, keys)  # Frames taken for alignment.
        return keys

    def degrees(self, given: Part | None, units: str | None, projections: Frames, frames: int) -> Array:
        count, name = projections.shape[0], projections.source.name
        given = self.found.get("angles") if given is None else given
        if isinstance(given, str) and (match := _RANGE.fullmatch(given)):
            values = np.linspace(float(match[1]), float(match[3]), count, endpoint=match[2] == "..")
            return in_degrees(values, units=units or "degrees")
        if isinstance(given, str) and re.fullmatch(r"[-+0-9.:, ]+", given) and not os.path.lexists(given):
            raise InputError(f"the angles {given!r} are neither a file nor a range such as 0:180 or 0..180")
        if given is not None:
            values, label = self._vector(given, count)
        elif self.tree is not None and (
            found := conventions.find_angles(self.tree, self.data, (frames, count))
        ):
            values, label = np.ravel(found[0]), found[1]
        else:
            raise InputError(
                f"{name} comes with no angles for its {count} projections: give them with --angles "
                "(angles=), as a file or as a range such as 0:180"
            )
        if values.shape == (frames,):
            values = values[projections.picks]
        if values.size != count:
            hint = "; if the axes are in another order, give it with --axes (axes=)"
            origin = f" in {given}" if isinstance(given, Location) else ""
            raise InputError(
                f"there are {values.size} angles{origin} for the {count} projections of {name}"
                + hint * (values.size in projections.shape[1:])
            )
        return in_degrees(values, label=label, units=units)

    def places(self) -> tuple[Location, ...]:
        files = [place for source in self.sources for place in _files(source)]
        return tuple(dict.fromkeys([*(self.tree.linked if self.tree else ()), *files]))

    def stamp(self) -> str:
        """A digest of the size and age of every file that holds frames, and of frames in memory."""
        digest = hashlib.sha256()
        for source in self.sources:
            if not _files(source):
                digest.update(_content_digest(source))
        for place in self.places():
            with place.failing("inspect"):
                filesystem, path = place.filesystem()
                files = filesystem.find(os.path.realpath(path) if place.local else path, detail=True)
            for name, info in sorted(files.items()):
                digest.update(repr((name, [info.get(key) for key in ("size", "mtime", "ETag")])).encode())
        return digest.hexdigest()

    def _split(self, text: str) -> tuple[Location, str | None]:
        """The file and the name after it in ``FILE:NAME``. A colon may belong to the file's own name."""
        head, colon, tail = text.rpartition(":")
        place = locate(text, self.options)
        if colon and head and not tail.startswith("//") and not _is_file(place) and not place.entries():
            return locate(head, self.options), tail
        return place, None

    def _open_tree(self, place: Location) -> Tree | None:
        if not _is_file(place):
            metadata = node_metadata(place)
            return ZarrTree(place) if metadata is not None and "shape" not in metadata else None
        with place.failing("read"):
            filesystem, path = place.filesystem()
            head = filesystem.cat_file(path, start=0, end=8200)
        if not any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096, 8192)):
            return None
        file = self.stack.enter_context(open_hdf5(place))
        return None if head.startswith(b"MATLAB") or has_matlab_variables(file) else Hdf5Tree(place, file)

    def _inner(self, item: object) -> str | None:
        """The path, if this names an array inside the scan's own file."""
        if isinstance(item, str) and self.tree is not None and self.tree.has(_absolute(item)):
            return _absolute(item)
        return None

    def _refuse_unknown(self, item: object) -> None:
        """Say that a name was sought in the scan's file too, where it names no file either."""
        if self.tree is not None and isinstance(item, str) and ":" not in item and not os.path.lexists(item):
            raise InputError(f"{item} is neither an array in {self.tree.location} nor a file")

    def _open(self, item: Part, name: str) -> tuple[Source, str | None]:
        """The frames that ``item`` is or names, and their axes where the file states them."""
        stored = None
        if self.tree is not None and (path := self._inner(item) or (item is self.data and self.data)):
            item, stated = self.tree.source(path), self.tree.attribute(path, "axes") or ""
            stored = _axes(stated) if "x" in re.split(r"[:,\s]+", stated) else None
        elif isinstance(item, str | os.PathLike):
            self._refuse_unknown(item)
            place = locate(item, self.options)
            name, (folder, last) = place.name, place.split()
            if place.entries() and node_metadata(place) is None:
                if not (names := [entry for entry in place.entries() or () if is_tiff(entry)]):
                    raise InputError(f"{place} holds no TIFF files")
                item = TiffSource(place, names)
            elif is_tiff(last):
                item = TiffSource(folder, [last])
            else:
                item = open_array(item, storage_options=self.options)
        elif isinstance(item, zarr.Array | zarr.Group):
            item = open_array(item)
        if not isinstance(item, Source):
            item = MemorySource(_dense(item), name)
        self.sources.append(item)
        return item, stored

    def _vector(self, item: Part, length: int) -> tuple[Array, str | None]:
        """The values that ``item`` is or names, and the label of their units."""
        if self.tree is not None and (path := self._inner(item)):
            return np.ravel(self.tree.source(path).read()), self.tree.units(path)
        if isinstance(item, str | os.PathLike | Location):
            self._refuse_unknown(item)
            return read_vector(item, storage_options=self.options, length=length), None
        return np.atleast_1d(np.asarray(item).squeeze()), None


def _is_file(place: Location) -> bool:
    with place.failing("read"):
        filesystem, path = place.filesystem()
        return bool(filesystem.isfile(path))


def _absolute(path: str) -> str:
    return "/" + "/".join(part for part in path.split("/") if part not in ("", ".", ".."))


def _dense(array: object) -> Array | da.Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(np.float32), np.nan)
    if isinstance(array, sparse.sparray | sparse.spmatrix):
        return array.toarray()
    return array if isinstance(array, da.Array) else np.asarray(array)


def _axes(names: str) -> str:
    """Turn an order such as ``theta:y:x`` into the letters that `Frames` uses."""
    parts = re.split(r"[:,\s]+", names.strip().lower())
    axes = "".join("f" if part.startswith(("theta", "angle")) else part for part in parts)
    if len(axes) != len(parts) or sorted(axes) not in (list("fxy"), list("fx"), list("xy")):
        raise InputError(f"the axes {names!r} are not an order such as theta:y:x, y:theta:x or x:theta")
    return axes


def _files(source: Source) -> list[Location]:
    if isinstance(source, TiffSource):
        return [source.folder / name for name in source.names]
    location = getattr(source, "location", None)
    return [] if location is None else [location]


def _content_digest(source: Source) -> bytes:
    """For frames with no file to inspect. A Dask array is known by its name."""
    if isinstance(source, MemorySource) and not isinstance(source.array, np.ndarray):
        return str(source.array.name).encode()
    digest, step = hashlib.sha256(), source.chunks[0]
    for start in range(0, source.shape[0], step):
        digest.update(source.read(slice(start, start + step)).tobytes())
    return digest.digest()
