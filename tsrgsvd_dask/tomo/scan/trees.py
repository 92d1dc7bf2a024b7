"""HDF5 files and Zarr groups behind one interface, so that a scan's layout is recognised in either."""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...formats import cf, hdf5, zarr_group
from ...formats.access.locations import Location
from ...formats.access.marks import node_attributes, node_metadata
from ...formats.access.source import Source
from ...formats.zarr_source import ZarrSource

if TYPE_CHECKING:
    import h5py

Shape = tuple[int, ...] | None


def text(value: object) -> str | None:
    """A string or a number as writers store it, alone or as an array of one."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return str(value).strip("\0 ") if isinstance(value, str | Real) else None


class Tree(ABC):
    """Paths are absolute."""

    def __init__(self, location: Location) -> None:
        self.location = location

    @cached_property
    def arrays(self) -> dict[str, Shape]:
        """The shape of every array, or None for a link that leads nowhere."""
        return dict(self._walk())

    @abstractmethod
    def _walk(self) -> Iterator[tuple[str, Shape]]: ...

    @abstractmethod
    def has(self, path: str) -> bool:
        """Whether an array is there, or a link that should lead to one."""

    @abstractmethod
    def source(self, path: str) -> Source: ...

    @abstractmethod
    def attribute(self, path: str, name: str) -> str | None: ...

    @abstractmethod
    def scalar(self, path: str) -> object: ...

    def first(self, group: str, *names: str) -> str | None:
        return next((path for name in names if self.has(path := posixpath.join(group, name))), None)

    def units(self, path: str) -> str | None:
        return self.attribute(path, "units") or self.attribute(path, "unit")

    def number(self, path: str | None, attribute: str | None = None) -> float | None:
        """A finite number, stored as one or as text, in an array or in one of a node's attributes."""
        if path is None:
            return None
        with suppress(ValueError):
            number = float((self.attribute(path, attribute) if attribute else text(self.scalar(path))) or "")
            return number if np.isfinite(number) else None
        return None


class Hdf5Tree(Tree):
    def __init__(self, location: Location, file: "h5py.File") -> None:
        super().__init__(location)
        self.file = file

    def _node(self, path: str) -> "h5py.HLObject":
        with suppress(InputError):
            return hdf5.find(self.file, path)
        return None

    def _walk(self) -> Iterator[tuple[str, Shape]]:
        for path, node in hdf5.walk(self.file, dangling=True):
            if node is None or hasattr(node, "shape"):
                yield path, getattr(node, "shape", None)

    def has(self, path: str) -> bool:
        if (node := self._node(path)) is not None:
            return hasattr(node, "shape")
        folder, name = posixpath.split(path)
        parent = self._node(folder)
        return self.has(folder) if parent is None else hasattr(parent, "keys") and name in list(parent)

    def source(self, path: str) -> Source:
        source, dataset = hdf5.Hdf5Source(self.location, path), self._node(path)
        if dataset.chunks is None and not dataset.is_virtual and self.location.local:
            source.chunks = (*(1 for _ in source.shape[1:]), *source.shape[-1:])  # HDF5 seeks to each line.
        return cf.decode(source)

    def attribute(self, path: str, name: str) -> str | None:
        node = self._node(path)
        return None if node is None else text(node.attrs.get(name))

    def scalar(self, path: str) -> object:
        node = self._node(path)
        return node[(0,) * node.ndim] if getattr(node, "size", 0) else None


class ZarrTree(Tree):
    def _place(self, path: str) -> Location:
        return self.location / path.strip("/")

    def _walk(self) -> Iterator[tuple[str, Shape]]:
        return ((f"/{path}", tuple(found.get("shape", ()))) for path, found in zarr_group.walk(self.location))

    def has(self, path: str) -> bool:
        return "shape" in (node_metadata(self._place(path)) or ())

    def source(self, path: str) -> Source:
        return cf.decode(ZarrSource(self._place(path)))

    def attribute(self, path: str, name: str) -> str | None:
        place = self._place(path)
        return text(node_attributes(place, node_metadata(place) or {}).get(name))

    def scalar(self, path: str) -> object:
        with suppress(InputError, IndexError):
            source = self.source(path)
            return source.read(*(slice(0, 1) for _ in source.shape)).flat[0]
        return None
