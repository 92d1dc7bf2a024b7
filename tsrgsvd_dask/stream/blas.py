"""One BLAS thread per task, on workers that were started with no such limit."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import LibController, ThreadpoolController

T = TypeVar("T")
Item = TypeVar("Item")

_lock = threading.Lock()
_running = 0
_before: list[tuple[LibController, int]] = []


@cache
def _pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def single_threaded(function: Callable[..., T], /, *args: object) -> T:
    """Call ``function``. The limit may be the whole process's, so it is lifted when the last call ends."""
    global _running
    with _lock:
        if not _running:
            _before[:] = [(pool, pool.num_threads) for pool in _pools()]
        _running += 1
        for pool in _pools():  # By every task, since some libraries keep a limit per thread.
            _set_threads(pool, 1)
    try:
        return function(*args)
    finally:
        with _lock:
            _running -= 1
            for pool, count in () if _running else _before:
                _set_threads(pool, count)


def side_by_side(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """``map``, for work that BLAS's own threads serve badly, on as many threads as BLAS may use.

    An item is drawn only once a thread is free for it.
    """
    count = max((pool.num_threads for pool in _pools()), default=1)
    if count < 2:
        return list(map(function, items))
    futures: list[Future[T]] = []
    with ThreadPoolExecutor(count) as threads:
        for item in items:
            futures.append(threads.submit(single_threaded, function, item))
            del item
            if len(futures) >= count:
                futures[-count].result()
    return [future.result() for future in futures]


def _set_threads(pool: LibController, count: int) -> None:
    if pool.num_threads == count:
        return
    # Recent threadpoolctl silently ignores every thread but the first that set a limit on OpenBLAS.
    free = getattr(pool, "clear_controlling_thread", lambda force: None)
    free(force=True)
    pool.set_num_threads(count)
    free(force=True)
