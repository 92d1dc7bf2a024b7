"""HDF5 files, with the faults that the library reads as zeros or as nothing turned into errors."""

import math
import os
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import InputError, Notice, require
from .access import limits
from .access.catalog import Entry, check_count, unreadable
from .access.locations import Location, locate
from .access.source import Source
from .access.zarr_chunks import block_ranges

_MAX_LINKS = 16


@cache
def _h5py() -> Any:
    h5py = require("h5py", "tomo")
    # Importing it registers the filters that detectors use, which each process must do for itself.
    with suppress(ModuleNotFoundError):
        import_module("hdf5plugin")
    return h5py


def _open_file(target: Any) -> Any:
    """Open without a lock, which many cluster file systems lack, unless this process already holds one."""
    try:
        return _h5py().File(target, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return _h5py().File(target, "r")


@contextmanager
def open_hdf5(location: Any, *, storage_options: Mapping[str, Any] | None = None) -> Iterator[Any]:
    """An ``h5py.File`` open for reading. The library's errors inside the block become ``InputError``."""
    place = locate(location, storage_options)
    _h5py()
    try:
        with ExitStack() as stack:
            target = place.path
            if not place.local:
                with place.failing("read"):
                    filesystem, path = place.filesystem()
                    target = stack.enter_context(filesystem.open(path, "rb", block_size=1 << 20))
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


def find(group: Any, path: str) -> Any:
    """The dataset or group at ``path``. A link that leads nowhere is an error naming what is missing."""
    found = _follow(group, path)
    if found is None:
        raise InputError(f"{_file_name(group)} {_explain(group, path, _MAX_LINKS)}")
    return found


def _follow(group: Any, path: str) -> Any:
    try:
        return group.get(path) if hasattr(group, "get") else None
    except (KeyError, OSError, RuntimeError):
        return None


def _file_name(node: Any) -> str:
    return "the HDF5 file" if node.file.driver == "fileobj" else node.file.filename


def _explain(group: Any, path: str, links_left: int) -> str:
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


def _linked_file(node: Any, name: str, variable: str) -> str | None:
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


def walk(group: Any, *, dangling: bool = False) -> Iterator[tuple[str, Any]]:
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


def number_type(node: Any) -> np.dtype[Any] | None:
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


def check_dataset(dataset: Any, name: str, depth: int = 0, block: Sequence[range] = ()) -> None:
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


def _overlaps(space: Any, block: Sequence[range]) -> bool:
    try:
        bounds = zip(block, *space.get_select_bounds(), strict=False)
    except (TypeError, ValueError, RuntimeError):  # An empty or unlimited selection has no bounds.
        return True
    return all(min(span[0], span[-1]) <= high and max(span[0], span[-1]) >= low for span, low, high in bounds)


class Hdf5Source(Source):
    """The dataset at ``path`` in an HDF5 file, which each read opens anew."""

    def __init__(self, location: Any, path: str, *, storage_options: Mapping[str, Any] | None = None) -> None:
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

    def __repr__(self) -> str:
        return f"Hdf5Source({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    def _identify(self, dataset: Any) -> tuple[Any, ...]:
        """What tells a rewritten file. Time stamps would differ between copies on nodes."""
        return getattr(dataset, "shape", None), number_type(dataset), dataset.file.id.get_filesize()

    def _unwritten(self, dataset: Any) -> float:
        """The share of the dataset that has no storage, as when its writer was stopped."""
        if dataset.is_virtual or dataset.external or not self.nbytes:
            return 0
        if dataset.chunks is None:
            return float(dataset.id.get_storage_size() == 0)
        grid = math.prod(-(-size // step) for size, step in zip(self.shape, dataset.chunks, strict=True))
        return max(0, 1 - dataset.id.get_num_chunks() / grid)

    def read(self, *index: slice) -> np.ndarray:
        ranges = block_ranges(index, self.shape)
        with open_hdf5(self.location) as file:
            dataset = find(file, self.path)
            if self._identify(dataset) != self._identity:
                raise InputError(
                    f"{self.name} is not the array that was opened: it was rewritten, or is another one here"
                )
            check_dataset(dataset, self.name, block=ranges if all(ranges) else ())
            if not all(ranges):
                return np.empty([len(span) for span in ranges], self.dtype)
            ascending = [span if span.step > 0 else span[::-1] for span in ranges]
            try:
                block = np.asarray(dataset[tuple(slice(s.start, s[-1] + 1, s.step) for s in ascending)])
            except OSError as error:
                where = ", ".join(f"{span.start}:{span[-1] + 1}" for span in ascending)
                raise InputError(
                    f"{self.name}[{where}] is corrupt: {self.location.describe(error)}"
                ) from None
        if block.dtype.names:
            parts, block = block, np.empty(block.shape, self.dtype)
            block.real, block.imag = (parts[field] for field in parts.dtype.names or ())
        directions: list[Any] = [slice(None, None, 1 if span.step > 0 else -1) for span in ranges]
        return block[(*directions, ...)].astype(self.dtype, copy=False)

    def notices(self) -> list[Notice]:
        with open_hdf5(self.location) as file:
            dataset = find(file, self.path)
            share, fill = self._unwritten(dataset), dataset.fillvalue
        if not share:
            return []
        message = f"{100 * share:.3g}% of {self.name} was never written and reads as {fill}."
        return [Notice("absent-chunks", message, "Make sure that the program which wrote it finished.")]


def list_datasets(file: Any, place: Location, selection: str | None) -> Iterator[Entry]:
    """The arrays of an open file, named by their paths without the leading slash."""

    def entry(name: str, node: Any) -> Entry:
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
