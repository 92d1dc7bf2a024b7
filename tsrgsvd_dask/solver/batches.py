"""Solving for all columns of b, batch by batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..blocks.memory import Edges, size
from ..dense.arrays import Array
from ..dense.rules import Rule
from ..errors import InputError
from ..operators.data import Data
from ..stream.engine import Engine
from ..stream.resources import machine_memory
from ..stream.tall import Tall
from .compress.projection import Projection
from .job import Answer, Batch


class Solver(Protocol):
    @property
    def projection(self) -> Projection | None: ...

    def solve(self, batch: Batch, rule: Rule, columns: int) -> Answer: ...


@dataclass(frozen=True)
class Feed:
    """Batches of the data as tall matrices, cut like the solver's own."""

    data: Data
    weights: Array | None
    engine: Engine
    row_edges: Edges
    column_edges: Edges
    width: int

    @property
    def spans(self) -> list[range]:
        return self.data.batches(self.width)

    def batch(self, columns: range) -> Batch:
        b = self.data.b.tall(self.engine, self.row_edges, columns, self.weights)
        return Batch(b, self.data.prior(self.engine, self.column_edges, columns))


class InMemoryX:
    """Collects x on the client."""

    def __init__(self, rows: int, data: Data, dtype: Any) -> None:
        needed = rows * data.count * np.dtype(dtype).itemsize
        if needed > machine_memory() / 2:
            raise InputError(
                f"x would take {size(needed)} in this process; give out= to write it to Zarr instead"
            )
        self._x, self._vector = np.empty((rows, data.count), dtype), data.b.vector

    def __call__(self, columns: range, x: Tall) -> None:
        self._x[:, columns.start : columns.stop] = x.to_numpy()

    @property
    def x(self) -> Array:
        return self._x[:, 0] if self._vector else self._x


def solution_dtype(data: Data, dtype: Any, L_dtype: Any) -> np.dtype[Any]:
    """Single precision only if A and b both are; complex if anything is."""
    others = [L_dtype, *(part.dtype for part in data.parts)]
    kind = np.complex64 if any(np.dtype(d).kind == "c" for d in others) else np.float32
    return np.result_type(dtype, data.b.dtype, kind)


def solve_batches(
    solver: Solver, feed: Feed, rule: Rule, deliver: Callable[[range, Tall], None]
) -> list[Answer]:
    """Answers without their x, which goes to ``deliver``. Only the first keeps its spectrum."""
    spans, total = feed.spans, feed.data.count
    shared = None
    if rule.shared and rule.name != "fixed" and len(spans) > 1:
        shared = _shared_choice(solver, feed, rule)
        rule = Rule.fixed(np.resize(shared.choice.lam, total))
    answers: list[Answer] = []
    for span in spans:
        answer = solver.solve(feed.batch(span), rule.take(slice(span.start, span.stop)), total - span.start)
        deliver(span, answer.x)
        spectrum = answer.spectrum.take(np.arange(1)) if answer.spectrum and not answers else None
        answer = replace(answer, x=replace(answer.x, blocks=[]), spectrum=spectrum)
        if shared is not None:
            choice = replace(
                answer.choice, rule=shared.choice.rule, edge=np.resize(shared.choice.edge, len(span))
            )
            answer = replace(answer, choice=choice, resolved=shared.resolved)
        answers.append(answer)
    return answers


def _shared_choice(solver: Solver, feed: Feed, rule: Rule) -> Answer:
    """One λ from every batch where the sketch resolves it; else from the first, by iterating."""
    first, *others = feed.spans
    answer = solver.solve(feed.batch(first), rule.take(slice(len(first))), feed.data.count)
    projection = solver.projection
    if projection is None:
        return answer
    total = projection.spectrum(feed.batch(first)).pooled()
    if not projection.resolves(total, answer.choice.lam[:1]):
        return answer
    for span in others:
        part = projection.spectrum(feed.batch(span)).pooled()
        total = replace(total, power=total.power + part.power, outside=total.outside + part.outside)
    choice = rule.choose(total)
    return replace(answer, choice=choice, resolved=projection.resolves(total, choice.lam[:1]))
