"""Keep the temporaries of tasks in the process, against a setting of Dask's.

A nanny sets MALLOC_TRIM_THRESHOLD_, which makes glibc map every array of 128 KiB or more afresh. Page
faults then take a tenth of a pass over A, and a third of an iteration on images.
"""

import ctypes
import platform
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
#: Glibc's default for the second.
_SMALL = 128 << 10
#: Longer than the gap between two tasks of one job.
_LINGER_SECONDS = 0.25


class _Heap:
    """Lenient while any task runs, and as it was once none has for a moment."""

    def __init__(self, trim: int) -> None:
        self._libc, self._trim = ctypes.CDLL(None), trim
        self._lock, self._users, self._last_use, self._largest = threading.Lock(), 0, 0.0, 0
        # malloc_trim cannot shrink a thread's own arena. Freeing a block of 64 KiB or more in it can.
        self._blocks: dict[int, bytearray] = {}

    @contextmanager
    def lenient(self, largest: int) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if not self._largest:
                threading.Thread(target=self._restore_when_idle, daemon=True).start()
            if largest > self._largest:
                self._largest = largest
                self._set(largest, max(2 * largest, 32 << 20))
            if (thread := threading.get_ident()) not in self._blocks:
                self._blocks[thread] = bytearray(_SMALL)
        try:
            yield
        finally:
            with self._lock:
                self._users, self._last_use = self._users - 1, time.monotonic()

    def _restore_when_idle(self) -> None:
        while True:
            time.sleep(_LINGER_SECONDS)
            with self._lock:
                if not self._users and time.monotonic() - self._last_use >= _LINGER_SECONDS:
                    self._set(_SMALL, self._trim)
                    self._largest, self._blocks = 0, {}
                    self._libc.malloc_trim(0)
                    return

    def _set(self, mapped_from: int, trimmed_from: int) -> None:
        self._libc.mallopt(_MMAP_THRESHOLD, mapped_from)
        self._libc.mallopt(_TRIM_THRESHOLD, trimmed_from)


def _find_heap() -> _Heap | None:
    """Glibc's own tuning, once overridden, never returns. So only a process that began without it is touched.

    ``os.environ`` does not tell: a LocalCluster writes the variable there long after glibc has looked.
    """
    try:
        at_start = Path("/proc/self/environ").read_bytes()
    except OSError:
        return None
    trim = re.search(rb"(?:^|\0)MALLOC_TRIM_THRESHOLD_=(\d+)\0", at_start)
    if not trim or b"mmap_threshold" in at_start.lower() or platform.libc_ver()[0] != "glibc":
        return None
    return _Heap(int(trim[1]))


_HEAP = _find_heap()


@contextmanager
def reused_memory(megabytes: int = 6) -> Iterator[None]:
    """Use freed arrays up to this size again, and return them to the system once no task follows.

    The default covers a first sketch of 8,192 columns. Larger arrays of mixed sizes leave holes in the heap,
    which can take a small worker past its limit. Glibc allows at most 32.
    """
    with _HEAP.lenient(megabytes << 20) if _HEAP else nullcontext():
        yield
