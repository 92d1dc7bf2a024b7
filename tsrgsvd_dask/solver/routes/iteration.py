"""The route for a problem that no compression fits or repays: iterate on A itself."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...blocks.random import Stream
from ...dense.arrays import Array
from ...dense.outsized import longest_rows, ordinary_share
from ...dense.rules import Choice, Rule
from ...stream.resources import local_resources
from ...stream.tall import Tall
from ..compress.projection import Projection
from ..iterate.conjugate_gradients import System
from ..iterate.error_estimates import Better, Bound, Calibration, FromBelow, Gauge, Sentinels
from ..iterate.growth import Growth
from ..iterate.lower_bound import LowerBound
from ..iterate.preconditioners import (
    DampedSketchInverse,
    Preconditioner,
    SketchInverse,
    needs_damping,
    unsketched,
)
from ..iterate.refinement import MARGIN, Refinement
from ..iterate.search import needs_trace, search
from ..job import Answer, Batch, Job
from ..options import Options
from ..plan.costs import Costs
from ..plan.decision import Limit, Move
from ..plan.iteration import SpaceShape, space_shape
from ..plan.widths import SAMPLE, WIDEST_BLOCK
from .interface import Known, Request

#: With fewer steps than this to spend, no space is grown.
_FEWEST_STEPS = 6
#: Past this trace of EM̃⁻¹Eᴴ, λ is as good as 0 and M̃⁻¹ is no model of M⁻¹.
_MOST_MISSED = 1e10


class Iteration:
    #: A first iterate (n, r) for a given λ, if the caller has one.
    start: Array | None = None

    def __init__(self, job: Job, options: Options, known: Known) -> None:
        self._job, self._rtol, self._known = job, options.rtol, known
        self._costs = Costs(job.A.matrix.storage, job.A.reads_per_step)
        self.calibration, self._tools = Calibration(), _Tools(job, known.projection, known.stale)

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        """Solve the full problem, from the sketch's answer if there is one."""
        job, batch, rule, known = self._job, request.batch, request.rule, self._known
        if known.projection is not self._tools.projection:
            self.calibration, self._tools = Calibration(), _Tools(job, known.projection, known.stale)
        stop, start, cold = max(job.steps_left - move.steps, 0), previous, False
        if start is not None and not start.resolved and job.steps_left - stop < _FEWEST_STEPS:
            return replace(start, limit=Limit.PASSES)
        if rule.name != "fixed" and (start is None or not start.resolved):
            start = self._choose(batch, rule, start, stop)
        else:
            if start is None:
                A, cold = job.A, batch.x0 is None and self.start is None
                first = batch.x0 if self.start is None else Tall.of(A.engine, A.column_edges, self.start)
                start = _unmeasured(
                    first or Tall.zeros(A.engine, A.column_edges, batch.b.width), rule.choose(None)
                )
            if shape := self._worthwhile_space(start, stop):
                growth = Growth(self._system, batch, start.choice.lam, shape)
                start, cold = replace(start, x=self._finished(growth, start.choice.lam, stop)), False
                del growth
        system = self._system(start.choice.lam)
        refinement = Refinement(
            system, batch, self._rtol, known.rank, *self._gauges(system, start.choice.lam)
        )
        answer = refinement.run(start, job.steps_left - stop, cold)
        return answer if answer.resolved else replace(answer, limit=Limit.PASSES)

    def _system(self, lam: Array) -> System:
        projection = self._known.projection
        if projection and (self._known.nearly_resolves(lam) or self._tools.undamped(lam)):
            return System(self._job, SketchInverse(projection))
        return System(self._job, self._tools.inexact)

    def _bound(self, lam: Array) -> Gauge | None:
        if self._known.projection and self._known.nearly_resolves(lam):
            return Bound(self._known.projection)
        return (
            FromBelow(self._tools.bound) if lam.min() > self._tools.least_lam and self._tools.bound else None
        )

    def _gauges(self, system: System, lam: Array) -> tuple[Gauge, Gauge | None]:
        """The gauge to start with, and one in reserve. Sentinels double the products, but not the reads."""
        bound, sentinels = self._bound(lam), Sentinels(system, self.calibration)
        if not isinstance(bound, FromBelow):
            return bound or sentinels, None
        both = Better(bound, sentinels)
        return (both, None) if self._costs.reads_dominate or self.calibration.covers(lam) else (bound, both)

    def _shape(self, columns: int, traced: bool) -> SpaceShape:
        memory = (self._job.resources or local_resources()).client_memory
        return space_shape(self._costs, self._job.A.layout, memory, columns, traced)

    def _worthwhile_space(self, start: Answer, stop: float) -> SpaceShape | None:
        """For a known λ, a block beats conjugate gradients where its columns are free and steps are many."""
        lam, projection = start.choice.lam, self._known.projection
        if (
            not self._costs.reads_dominate
            or projection is None
            or self._job.steps_left - stop < _FEWEST_STEPS
        ):
            return None
        if lam.min() <= projection.accuracy.smallest or projection.accuracy.missed(lam).max() < WIDEST_BLOCK:
            return None
        shape = self._shape(len(lam), traced=False)
        return shape if shape.columns == len(lam) <= shape.probes and self._bound(lam) else None

    def _finished(self, growth: Growth, lam: Array, stop: float) -> Tall:
        if self._costs.reads_dominate and (gauge := self._bound(lam)):
            growth.finish(lam, gauge, MARGIN * self._rtol, stop)
        return growth.solution(lam)

    def _choose(self, batch: Batch, rule: Rule, start: Answer | None, stop: float) -> Answer:
        job, count, projection = self._job, batch.b.width, self._known.projection
        if start is None or projection is None or start.spectrum is None or not len(start.spectrum.gamma):
            guess = scale = self._balance()
        else:
            # The sketch takes the signal that it misses for noise, so its λ is too large.
            least, scale = float(start.spectrum.gamma[0]), projection.accuracy.scale
            guess = float(np.clip(np.median(start.choice.lam), least / 10, least))
            guess = min(guess, scale) if projection.accuracy.share < 1 else guess
        floor = job.A.eps ** (2 / 3) * scale
        guess = max(guess, floor)

        shape = self._shape(min(count, SAMPLE) if rule.shared else count, needs_trace(rule))
        if rule.shared:
            groups = [np.unique(np.linspace(0, count - 1, shape.columns).round().astype(int))]
        else:
            groups = np.array_split(np.arange(count), -(-count // shape.columns))
        found, solutions, share = [], [], 0.7 * (job.steps_left - stop) / len(groups)
        for group in groups:
            until = job.steps_left - share
            growth = Growth(self._system, batch.take(group), np.full(len(group), guess), shape)
            found.append(search(growth, rule.take(group), guess, floor, 1e8 * scale, until))
            lam = found[-1].choice.lam
            solutions.append(
                self._finished(growth, lam, stop) if len(group) == count else growth.solution(lam)
            )
            guess = max(float(np.median(lam)), floor)
            del growth
        choice = Choice.join([f.choice for f in found]).repeated(count)
        x = Tall.beside(*solutions)
        if x.width < count:
            x = x.map(np.matmul, np.eye(count, dtype=np.float32)[groups[0]], width=count)
        answer, resolved = _unmeasured(x, choice), all(f.resolved for f in found)
        return replace(answer, spectrum=found[0].spectrum, lambdas=found[0].lambdas, resolved=resolved)

    def _balance(self) -> float:
        """‖WA‖_F / ‖L‖_F, from one probe, without any outsized columns."""
        job = self._job
        probe = job.A.random_columns(job.seed, Stream.ROUNDING, range(1))
        seen = job.A.backward(job.A.random_rows(job.seed, Stream.ROUNDING, range(1)))
        size_A, size_L, *longest = job.A.engine.fetch(
            seen.squared_norms(), job.L.squared_norms(probe), *seen.map(longest_rows).blocks
        )
        size_A = size_A * ordinary_share(np.concatenate(longest)) ** 2
        return float(np.sqrt((size_A[0] or 1.0) / (size_L[0] or 1.0)))


class _Tools:
    """What is made once for a sketch, or for the lack of one. A ``stale`` sketch bounds nothing."""

    #: Below this, 1 / λ⁴ leaves the range of double precision.
    least_lam = 1e-70

    def __init__(self, job: Job, projection: Projection | None, stale: bool) -> None:
        self._job, self.projection, self._stale = job, projection, stale

    @cached_property
    def inexact(self) -> Preconditioner:
        return DampedSketchInverse(self.projection) if self.projection else unsketched(self._job)

    def undamped(self, lam: Array) -> bool:
        """Whether M̃⁻¹ itself is the better preconditioner, although the sketch misses much."""
        projection = self.projection
        if projection is None or self._stale or projection.accuracy.missed(lam).max() > _MOST_MISSED:
            return False
        return not self._needs_damping

    @cached_property
    def _needs_damping(self) -> bool:
        return self.projection is None or needs_damping(self.projection)

    @cached_property
    def bound(self) -> LowerBound | None:
        return LowerBound.find(self._job, None if self._stale else self.projection)


def _unmeasured(x: Tall, choice: Choice) -> Answer:
    unknown = np.full(x.width, np.inf)
    return Answer(x, choice, unknown, unknown, unknown, None, np.zeros(0), True, Limit.PASSES)
