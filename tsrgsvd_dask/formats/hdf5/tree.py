"""Open an HDF5 file, and find its groups and datasets through links."""

import os
import posixpath
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...errors import InputError, require
from ..access.catalog import check_count
from ..access.locations import Location, Place, StorageOptions, locate
from .remote import Uncollected

if TYPE_CHECKING:
    import h5py

#: A file, group or dataset.
Node: TypeAlias = "h5py.HLObject"

MAX_LINKS = 16


@dataclass
class _Remote:
    """A file that is open by URL. HDF5 would follow its external links back into the same file."""

    place: Location
    stack: ExitStack
    linked: dict[str, Node] = field(default_factory=dict)


#: By HDF5's number for the file, while it is open.
_REMOTE: dict[object, _Remote] = {}


@cache
def library() -> ModuleType:
    h5py = require("h5py", "tomo")
    # Importing it registers the filters that detectors use, which each process must do for itself.
    with suppress(ModuleNotFoundError):
        import_module("hdf5plugin")
    return h5py


def _open_file(target: str | Uncollected, place: Location) -> Node:
    """Open under HDF5's lock, or without one on the many cluster file systems that have none."""
    try:
        return library().File(target, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError):
            raise InputError(
                f"{place} is still being written: another program has locked it; wait until that has closed "
                "it, or set HDF5_USE_FILE_LOCKING=FALSE to read it as it is"
            ) from None
        if "already open for write" in str(error):
            raise InputError(
                f"{place} is still being written, or its writer was killed; wait until it is closed, or "
                "clear the mark of a dead writer with `h5clear -s`"
            ) from None
        if "lock" not in str(error).replace("block", ""):
            raise
    return library().File(target, "r", locking=False)


@contextmanager
def open_hdf5(location: Place, *, storage_options: StorageOptions | None = None) -> Iterator[Node]:
    """An ``h5py.File`` open for reading. The library's errors inside the block become ``InputError``."""
    place = locate(location, storage_options)
    library()
    try:
        with ExitStack() as stack:
            with place.failing("read"):
                remote = None if place.local else stack.enter_context(place.open(block_size=1 << 20))
            file = stack.enter_context(
                _open_file(place.path if remote is None else Uncollected(remote), place)
            )
            if not place.local:
                _REMOTE[file.id.fileno] = _Remote(place, stack, {place.path: file})
                stack.callback(_REMOTE.pop, file.id.fileno)
            yield file
    except FileNotFoundError:
        raise InputError(f"{place} does not exist") from None
    except (OSError, KeyError, RuntimeError) as error:
        if type(error) not in (OSError, KeyError, RuntimeError, PermissionError, IsADirectoryError):
            raise
        cause = place.describe(error)
        if "truncated file" in cause:
            raise InputError(f"{place} is truncated: it is shorter than its HDF5 header declares") from None
        if "signature not found" in cause:
            raise InputError(f"{place} is not an HDF5 file, or is truncated") from None
        raise InputError(f"cannot read the HDF5 file {place}: {cause}") from None


def find(group: Node, path: str) -> Node:
    """The dataset or group at ``path``. A link that leads nowhere is an error naming what is missing."""
    found = follow(group, path)
    if found is None:
        raise InputError(f"{_file_name(group)} {explain(group, path)}")
    return found


def follow(group: Node, path: str, links_left: int = MAX_LINKS) -> Node:
    """The dataset or group at ``path``, or None."""
    if not hasattr(group, "get") or links_left < 0:
        return None
    with suppress(KeyError, OSError, RuntimeError):
        if group.id.fileno not in _REMOTE:
            return group.get(path)
        h5py, node = library(), group.file if path.startswith("/") else group
        for part in (part for part in path.split("/") if part not in ("", ".")):
            link = node.get(part, getlink=True) if hasattr(node, "get") else None
            if isinstance(link, h5py.ExternalLink):
                node = follow(_open_linked(node, link.filename), link.path, links_left - 1)
            elif isinstance(link, h5py.SoftLink):
                node = follow(node, link.path, links_left - 1)
            else:
                node = None if link is None else node[part]
        return node
    return None


def _open_linked(node: Node, name: str) -> Node:
    """The file that a link names, beside the URL of the file that has the link; None if it is not there."""
    remote = _REMOTE[node.id.fileno]
    place = remote.place.split()[0]
    for part in posixpath.normpath(posixpath.basename(name) if name.startswith("/") else name).split("/"):
        if part == ".." and place.name.count("/") <= 2:  # A link cannot lead to another host or bucket.
            return None
        place = place.split()[0] if part == ".." else place / part
    if place.path not in remote.linked:
        with suppress(InputError):
            file = remote.linked[place.path] = remote.stack.enter_context(open_hdf5(place))
            _REMOTE[file.id.fileno] = _Remote(place, remote.stack, remote.linked)
    return remote.linked.get(place.path)


def place_of_file(node: Node) -> Location | None:
    if (remote := _REMOTE.get(node.id.fileno)) is not None:
        return remote.place
    return None if node.file.driver == "fileobj" else locate(node.file.filename)


def _file_name(node: Node) -> str:
    return str(place_of_file(node) or "the HDF5 file")


def explain(group: Node, path: str, links_left: int = MAX_LINKS) -> str:
    """Why nothing is at ``path``, as the end of a sentence about the file."""
    h5py, node = library(), group.file if path.startswith("/") else group
    for part in filter(None, path.split("/")):
        if (child := follow(node, part)) is not None:
            node = child
            continue
        link = node.get(part, getlink=True) if hasattr(node, "get") else None
        if isinstance(link, h5py.ExternalLink):
            if node.id.fileno in _REMOTE:
                return f"keeps {path} in the file {link.filename}, which is missing there, or lacks it"
            target = linked_file(node, link.filename, "HDF5_EXT_PREFIX")
            if target is None:
                return f"keeps {path} in the file {link.filename}, which is missing"
            try:
                with open_hdf5(target):
                    pass
            except InputError as error:
                return f"keeps {path} in another file, and {error}"
            return f"keeps {path} at {link.path} in the file {target}, which lacks it or is damaged"
        if isinstance(link, h5py.SoftLink):
            cause = explain(node, link.path, links_left - 1) if links_left else "has links in a circle"
            return (
                cause
                if "keeps" in cause or "circle" in cause
                else f"links {path} to {link.path}, which is absent"
            )
        if link is not None:
            return f"is damaged at {path}"
        break
    return f"has nothing at {path}"


def linked_file(node: Node, name: str, variable: str) -> str | None:
    """Where HDF5 would find a file that ``node`` refers to."""
    here = os.path.dirname(node.file.filename)
    if os.path.isabs(name) and os.path.isfile(name):
        return name
    name = os.path.basename(name) if os.path.isabs(name) else name
    prefixes = [
        prefix.replace("${ORIGIN}", here) for prefix in os.environ.get(variable, "").split(os.pathsep)
    ]
    folders = [*filter(None, prefixes), here, "", os.path.dirname(os.path.realpath(node.file.filename))]
    return next((path for folder in folders if os.path.isfile(path := os.path.join(folder, name))), None)


def walk(group: Node, *, dangling: bool = False) -> Iterator[tuple[str, Node]]:
    """Yield the path and object of everything below ``group``, through links, shallowest first.

    Each group is entered once. Links that lead nowhere are skipped, or with ``dangling`` come with None.
    """
    queue, seen, count = deque([(group.name.rstrip("/"), group)]), {group.id}, 0
    while queue:
        parent, node = queue.popleft()
        for key in node:
            if not isinstance(key, str):  # h5py gives bytes for a name that is not UTF-8.
                continue
            check_count(_file_name(group), count := count + 1)
            path, child = f"{parent}/{key}", follow(node, key)
            if child is not None or dangling:
                yield path, child
            if isinstance(child, library().Group) and child.id not in seen:
                seen.add(child.id)
                queue.append((path, child))


def number_type(node: Node) -> np.dtype | None:
    """The type that a dataset's numbers are read as, or None if this is no dataset of numbers."""
    if not isinstance(node, library().Dataset) or node.shape is None:
        return None
    try:
        dtype = node.dtype
    except (TypeError, ValueError):
        return None
    if dtype.names in (("real", "imag"), ("re", "im")) and all(dtype[i].kind in "iuf" for i in (0, 1)):
        return np.result_type(dtype[0], np.complex64).newbyteorder("=")
    return np.dtype(dtype.str).newbyteorder("=") if dtype.kind in "biufc" else None
