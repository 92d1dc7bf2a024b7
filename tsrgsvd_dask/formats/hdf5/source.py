"""An HDF5 dataset as a source, named by its file or handed over open."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial

import numpy as np

from ...errors import InputError, Notice
from .. import cf
from ..access import limits
from ..access.catalog import Entry, unreadable
from ..access.grid import as_slices
from ..access.handles import open_here, writer_notices
from ..access.locations import Location, Place, StorageOptions, locate
from ..access.source import RangedSource, Source
from .tree import Node, explain, find, follow, library, number_type, open_hdf5, walk
from .virtual import check_dataset, files_behind, unwritten_share


class _DatasetSource(RangedSource):
    strided = True

    def __init__(self, name: str) -> None:
        self.name = name
        with self._open() as dataset:
            dtype = number_type(dataset)
            if dtype is None:
                raise InputError(f"{name} is not an array of numbers")
            self.shape, self.dtype = tuple(dataset.shape), dtype
            limits.check_declared(name, self.shape, self.nbytes)
            check_dataset(dataset, name)
            self.chunks = tuple(
                dataset.chunks or (1, *(max(n, 1) for n in self.shape[1:]))[: len(self.shape)]
            )
            self._identity = self._identify(dataset)
            self.attributes = {key: dataset.attrs[key] for key in cf.NAMES if key in dataset.attrs}
            if (fill := cf.default_fill(dtype)) is not None and dataset.fillvalue == fill:
                self.attributes = {**self.attributes, cf.DEFAULT: fill}
            # While this process has the file open for writing, others are locked out or see stale values.
            self.portable = self.portable and dataset.file.mode == "r"
            if self.nbytes > limits.MAX_LOADED_BYTES and unwritten_share(dataset, name) == 1:
                raise InputError(f"{name} declares {limits.describe_shape(self.shape)} entries, but has none")

    @abstractmethod
    def _open(self) -> AbstractContextManager[Node]: ...

    def _identify(self, dataset: Node) -> tuple[object, ...]:
        """What tells a rewritten dataset."""
        return getattr(dataset, "shape", None), number_type(dataset)

    @contextmanager
    def _dataset(self, block: Sequence[range] = ()) -> Iterator[Node]:
        with self._open() as dataset:
            if self._identify(dataset) != self._identity:
                raise self._rewritten()
            check_dataset(dataset, self.name, block)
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
                raise InputError(f"{self.name}[{where}] is corrupt: {self._describe(error)}") from None
        if block.dtype.names:
            parts, block = block, np.empty(block.shape, self.dtype)
            block.real, block.imag = (parts[field] for field in parts.dtype.names or ())
        return block.astype(self.dtype, copy=False)

    def _describe(self, error: OSError) -> str:
        return Location(self.name).describe(error)

    def notices(self) -> list[Notice]:
        with self._open() as dataset:
            share, fill, virtual = unwritten_share(dataset, self.name), dataset.fillvalue, dataset.is_virtual
        notices = [notice for place in self.files() for notice in writer_notices(place)]
        if share > 1e-12:
            cause = "is mapped to no source, or to parts never written," if virtual else "was never written"
            message = f"{100 * share:.3g}% of {self.name} {cause} and reads as {fill}."
            notices.append(
                Notice("absent-chunks", message, "Make sure that the program which wrote it finished.")
            )
        return notices

    def files(self) -> list[Location]:
        with self._open() as dataset:
            return list(dict.fromkeys(files_behind(dataset, self.name)))


class Hdf5Source(_DatasetSource):
    """The dataset at ``path`` in an HDF5 file, which each read opens anew."""

    def __init__(self, location: Place, path: str, *, storage_options: StorageOptions | None = None) -> None:
        self.location, self.path = locate(location, storage_options), path
        super().__init__(f"{self.location.name}:{path}")

    @contextmanager
    def _open(self) -> Iterator[Node]:
        with open_hdf5(self.location) as file:
            yield find(file, self.path)

    def _identify(self, dataset: Node) -> tuple[object, ...]:
        # Time stamps would differ between copies on nodes.
        return *super()._identify(dataset), dataset.file.id.get_filesize()

    def _describe(self, error: OSError) -> str:
        return self.location.describe(error)

    def files(self) -> list[Location]:
        return list(dict.fromkeys([self.location, *super().files()]))


class _HeldSource(_DatasetSource):
    """A dataset that is read through the user's own handle."""

    portable = False

    def __init__(self, dataset: Node, place: Location | None) -> None:
        self._handle, self._place = dataset, place
        super().__init__(f"{place or 'an open HDF5 file'}:{dataset.name}")

    def _open(self) -> AbstractContextManager[Node]:
        if not self._handle:
            raise InputError(f"{self.name} was closed while it was in use")
        return nullcontext(self._handle)

    def files(self) -> list[Location]:
        return [] if self._place is None else list(dict.fromkeys([self._place, *super().files()[1:]]))


def open_dataset(dataset: Node) -> Source:
    """The user's dataset: by its file's path if that leads to the very same one, else through the handle."""
    place = file_on_disk(dataset)
    if place is not None and dataset.name and dataset.file.mode == "r" and not dataset.file.swmr_mode:
        with suppress(InputError), open_hdf5(place) as file:
            if follow(file, dataset.name) == dataset:
                return Hdf5Source(place, dataset.name)
    return _HeldSource(dataset, place)


def file_on_disk(node: Node) -> Location | None:
    """The file that an open node is in. Its name may be relative to an earlier working directory."""
    if not node:
        raise InputError("the HDF5 object is closed; open its file again, or give FILE:NAME")
    if node.file.driver not in ("sec2", "windows"):
        return None
    descriptor = node.file.id.get_vfd_handle()
    for path in (node.file.filename, open_here().get(descriptor, "")):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return locate(path)
    return None


def list_datasets(file: Node, place: Location, selection: str | None) -> Iterator[Entry]:
    """The arrays of an open file, named by their paths without the leading slash."""

    def entry(name: str, node: Node) -> Entry:
        return Entry(name, node.shape, partial(Hdf5Source, place, f"/{name}"), coordinate=node.is_scale)

    root = file
    if selection is not None:
        root = follow(file, selection)
        if root is None and not explain(file, selection).startswith("has nothing"):
            find(file, f"/{selection}")
        if number_type(root) is not None:
            yield entry(selection, root)
        if not isinstance(root, library().Group):
            return
    seen = set()
    for path, node in walk(root, dangling=True):
        name = (f"{selection}{path.removeprefix(root.name.rstrip('/'))}" if selection else path).lstrip("/")
        if node is None:
            yield unreadable(name, "a broken link", f"{place} {explain(file, f'/{name}')}")
        elif number_type(node) is not None and node.id not in seen:
            seen.add(node.id)
            yield entry(name, node)
