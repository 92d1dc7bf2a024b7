"""Open a Zarr node: an array, this package's sparse matrix, or a group from which one is picked."""

import posixpath
from collections import deque
from collections.abc import Iterator
from functools import partial

from ..errors import InputError
from .access import limits
from .access.catalog import Entry, check_count, choose
from .access.locations import Location
from .access.marks import METADATA_FILES, Metadata, node_attributes, node_metadata, parse_metadata, read_mark
from .access.source import Array, Source
from .sparse_zarr import KIND as SPARSE
from .sparse_zarr import SparseZarrSource
from .zarr_source import ZarrSource

#: The array that one of this package's own stores stands for.
_RESULTS = {"solution": "x", "volume": "0"}


def read_zarr(place: Location, metadata: Metadata, selection: str | None) -> Array:
    entry = _entry("", place, metadata)
    if entry is None:
        kind = (read_mark(metadata, place.name) or {}).get("kind")
        selection = selection or _RESULTS.get(str(kind))
        return choose(place.name, selection, partial(_list_group, place))
    if selection is not None:
        raise InputError(f"{place} is a single Zarr array, so leave out ':{selection}'")
    return entry.load()


def _entry(name: str, place: Location, metadata: Metadata) -> Entry | None:
    """The array at this node; None for a group."""
    mark = read_mark(metadata, place.name) or {}
    is_sparse = mark.get("kind") == SPARSE
    if not _is_array(place, metadata):
        return None
    shape = (mark if is_sparse else metadata).get("shape")
    if not isinstance(shape, list) or not all(isinstance(size, int) for size in shape):
        raise InputError(f"{place} is damaged: its Zarr metadata gives no shape")
    axes = metadata.get("dimension_names")
    if name and len(shape) == 1 and not axes:
        axes = node_attributes(place, metadata).get("_ARRAY_DIMENSIONS")
    coordinate = axes == [name.rpartition("/")[2]]
    return Entry(name, tuple(shape), partial(_load, place, is_sparse), "sparse" * is_sparse, coordinate)


def _is_array(place: Location, metadata: Metadata) -> bool:
    is_sparse = (read_mark(metadata, place.name) or {}).get("kind") == SPARSE
    return is_sparse or "shape" in metadata or metadata.get("node_type") == "array"


def _load(place: Location, is_sparse: bool) -> Source:
    source = SparseZarrSource(place) if is_sparse else ZarrSource(place)
    limits.check_declared(source.name, source.shape, source.nbytes)
    return source


def _list_group(root: Location, selection: str | None) -> Iterator[Entry]:
    entries = (_entry(name, root / name, metadata) for name, metadata in walk(root, selection or ""))
    return filter(None, entries)


def walk(root: Location, start: str = "") -> Iterator[tuple[str, Metadata]]:
    """The path from ``root`` and the metadata of each array at or below ``start``, shallowest first."""
    pending, count = deque([start]), 0
    while pending:
        name = pending.popleft()
        check_count(root.name, count := count + 1)
        metadata = node_metadata(root / name)
        if metadata is None or name.count("/") > limits.MAX_DEPTH:
            continue
        if _is_array(root / name, metadata):
            yield name, metadata
        else:
            pending.extend(f"{name}/{key}".lstrip("/") for key in _members(root, name))


def _members(root: Location, group: str) -> list[str]:
    """From a listing where there is one, since consolidated metadata may be out of date."""
    try:
        listed = set((root / group).entries() or ())
    except InputError:
        if root.local:
            raise
        listed = set()
    if members := listed - {*METADATA_FILES, ".zattrs", ".zmetadata"}:
        return sorted(members)
    paths = _consolidated(root)
    if paths is None and not group and not root.local:
        raise InputError(
            f"the Zarr group {root} is empty, or cannot be listed and has no consolidated metadata; "
            "append the array's name, as in :A"
        )
    return sorted(
        {posixpath.basename(path) for path in paths or () if path and posixpath.dirname(path) == group}
    )


def _consolidated(root: Location) -> list[str] | None:
    """The path of every node that the root's consolidated metadata names."""
    metadata = node_metadata(root) or {}
    if metadata.get("zarr_format") != 2:
        nodes = (metadata.get("consolidated_metadata") or {}).get("metadata")
        return None if nodes is None else list(nodes)
    document = (root / ".zmetadata").peek()
    if document is None:
        return None
    return [key.rpartition("/")[0] for key in parse_metadata(document, root.name).get("metadata", ())]
