"""Engines that collect calls into a Dask graph and run it on threads or on a cluster."""

import sys
import weakref
from abc import abstractmethod
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

import dask.threaded
from dask.task_spec import TaskRef
from dask.typing import Key

from ..blocks.kernels import same
from . import blas, remote
from .engine import Engine, Foreign, Function, Ref
from .graph import PENDING, Graph, Node, Role
from .progress import bar, wanted
from .resources import cores
from .watch import workers_of

if TYPE_CHECKING:
    from distributed import Client


class _Handle:
    """Nodes point at nodes, never at handles, so a live handle means a wanted result."""

    __slots__ = ("__weakref__", "needs", "node")

    def __init__(self, node: Node, needs: tuple[Ref, ...] = ()) -> None:
        # A deferred call can be made again at any time, so its arguments stay wanted.
        self.node, self.needs = node, needs


def _nodes(argument: object) -> object:
    if isinstance(argument, _Handle):
        return argument.node
    return [_nodes(item) for item in argument] if type(argument) is list else argument


class GraphEngine(Engine):
    """Collects calls, and runs them as one graph when a value is asked for."""

    def __init__(self, progress: bool) -> None:
        self.progress = progress
        self._wanted: weakref.WeakKeyDictionary[_Handle, None] = weakref.WeakKeyDictionary()
        self._kept: weakref.WeakSet[Node] = weakref.WeakSet()

    def _want(self, role: Role, function: Function, *args: Ref) -> Ref:
        handle = _Handle(Node(role, function, tuple(map(_nodes, args))))
        self._wanted[handle] = None
        return handle

    def call(self, function: Function, *args: Ref) -> Ref:
        return self._want(Role.CALL, function, *args)

    def work(self, function: Function, *args: Ref) -> Ref:
        return self._want(Role.WORK, function, *args)

    def step(self, function: Function, *args: Ref) -> Ref:
        return self._want(Role.STEP, function, *args)

    def defer(self, function: Function, *args: Ref) -> Ref:
        return _Handle(Node(Role.DEFER, function, tuple(map(_nodes, args))), args)

    def put(self, value: object) -> Ref:
        return self.step(same, value)

    def adopt(self, graph: Foreign, key: Key) -> Ref:
        return _Handle(Node(Role.ADOPT, same, (graph, key)))

    def fetch(self, *refs: Ref) -> list[Ref]:
        return self._gather(self.export(*refs))

    def export(self, *refs: Ref) -> list[Ref]:
        kept = [r if r in self._wanted or r.node.result is not PENDING else self.call(same, r) for r in refs]
        nodes = [handle.node for handle in self._wanted]
        self._wanted.clear()
        for node, result in zip(nodes, self._run(Graph(nodes, self._refer)) if nodes else [], strict=True):
            node.result, node.args = result, ()
            self._kept.add(node)
        return [handle.node.result for handle in kept]

    def close(self) -> None:
        self._wanted.clear()
        for node in list(self._kept):
            node.result = None
        self._kept.clear()

    @abstractmethod
    def _run(self, graph: Graph) -> list[Ref]:
        """Compute the graph's keys, and return what stands for each result."""

    def _refer(self, result: Ref) -> Ref:
        return result

    def _gather(self, results: list[Ref]) -> list[Ref]:
        return results


class ThreadEngine(GraphEngine):
    """Runs graphs on one thread per core of this process."""

    def __init__(self, progress: bool) -> None:
        super().__init__(progress)
        self.slots = dask.config.get("num_workers", None) or cores()

    def _run(self, graph: Graph) -> list[Ref]:
        counted = set(graph.counted)
        with bar(len(counted), self.label, self.progress) as advance:
            # Start, state, before a task, after it, finish.
            tick = None, None, None, lambda key, *_: key in counted and advance(), None
            run = partial(
                dask.threaded.get, graph.tasks, graph.keys, num_workers=self.slots, callbacks=[tick]
            )
            # Tasks that fill the cores by themselves must not each start BLAS threads as well.
            return list(blas.single_threaded(run) if len(counted) >= self.slots else run())


class ClusterEngine(GraphEngine):
    """Runs graphs on a ``distributed.Client``. Kept results are futures, recomputed if a worker dies."""

    client: "Client"

    def __init__(self, client: "Client", progress: bool) -> None:
        super().__init__(progress)
        self.client = client
        self.slots = max(1, sum(worker["nthreads"] for worker in workers_of(client)))

    def _run(self, graph: Graph) -> list[Ref]:
        counted = graph.counted if self.progress else []
        with bar(len(counted), self.label, self.progress) as advance:
            return remote.compute(self.client, graph.tasks, graph.keys, counted, advance, graph.annotated)

    def _refer(self, result: Ref) -> Ref:
        return TaskRef(result.key)

    def _gather(self, results: list[Ref]) -> list[Ref]:
        return remote.gather(self.client, results)

    def close(self) -> None:
        for node in list(self._kept):
            node.result.release()
        super().close()


def current_client(client: "Client | None" = None) -> "Client | None":
    """Return ``client``, else the current ``distributed.Client``, else None."""
    if client is not None or "distributed" not in sys.modules:
        return client
    try:
        return sys.modules["distributed"].Client.current()
    except ValueError:
        return None


def new_engine(client: "Client | None" = None, *, progress: bool | None = None) -> GraphEngine:
    """An engine on ``client``, else on the current client, else on threads. The caller closes it."""
    client = current_client(client)
    return ThreadEngine(wanted(progress)) if client is None else ClusterEngine(client, wanted(progress))


def open_engine(client: "Client | None" = None, *, progress: bool | None = None) -> closing[GraphEngine]:
    """``new_engine`` for the length of a block, leaving nothing running or stored behind it."""
    return closing(new_engine(client, progress=progress))
