"""Find the file or Zarr store that ``FILE:NAME`` means."""

import os
import re
from collections.abc import Iterator

from ..errors import InputError
from .access.locations import DeniedError, Location, Place, StorageOptions, is_denial, is_url, locate
from .access.marks import Metadata, node_metadata
from .access.zarr_stores import zipped_store
from .zarr_group import read_zarr


def resolve(location: Place, options: StorageOptions | None) -> tuple[Location, str | None, Metadata | None]:
    """The file or Zarr node, the name that follows it, and the node's metadata if it is Zarr."""
    whole, failures = locate(location, options), []
    for text, selection in _readings(whole.path if isinstance(location, Location) else os.fsdecode(location)):
        place = locate(text, whole.options)
        try:
            found = _find_local(place) if place.local else _find_remote(place)
        except DeniedError as error:
            failures.append(error)
            continue
        if found is not None:
            return found[0], selection, found[1]
    raise failures[0] if failures else _missing(whole)


def _readings(text: str) -> Iterator[tuple[str, str | None]]:
    """Each way to cut a name off the end. A colon may belong to the path, so the longest path comes first."""
    base, mark, query = text.partition("?") if is_url(text) else (text, "", "")
    # Servers ignore what they do not know in a query, so there the name comes first, unless it ends a time.
    if match := re.fullmatch(r"(.*?)(?:(?<![0-9]{2})|(?!:[0-9]{2})):(?!//)([^=&]+)", query):
        yield base + mark + match[1], match[2]
    yield text, None
    start = base.find("/", base.index("://") + 3) if is_url(text) else 1
    for end in range(len(base) - 1, start - 1, -1) if start > 0 else ():
        if base[end] == ":":
            yield base[:end] + mark + query, base[end + 1 :] or None


def _find_local(place: Location) -> tuple[Location, Metadata | None] | None:
    if os.path.isfile(place.path):
        store = zipped_store(place)
        return (place, None) if store is None else (store, node_metadata(store))
    if os.path.isdir(place.path):
        if (metadata := node_metadata(place)) is None:
            raise InputError(
                f"{place} is a folder but not a Zarr store: it has no zarr.json, .zarray or .zgroup"
            )
        return place, metadata
    if os.path.exists(place.path):
        raise InputError(f"{place} is not a regular file; save what it gives to a file first")
    return None


def _find_remote(place: Location) -> tuple[Location, Metadata | None] | None:
    """Zarr is tried first, because a web server's page for a folder passes for a file."""
    failure = None
    try:
        if (metadata := node_metadata(place)) is not None:
            return place, metadata
    except InputError as error:  # Servers have many answers to a path below a file.
        failure = error
    with place.failing("read"):
        filesystem, path = place.filesystem()
        try:
            info = filesystem.info(path)
        except FileNotFoundError as error:
            if is_denial(error.__cause__):
                raise PermissionError("the server refuses access, or has no such file") from None
            info = {}
    if info.get("type") == "file" and not (failure and info.get("mimetype") == "text/html"):
        return place, None
    if failure is not None:
        raise failure
    return None


def _missing(place: Location) -> InputError:
    if place.local:
        parent = os.path.dirname(place.path)
        while not os.path.lexists(parent) and parent != os.path.dirname(parent):
            parent = os.path.dirname(parent)
        inner = os.path.relpath(place.path, parent)
        if os.path.isfile(parent):
            return InputError(f"{place} does not exist; name an array inside a file as {parent}:{inner}")
        if not os.access(parent, os.X_OK):
            return InputError(f"cannot read {place}: permission denied for the folder {parent}")
        if (metadata := node_metadata(locate(parent))) is not None and "shape" not in metadata:
            read_zarr(locate(parent), metadata, inner)  # Raises, listing what the group does hold.
    return InputError(f"{place} does not exist")
