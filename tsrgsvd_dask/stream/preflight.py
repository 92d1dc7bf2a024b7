"""Checks that a cluster can run a job, made before any of it is computed."""

import asyncio
import inspect
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import cloudpickle
import dask

from .._version import __version__
from ..errors import ClusterError
from . import remote_check
from .watch import address_of, patience, wait_for

if TYPE_CHECKING:
    from distributed import Client

#: Workers that were started together with the job get this long to register, unless more is known.
_FIRST_WORKER_SECONDS = 5.0


class Probed(Protocol):
    """An input or output. ``probe`` raises unless the calling process can use it."""

    @property
    def name(self) -> str: ...

    def probe(self) -> None: ...


def check_cluster(client: "Client", sources: Iterable[Probed] = (), targets: Iterable[Probed] = ()) -> None:
    """Raise ``ClusterError``, naming the process and the cause, unless the cluster can run a job.

    It needs a worker, this version of the package and of Python everywhere, and every worker able to read the
    ``sources`` and write the ``targets``. The checks do not queue behind other jobs' tasks.
    """
    # Pickled apart from the check, so that a worker without the package can still say so.
    probes = [
        (f"cannot {verb} {item.name}", cloudpickle.dumps(item))
        for verb, items in (("read", sources), ("write", targets))
        for item in items
    ]
    scheduler = f"the scheduler at {address_of(client)}"
    if faults := wait_for(client, lambda: _survey(client, scheduler, probes)):
        who, cause = next(iter(faults.items()))
        others = f" ({len(faults) - 1} more failed the check)" if len(faults) > 1 else ""
        raise ClusterError(f"{who} {cause}{others}")


async def _survey(client: "Client", scheduler: str, probes: list[tuple[str, bytes]]) -> dict[str, str]:
    """What is wrong with each process that has a fault."""
    check = _Check(), __version__, remote_check.python_version()
    on_scheduler = asyncio.ensure_future(client.run_on_scheduler(*check, []))
    asked: dict[str, asyncio.Future[dict[str, object]]] = {}
    started, request = time.monotonic(), None
    try:
        while True:
            # Asked again on every turn, because a worker that has died will never answer.
            workers = await client.nthreads(asynchronous=True)
            for address in workers.keys() - asked.keys():
                run = client.run(*check, probes, workers=[address], on_error="return")
                asked[address], started = asyncio.ensure_future(run), time.monotonic()
            pending = [address for address in workers if not asked[address].done()]
            waited = time.monotonic() - started
            if not workers and request is None:
                # An adaptive cluster starts a worker only when a task waits for one.
                request = client.submit(int, pure=False)
            if not workers and waited > _FIRST_WORKER_SECONDS and not await _expects_workers(client):
                return {scheduler: "has no workers: start some, or wait until they have connected"}
            if pending and waited > patience():
                return {f"worker {pending[0]}": f"has not answered the check for {patience():g} s"}
            if not workers:
                await asyncio.sleep(0.1)
            elif not pending or not (await asyncio.wait([asked[a] for a in pending], timeout=0.5))[1]:
                break
        answers = {scheduler: await on_scheduler}
        answers |= {f"worker {address}": asked[address].result()[address] for address in sorted(workers)}
    finally:
        for question in (on_scheduler, *asked.values()):
            question.cancel()
        if request is not None:
            request.release()
    # A connection that broke is a worker dying just now. The job survives that like any other death.
    return {
        who: cause if isinstance(cause, str) else f"cannot run the check: {cause!r}"
        for who, cause in answers.items()
        if cause is not None and not isinstance(cause, OSError)
    }


async def _expects_workers(client: "Client") -> bool:
    """Whether a cluster manager has asked for workers or may yet, or the user has said how long to wait."""
    if dask.config.get("distributed.scheduler.no-workers-timeout", None):
        return True
    if client.cluster is None:
        return bool(await client.get_metadata(["cluster-manager-info"], None))
    # Nothing public says that a cluster adapts, and it may look at its tasks only once a minute.
    return bool(getattr(client.cluster, "plan", True) or getattr(client.cluster, "_adaptive", None))


class _Check:
    """Unpickles as ``remote_check.check``, built from its source."""

    def __reduce__(self) -> tuple[object, ...]:
        return eval, ("exec(source, globals()) or check", {"source": inspect.getsource(remote_check)})
