"""This package's own Zarr stores: written aside, marked complete last, then moved into place."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..formats.access.locations import Place, StorageOptions, locate
from ..formats.access.marks import Metadata, make_mark
from ..formats.stored import StoredGroup as StoredGroup
from ..formats.stored import open_group as open_group
from ..formats.stored import stored_kind as stored_kind
from ..formats.zarr_source import ZarrSource
from .targets import ArrayTarget, Folder
from .workspace import Workspace

_CHUNK_BYTES = 64 << 20


class StagedGroup:
    """A group being written into ``folder``.

    ``attrs`` are stored at the end inside the mark, and ``root_attrs`` beside it, for other programs.
    ``restarted`` says that resumable work on this output exists, done under another fingerprint.
    """

    def __init__(self, workspace: Workspace, kind: str) -> None:
        self.folder, self.kind, self.name = workspace.folder, kind, workspace.folder.name
        self.restarted = bool(workspace.superseded)
        self._workspace = workspace
        self.attrs: Metadata = {}
        self.root_attrs: Metadata = {}
        self._targets: dict[str, ArrayTarget] = {}

    def __getstate__(self) -> dict[str, object]:
        """A worker gets what it needs to probe the folder. The rest stays with the client."""
        return {"folder": self.folder, "name": self.name}

    def probe(self) -> None:
        self.folder.probe()

    def discard(self) -> None:
        """Keep nothing for resuming, should the job now fail."""
        self._workspace.keep = False

    def create_array(
        self,
        name: str,
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int],
        *,
        compression: str | None = None,
        dimension_names: tuple[str, ...] | None = None,
    ) -> ArrayTarget:
        """Declare an array, all of which must be written."""
        if name in self._targets or any(part in ("", ".", "..") for part in name.split("/")):
            raise ValueError(f"{name!r} cannot name a new array of {self.name}")
        layout = tuple(shape), np.dtype(dtype), tuple(chunks), compression
        self._targets[name] = ArrayTarget(self.folder, name, *layout, dimension_names=dimension_names)
        return self._targets[name]

    def scratch_array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int], checksum: bool = True
    ) -> tuple[ArrayTarget, ZarrSource]:
        """An array to write and read back during the job. It is no part of the finished store."""
        scratch = self._workspace.scratch
        target = ArrayTarget(scratch, name, tuple(shape), np.dtype(dtype), tuple(chunks), checksum=checksum)
        target.write_metadata()
        return target, ZarrSource(scratch.location / name)

    def write_array(self, name: str, values: ArrayLike) -> None:
        """Store an array that this process holds."""
        values = np.asarray(values)
        rows = max(1, _CHUNK_BYTES * len(values) // values.nbytes) if values.ndim and values.size else 1
        chunks = (rows, *values.shape[1:])[: values.ndim]
        self.create_array(name, values.shape, values.dtype, chunks).write((), values)

    def finish(self) -> None:
        """Check that every chunk is there, then write the metadata, the root's last."""
        _check_chunks(self.folder, self._targets.values())
        groups = {name[:end] for name in self._targets for end, letter in enumerate(name) if letter == "/"}
        for group in groups:
            self.folder.put_group(group)
        for target in self._targets.values():
            target.write_metadata()
        self.folder.put_group("", self.root_attrs | make_mark(self.kind, self.folder.run, self.attrs))


def check_writable(
    location: Place,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    inputs: Iterable[object] = (),
) -> None:
    """Raise ``InputError`` now if a store could not be put at ``location`` later."""
    Workspace(locate(location, storage_options), overwrite, inputs).close()


@contextmanager
def staged_group(
    location: Place,
    *,
    kind: str,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    inputs: Iterable[object] = (),
    resume: str | None = None,
) -> Iterator[StagedGroup]:
    """Write a group that appears at ``location`` only if the block ends without an error.

    ``inputs`` are the job's sources or paths, none of which the output may replace. With ``resume``, a
    fingerprint of the input and settings, chunks written before a failure are there again the next time.
    """
    with closing(Workspace(locate(location, storage_options), overwrite, inputs, resume)) as workspace:
        group = StagedGroup(workspace, kind)
        yield group
        group.finish()
        workspace.commit()


@contextmanager
def staged_array(
    location: Place,
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int],
    *,
    compression: str | None = None,
    attrs: Mapping[str, object] | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    inputs: Iterable[object] = (),
) -> Iterator[ArrayTarget]:
    """Like ``staged_group``, for a store that is one plain Zarr array."""
    with closing(Workspace(locate(location, storage_options), overwrite, inputs)) as workspace:
        folder = workspace.folder
        target = ArrayTarget(folder, "", tuple(shape), np.dtype(dtype), tuple(chunks), compression)
        yield target
        _check_chunks(folder, [target])
        target.write_metadata(make_mark("array", folder.run, attrs))
        workspace.commit()


def _check_chunks(folder: Folder, targets: Iterable[ArrayTarget]) -> None:
    present = set(folder.location.files())
    for key in (target.key(coords) for target in targets for coords in target.missing(present)):
        raise OSError(f"{key} of {folder.name} was not written where the client can see it")
    for key in present:  # What a killed worker was in the middle of.
        last = key.rpartition("/")[2]
        if last.startswith(".probe-") or (last.startswith(".") and last.endswith(".partial")):
            with suppress(OSError):
                folder.remove(key)
