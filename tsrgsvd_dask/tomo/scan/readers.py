"""Open a scan. Only metadata, keys and angles are read here; frames stay in their files."""

import os
import posixpath
import re
from collections.abc import Collection
from contextlib import ExitStack
from typing import TypeAlias

import numpy as np
import zarr

from ...errors import InputError, Notice
from ...formats.access.locations import DeniedError, Location, StorageOptions, locate
from ...formats.access.marks import node_metadata
from ...formats.access.source import Source
from ...formats.access.zarr_stores import place_of
from ...formats.hdf5 import open_hdf5
from ...formats.hdf5.source import file_on_disk
from ...formats.matlab73 import has_matlab_variables
from ...formats.objects import is_hdf5
from ...formats.open import open_array, read_vector
from ...formats.resolve import resolve
from ...operators.types import DataLike
from ..geometry.beams import Floats
from ..geometry.domain import Array
from . import conventions, names
from .angles import Angles, Range, in_degrees
from .folders import Files, Folder, open_file
from .frames import Frames, Joined, Scan, as_source
from .mrc import MrcSource, is_mrc
from .stamp import stamp
from .tiffs import is_tiff
from .trees import Hdf5Tree, Tree, ZarrTree

Part: TypeAlias = DataLike | zarr.Group | Location | Source | Files
"""A part of a scan: an array, a file, a folder, a pattern, or a path within the scan's own file."""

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
    no_correct: Collection[str] = (),
    storage_options: StorageOptions | None = None,
) -> Scan:
    """Find the parts of a scan. Each argument that is given overrides what the file says."""
    with ExitStack() as stack:
        reader = _Reader(stack, storage_options, axes)
        projections = reader.open_projections(scan, data, (flats, darks))
        frames, tree = projections.shape[0], reader.tree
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
        stated = reader.angles(angles, angle_units, projections, frames)
        plan = reader.pair(stated, projections, keys is None, no_correct)
        pixel_size = projections.source.pixel_size if isinstance(projections.source, MrcSource) else None
        places = tuple(dict.fromkeys(place for source in reader.sources for place in source.files()))
        times = conventions.find_exposures(tree, reader.data, frames) if tree else None
        return Scan(
            projections.source.name,
            projections,
            fields.get("flats"),
            fields.get("darks"),
            plan,
            np.arange(projections.shape[0]),
            conventions.find_pixel_size(tree, reader.data) if tree else pixel_size,
            places,
            stamp(reader.sources),
            (*reader.notices, *(notice for source in reader.sources for notice in source.notices())),
            tuple(reader.corrections),
            _relative(times, projections, fields.get("flats")),
            conventions.find_motions(tree, reader.data, frames, projections.picks) if tree else (),
        )


class _Reader:
    """``found`` holds the parts that the scan's own file or folder supplies."""

    def __init__(self, stack: ExitStack, options: StorageOptions | None, axes: str | None) -> None:
        self.stack, self.options, self.axes = stack, options, _axes(axes) if axes else None
        self.tree: Tree | None = None
        self.data = ""
        self.found: dict[str, Part | None] = {}
        self.sources: list[Source] = []
        self.notices: list[Notice] = []
        self.corrections: list[Notice] = []
        self.numbering: names.Numbering | None = None

    def open_projections(self, scan: Part, data: str | None, fields: tuple[Part | None, ...]) -> Frames:
        if is_hdf5(scan) and hasattr(scan, "keys") and (home := file_on_disk(scan)) is not None:
            scan = f"{home.path}:{getattr(scan, 'name', '')}"
        if isinstance(scan, zarr.Group):
            self.tree = ZarrTree(place_of(scan))
            scan = self._search_tree(self.tree, _absolute(data or ""))
        elif isinstance(scan, str | os.PathLike):
            scan = self._search(os.fsdecode(scan), data, fields)
        elif data is not None:
            raise InputError("data names an array inside a file, but the scan is an array itself")
        source, stored = self._open(scan, "the array of projections")
        if len(source.shape) not in (2, 3):
            raise InputError(
                f"{source.name} has shape {source.shape}; a scan is (angles, rows, columns), or one sinogram"
            )
        return Frames.of(source, self.axes or stored or ("fyx" if len(source.shape) == 3 else "fx"))

    def _search(self, path: str, data: str | None, fields: tuple[Part | None, ...]) -> Part:
        try:
            place, selection, metadata = resolve(path, self.options)
        except DeniedError:
            raise
        except InputError:
            place = locate(path, self.options)
            chosen = None if place.entries() else _files(place)
            if data is not None or not (chosen or place.entries()):
                raise
            return self._search_folder(place, chosen, fields)
        if metadata is None:
            self.tree = self._open_hdf5(place)
        elif "shape" not in metadata:
            self.tree = ZarrTree(place)
        if self.tree is not None:
            return self._search_tree(self.tree, _absolute(data or selection or ""))
        if metadata is not None:
            return as_source(open_array(path, storage_options=self.options), place.name)
        self.found["angles"] = _tilt_list(place)
        return open_file(place, data or selection)

    def _search_tree(self, tree: Tree, within: str) -> Part:
        if (named := conventions.find_frame_group(tree, within)) is None:
            self.data = conventions.find_projections(tree, within)
            group = posixpath.dirname(self.data)
            self.found["flats"] = tree.first(group, *conventions.FLAT_NAMES)
            self.found["darks"] = tree.first(group, *conventions.DARK_NAMES)
            return self.data
        self.data, where = named[0], f"{tree.location}:{named[0]}"
        roles = names.sort_out(named[1], where)
        if not roles["projections"]:
            raise InputError(f"{where} holds flats or darks, but no projections")
        self.numbering = names.Numbering.of(roles["projections"])
        for role, members in roles.items():
            parts = [tree.source(posixpath.join(self.data, name)) for name in members]
            self.found[role] = Joined(parts, where) if parts else None
        return self.found.pop("projections") or self.data

    def _search_folder(self, place: Location, chosen: Files | None, fields: tuple[Part | None, ...]) -> Part:
        given = [locate(field, self.options) for field in fields if isinstance(field, str | os.PathLike)]
        taken = {file.name for each in given for file in _members(each)}
        folder = Folder.of(chosen.folder if chosen else place, taken, chosen)
        series, self.found = folder.projections, dict(vars(folder))
        source = series.open(stacks=chosen is not None)
        if names.several_series(series.names):
            message = f"The files that match {place} have several series of names, and were read as one."
            self.notices.append(Notice("several-series", message, "Narrow the pattern if they are not."))
        if source.shape[0] == len(series.names) > 1:
            others = [name for files in (folder.flats, folder.darks) if files for name in files.names]
            self.numbering = names.Numbering.of(series.names, [*others, *taken])
        return source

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

    def angles(self, given: Part | None, units: str | None, views: Frames, frames: int) -> Floats | Range:
        count, usual = views.shape[0], None
        given = self.found.get("angles") if given is None else given
        if isinstance(given, str) and (spread := Range.parse(given, units)):
            return spread
        if isinstance(given, str) and re.fullmatch(r"[-+0-9.:, ]+", given) and not os.path.lexists(given):
            raise InputError(f"the angles {given!r} are neither a file nor a range such as 0:180 or 0..180")
        if given is not None:
            values, label = self._vector(given, count)
            if isinstance(given, str | os.PathLike | Location) and str(given).lower().endswith("tlt"):
                units = units or "degrees"
        elif self.tree and (found := conventions.find_angles(self.tree, self.data, (frames, count))):
            values, label = np.ravel(found[0]), found[1]
            usual = "degrees" if conventions.is_exchange(self.data) else None
        else:
            raise InputError(
                f"{views.source.name} comes with no angles for its {count} projections: give them with "
                "--angles (angles=), as a file or as a range such as 0:180"
            )
        if values.shape == (frames,):
            values = values[views.picks]
        slots = count if self.numbering is None else self.numbering.places.max() + 1
        turned = values.size in views.shape[1:]
        if values.size not in (count, slots) and (turned or not 0.5 * count < values.size < count):
            hint = "; if the axes are in another order, give it with --axes (axes=)"
            origin = f" in {given}" if isinstance(given, Location) else ""
            raise InputError(
                f"there are {values.size} angles{origin} for the {count} projections of {views.source.name}"
                + hint * turned
            )
        return in_degrees(values, label=label, units=units, usual=usual)

    def pair(self, stated: Floats | Range, views: Frames, numbered: bool, off: Collection[str]) -> Angles:
        """Give each projection its place among the angles, by the numbers in the names of its files."""
        places, numbering = np.arange(views.shape[0]), self.numbering
        if numbering is None or not numbered or views.axes[0] != "f":
            return Angles(stated, places)
        if np.any(numbering.order != places):
            # Names that hold the angle sort by it, which suits sorted angles, but not those of a log.
            if isinstance(stated, Range) or len(set(np.sign(np.diff(stated)))) == 1 or "order" in off:
                return Angles(stated, places)
            places = np.argsort(numbering.order)
            message = "The frames were paired with the angles by the running number in their names."
            self.corrections.append(Notice("order", message, "--no-correct order pairs them by name."))
        spread = isinstance(stated, Range) or len(stated) > len(places)
        if numbering.missing.size and spread and "gaps" not in off:
            message = (
                f"The numbers {names.runs(numbering.missing)} are missing from the series. The other frames "
                "got the angles that go with their numbers."
            )
            self.corrections.append(Notice("gaps", message, "--no-correct gaps switches this off."))
            places = numbering.places[places]
        return Angles(stated, places)

    def _open_hdf5(self, place: Location) -> Tree | None:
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
        if (
            self.tree is not None
            and isinstance(item, str)
            and not (set(":*?[") & set(item) or os.path.lexists(item))
        ):
            raise InputError(f"{item} is neither an array in {self.tree.location} nor a file")

    def _open(self, item: Part, name: str) -> tuple[Source, str | None]:
        """The frames that ``item`` is or names, and their axes where the file states them."""
        stored = None
        if self.tree is not None and (path := self._inner(item) or (item is self.data and self.data)):
            item, stated = self.tree.source(path), self.tree.attribute(path, "axes") or ""
            stored = _axes(stated) if self.axes is None and "x" in re.split(r"[:,\s]+", stated) else None
        elif isinstance(item, str | os.PathLike):
            self._refuse_unknown(item)
            place = locate(item, self.options)
            item = _files(place) or open_file(place)
        elif isinstance(item, zarr.Array | zarr.Group) or is_hdf5(item):
            item = open_array(item)
        self.sources.append(item.open() if isinstance(item, Files) else as_source(item, name))
        return self.sources[-1], stored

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


def _files(place: Location) -> Files | None:
    """Over HTTP nothing can be listed, and a ? begins a query."""
    web = place.name.startswith(("http:", "https:"))
    return None if web or _is_file(place) or node_metadata(place) is not None else Files.at(place)


def _members(place: Location) -> list[Location]:
    files = _files(place)
    return files.places if files else [place]


def _tilt_list(stack: Location) -> Location | None:
    """The list of angles that lies beside a tilt series, under the same name."""
    folder, name = stack.split()
    lists = [folder / (posixpath.splitext(name)[0] + suffix) for suffix in (".tlt", ".rawtlt")]
    return next(filter(_is_file, lists), None) if is_mrc(name) or is_tiff(name) else None


def _relative(times: Floats | None, projections: Frames, flats: Frames | None) -> Floats | None:
    """The exposure of each projection as a multiple of the flats', unless they are all alike."""
    if times is None or not np.all(times[projections.picks] > 0):
        return None
    own = flats if flats is not None and flats.source is projections.source else projections
    with np.errstate(all="ignore"):
        ratios = times[projections.picks] / times[own.picks].mean()
    return ratios if np.all(np.isfinite(ratios)) and np.abs(ratios - 1).max() > 1e-3 else None


def _axes(order: str) -> str:
    """Turn an order such as ``theta:y:x`` into the letters that `Frames` uses. The angle has any name."""
    parts = re.split(r"[:,\s]+", order.strip().lower())
    axes = "".join(part if part in ("x", "y") else "f" for part in parts)
    if sorted(axes) not in (list("fxy"), list("fx"), list("xy")):
        raise InputError(
            f"the axes {order!r} are not an order such as theta:y:x, y:theta:x or x:theta: give one with "
            "--axes (axes=)"
        )
    return axes
