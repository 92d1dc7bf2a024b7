"""Turning recorded calls into a Dask graph."""

import operator
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum

from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from .engine import Foreign, Function, Ref

PENDING = object()


class Role(Enum):
    """The method of ``Engine`` that recorded a call."""

    CALL = "call"
    WORK = "work"
    STEP = "step"
    DEFER = "defer"
    ADOPT = "adopt"


class Node:
    """One call, whose arguments may be nodes or lists of them. An adopted one has (graph, key) instead."""

    __slots__ = ("__weakref__", "args", "function", "result", "role")

    def __init__(self, role: Role, function: Function, args: tuple[Ref, ...]) -> None:
        self.role, self.function, self.args = role, function, args
        self.result: Ref = PENDING


def _needs(args: Iterable[object]) -> Iterator[Node]:
    """The pending tasks that these arguments wait for."""
    for argument in args:
        if type(argument) is list:
            yield from _needs(argument)
        elif isinstance(argument, Node) and argument.result is PENDING:
            yield from _needs(argument.args) if argument.role is Role.DEFER else [argument]


def _together(*values: object) -> tuple[object, ...]:
    return values


class Graph:
    """The ``tasks`` behind the wanted nodes, under ``keys`` that no other run shares.

    ``refer`` gives what stands in a task for a result that is already computed. ``counted`` are the
    keys of the heavy tasks, and ``annotated`` the adopted ones that have annotations.
    """

    def __init__(self, wanted: list[Node], refer: Callable[[Ref], Ref]) -> None:
        self.tasks: dict[Key, Ref] = {}
        self._refer, self._token = refer, uuid.uuid4().hex
        self._keys: dict[Node, Key] = {}
        self._adopted: set[Foreign] = set()
        self.annotated: list[tuple[Iterable[Key], Mapping[str, object]]] = []
        stages = self._build(wanted)
        self.keys = [self._keys[node] for node in wanted]
        self.counted = [key for node, key in self._keys.items() if node.role is Role.WORK]
        self._fuse(stages)

    def _build(self, wanted: list[Node]) -> list[list[Key]]:
        """Add the tasks, and return the steps grouped by how many other tasks lie on a path to them."""
        depth: dict[Node, int] = {}
        stages = defaultdict(list)
        stack = wanted[::-1]
        while stack:
            node = stack[-1]
            needs = [] if node in depth or node.role is Role.ADOPT else list(_needs(node.args))
            if unbuilt := [need for need in needs if need not in depth]:
                stack += unbuilt[::-1]
                continue
            if stack.pop() in depth:
                continue
            step = node.role is Role.STEP
            depth[node] = max((depth[n] + (step and n.role is not Role.STEP) for n in needs), default=0)
            self._keys[node] = self._adopt(*node.args) if node.role is Role.ADOPT else self._add(node)
            if step:
                stages[depth[node]].append(self._keys[node])
        return list(stages.values())

    def _add(self, node: Node) -> Key:
        name = getattr(node.function, "__name__", "task").strip("_<>")
        key = (f"{name}-{self._token}", len(self._keys))
        self.tasks[key] = Task(key, node.function, *map(self._argument, node.args))
        return key

    def _adopt(self, graph: Foreign, key: Key) -> Key:
        if graph not in self._adopted:
            self._adopted.add(graph)
            for tasks, annotations in graph.layers:
                self.tasks.update(tasks)
                if annotations:
                    self.annotated.append((tasks, annotations))
        return key

    def _argument(self, argument: object) -> object:
        if type(argument) is list:
            return List([self._argument(item) for item in argument])
        if not isinstance(argument, Node):
            return argument
        if argument.role is Role.DEFER:
            return Task(None, argument.function, *map(self._argument, argument.args))
        return TaskRef(self._keys[argument]) if argument.result is PENDING else self._refer(argument.result)

    def _fuse(self, stages: list[list[Key]]) -> None:
        """Make one task of each stage: a scheduler takes longer to hand out a step than a worker to do it."""
        stage_of = {key: number for number, stage in enumerate(stages) for key in stage}
        exposed = set(self.keys)
        for node, key in self._keys.items():
            if node.role is not Role.ADOPT:
                exposed.update(
                    n for n in self.tasks[key].dependencies if stage_of.get(n) != stage_of.get(key)
                )
        for number, stage in enumerate(stages):
            outputs = [key for key in stage if key in exposed]
            if len(stage) <= len(outputs) + 1:
                continue
            name = (f"steps-{self._token}", number)
            result = Task((f"results-{self._token}", number), _together, *map(TaskRef, outputs))
            self.tasks[name] = Task.fuse(*map(self.tasks.pop, stage), result, key=name)
            for position, key in enumerate(outputs):
                self.tasks[key] = Task(key, operator.getitem, TaskRef(name), position)
