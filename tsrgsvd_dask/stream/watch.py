"""Waiting on a cluster so that a lost scheduler or the loss of all workers ends in an error, not a hang."""

import asyncio
import concurrent.futures
import time
import warnings
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.utils import parse_timedelta

from ..errors import ClusterError, InputError, SolverWarning

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_LOOK_SECONDS = 0.2
_PING_SECONDS = 2.0
_WARN_WITHOUT_WORKERS_SECONDS = 15.0


def workers_of(client: Any) -> list[dict[str, Any]]:
    """What the scheduler knows of each worker now. ``Client.scheduler_info`` may be seconds old, or hang."""
    return list(wait_for(client, lambda: client.scheduler.identity(n_workers=-1))["workers"].values())


def patience() -> float:
    """How long a scheduler or worker may stay silent. A very large graph keeps a scheduler that busy."""
    return parse_timedelta(dask.config.get("tsrgsvd.silence-timeout", "60s"))


def address_of(client: object) -> str:
    """Of the client's scheduler, or an error if the client cannot be used."""
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.status != "running" or client.scheduler is None:
        raise ClusterError("the Dask client is closed, or has lost its scheduler")
    if client.asynchronous:
        raise InputError("an asynchronous Dask client cannot be used: make it with asynchronous=False")
    return str(client.scheduler.address)


def wait_for(client: "Client", request: Callable[[], Awaitable[T]]) -> T:
    """Await ``request()`` on the client's event loop. It returns as soon as the answer is there."""
    from distributed.comm import CommClosedError

    watch = _Watch(client)
    answer = watch.start(request)
    try:
        while not concurrent.futures.wait([answer], _LOOK_SECONDS).done:
            watch.look()
        return answer.result()
    except CommClosedError:
        raise watch.lost() from None
    except concurrent.futures.CancelledError as error:
        watch.check_connection()
        reason = getattr(error, "reason", "unknown")
        if "scheduler-connection" in reason:
            raise watch.lost() from None
        raise ClusterError(f"the job was cancelled on the cluster (reason: {reason})") from None
    except Exception:
        watch.check_connection()
        raise
    finally:
        answer.cancel()
        watch.stop()


class _Watch:
    def __init__(self, client: "Client") -> None:
        self._client: Any = client
        self._address = address_of(client)
        self._ping: concurrent.futures.Future[dict[str, int]] | None = None
        self._pinged = self._saw_workers = time.monotonic()
        self._warned = False

    def start(self, request: Callable[[], Awaitable[T]]) -> "concurrent.futures.Future[T]":
        async def run() -> T:
            return await request()

        return asyncio.run_coroutine_threadsafe(run(), self._client.loop.asyncio_loop)

    def stop(self) -> None:
        if self._ping is not None:
            self._ping.cancel()

    def lost(self) -> ClusterError:
        return ClusterError(f"lost the connection to the scheduler at {self._address}")

    def check_connection(self) -> None:
        if self._client.status != "running":
            raise self.lost() from None

    def look(self) -> None:
        self.check_connection()
        now = time.monotonic()
        if self._ping is None:
            if now - self._pinged > _PING_SECONDS:
                self._ping, self._pinged = self.start(lambda: self._client.nthreads(asynchronous=True)), now
        elif self._ping.done():
            ping, self._ping = self._ping, None
            if ping.cancelled() or ping.exception() is not None:
                raise self.lost()
            self._count_workers(len(ping.result()), now)
        elif now - self._pinged > patience():
            # A frozen process keeps its sockets open, so TCP never notices.
            raise ClusterError(f"the scheduler at {self._address} has not answered for {patience():g} s")

    def _count_workers(self, count: int, now: float) -> None:
        limit = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None) or "10m")
        if count:
            self._saw_workers = now
        elif now - self._saw_workers > limit:
            raise ClusterError(f"the scheduler at {self._address} has had no workers for {limit:g} s")
        elif now - self._saw_workers > _WARN_WITHOUT_WORKERS_SECONDS and not self._warned:
            self._warned = True
            message = f"The cluster has no workers. Waiting up to {limit:g} s for one."
            warnings.warn(message, SolverWarning, stacklevel=1)
