"""MATLAB v7.3 files: HDF5 with every array transposed, and conventions for sparse, struct and cell."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..errors import InputError
from .access import limits
from .access.catalog import Entry, check_count, on_the_way
from .access.compressed import open_compressed
from .access.locations import Location
from .access.source import Array
from .access.views import Transposed
from .hdf5.source import Hdf5Source
from .hdf5.tree import Node, find, number_type

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"", "double", "single", "logical", *_INTEGERS}


def has_matlab_variables(file: Node) -> bool:
    """Whether the file follows MATLAB's conventions although it has lost, or never had, the header."""
    first = file.get(next((key for key in file if not str(key).startswith("#")), "/"))
    return first is not None and "MATLAB_class" in first.attrs


def list_variables(file: Node, place: Location, bounded: bool, selection: str | None) -> Iterator[Entry]:
    """The numeric arrays, named as in MATLAB: ``A``, ``s.A``, ``s(2).A``, ``c{2}``."""
    pending: list[tuple[str, Node, object, int]]
    pending = [(key, file, key, 0) for key in reversed(list(file)) if not str(key).startswith("#")]
    count = 0
    while pending:
        name, parent, key, depth = pending.pop()
        if not on_the_way(str(name), selection):
            continue
        check_count(place.name, (count := count + 1) + len(pending))
        if depth > limits.MAX_DEPTH:
            raise InputError(f"{place} nests structs or cells more than {limits.MAX_DEPTH} deep")
        node = find(parent, key) if isinstance(key, str) else parent[key]
        if (entry := _entry(name, node, place, bounded)) is not None:
            yield entry
        else:
            members = _members(name, node, file, place)
            pending += reversed([(*member, depth + 1) for member in members])


def _class_of(node: Node) -> str:
    kind = node.attrs.get("MATLAB_class", b"")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _holds_references(node: Node) -> bool:
    return hasattr(node, "dtype") and "ref" in (node.dtype.metadata or {})


def _members(name: str, node: Node, file: Node, place: Location) -> Iterator[tuple[str, Node, object]]:
    """The name, parent and key of each field of a struct, or element of a cell array."""

    def references(dataset: Node) -> Iterator[tuple[int, object]]:
        check_count(place.name, dataset.size)
        return ((i, reference) for i, reference in enumerate(np.ravel(dataset[()]), 1) if reference)

    if _holds_references(node):
        yield from ((f"{name}{{{i}}}", file, reference) for i, reference in references(node))
    elif hasattr(node, "keys") and _class_of(node) in ("struct", ""):
        for field in node:
            child = find(node, field)
            if _holds_references(child) and not _class_of(child):  # One field of a whole struct array.
                yield from ((f"{name}({i}).{field}", file, reference) for i, reference in references(child))
            else:
                yield f"{name}.{field}", node, field


def _entry(name: str, node: Node, place: Location, bounded: bool) -> Entry | None:
    if _class_of(node) not in _NUMERIC:
        return None
    if "MATLAB_sparse" in node.attrs and hasattr(node, "keys"):
        shape = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), find(node, "jc").size - 1)
        load = partial(_sparse, place, f"{place}:{name}", node.name, shape, "ir" in node, bounded)
        return Entry(name, shape, load, "sparse")
    if number_type(node) is None:
        return None
    if node.attrs.get("MATLAB_empty", 0):
        return Entry(name, (0, 0), partial(np.empty, (0, 0)))
    return Entry(name, node.shape[::-1], partial(_dense, place, f"{place}:{name}", node.name))


def _dense(place: Location, name: str, path: str) -> Transposed:
    source = Hdf5Source(place, path)
    source.name = name
    return Transposed(source)


def _sparse(
    place: Location, name: str, path: str, shape: tuple[int, int], has_entries: bool, bounded: bool
) -> Array:
    parts: list[Array] = [Hdf5Source(place, f"{path}/jc"), np.empty(0, np.int64), np.empty(0)]
    if has_entries:
        parts[1:] = Hdf5Source(place, f"{path}/ir"), Hdf5Source(place, f"{path}/data")
    return open_compressed(name, shape, parts, by_column=True, bounded=bounded)
