"""How many workers there are, and how much memory they have, as Dask itself counts them.

Dask is imported on demand: a solve in memory would take longer to load it than to finish.
"""

from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import TYPE_CHECKING

from ..blocks.memory import Resources
from ..errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def cores() -> int:
    from dask.system import cpu_count

    return cpu_count()


@cache
def machine_memory() -> int:
    """``distributed.system.MEMORY_LIMIT``, from that module alone and not the package around it."""
    package = find_spec("distributed")
    spec = package and PathFinder.find_spec("distributed.system", package.submodule_search_locations)
    assert spec and spec.loader
    spec.loader.exec_module(system := module_from_spec(spec))
    return int(system.MEMORY_LIMIT)


def local_resources(threads: int = 1, memory: int | None = None) -> Resources:
    """This process alone, as one worker that is its own client."""
    memory = memory or machine_memory()
    return Resources(1, threads, memory, memory)


def cluster_resources(client: "Client") -> Resources:
    """The connected workers, all taken to be as tight as the one with the least memory per thread."""
    from .watch import workers_of

    if not (workers := workers_of(client)):
        raise InputError(
            "the cluster has no workers to plan for; start some, or give workers and memory_limit"
        )
    shapes = [(worker["memory_limit"] or machine_memory(), worker["nthreads"]) for worker in workers]
    memory, threads = min(shapes, key=lambda shape: shape[0] / shape[1])
    return Resources(len(workers), threads, int(memory), machine_memory())


def assumed_resources(workers: int | None, memory_limit: int | str | None) -> Resources:
    """Workers of one thread that do not exist yet."""
    from dask.utils import parse_bytes

    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a positive integer; got {workers!r}")
    workers = workers or cores()
    try:
        memory = machine_memory() // workers if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(f"memory_limit must be a size such as '1GB'; got {memory_limit!r}") from None
    return Resources(workers, 1, memory, machine_memory())
