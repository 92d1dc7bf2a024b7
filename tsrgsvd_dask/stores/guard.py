"""Keep an output off the inputs of its job."""

import os
from collections.abc import Iterable, Iterator

import zarr

from ..formats.access.addresses import contains
from ..formats.access.locations import Location, locate
from ..formats.access.source import Source
from ..formats.objects import stores_within
from ..formats.open import Opened


def overlapped_input(output: Location, inputs: Iterable[object]) -> Location | None:
    """An input that ``output`` is, holds or lies within.

    ``inputs`` are sources, paths, URLs, memmaps, and Zarr or Dask arrays. Anything else is ignored.
    """
    places = (place for item in inputs for place in _places(item))
    return next((place for place in places if contains(output, place) or contains(place, output)), None)


def _places(item: object) -> Iterator[Location]:
    if isinstance(item, Opened) and isinstance(item.array, Source):
        yield from item.array.files()
    if isinstance(item, Source):
        yield from item.files()
    elif isinstance(item, zarr.Array) or hasattr(item, "__dask_graph__"):
        yield from stores_within(item)
    elif isinstance(path := getattr(item, "filename", item), Location | str | os.PathLike) and path:
        place = locate(path)
        yield from place.holders()
        # FILE:NAME is in FILE, and GROUP:NAME is another spelling of GROUP/NAME.
        name = place.name
        for end in range(max(name.find("/", name.find("://") + 3), 1), len(name)):
            if name[end] == ":":
                yield Location(name[:end], place.options) / name[end + 1 :].strip("/")
