"""Solving for all columns of b, batch by batch."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..blocks.memory import Edges
from ..dense.arrays import Array
from ..dense.fit import Fit
from ..dense.rules import Choice, Rule
from ..dense.spectrum import Spectrum
from ..operators.data import Data
from ..stream.engine import Engine
from ..stream.tall import Tall
from .choose.fits import PooledFit
from .compress.projection import Projection
from .job import Answer, Batch, Job
from .routes.interface import Request


class Solver(Protocol):
    @property
    def projection(self) -> Projection | None: ...

    def solve(self, request: Request) -> Answer: ...


@dataclass(frozen=True)
class Feed:
    """Batches of the data as tall matrices, cut like the solver's own. ``problem_dtypes`` are A's and L's."""

    data: Data
    weights: Array | None
    engine: Engine
    row_edges: Edges
    column_edges: Edges
    width: int
    problem_dtypes: tuple[DTypeLike, DTypeLike]

    @property
    def dtype(self) -> np.dtype[np.inexact]:
        """Of x: single precision only if A and b both are; complex if anything is."""
        A, L = self.problem_dtypes
        others = [L, *(part.dtype for part in self.data.parts)]
        kind = np.complex64 if any(np.dtype(d).kind == "c" for d in others) else np.float32
        return np.result_type(A, self.data.b.dtype, kind)

    @classmethod
    def for_job(cls, job: Job, data: Data, width: int) -> "Feed":
        A = job.A
        return cls(data, A.weights, A.engine, A.row_edges, A.column_edges, width, (A.dtype, job.L.L.dtype))

    @property
    def spans(self) -> list[range]:
        return self.data.batches(self.width)

    def batch(self, columns: range) -> Batch:
        b = self.data.b.tall(self.engine, self.row_edges, columns, self.weights)
        return Batch(b, self.data.prior(self.engine, self.column_edges, columns))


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
        part = rule.take(slice(span.start, span.stop))
        answer = solver.solve(Request(feed.batch(span), part, total - span.start))
        deliver(span, answer.x)
        spectrum = answer.spectrum.take(np.arange(1)) if answer.spectrum and not answers else None
        answer = replace(answer, x=replace(answer.x, blocks=[]), spectrum=spectrum)
        if shared is not None:
            answer = replace(answer, choice=shared.choice.repeated(len(span)), resolved=shared.resolved)
        answers.append(answer)
    return answers


def _shared_choice(solver: Solver, feed: Feed, rule: Rule) -> Answer:
    """One λ from every batch where a compression resolves it; else from the first, by iterating."""
    first, *others = feed.spans
    answer = solver.solve(Request(feed.batch(first), rule.take(slice(len(first))), feed.data.count))
    projection = solver.projection
    if answer.curves is not None:  # With bounds or TV there is no spectrum to pool.
        return answer

    def choose(total: Spectrum, fit_of: Callable[[Batch], Fit] | None) -> Choice:
        """The first batch has shown whether the residual is white."""
        fit = PooledFit(lambda: map(fit_of, map(feed.batch, feed.spans))) if fit_of else None
        choice = rule.choose(total, fit=fit)
        return replace(choice, correlation=answer.choice.correlation[:1])

    if answer.whole and answer.whole.spectrum_of and answer.spectrum:
        total = _pooled(answer.spectrum, map(answer.whole.spectrum_of, map(feed.batch, others)))
        return replace(answer, choice=choose(total, answer.whole.fit_of))
    if projection is None or not projection.sketch.has_basis:
        return answer
    total = projection.spectrum(feed.batch(first)).pooled()
    if not projection.resolves(total, answer.choice.lam[:1]):
        return answer
    total = _pooled(total, map(projection.spectrum, map(feed.batch, others)))
    choice = choose(total, projection.fit)
    return replace(answer, choice=choice, resolved=projection.resolves(total, choice.judged_at[:1]))


def _pooled(first: Spectrum, others: Iterable[Spectrum]) -> Spectrum:
    total = first.pooled()
    for part in map(Spectrum.pooled, others):
        total = replace(total, power=total.power + part.power, outside=total.outside + part.outside)
    return total
