"""Open a Zarr node: an array, this package's sparse matrix, or a group from which one is picked."""

from collections import deque
from collections.abc import Iterator
from functools import partial

from ..errors import InputError
from .access import limits
from .access.catalog import Entry, check_count, choose
from .access.locations import Location
from .access.marks import METADATA_FILES, Metadata, node_metadata, read_mark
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
    if not is_sparse and "shape" not in metadata and metadata.get("node_type") != "array":
        return None
    shape = (mark if is_sparse else metadata).get("shape")
    if not isinstance(shape, list) or not all(isinstance(size, int) for size in shape):
        raise InputError(f"{place} is damaged: its Zarr metadata gives no shape")
    return Entry(name, tuple(shape), partial(_load, place, is_sparse), "sparse" * is_sparse)


def _load(place: Location, is_sparse: bool) -> Source:
    source = SparseZarrSource(place) if is_sparse else ZarrSource(place)
    limits.check_declared(source.name, source.shape, source.nbytes)
    return source


def _list_group(root: Location, selection: str | None) -> Iterator[Entry]:
    pending, count = deque([selection or ""]), 0
    while pending:
        name = pending.popleft()
        check_count(root.name, count := count + 1)
        metadata = node_metadata(root / name)
        if metadata is None or name.count("/") > limits.MAX_DEPTH:
            continue
        if (entry := _entry(name, root / name, metadata)) is not None:
            yield entry
        else:
            keys = (key for key in (root / name).entries() or () if key not in METADATA_FILES)
            pending.extend(f"{name}/{key}".lstrip("/") for key in keys)
