"""Where a solution goes: into the client's memory, or through the workers into a store."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ..dense.rules import Rule
from ..errors import Notice
from ..results.solution import Solution, Step
from .batches import Feed, InMemoryX, Solver, solve_batches
from .conclusion import conclude


@dataclass
class Destination:
    """``solution`` is set by ``deliver``, and has its x once the destination's block has ended."""

    writer: Any = None
    solution: Solution = field(init=False)

    @property
    def target(self) -> Any:
        """What the workers must be able to write to, if anything."""
        return self.writer and self.writer.group


@contextmanager
def destination(out: Any, overwrite: bool, storage_options: Any, inputs: list[Any]) -> Iterator[Destination]:
    """A store is claimed on entry, before any work, and appears only if the block ends without an error."""
    if out is None:
        yield Destination()
        return
    from ..stores.solution import solution_writer, with_stored_x

    with solution_writer(out, overwrite, storage_options, inputs) as writer:
        place = Destination(writer)
        yield place
        writer.describe(place.solution)
    place.solution = with_stored_x(place.solution, out, storage_options)


def deliver(
    place: Destination,
    solver: Solver,
    feed: Feed,
    rule: Rule,
    dtype: Any,
    history: list[Step],
    notices: list[Notice],
    settings: dict[str, Any],
) -> None:
    """Solve for every column. ``history`` is the list that the solver appends to."""
    rows, data = feed.column_edges[-1], feed.data
    sink = place.writer or InMemoryX(rows, data, dtype)
    if place.writer:
        place.writer.expect(rows, data, len(feed.spans[0]), dtype)
    answers = solve_batches(solver, feed, rule, sink)
    place.solution = conclude(sink.x, answers, rule, solver.projection, data, history, notices, settings)
