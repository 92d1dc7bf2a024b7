"""Arrays that the user has opened with Zarr, h5py or Dask, which are left as they were."""

import zarr

from ..errors import InputError
from . import cf
from .access.locations import Location
from .access.pickling import Contents
from .access.source import Source
from .access.zarr_stores import place_of
from .hdf5.source import open_dataset
from .zarr_source import ZarrSource


def is_hdf5(value: object) -> bool:
    return any(kind.__module__.startswith("h5py.") for kind in type(value).__mro__)


def open_object(value: object) -> Source:
    """The source for a ``zarr.Array`` or an ``h5py.Dataset``."""
    if isinstance(value, zarr.Group):
        names = ", ".join(repr(name) for name in sorted(value.array_keys())[:20])
        raise InputError(f"a Zarr group was given where an array is needed; index it with one of: {names}")
    if isinstance(value, zarr.Array):
        return cf.decode(ZarrSource(value), tell=True)
    if not hasattr(value, "id") or hasattr(value, "keys"):
        raise InputError(f"an h5py {type(value).__name__} was given where a dataset is needed")
    return cf.decode(open_dataset(value), tell=True)


def is_portable(value: object) -> bool:
    """Whether an object, such as a Dask array, may be sent to other processes."""
    return Contents(value).portable


def stores_within(value: object) -> list[Location]:
    """Where the Zarr arrays are that an object, such as a Dask array, reads."""
    return [place for array in Contents(value).arrays for place in place_of(array).holders()]
