"""Look through what pickling an object would send to the workers, without sending it."""

import os
from collections.abc import Mapping

import cloudpickle
import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

#: Stores that change nothing when they are opened again, whether or not they may write.
_HARMLESS = (FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore)
_WRITING_MODES = {letter + rest for letter in "wax" for rest in ("", "b", "+", "b+", "+b", "-")}


class Contents(cloudpickle.Pickler):
    """What ``value`` holds.

    Attributes
    ----------
    portable : bool
        Whether a copy in another process reads the same values and harms nothing. Unpickling opens a
        store again in its first mode, which empties an archive that was opened with ``"w"``.
    arrays : list of zarr.Array
    """

    def __init__(self, value: object) -> None:
        self.portable = True
        self.arrays: list[zarr.Array] = []
        with open(os.devnull, "wb") as nowhere:
            super().__init__(nowhere)
            try:
                self.dump(value)
            except Exception:
                self.portable = False

    def reducer_override(self, value: object) -> object:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return int, ()
        if isinstance(value, zarr.Array):
            self.arrays.append(value)
        if isinstance(value, Store | AbstractFileSystem) and not _reopens_safely(value):
            self.portable = False
        return super().reducer_override(value)


def _reopens_safely(value: Store | AbstractFileSystem) -> bool:
    if isinstance(value, AbstractFileSystem):
        return not _writes({"mode": getattr(value, "mode", None)})
    if isinstance(value, ZipStore) and not os.path.isabs(value.path or ""):
        return False
    return isinstance(value, _HARMLESS) or (value.read_only and not _writes(vars(value)))


def _writes(state: Mapping[str, object]) -> bool:
    return any(isinstance(item, str) and item in _WRITING_MODES for item in state.values())
