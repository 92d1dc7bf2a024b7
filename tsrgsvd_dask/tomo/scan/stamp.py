"""A digest that changes when the frames of a scan do."""

import hashlib
import os
from collections.abc import Iterable

import numpy as np

from ...formats.access.locations import Location
from ...formats.access.source import Source
from .frames import MemorySource


def stamp(sources: Iterable[Source], places: Iterable[Location]) -> str:
    """A digest of the size and age of every file that holds frames, and of frames in memory."""
    digest = hashlib.sha256()
    for source in sources:
        if isinstance(source, MemorySource) or not source.files():
            digest.update(_content_digest(source))
    for place in places:
        with place.failing("inspect"):
            filesystem, path = place.filesystem()
            files = filesystem.find(os.path.realpath(path) if place.local else path, detail=True)
        for name, info in sorted(files.items()):
            digest.update(repr((name, [info.get(key) for key in ("size", "mtime", "ETag")])).encode())
    return digest.hexdigest()


def _content_digest(source: Source) -> bytes:
    """For frames with no file to inspect. A Dask array is known by its name."""
    if isinstance(source, MemorySource) and not isinstance(source.array, np.ndarray):
        return str(source.array.name).encode()
    digest, step = hashlib.sha256(), source.chunks[0]
    for start in range(0, source.shape[0], step):
        digest.update(source.read(slice(start, start + step)).tobytes())
    return digest.digest()
