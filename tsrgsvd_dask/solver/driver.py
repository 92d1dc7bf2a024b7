"""The course of a solve: sketch, and then grow, iterate or factor completely, whichever costs least."""

from dataclasses import replace

import numpy as np

from ..blocks.random import Stream
from ..dense.arrays import Array, ratio
from ..dense.rules import TOO_SLOW, Choice, Rule
from ..stream.tall import Tall
from .compress.projection import Projection, project
from .compress.published import published_projection
from .compress.range_finder import Sketch
from .compress.sketcher import MOST_CARRIED, Sketcher
from .iterate.conjugate_gradients import System
from .iterate.error_estimates import Calibration
from .iterate.preconditioners import DampedSketchInverse, OperatorsOwn, Preconditioner, SketchInverse
from .iterate.refinement import Refinement
from .iterate.search import SAMPLE, search
from .job import Answer, Batch, Context
from .options import Options
from .plan.costs import NEGLIGIBLE, Costs, expected_steps

#: While a sketch misses no more than this many times its rank, M̃⁻¹ itself is the better preconditioner.
_NEARLY_RESOLVED = 100.0
#: Unless the user sets a limit on passes, a batch is given up after this many products with AᴴA.
_MOST_STEPS = 2000
#: Columns with a λ each are searched in groups of at most this many.
_MOST_SEARCHED = 32


class Driver:
    """Solves batch after batch, keeping the sketch and what the iteration has learned.

    A ``projection`` that is handed in is used as it is. If ``stale``, it was made with slightly
    different weights, and so serves only as a preconditioner.
    """

    #: Where a search for λ on the full problem starts, and its floor, if the caller knows better.
    first_lam: float | None = None
    least_lam: float = 0.0

    def __init__(
        self, job: Context, options: Options, projection: Projection | None = None, stale: bool = False
    ) -> None:
        self.job, self.options, self.projection, self._stale = job, options, projection, stale
        self.calibration = Calibration()
        self._sketcher = Sketcher(job, options)
        self._costs = Costs(job.A.matrix.storage, job.A.reads_per_step)
        self._steps = _MOST_STEPS if options.max_passes is None else np.inf

    @property
    def rank(self) -> int:
        return self.projection.sketch.rank if self.projection else 0

    def solve(self, batch: Batch, rule: Rule, columns: int) -> Answer:
        """``columns`` counts the right-hand sides that are still to be solved, this batch included."""
        job, options, sketcher = self.job, self.options, self._sketcher
        if options.method == "paper":
            return self._as_published(batch, rule)
        if self._stale or (OperatorsOwn.maker(job) and not (self.projection or options.rank or options.tol)):
            return self.iterate(batch, rule, None, self._steps)

        rider = batch.b if batch.b.width <= MOST_CARRIED and columns == batch.b.width else None
        sketch = None if self.projection else sketcher.start(rider)
        while True:
            answer = self._project_and_solve(sketch, batch, rule)
            if answer.meets(options.rtol) and not answer.rough_residual:
                return answer
            assert self.projection is not None
            if self.projection.sketch.oblique and job.pass_limit > job.A.passes:
                sketch = sketcher.square_up(rider)
                continue
            if job.steps_left < 1:
                return replace(answer, limit="passes")
            if answer.limit == "precision" and not self._nearly_resolved(answer.choice.lam):
                # All that the sketch misses is rounding error, so λ is below what A can tell apart.
                return answer
            rank = self._worthwhile_rank(answer, rule, columns, rider)
            if rank is None:
                # Iterate, but never for longer than it would take to factor A completely.
                whole = self._complete_cost(rider)
                patience = (
                    2 * whole / self._costs.step(self.rank, batch.b.width) if np.isfinite(whole) else np.inf
                )
                answer = self.iterate(batch, rule, answer, min(self._steps, max(patience, 8)))
                settled = answer.meets(options.rtol) and not np.any(answer.choice.edge == TOO_SLOW)
                if settled or not np.isfinite(self._complete_cost(rider)):
                    return answer
            sketch = sketcher.grow(rank or sketcher.full, rider)

    def _project_and_solve(self, sketch: Sketch | None, batch: Batch, rule: Rule) -> Answer:
        if sketch is not None:
            self.projection, self.calibration = None, Calibration()
            self.projection = project(self.job, sketch)
        assert self.projection is not None
        answer = self.projection.solve(batch, rule, self.options.rtol, sketch.carried if sketch else None)
        self.job.record("sketch", self.rank, answer.error.max())
        return answer

    def _as_published(self, batch: Batch, rule: Rule) -> Answer:
        job = self.job
        self.projection = self.projection or published_projection(job, self.options)
        answer = self.projection.solve(batch, rule, self.options.rtol)
        job.record("sketch", self.rank, answer.error.max())
        if job.steps_left < 1 or not np.isfinite(self.projection.accuracy.tail.outside):
            return answer
        # One more read leaves x as it is, and gives its true residual and a sharper estimate.
        system = System(job, SketchInverse(self.projection))
        checked = Refinement(system, batch, self.options.rtol, self.rank, self.calibration).check(answer)
        return replace(checked, error=np.minimum(checked.error, answer.error), limit="method")

    def _growth_cost(self, rank: int, rider: Tall | None) -> float:
        sketcher = self._sketcher
        sweeps = sketcher.sweeps(rank, rider)
        if not sketcher.may_grow or rank > sketcher.limit or sweeps > self.job.steps_left:
            return np.inf
        return self._costs.sketch(self.rank, rank, sweeps)

    def _complete_cost(self, rider: Tall | None) -> float:
        return self._growth_cost(self._sketcher.full, rider)

    def _worthwhile_rank(self, answer: Answer, rule: Rule, columns: int, rider: Tall | None) -> int | None:
        """The rank to grow to, or None if iterating is cheaper."""
        assert self.projection is not None
        sketcher, costs, sigma = self._sketcher, self._costs, self.projection.sketch.sigma
        searched = 0 if answer.resolved else min(columns, SAMPLE) if rule.shared else columns
        missed = float(self.projection.accuracy.missed(answer.choice.lam).max())
        steps = expected_steps(missed, self.rank, self.options.rtol, answer.resolved)
        iterating = costs.iteration(self.rank, steps, columns, searched)

        wider = min(4 * self.rank, sketcher.limit)
        whole, growing = self._complete_cost(rider), self._growth_cost(wider, rider)
        if whole <= max(iterating, NEGLIGIBLE) and whole <= 6 * growing:
            return sketcher.full
        # The steps fall with the largest singular value that is left out. It is expected to fall again
        # as it did over the last widening by the same factor.
        decay = float(ratio(sigma[-1], sigma[min(self.rank**2 // wider, self.rank - 1)]))
        afterwards = decay * costs.iteration(wider, steps, columns, searched)
        if growing + afterwards < iterating:
            return wider
        return sketcher.full if whole <= max(iterating, NEGLIGIBLE) else None

    def iterate(self, batch: Batch, rule: Rule, start: Answer | None, steps: float) -> Answer:
        """Solve the full problem, from the sketch's answer if there is one."""
        job, steps_before = self.job, self.job.steps_left
        steps, cold = min(steps, steps_before), False
        if start is None or not start.resolved:
            if start is not None and steps < 6:
                return replace(start, limit="passes")
            if rule.name == "fixed":
                zero = Tall.zeros(job.A.engine, job.A.column_edges, batch.b.width)
                start, cold = _unmeasured(batch.x0 or zero, rule.choose(None)), batch.x0 is None
            else:
                start = self._search(batch, rule, start, 0.7 * steps)
        system = self._system(start.choice.lam)
        refinement = Refinement(system, batch, self.options.rtol, self.rank, self.calibration)
        answer = refinement.run(start, steps - (steps_before - job.steps_left), cold)
        return answer if answer.resolved else replace(answer, limit="passes")

    def _system(self, lam: Array) -> System:
        return System(self.job, self._preconditioner(lam))

    def _preconditioner(self, lam: Array) -> Preconditioner:
        projection = self.projection
        if projection is None:
            return OperatorsOwn(self.job)
        return SketchInverse(projection) if self._nearly_resolved(lam) else DampedSketchInverse(projection)

    def _nearly_resolved(self, lam: Array) -> bool:
        assert self.projection is not None
        return not self._stale and self.projection.accuracy.missed(lam).max() <= _NEARLY_RESOLVED * self.rank

    def _search(self, batch: Batch, rule: Rule, start: Answer | None, steps: float) -> Answer:
        job, count = self.job, batch.b.width
        if start is None or start.spectrum is None or not len(start.spectrum.gamma):
            guess = scale = self._balance()
        else:
            assert self.projection is not None
            typical = float(np.median(np.minimum(start.choice.lam, start.spectrum.gamma[-1])))
            guess, scale = max(typical, float(start.spectrum.gamma[0]) / 10), self.projection.accuracy.scale
        floor = job.A.eps ** (2 / 3) * scale
        floor = max(floor, self.least_lam)
        guess = max(self.first_lam or guess, floor)
        b = batch.b if batch.x0 is None else batch.b - job.A.forward(batch.x0)

        most = max(1, min(_MOST_SEARCHED, job.A.layout.max_rank // 8, job.A.layout.pass_width // 8))
        if rule.shared:
            groups = [np.unique(np.linspace(0, count - 1, min(SAMPLE, most)).round().astype(int))]
        else:
            groups = np.array_split(np.arange(count), -(-count // most))
        together = 3 if self._costs.reads_dominate else 1
        found = [
            search(self._system, b.take(group), rule.take(group), guess, floor, steps / len(groups), together)
            for group in groups
        ]
        lam, edge = (
            np.resize(np.concatenate([getattr(f.choice, name) for f in found]), count) for name in _PARTS
        )
        change = found[0].change.beside(*(f.change for f in found[1:]))
        if change.width < count:
            change = change.map(np.matmul, np.eye(count, dtype=np.float32)[groups[0]], width=count)
        answer = _unmeasured(change if batch.x0 is None else change + batch.x0, Choice(rule.name, lam, edge))
        resolved = all(f.resolved for f in found)
        return replace(answer, spectrum=found[0].spectrum, lambdas=found[0].lambdas, resolved=resolved)

    def _balance(self) -> float:
        """‖WA‖_F / ‖L‖_F, from one probe."""
        job = self.job
        probe = job.A.random_columns(job.seed, Stream.ROUNDING, range(1))
        size_A, size_L = job.A.engine.fetch(job.A.forward(probe).squared_norms(), job.L.squared_norms(probe))
        return float(np.sqrt((size_A[0] or 1.0) / (size_L[0] or 1.0)))


_PARTS = ("lam", "edge")


def _unmeasured(x: Tall, choice: Choice) -> Answer:
    unknown = np.full(x.width, np.inf)
    return Answer(x, choice, unknown, unknown, unknown, None, np.zeros(0), True, "passes")
