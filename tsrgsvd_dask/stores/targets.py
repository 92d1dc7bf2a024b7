"""Zarr v3 arrays that tasks write, whole chunks at a time."""

import contextlib
import itertools
import operator
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..formats.access.grid import block_ranges, chunk_counts, pieces
from ..formats.access.locations import Location
from ..formats.access.marks import Metadata, dump_metadata, make_mark
from ..formats.access.zarr_chunks import ChunkCodec


@dataclass(frozen=True)
class Folder:
    """A folder that the client made and tasks write into.

    ``name`` is where the output will end up, for messages, and ``run`` identifies the job. ``witness`` is a
    file of the client's making: a worker that cannot see it has another file system.
    """

    location: Location
    name: str
    run: str
    witness: Location

    def put(self, key: str, *buffers: bytes | memoryview) -> None:
        """Write one file, so that it is either whole or absent."""
        place = self.location / key
        try:
            if place.local:
                self._put_local(key, buffers)
            else:
                filesystem, path = place.filesystem()
                filesystem.pipe_file(path, b"".join(buffers))
        except Exception as error:
            code = getattr(error, "errno", None)
            failure = OSError(f"cannot write {key} of {self.name}: {place.describe(error)}")
            failure.errno = code
            raise failure from None

    def probe(self) -> None:
        """Raise ``InputError`` unless this process sees the folder and may write in it."""
        if self.witness.read_bytes() is None:
            raise InputError(
                f"the folder of {self.name} is not shared with the client, or is not mounted here"
            )
        key = f".probe-{uuid.uuid4().hex}"
        try:
            self.put(key, b"probe")
        except OSError as error:
            raise InputError(str(error).replace(f"{key} of ", "")) from None
        with self.location.failing("delete in"):
            self.remove(key)

    def put_group(self, path: str, attributes: Metadata | None = None) -> None:
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
        self.put(f"{path}/zarr.json".lstrip("/"), dump_metadata(metadata))

    def remove(self, key: str) -> None:
        filesystem, path = (self.location / key).filesystem()
        filesystem.rm_file(path)

    def _put_local(self, key: str, buffers: Sequence[bytes | memoryview]) -> None:
        # The folder itself is never made here: a task that outlives its job, or runs where the volume is
        # not mounted, must fail.
        *parents, last = key.split("/")
        folder = self.location.path
        for parent in parents:
            folder = os.path.join(folder, parent)
            with contextlib.suppress(FileExistsError):
                os.mkdir(folder)
        temporary = os.path.join(folder, f".{uuid.uuid4().hex}.partial")
        try:
            with open(temporary, "wb") as file:
                file.writelines(buffers)
            os.replace(temporary, os.path.join(folder, last))
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise


@dataclass(frozen=True)
class ArrayTarget:
    """An array being written, at ``path`` within ``folder``. It is small enough to pass to every task.

    Every chunk is written, zeros too, and ends in a CRC-32C unless ``checksum`` is false. Writing a
    chunk again is harmless, so tasks may be retried.
    """

    folder: Folder
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    compression: str | None = None
    checksum: bool = True
    dimension_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        shape, chunks = tuple(map(operator.index, self.shape)), tuple(map(operator.index, self.chunks))
        if len(chunks) != len(shape) or any(
            c < min(n, 1) or n < 0 for c, n in zip(chunks, shape, strict=True)
        ):
            raise InputError(f"chunks {chunks} do not suit an array of shape {shape}")
        if self.compression not in (None, "zstd"):
            raise InputError(f"compression must be None or 'zstd', not {self.compression!r}")
        dtype = np.dtype(self.dtype).newbyteorder("=")
        if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
            raise InputError(f"{dtype} values cannot be stored in Zarr")
        clipped = tuple(max(1, min(c, n)) for c, n in zip(chunks, shape, strict=True))
        for field, value in (("shape", shape), ("dtype", dtype), ("chunks", clipped)):
            object.__setattr__(self, field, value)

    @property
    def name(self) -> str:
        return f"{self.folder.name}/{self.path}" if self.path else self.folder.name

    def probe(self) -> None:
        self.folder.probe()

    def write(self, index: tuple[slice, ...], values: ArrayLike) -> None:
        """Store a block, given one slice per leading axis. It must consist of whole chunks.

        Two tasks that each wrote part of a chunk would lose one part, so that is refused.
        """
        ranges = block_ranges(index, self.shape)
        values = np.asarray(values)
        if values.shape != tuple(map(len, ranges)):
            raise ValueError(f"values of shape {values.shape} do not fit the block {index} of {self.name}")
        if not np.can_cast(values.dtype, self.dtype, "same_kind"):
            raise ValueError(f"{values.dtype} values do not fit {self.name}, which holds {self.dtype}")
        if not values.size:
            return
        for span, step, size in zip(ranges, self.chunks, self.shape, strict=True):
            if span.step != 1 or span.start % step or (span.stop % step and span.stop != size):
                raise ValueError(
                    f"the block {index} is not aligned to the chunks {self.chunks} of {self.name}"
                )
        order = tuple(range(len(self.shape)))
        codec = ChunkCodec(self.chunks, self.dtype.newbyteorder("<"), order, self.compression, self.checksum)
        for piece in pieces(ranges, self.chunks):
            chunk = values[piece.in_block or ...]
            if chunk.shape != self.chunks:
                chunk = np.zeros(self.chunks, self.dtype)
                chunk[piece.in_chunk] = values[piece.in_block]
            self.folder.put(self.key(piece.coords), *codec.encode(chunk))

    def key(self, coords: Sequence[int]) -> str:
        """The file of one chunk, relative to the folder."""
        return "/".join([self.path, "c", *map(str, coords)]).lstrip("/")

    def missing(self, present: set[str] | None = None) -> list[tuple[int, ...]]:
        """The grid coordinates of the chunks that are not written yet, or not among the files ``present``."""
        if present is None:
            present = {f"{self.path}/{key}".lstrip("/") for key in (self.folder.location / self.path).files()}
        grid = itertools.product(*map(range, chunk_counts(self.shape, self.chunks)))
        return [coords for coords in grid if self.key(coords) not in present]

    def write_metadata(self, attributes: Metadata | None = None) -> None:
        """Make the array readable. By default its attributes are the mark of a member of a store."""
        fills = {"f": "NaN", "c": ["NaN", "NaN"], "b": False}
        codecs: list[Metadata] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.compression is not None:
            codecs.append({"name": "zstd", "configuration": {"level": 0, "checksum": False}})
        if self.checksum:
            codecs.append({"name": "crc32c"})
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": fills.get(self.dtype.kind, 0),
            "codecs": codecs,
            "attributes": make_mark("member", self.folder.run) if attributes is None else attributes,
        }
        if self.dimension_names is not None:
            metadata["dimension_names"] = self.dimension_names
        self.folder.put(f"{self.path}/zarr.json".lstrip("/"), dump_metadata(metadata))
