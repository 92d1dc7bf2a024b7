"""Zarr's store objects as locations, and locations as Zarr's store objects."""

import asyncio
import os
from collections.abc import Coroutine
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TypeVar

import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from .locations import Location, locate

T = TypeVar("T")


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
    """A key in a store object, through which it is read. ``path`` is for messages and to protect inputs."""

    key: StorePath = field(kw_only=True, hash=False)

    def __truediv__(self, child: str) -> "StoreLocation":
        return replace(self, path=(Location(self.path) / child).path, key=self.key / child)

    def read_bytes(self) -> bytes | None:
        with self.failing("read"):
            found = wait_for(self.key.get())
        return None if found is None else found.to_bytes()

    def files(self) -> list[str]:
        prefix = f"{self.key.path}/".lstrip("/")

        async def collect() -> list[str]:
            return [key.removeprefix(prefix) async for key in self.key.store.list_prefix(prefix)]

        with self.failing("list"):
            return wait_for(collect())


def place_of(array: zarr.Array) -> Location:
    """Where an array is: its folder if the store is a plain one, else a key in its store."""
    store = array.store
    while wrapped := [value for value in vars(store).values() if isinstance(value, Store)]:
        store = wrapped[0]
    if isinstance(store, LocalStore):
        root = locate(store.root)
    elif isinstance(store, FsspecStore):
        root = Location(store.fs.unstrip_protocol(store.path), store.fs.storage_options)
    else:
        root = Location(f"zarr://{type(store).__name__}")
    if type(array.store) is LocalStore:
        return root / array.path
    return StoreLocation((root / array.path).path, root.options, key=array.store_path)


def store_at(place: Location) -> StorePath:
    if isinstance(place, StoreLocation):
        return place.key
    if place.local:
        return StorePath(LocalStore(place.path, read_only=True))
    return StorePath(FsspecStore.from_url(place.path, place.fsspec_options(), read_only=True))
