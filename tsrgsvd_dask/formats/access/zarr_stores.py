"""Zarr's store objects as locations, and locations as Zarr's store objects."""

import asyncio
import os
import posixpath
import re
import zipfile
from collections.abc import AsyncIterator, Coroutine
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TypeVar, cast

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from ...errors import InputError
from .handles import open_here
from .locations import Location, is_denial, locate
from .marks import METADATA_FILES
from .pickling import Contents

T = TypeVar("T")

#: Starts the name of a store that has no path.
_NOWHERE = "zarr://"


class _LoopFinder(MemoryStore):
    async def set(self, key: str, value: Buffer, byte_range: tuple[int, int] | None = None) -> None:
        self.loop = asyncio.get_running_loop()


@cache
def _zarr_loop(process: int) -> asyncio.AbstractEventLoop:
    """The loop in which Zarr calls stores, and to which their connections therefore belong."""
    zarr.create_group(finder := _LoopFinder())
    return finder.loop


def wait_for(request: Coroutine[object, None, T]) -> T:
    return asyncio.run_coroutine_threadsafe(request, _zarr_loop(os.getpid())).result()


@dataclass(frozen=True, repr=False)
class StoreLocation(Location):
    """A key in a store object, through which it is read. ``path`` is for messages and to protect inputs.

    ``archive`` is the zip file that holds the store, if one does.
    """

    key: StorePath = field(kw_only=True, hash=False)
    portable: bool = field(kw_only=True, default=True)
    archive: Location | None = field(kw_only=True, default=None)

    def __getstate__(self) -> dict[str, object]:
        if not self.portable:
            raise InputError(f"{self.name} can be read only in this process; close it and give its path")
        return vars(self)

    def __truediv__(self, child: str) -> "StoreLocation":
        return replace(self, path=(Location(self.path) / child).path, key=self.key / child)

    def holders(self) -> list[Location]:
        return [] if self.path.startswith(_NOWHERE) else [self.archive or Location(self.path, self.options)]

    def read_bytes(self) -> bytes | None:
        with self.failing("read"):
            found = wait_for(self.key.get())
        return None if found is None else found.to_bytes()

    def entries(self) -> list[str]:
        return sorted(set(self._collect(self.key.store.list_dir(self.key.path))) - {""})

    def files(self) -> list[str]:
        prefix = f"{self.key.path}/".lstrip("/")
        return [key.removeprefix(prefix) for key in self._collect(self.key.store.list_prefix(prefix))]

    def _collect(self, keys: AsyncIterator[str]) -> list[str]:
        async def collect() -> list[str]:
            return [key async for key in keys]

        with self.failing("list"):
            return wait_for(collect())


def place_of(node: zarr.Array | zarr.Group) -> Location:
    """Where a node is: its folder if the store is a plain one, else a key in its store."""
    outer = store = node.store
    if type(store) is LocalStore:
        return locate(store.root) / node.path
    while wrapped := [value for value in vars(store).values() if isinstance(value, Store)]:
        store = wrapped[0]
    root, archive, portable = Location(_NOWHERE + type(store).__name__), None, Contents(outer).portable
    if isinstance(store, LocalStore):
        # A worker would look for a relative path in its own working directory.
        root, portable = locate(store.root), portable and store.root.is_absolute()
    elif isinstance(store, FsspecStore) and portable:
        filesystem = getattr(store.fs, "sync_fs", store.fs)
        options = {key: value for key, value in filesystem.storage_options.items() if key != "asynchronous"}
        root = locate(filesystem.unstrip_protocol(store.path), options)
    elif isinstance(store, ZipStore) and os.path.realpath(store.path or "") in open_here().values():
        root = archive = locate(store.path)
        if type(outer) is ZipStore and not portable and store.read_only and zipfile.is_zipfile(root.path):
            outer, portable = _open_zip(root), True
    key = StorePath(outer, node.path)
    return StoreLocation((root / node.path).path, root.options, key=key, portable=portable, archive=archive)


def zipped_store(place: Location) -> StoreLocation | None:
    """The Zarr store in a local file, if that is a zip archive of one."""
    try:
        with zipfile.ZipFile(place.path) as archive:
            names = [name for name in archive.namelist() if posixpath.basename(name) in METADATA_FILES]
    except Exception:  # The reader of the file's own format will name the fault.
        return None
    depth = min((name.count("/") for name in names), default=0)
    roots = {posixpath.dirname(name) for name in names if name.count("/") == depth}
    if len(roots) != 1:
        return None
    return StoreLocation(place.path, key=StorePath(_open_zip(place), roots.pop()), archive=place)


def _open_zip(place: Location) -> Store:
    return wait_for(ZipStore.open(place.path, mode="r"))


def store_at(place: Location) -> StorePath:
    if isinstance(place, StoreLocation):
        return place.key
    if place.local:
        return StorePath(LocalStore(place.path, read_only=True))
    base, mark, query = place.path.partition("?")
    store = cast(_UrlStore, _UrlStore.from_url(base, place.fsspec_options(), read_only=True))
    store.query = re.sub("/$", "%2F", mark + query)  # Zarr would strip it from the key.
    return StorePath(store)


class _UrlStore(FsspecStore):
    """A store at a URL. A query follows each key, and a refusal may stand for an absent one."""

    query = ""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return await super().get(key + self.query, prototype, byte_range)
        except Exception as error:
            if is_denial(error) and await self._hides_absence(prototype):
                return None
            raise

    async def exists(self, key: str) -> bool:
        try:
            return await super().exists(key + self.query)
        except PermissionError:
            return False

    async def _hides_absence(self, prototype: BufferPrototype) -> bool:
        """Whether the server refuses a key that no store has, as S3 does without the right to list."""
        for key in ("no-such-key", *METADATA_FILES[:2]):
            try:
                found = await super().get(key + self.query, prototype)
            except Exception as error:
                if not is_denial(error):
                    return False
            else:  # It must not refuse everything, either.
                return found is not None and key in METADATA_FILES
        return False
