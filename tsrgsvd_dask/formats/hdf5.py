"""HDF5 files, with the faults that the library reads as zeros or as nothing turned into errors."""

import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np

from ..errors import InputError, Notice, require
from .access import limits
from .access.catalog import Entry, check_count, unreadable
from .access.grid import as_slices, chunk_counts
from .access.locations import Location, Place, StorageOptions, locate
from .access.source import RangedSource

if TYPE_CHECKING:
    import h5py

#: A file, group or dataset.
Node: TypeAlias = "h5py.HLObject"

_MAX_LINKS = 16


@cache
def _h5py() -> ModuleType:
    h5py = require("h5py", "tomo")
    # Importing it registers the filters that detectors use, which each process must do for itself.
    with suppress(ModuleNotFoundError):
        import_module("hdf5plugin")
    return h5py


def _open_file(target: str | IO[bytes]) -> Node:
    """Open without a lock, which many cluster file systems lack, unless this process already holds one."""
    try:
        return _h5py().File(target, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return _h5py().File(target, "r")


@contextmanager
def open_hdf5(location: Place, *, storage_options: StorageOptions | None = None) -> Iterator[Node]:
    """An ``h5py.File`` open for reading. The library's errors inside the block become ``InputError``."""
    place = locate(location, storage_options)
    _h5py()
    try:
        with ExitStack() as stack:
            with place.failing("read"):
                target = place.path if place.local else stack.enter_context(place.open(block_size=1 << 20))
            yield stack.enter_context(_open_file(target))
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
    found = _follow(group, path)
    if found is None:
        raise InputError(f"{_file_name(group)} {_explain(group, path, _MAX_LINKS)}")
    return found


def _follow(group: Node, path: str) -> Node:
    try:
        return group.get(path) if hasattr(group, "get") else None
    except (KeyError, OSError, RuntimeError):
        return None


def _file_name(node: Node) -> str:
    return "the HDF5 file" if node.file.driver == "fileobj" else node.file.filename


def _explain(group: Node, path: str, links_left: int) -> str:
    h5py, node = _h5py(), group.file if path.startswith("/") else group
    for part in filter(None, path.split("/")):
        if (child := _follow(node, part)) is not None:
            node = child
            continue
        link = node.get(part, getlink=True) if hasattr(node, "get") else None
        if isinstance(link, h5py.ExternalLink):
            target = _linked_file(node, link.filename, "HDF5_EXT_PREFIX")
            if target is None:
                return f"keeps {path} in the file {link.filename}, which is missing"
            return f"keeps {path} at {link.path} in the file {target}, which lacks it or is damaged"
        if isinstance(link, h5py.SoftLink):
            cause = _explain(node, link.path, links_left - 1) if links_left else "has links in a circle"
            return (
                cause
                if "keeps" in cause or "circle" in cause
                else f"links {path} to {link.path}, which is absent"
            )
        if link is not None:
            return f"is damaged at {path}"
        break
    return f"has nothing at {path}"


def _linked_file(node: Node, name: str, variable: str) -> str | None:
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
            path, child = f"{parent}/{key}", _follow(node, key)
            if child is not None or dangling:
                yield path, child
            if isinstance(child, _h5py().Group) and child.id not in seen:
                seen.add(child.id)
                queue.append((path, child))


def number_type(node: Node) -> np.dtype | None:
    """The type that a dataset's numbers are read as, or None if this is no dataset of numbers."""
    if not isinstance(node, _h5py().Dataset) or node.shape is None:
        return None
    try:
        dtype = node.dtype
    except (TypeError, ValueError):
        return None
    if dtype.names in (("real", "imag"), ("re", "im")) and all(dtype[i].kind in "iuf" for i in (0, 1)):
        return np.result_type(dtype[0], np.complex64).newbyteorder("=")
    return np.dtype(dtype.str).newbyteorder("=") if dtype.kind in "biufc" else None


def check_dataset(dataset: Node, name: str, depth: int = 0, block: Sequence[range] = ()) -> None:
    """Raise unless the values, or those of ``block``, can be read: HDF5 reads a missing source as zeros."""
    creation = dataset.id.get_create_plist()
    for code, _, _, label in map(creation.get_filter, range(creation.get_nfilters())):
        if not _h5py().h5z.filter_avail(code):
            require("hdf5plugin", "tomo")
            raise InputError(
                f"{name} needs HDF5 filter {code} {label.decode(errors='replace')}, not installed"
            )
    for file, offset, size in dataset.external or ():
        # HDF5 resolves these against the working directory, and reads zeros past their end.
        needed = offset + (size if size <= dataset.nbytes else 0)
        if not os.path.isfile(file) or os.path.getsize(file) < needed:
            raise InputError(f"{name} keeps its values in the file {file}, which is missing or truncated")
    if not dataset.is_virtual:
        return
    if depth > _MAX_LINKS:
        raise InputError(f"{name} is a virtual dataset that refers to itself")
    needed_sources = (source for source in dataset.virtual_sources() if _overlaps(source.vspace, block))
    for file, path in {(source.file_name, source.dset_name) for source in needed_sources}:
        if "%b" in file or "%b" in path:  # A numbered series, whose extent follows the files that exist.
            continue
        if file == ".":
            check_dataset(find(dataset.file, path), name, depth + 1)
            continue
        local = dataset.file.driver != "fileobj"
        target = _linked_file(dataset, file.replace("%%", "%"), "HDF5_VDS_PREFIX") if local else None
        if target is None:
            raise InputError(f"{name} is a virtual dataset whose source file {file} is missing")
        with open_hdf5(target) as other:
            check_dataset(find(other, path), name, depth + 1)


def _overlaps(space: "h5py.h5s.SpaceID", block: Sequence[range]) -> bool:
    try:
        bounds = zip(block, *space.get_select_bounds(), strict=False)
    except (TypeError, ValueError, RuntimeError):  # An empty or unlimited selection has no bounds.
        return True
    return all(span[0] <= high and span[-1] >= low for span, low, high in bounds)


class Hdf5Source(RangedSource):
    """The dataset at ``path`` in an HDF5 file, which each read opens anew."""

    strided = True

    def __init__(self, location: Place, path: str, *, storage_options: StorageOptions | None = None) -> None:
        self.location, self.path = locate(location, storage_options), path
        self.name = f"{self.location.name}:{path}"
        with open_hdf5(self.location) as file:
            dataset = find(file, path)
            dtype = number_type(dataset)
            if dtype is None:
                raise InputError(f"{self.name} is not an array of numbers")
            self.shape, self.dtype = tuple(dataset.shape), dtype
            limits.check_declared(self.name, self.shape, self.nbytes)
            check_dataset(dataset, self.name)
            self.chunks = tuple(
                dataset.chunks or (1, *(max(n, 1) for n in self.shape[1:]))[: len(self.shape)]
            )
            self._identity = self._identify(dataset)
            if self.nbytes > limits.MAX_LOADED_BYTES and self._unwritten(dataset) == 1:
                raise InputError(
                    f"{self.name} declares {limits.describe_shape(self.shape)} entries, but has none"
                )

    def _identify(self, dataset: Node) -> tuple[object, ...]:
        """What tells a rewritten file. Time stamps would differ between copies on nodes."""
        return getattr(dataset, "shape", None), number_type(dataset), dataset.file.id.get_filesize()

    def _unwritten(self, dataset: Node) -> float:
        """The share of the dataset that has no storage, as when its writer was stopped."""
        if dataset.is_virtual or dataset.external or not self.nbytes:
            return 0
        if dataset.chunks is None:
            return float(dataset.id.get_storage_size() == 0)
        grid = math.prod(chunk_counts(self.shape, dataset.chunks))
        return max(0, 1 - dataset.id.get_num_chunks() / grid)

    @contextmanager
    def _dataset(self, block: Sequence[range] = ()) -> Iterator[Node]:
        with open_hdf5(self.location) as file:
            dataset = find(file, self.path)
            if self._identify(dataset) != self._identity:
                raise self._rewritten()
            check_dataset(dataset, self.name, block=block)
            yield dataset

    def probe(self) -> None:
        with self._dataset():
            pass

    def _read(self, ranges: list[range]) -> np.ndarray:
        with self._dataset(ranges) as dataset:
            try:
                block = np.asarray(dataset[as_slices(ranges)])
            except OSError as error:
                where = ", ".join(f"{span.start}:{span.stop}" for span in ranges)
                raise InputError(
                    f"{self.name}[{where}] is corrupt: {self.location.describe(error)}"
                ) from None
        if block.dtype.names:
            parts, block = block, np.empty(block.shape, self.dtype)
            block.real, block.imag = (parts[field] for field in parts.dtype.names or ())
        return block.astype(self.dtype, copy=False)

    def notices(self) -> list[Notice]:
        with open_hdf5(self.location) as file:
            dataset = find(file, self.path)
            share, fill = self._unwritten(dataset), dataset.fillvalue
        if not share:
            return []
        message = f"{100 * share:.3g}% of {self.name} was never written and reads as {fill}."
        return [Notice("absent-chunks", message, "Make sure that the program which wrote it finished.")]


def list_datasets(file: Node, place: Location, selection: str | None) -> Iterator[Entry]:
    """The arrays of an open file, named by their paths without the leading slash."""

    def entry(name: str, node: Node) -> Entry:
        return Entry(name, node.shape, partial(Hdf5Source, place, f"/{name}"))

    root = file
    if selection is not None:
        root = _follow(file, selection)
        if root is None and not _explain(file, selection, _MAX_LINKS).startswith("has nothing"):
            find(file, f"/{selection}")
        if number_type(root) is not None:
            yield entry(selection, root)
        if not isinstance(root, _h5py().Group):
            return
    seen = set()
    for path, node in walk(root, dangling=True):
        name = (f"{selection}{path.removeprefix(root.name)}" if selection else path).lstrip("/")
        if node is None:
            cause = _explain(file, f"/{name}", _MAX_LINKS)
            yield unreadable(name, "a broken link", f"{place} {cause}")
        elif number_type(node) is not None and node.id not in seen:
            seen.add(node.id)
            yield entry(name, node)
