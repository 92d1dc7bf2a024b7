"""This package's own Zarr stores: written aside, marked complete last, then moved into place."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError
from ..formats.access.locations import Location, locate
from ..formats.access.marks import dump_metadata, group_metadata, make_mark, parse_metadata, read_mark
from ..formats.zarr_source import ZarrSource
from .targets import ArrayTarget, Folder
from .workspace import Workspace, check_destination

Options = Mapping[str, Any] | None

_CHUNK_BYTES = 64 << 20


class StagedGroup:
    """A group being written into ``folder``.

    Attributes
    ----------
    attrs : dict
        Stored at the end inside the mark. NumPy values, NaN and infinity are allowed.
    root_attrs : dict
        Stored beside the mark, for other programs.
    restarted : bool
        Whether resumable work on this output exists that was done under another fingerprint.
    """

    def __init__(self, workspace: Workspace, kind: str) -> None:
        self.folder, self.kind, self.name = workspace.folder, kind, workspace.folder.name
        self.restarted = bool(workspace.superseded)
        self._workspace = workspace
        self.attrs: dict[str, Any] = {}
        self.root_attrs: dict[str, Any] = {}
        self._targets: dict[str, ArrayTarget] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets what it needs to probe the folder. The rest stays with the client."""
        return {"folder": self.folder, "name": self.name}

    def probe(self) -> None:
        self.folder.probe()

    def discard(self) -> None:
        """Keep nothing for resuming, should the job now fail."""
        self._workspace.discard()

    def create_array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int], **options: Any
    ) -> ArrayTarget:
        """Declare an array, all of which must be written. ``options`` are those of ``ArrayTarget``."""
        if name in self._targets or any(part in ("", ".", "..") for part in name.split("/")):
            raise ValueError(f"{name!r} cannot name a new array of {self.name}")
        target = ArrayTarget(self.folder, name, tuple(shape), np.dtype(dtype), tuple(chunks), **options)
        self._targets[name] = target
        return target

    def scratch_array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int], **options: Any
    ) -> tuple[ArrayTarget, ZarrSource]:
        """An array to write and read back during the job. It is no part of the finished store."""
        scratch = self._workspace.scratch
        target = ArrayTarget(scratch, name, tuple(shape), np.dtype(dtype), tuple(chunks), **options)
        target.write_metadata()
        return target, ZarrSource(scratch.location / name)

    def write_array(self, name: str, values: Any) -> None:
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
            self.folder.put(f"{group}/zarr.json", dump_metadata(group_metadata({})))
        for target in self._targets.values():
            target.write_metadata()
        attributes = {**self.root_attrs, **make_mark(self.kind, self.folder.run, self.attrs)}
        self.folder.put("zarr.json", dump_metadata(group_metadata(attributes)))


class StoredGroup:
    """A finished store: its ``kind``, its ``attrs``, and ``group[name]``, a source for each array."""

    def __init__(self, location: Location, mark: dict[str, Any]) -> None:
        self.location, self.name, self.attrs = location, location.name, mark
        self.kind: str = mark.get("kind", "")

    def __contains__(self, name: str) -> bool:
        return (self.location / name / "zarr.json").read_bytes() is not None

    def __getitem__(self, name: str) -> ZarrSource:
        try:
            return ZarrSource(self.location / name)
        except InputError:
            if name not in self:
                raise InputError(f"{self.name} is damaged: it has no array {name!r}") from None
            raise


def check_writable(
    location: Any, *, overwrite: bool = False, storage_options: Options = None, inputs: Iterable[Any] = ()
) -> None:
    """Raise ``InputError`` now if a store could not be put at ``location`` later."""
    with _workspace(locate(location, storage_options), overwrite, list(inputs)):
        pass


@contextmanager
def staged_group(
    location: Any,
    *,
    kind: str,
    overwrite: bool = False,
    storage_options: Options = None,
    inputs: Iterable[Any] = (),
    resume: str | None = None,
) -> Iterator[StagedGroup]:
    """Write a group that appears at ``location`` only if the block ends without an error.

    ``inputs`` are the job's sources or paths, none of which the output may replace. With ``resume``, a
    fingerprint of the input and settings, chunks written before a failure are there again the next time.
    """
    with _staged(location, overwrite, storage_options, inputs, resume) as workspace:
        group = StagedGroup(workspace, kind)
        yield group
        group.finish()


@contextmanager
def staged_array(
    location: Any,
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int],
    *,
    compression: str | None = None,
    checksum: bool = True,
    attrs: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
    inputs: Iterable[Any] = (),
) -> Iterator[ArrayTarget]:
    """Like ``staged_group``, for a store that is one plain Zarr array."""
    with _staged(location, overwrite, storage_options, inputs) as workspace:
        folder = workspace.folder
        target = ArrayTarget(folder, "", tuple(shape), np.dtype(dtype), tuple(chunks), compression, checksum)
        yield target
        _check_chunks(folder, [target])
        target.write_metadata(make_mark("array", folder.run, attrs))


def stored_kind(location: Any, *, storage_options: Options = None) -> str | None:
    """The kind of one of this package's stores; None for anything else, or nothing."""
    mark = _mark_at(locate(location, storage_options))
    return None if mark is None else mark.get("kind")


def open_group(location: Any, *, kind: str | None = None, storage_options: Options = None) -> StoredGroup:
    """Open one of this package's stores, refusing one that is unfinished, too new or of another kind."""
    place = locate(location, storage_options)
    mark = _mark_at(place)
    if mark is None:
        if place.entries() == []:
            raise InputError(f"{place} does not exist or is empty")
        raise InputError(f"{place} is not a finished {kind or 'store'} written by tsrgsvd")
    if kind is not None and mark.get("kind") != kind:
        raise InputError(f"{place} is a store of kind {mark.get('kind')!r}, not {kind!r}")
    return StoredGroup(place, mark)


def _mark_at(place: Location) -> dict[str, Any] | None:
    document = (place / "zarr.json").read_bytes()
    return None if document is None else read_mark(parse_metadata(document, place.name), place.name)


@contextmanager
def _workspace(
    destination: Location, overwrite: bool, inputs: list[Any], resume: str | None = None
) -> Iterator[Workspace]:
    check_destination(destination, overwrite=overwrite, inputs=inputs)
    with closing(Workspace(destination, resume)) as workspace:
        # Clearing up after a killed run may have brought the previous output back.
        check_destination(destination, overwrite=overwrite)
        yield workspace


@contextmanager
def _staged(
    location: Any, overwrite: bool, options: Options, inputs: Iterable[Any], resume: str | None = None
) -> Iterator[Workspace]:
    destination = locate(location, options)
    with _workspace(destination, overwrite, list(inputs), resume) as workspace:
        yield workspace
        check_destination(destination, overwrite=overwrite)  # Another job may have got there first.
        workspace.commit()


def _check_chunks(folder: Folder, targets: Iterable[ArrayTarget]) -> None:
    present = set(folder.location.files())
    for target in targets:
        for key in target.keys():  # noqa: SIM118
            if key not in present:
                raise OSError(f"{key} of {folder.name} was not written where the client can see it")
    for key in present:  # What a killed worker was in the middle of.
        last = key.rpartition("/")[2]
        if last.startswith(".probe-") or (last.startswith(".") and last.endswith(".partial")):
            filesystem, path = (folder.location / key).filesystem()
            with suppress(OSError):
                filesystem.rm_file(path)
