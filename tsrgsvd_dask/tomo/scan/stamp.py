"""A digest that changes when the frames of a scan do."""

import hashlib
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import numpy as np

from ...formats.access.locations import DeniedError, Location
from ...formats.access.source import Source
from .frames import MemorySource


def stamp(sources: Iterable[Source]) -> str:
    """A digest of the size and age of every file that holds frames, and of frames in memory."""
    digest, listing = hashlib.sha256(), cache(_listing)
    for source in sources:
        listings = [listing(place) for place in source.files()]
        if isinstance(source, MemorySource) or not listings:
            digest.update(_content_digest(source))
        elif not all(listings):  # Nothing tells whether it has changed, so no work is resumed.
            digest.update(uuid.uuid4().bytes)
        digest.update(repr(listings).encode())
    return digest.hexdigest()


def _listing(place: Location) -> list[tuple[object, ...]]:
    """Empty on a server that lists nothing."""
    files = {}
    with suppress(DeniedError), place.failing("inspect"):
        filesystem, path = place.filesystem()
        files = filesystem.find(os.path.realpath(path) if place.local else path, detail=True)
    return [(name, *map(info.get, ("size", "mtime", "ETag"))) for name, info in sorted(files.items())]


def _content_digest(source: Source) -> bytes:
    """For frames with no file to inspect. A Dask array is known by its name."""
    if isinstance(source, MemorySource) and not isinstance(source.array, np.ndarray):
        return str(source.array.name).encode()
    digest, step = hashlib.sha256(), source.chunks[0]
    for start in range(0, source.shape[0], step):
        digest.update(source.read(slice(start, start + step)).tobytes())
    return digest.digest()
