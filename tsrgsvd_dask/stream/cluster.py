"""A client for one job: of a running scheduler, or of a local cluster that lives as long as the job."""

import asyncio
import json
import logging
import os
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta
from distributed import Client, LocalCluster, Security, comm
from distributed.system import MEMORY_LIMIT

from ..errors import ClusterError, InputError

_CONNECT_SECONDS = 5.0
#: A worker holds about this much once it has imported NumPy, SciPy, Zarr and Dask.
_LEAST_MEMORY = 200_000_000


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Iterator[Client]:
    """Give a ``distributed.Client`` that is not the default one, and close it afterwards.

    With no scheduler it belongs to a new cluster on loopback, of ``workers`` single-threaded processes
    (default: one per core). TLS comes from Dask's configuration, ``distributed.comm.tls``.
    """
    if scheduler is not None and scheduler_file is not None:
        raise InputError("give a scheduler address or a scheduler file, not both")
    address = scheduler if scheduler_file is None else _read_address(os.fspath(scheduler_file))
    if address is not None and (workers is not None or memory_limit is not None):
        raise InputError("the number of workers and their memory can be set for a local cluster only")
    with _local(workers, memory_limit) if address is None else _remote(address) as client:
        yield client


def _connect_timeout() -> float:
    """Dask's 30 s is long for a mistyped address, so it holds only where the user chose another value."""
    configured = dask.config.get("distributed.comm.timeouts.connect", "30s")
    return _CONNECT_SECONDS if configured == "30s" else parse_timedelta(configured)


def _read_address(path: str) -> str:
    """Dask itself would wait for the file for ever. A scheduler that is just starting gets a moment."""
    deadline = time.monotonic() + _connect_timeout()
    while True:
        try:
            with open(os.path.expanduser(path), "rb") as file:
                return str(json.loads(file.read(1 << 24))["address"])
        except OSError as error:
            cause = error.strerror
        except (ValueError, KeyError, TypeError):
            cause = "it is not the JSON that `dask scheduler --scheduler-file` writes"
        if time.monotonic() > deadline:
            raise InputError(f"cannot read the scheduler file {path}: {cause}")
        time.sleep(0.1)


@contextmanager
def _remote(address: str) -> Iterator[Client]:
    try:
        comm.get_address_host_port(address, strict=False)
    except (ValueError, TypeError, NotImplementedError):
        raise InputError(f"{address!r} is not a scheduler address such as tcp://HOST:8786") from None
    with _quiet():
        try:
            if not dask.config.get("distributed.client.security-loader", None):
                with ThreadPoolExecutor(1) as pool:  # This thread may be running an event loop already.
                    pool.submit(asyncio.run, _knock(address)).result()
            client = Client(address, set_as_default=False)
        except Exception as error:
            raise ClusterError(
                f"cannot connect to the scheduler at {address}: {_why(error, address)}"
            ) from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=2)


async def _knock(address: str) -> None:
    """Connect once. ``Client`` would wait for ever on a port that accepts and then stays silent."""
    timeout, security = _connect_timeout(), Security().get_connection_args("client")
    if address.startswith("tls://") and security["ssl_context"] is None:
        raise ValueError("no certificate is configured")
    try:
        connection = await asyncio.wait_for(comm.connect(address, timeout, **security), 3 * timeout)
    except OSError as error:
        # Dask reports its last try, which may have had no time left. One more gives the real cause.
        if isinstance(error.__cause__, TimeoutError):
            socket.create_connection(comm.get_address_host_port(address), timeout / 5).close()
        raise
    connection.abort()


def _why(error: BaseException, address: str) -> str:
    while error.__cause__ is not None and not isinstance(error, TimeoutError):
        error = error.__cause__
    cause = " ".join(str(error).split())
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, socket.gaierror):
        return cause
    if address.startswith("tls://"):
        return f"{cause} (TLS needs ca-file, client.cert and client.key in Dask's distributed.comm.tls)"
    return f"{cause} (if it uses TLS, its address starts with tls://)"


@contextmanager
def _local(workers: int | None, memory_limit: str | int | None) -> Iterator[Client]:
    limit = None if memory_limit is None else _bytes(memory_limit)
    if workers is None:
        workers = max(1, min(CPU_COUNT, MEMORY_LIMIT // (limit or 1_000_000_000)))
    if workers < 1:
        raise InputError(f"the number of workers must be at least 1, not {workers}")
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(_environment_kept())  # A worker that restarts sets the variables again.
        scratch = tempfile.TemporaryDirectory(
            prefix="tsrgsvd-", dir=dask.config.get("temporary-directory", None), ignore_cleanup_errors=True
        )
        stack.enter_context(scratch)
        # With no dashboard nobody reads the profiler's history, which grows to hundreds of MB in a worker.
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        with _environment_kept(), _interrupts_not_inherited():
            try:
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=limit or MEMORY_LIMIT // workers,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # With no dashboard the scheduler still serves HTTP, by default on port 8787.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    local_directory=scratch.name,
                    silence_logs=logging.CRITICAL,
                )
            except (OSError, RuntimeError) as error:
                raise ClusterError(f"cannot start a local cluster: {error.__cause__ or error}") from error
            stack.callback(_stop, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _stop(cluster: LocalCluster) -> None:
    """Kill the workers, then close. They hold nothing of value, and would first finish their tasks."""
    for nanny in cluster.workers.values():
        if (pid := nanny.pid) is not None:
            nanny.close_gracefully()  # Or it would start another worker.
            with suppress(ProcessLookupError):
                os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    cluster.close()


def _bytes(memory_limit: str | int) -> int:
    try:
        limit = parse_bytes(memory_limit)
    except (ValueError, OverflowError):
        raise InputError(f"the memory limit {memory_limit!r} is not a size such as 4GB") from None
    if limit < _LEAST_MEMORY:
        raise InputError(
            f"a memory limit of {memory_limit} is too little to start a worker: give 200MB or more"
        )
    return limit


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Undo what a nanny writes into this process's environment on behalf of its worker."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _interrupts_not_inherited() -> Iterator[None]:
    """Threads and processes started in this block never see Ctrl-C, which a terminal sends to them all.

    The client alone then decides how the job ends, and no worker prints a traceback or is restarted.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # It unblocks the signal in whichever thread starts it.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's logging in this process: each fault that matters is raised, in one line."""
    names = ("distributed", "distributed.client", "distributed.gc", "tornado.application")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
