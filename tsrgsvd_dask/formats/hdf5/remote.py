"""A remote file as h5py may safely read it."""

import gc
import io
from typing import IO


class Uncollected(io.RawIOBase):
    """No garbage is collected during a read.

    h5py holds its one lock while it waits for fsspec's thread. If that thread collected an h5py object
    meanwhile, it would wait for the lock, and neither would go on. The lock also keeps these reads apart.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __repr__(self) -> str:
        return repr(self._file)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        enabled, target = gc.isenabled(), memoryview(buffer).cast("B")
        gc.disable()
        try:
            data = self._file.read(len(target))
        finally:
            if enabled:
                gc.enable()
        target[: len(data)] = data
        return len(data)
