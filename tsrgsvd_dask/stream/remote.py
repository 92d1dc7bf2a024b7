"""Running a graph on a ``distributed.Client``, with each fault of the cluster as a ``ClusterError``."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from dask.core import istask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from dask.typing import Key

from ..blocks.kernels import same
from ..errors import ClusterError
from .blas import single_threaded
from .engine import Function, Ref
from .heap import reused_memory
from .watch import address_of, wait_for

if TYPE_CHECKING:
    from distributed import Client, Future

#: Threads that leave ``catch_warnings`` out of turn would leave each other's filters behind.
_FILTERS = threading.Lock()


def compute(
    client: "Client",
    tasks: Mapping[Key, object],
    keys: list[Key],
    counted: list[Key],
    advance: Callable[[], object],
    annotated: Sequence[tuple[Iterable[Key], Mapping[str, object]]] = (),
) -> "list[Future]":
    """Return a future for each key once all have finished, calling ``advance`` as each counted task ends.

    The first failure, or Ctrl-C, cancels the rest.
    """
    from distributed import as_completed

    address_of(client)
    ticks = set(counted)
    passing = ticks.difference(keys)
    with _FILTERS, warnings.catch_warnings():
        # Data from the client travels in the graph on purpose: scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        limited = {key: _limited(key, task) for key, task in tasks.items()}
        futures = client.get(
            _layered(limited, annotated) if annotated else limited, [*keys, *passing], sync=False
        )

    async def settle() -> None:
        async for future in as_completed(futures, loop=client.loop):
            # A result that was lost again meanwhile is no failure: the scheduler computes it anew.
            if future.status in ("error", "cancelled"):
                await future
            if future.key in passing:
                future.release()  # Or its result would stay in memory until the graph is done.
            if future.key in ticks:
                advance()

    try:
        with _explained():
            wait_for(client, settle)
    except BaseException:
        for future in futures:
            future.release()
        raise
    return list(futures[: len(keys)])


def _layered(
    tasks: dict[Key, object], annotated: Sequence[tuple[Iterable[Key], Mapping[str, object]]]
) -> HighLevelGraph:
    """Only a layer can carry annotations."""
    layers = {
        f"annotated-{number}": MaterializedLayer(
            {key: tasks.pop(key) for key in keys if key in tasks}, annotations
        )
        for number, (keys, annotations) in enumerate(annotated)
    }
    return HighLevelGraph(
        {**layers, "rest": MaterializedLayer(tasks)}, {name: set() for name in layers} | {"rest": set(layers)}
    )


def gather(client: "Client", futures: "list[Future]") -> list[Ref]:
    with _explained():
        return list(wait_for(client, lambda: client.gather(futures, asynchronous=True)))


def _on_worker(function: Function, /, *args: object) -> object:
    """BLAS is held to one thread, as the worker already runs one task per core."""
    with reused_memory():
        return single_threaded(function, *args)


class _Limited(Task):
    """Runs the task that is its argument under those limits."""

    def __call__(self, values: object = ()) -> object:
        return _on_worker(super().__call__, values)


class _LimitedRead(_Limited):
    """The scheduler holds back tasks that load data until there is room for it."""

    data_producer = True


def _limited(key: Key, task: object) -> object:
    if isinstance(task, Task):
        return (_LimitedRead if task.data_producer else _Limited)(key, same, task)
    return (partial(_on_worker, task[0]), *task[1:]) if isinstance(task, tuple) and istask(task) else task


@contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} workers died in turn while running the same task (the last was "
            f"{error.last_worker.address}); the usual cause is too little memory per worker"
        ) from None
