"""Where x goes: into the client's memory, or through the workers into a store."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from ..blocks.memory import size
from ..dense.arrays import Array
from ..dense.rules import Rule
from ..errors import InputError, Notice
from ..formats.access.locations import PathLike, StorageOptions
from ..results.solution import Settings, Step
from ..stream.engine import InlineEngine
from ..stream.resources import machine_memory
from ..stream.tall import Tall
from .right_hand_sides import Feed, Solver, solve_batches
from .solution import Solution, make_solution

if TYPE_CHECKING:
    from ..stores.solution import SolutionWriter


class _InMemory:
    def expect(self, shape: tuple[int, ...], width: int, dtype: DTypeLike) -> None:
        if (needed := prod(shape) * np.dtype(dtype).itemsize) > machine_memory() / 2:
            raise InputError(
                f"x would take {size(needed)} in this process; give out= to write it to Zarr instead"
            )
        self.x: Array = np.empty(shape, dtype)

    def __call__(self, columns: range, x: Tall) -> None:
        self.x.reshape(len(self.x), -1)[:, columns.start : columns.stop] = x.to_numpy()


class Output:
    """``targets`` is what the workers must be able to write to. ``fill`` sets ``solution``."""

    solution: Solution

    def __init__(self, writer: "SolutionWriter | None" = None) -> None:
        self._sink = writer or _InMemory()
        self.targets = [writer.group] if writer else []

    def fill(
        self,
        solver: Solver,
        feed: Feed,
        rule: Rule,
        history: list[Step],
        notices: list[Notice],
        settings: Settings,
    ) -> Solution:
        """Solve for every column. ``history`` is the list that the solver appends to."""
        sink, data = self._sink, feed.data
        shape = (feed.column_edges[-1], data.count)[: 1 if data.b.vector else 2]
        sink.expect(shape, len(feed.spans[0]), feed.dtype)
        answers = solve_batches(solver, feed, rule, sink)
        self.solution = make_solution(
            sink.x, answers, rule, solver.projection, data, history, notices, settings
        )
        return self.solution

    def keep(self, solution: Solution) -> None:
        """Take a solution that was made in memory."""
        x, self.solution = np.asarray(solution.x), solution
        if self.targets:
            self._sink.expect(x.shape, x.shape[1], x.dtype)
            self._sink(range(x.shape[1]), Tall.of(InlineEngine(), (0, len(x)), x))


@contextmanager
def open_output(
    out: PathLike | None, overwrite: bool, storage_options: StorageOptions | None, inputs: list[object]
) -> Iterator[Output]:
    """A store is claimed on entry, before any work, and appears only if the block ends without an error."""
    if out is None:
        yield Output()
        return
    from ..stores.solution import KIND, lazy_x, solution_writer
    from ..stores.staging import open_group

    with solution_writer(out, overwrite, storage_options, inputs) as writer:
        output = Output(writer)
        yield output
        writer.describe(output.solution)
    stored = open_group(out, kind=KIND, storage_options=storage_options)
    output.solution = replace(output.solution, x=lazy_x(stored))
