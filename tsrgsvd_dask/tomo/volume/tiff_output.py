"""A volume as one TIFF stack, or as a folder with a TIFF for each slice."""

import io
import json
import os
import re
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np

from ...errors import InputError, require
from ...formats.access.locations import Location, PathLike
from ...formats.access.marks import node_metadata
from ...formats.access.source import Source
from ...stores.export import replacing
from ...stores.guard import overlapped_input
from ...stores.targets import ArrayTarget
from ...stream.engine import Engine
from ..geometry.domain import Array
from ..scan.tiffs import TiffSeries, TiffStack
from .ome import reader
from .settings import Settings

_SUMMARY = "reconstruction.json"
_OWN_FILE = re.compile(rf"slice_[0-9]+\.tif|{_SUMMARY}")
#: ImageJ's own format ends at 4 GB. Larger stacks are OME-TIFF.
_IMAGEJ_BYTES = 2**32 - 2**25


@dataclass(frozen=True)
class TiffOutput:
    """The volume is built in the hidden Zarr store ``work``, so that a job can be resumed."""

    place: Location
    folder: bool
    overwrite: bool

    @classmethod
    def at(cls, out: PathLike, place: Location, overwrite: bool) -> "TiffOutput | None":
        """None if ``out`` names a Zarr store."""
        name = place.name.lower()
        if os.fsdecode(out).endswith(("/", os.sep)):
            stored = name.endswith(".zarr") or node_metadata(place) is not None
            return None if stored else cls(place, True, overwrite)
        return cls(place, False, overwrite) if name.endswith((".tif", ".tiff")) else None

    @property
    def work(self) -> Location:
        parent, name = self.place.split()
        return parent / f".{name}.zarr"

    def check(self, inputs: Iterable[Location] = ()) -> None:
        """Raise ``InputError`` unless the output may be written. Changes nothing."""
        if (source := overlapped_input(self.place, inputs)) is not None:
            raise InputError(f"the output {self.place} overlaps the input {source}: choose another output")
        entries = self.place.entries()
        if self.folder != (entries is not None) and (entries != [] or os.path.isdir(self.place.path)):
            kind = "folder" if self.folder else "file"
            raise InputError(f"{self.place} exists and is not a {kind}, so it is never overwritten")
        if entries and (_SUMMARY not in entries or not all(map(_OWN_FILE.fullmatch, entries))):
            raise InputError(f"{self.place} holds other files than a volume's, so it is never overwritten")
        if entries != [] and not self.overwrite:
            raise InputError(f"{self.place} exists: pass --overwrite (overwrite=True) to replace it")

    def write(
        self, engine: Engine, volume: ArrayTarget, settings: Settings, summary: Mapping[str, object]
    ) -> None:
        text = json.dumps(summary, indent=1)
        if self.folder:
            engine.label = "writing TIFFs"
            names = _names(settings)
            engine.fetch(
                *[engine.work(_write_slice, volume, z, name, settings) for z, name in enumerate(names)]
            )
            volume.folder.put(f"slices/{_SUMMARY}", text.encode())
            self.check()
            self._move(volume.folder.location / "slices")
            return
        source, large = reader(volume), 4 * np.prod(volume.shape, dtype=float) > _IMAGEJ_BYTES
        z, _, x = (1000 * size for size in settings.voxel_size or (0, 0, 0))
        sizes: dict[str, object]
        if large:
            sizes = {"PhysicalSizeZ": z, "PhysicalSizeY": x, "PhysicalSizeX": x} if x else {}
            options = {
                "bigtiff": True,
                "ome": True,
                "metadata": {"axes": "ZYX", "Description": text, **sizes},
            }
        else:
            sizes = {"spacing": z, "unit": "um"} if x else {}
            options = {"imagej": True, "metadata": {"axes": "ZYX", "Info": text, **sizes}}
            options["resolution"] = (1 / (x or 1),) * 2
        with replacing(self.place, overwrite=self.overwrite) as file:
            slices = (_slice(source, index)[0] for index in range(volume.shape[0]))
            require("tifffile", "tomo").imwrite(file, slices, shape=volume.shape, dtype=np.float32, **options)

    def _move(self, new: Location) -> None:
        """The summary is there throughout, since it marks a folder as one that may be replaced."""
        (filesystem, source), (_, target) = new.filesystem(), self.place.filesystem()
        names, previous = new.entries() or [], self.place.entries() or []
        with self.place.failing("write", OSError):
            if self.place.local and not os.path.lexists(target):
                os.rename(source, target)
                return
            for name in sorted(set(previous) - {_SUMMARY}):
                filesystem.rm_file(f"{target}/{name}")
            for name in sorted(names):
                (os.replace if self.place.local else filesystem.cp_file)(
                    f"{source}/{name}", f"{target}/{name}"
                )

    def finish(self, settings: Settings) -> da.Array:
        """Remove the store that the volume was built in, and open the output lazily."""
        filesystem, path = self.work.filesystem()
        with self.work.failing("delete", OSError):
            for name in self.work.files():
                filesystem.rm_file(f"{path}/{name}")
            if self.work.local:
                filesystem.rm(path, recursive=True)
        source = TiffSeries(self.place, _names(settings)) if self.folder else TiffStack(self.place)
        indices = da.arange(settings.depth, chunks=1)[:, None, None]
        chunks, name = (1, *source.shape[-2:]), f"volume-{uuid.uuid4().hex}"
        return da.map_blocks(
            _slice, source, indices, chunks=chunks, meta=np.empty((0, 0, 0), "f4"), name=name
        )


def _names(settings: Settings) -> list[str]:
    """By detector row, so that parts of one scan can be put together."""
    return [f"slice_{row:05d}.tif" for row in range(*settings.slices, settings.rows_per_slice)]


def _slice(source: Source, index: Array | int) -> Array:
    z = int(np.ravel(index)[0])
    return source.read(slice(z, z + 1)) if len(source.shape) == 3 else source.read()[None]


def _write_slice(volume: ArrayTarget, z: int, name: str, settings: Settings) -> None:
    file, size = io.BytesIO(), settings.voxel_size
    scale = {} if size is None else {"resolution": (10 / size[2],) * 2, "resolutionunit": "CENTIMETER"}
    require("tifffile", "tomo").imwrite(file, _slice(reader(volume), z)[0], metadata=None, **scale)
    volume.folder.put(f"slices/{name}", file.getvalue())
