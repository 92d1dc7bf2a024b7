"""Open the finished stores that this package wrote."""

from ..errors import InputError
from .access.locations import Location, Place, StorageOptions, locate
from .access.marks import Metadata, node_metadata, read_mark
from .zarr_source import ZarrSource


class StoredGroup:
    """A finished store: its ``kind``, its ``attrs``, and ``group[name]``, a source for each array."""

    def __init__(self, location: Location, mark: Metadata) -> None:
        self.location, self.name, self.attrs = location, location.name, mark
        self.kind: str = mark.get("kind", "")

    def __contains__(self, name: str) -> bool:
        return (self.location / name / "zarr.json").read_bytes() is not None

    def __getitem__(self, name: str) -> ZarrSource:
        try:
            return ZarrSource(self.location / name)
        except InputError:
            if name not in self:
                raise InputError(f"{self.name} is damaged: it has no array {name!r}") from None
            raise


def stored_kind(location: Place, *, storage_options: StorageOptions | None = None) -> str | None:
    """The kind of one of this package's stores; None for anything else, or nothing."""
    return (_mark_at(locate(location, storage_options)) or {}).get("kind")


def open_group(
    location: Place, *, kind: str | None = None, storage_options: StorageOptions | None = None
) -> StoredGroup:
    """Open one of this package's stores, refusing one that is unfinished, too new or of another kind."""
    place = locate(location, storage_options)
    mark = _mark_at(place)
    if mark is None:
        if place.entries() == []:
            raise InputError(f"{place} does not exist or is empty")
        raise InputError(f"{place} is not a finished {kind or 'store'} written by tsrgsvd")
    if kind is not None and mark.get("kind") != kind:
        raise InputError(f"{place} is a store of kind {mark.get('kind')!r}, not {kind!r}")
    return StoredGroup(place, mark)


def _mark_at(place: Location) -> Metadata | None:
    return read_mark(node_metadata(place, ("zarr.json",)) or {}, place.name)
