"""Telling what the user passed, and opening what is in a file.

The readers are imported on demand, since a solve in memory needs neither Zarr nor Dask.
"""

import os
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..formats.access.locations import StorageOptions, display_name
from ..formats.access.source import Source
from .containers import unwrap
from .dask_blocks import computed, with_known_chunks

if TYPE_CHECKING:
    import dask.array

    from ..formats.text.dialect import Expect


def is_dask(value: object) -> "TypeGuard[dask.array.Array]":
    return hasattr(value, "__dask_graph__") and hasattr(value, "numblocks")


def is_stored(value: object) -> bool:
    """Whether ``value`` names a file, or is a Zarr or HDF5 object."""
    return isinstance(value, str | os.PathLike) or type(value).__module__.startswith(("zarr.", "h5py."))


def origin(value: object) -> str | None:
    """Where an input is stored, without credentials, if it was given as a path or a source."""
    if isinstance(value, Source):
        return value.name
    return display_name(value) if isinstance(value, str | os.PathLike) else None


def open_input(
    value: object,
    name: str,
    storage_options: StorageOptions | None,
    expect: "Expect",
    length: int | None = None,
) -> Any:
    """A ``Source``; a NumPy, masked, SciPy sparse or Dask array; or else the value as it is."""
    array = unwrap(_open_stored(value, storage_options, expect, length), name)
    return with_known_chunks(array) if is_dask(array) else array


def read_whole(array: Any) -> Any:
    """What ``open_input`` gave, in memory."""
    if isinstance(array, Source):
        whole = array.read()
        return whole.copy()  # It may be a map of the file.
    return computed(array) if is_dask(array) else array


def _open_stored(
    value: Any, storage_options: StorageOptions | None, expect: "Expect", length: int | None = None
) -> Any:
    """A ``Source`` or an array for whatever is in a file; anything else is returned as it is."""
    if isinstance(value, np.memmap):
        from ..formats.npy import open_memmap

        return open_memmap(value)
    if not is_stored(value):
        return value
    from ..formats.open import open_array

    return open_array(value, storage_options=storage_options, expect=expect, length=length)
