"""The route for a problem that no compression fits: iterate on A itself."""

from dataclasses import replace

import numpy as np

from ...blocks.random import Stream
from ...dense.arrays import Array
from ...dense.rules import Choice, Rule
from ...stream.tall import Tall
from ..iterate.conjugate_gradients import System
from ..iterate.error_estimates import Calibration
from ..iterate.preconditioners import DampedSketchInverse, OperatorsOwn, SketchInverse
from ..iterate.refinement import Refinement
from ..iterate.search import search
from ..job import Answer, Batch, Job
from ..options import Options
from ..plan.costs import Costs
from ..plan.decision import Limit, Move
from ..plan.widths import SAMPLE
from .interface import Known, Request

#: Columns with a λ each are searched in groups of at most this many.
_MOST_SEARCHED = 32


class Iteration:
    #: Where a search for λ starts, and its floor, if the caller knows better.
    first_lam: float | None = None
    least_lam: float = 0.0

    def __init__(self, job: Job, options: Options, known: Known) -> None:
        self._job, self._rtol, self._known = job, options.rtol, known
        self.calibration, self._calibrated_rank = Calibration(), known.rank

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        """Solve the full problem, from the sketch's answer if there is one."""
        job, batch, rule, rank = self._job, request.batch, request.rule, self._known.rank
        if rank != self._calibrated_rank:
            self.calibration, self._calibrated_rank = Calibration(), rank
        start, cold, steps_before = previous, False, job.steps_left
        steps = min(move.steps, steps_before)
        if start is None or not start.resolved:
            if start is not None and steps < 6:
                return replace(start, limit=Limit.PASSES)
            if rule.name == "fixed":
                zero = Tall.zeros(job.A.engine, job.A.column_edges, batch.b.width)
                start, cold = _unmeasured(batch.x0 or zero, rule.choose(None)), batch.x0 is None
            else:
                start = self._search(batch, rule, start, 0.7 * steps)
        refinement = Refinement(self._system(start.choice.lam), batch, self._rtol, rank, self.calibration)
        answer = refinement.run(start, steps - (steps_before - job.steps_left), cold)
        return answer if answer.resolved else replace(answer, limit=Limit.PASSES)

    def _system(self, lam: Array) -> System:
        projection = self._known.projection
        if projection is None:
            return System(self._job, OperatorsOwn(self._job))
        inverse = SketchInverse if self._known.nearly_resolves(lam) else DampedSketchInverse
        return System(self._job, inverse(projection))

    def _search(self, batch: Batch, rule: Rule, start: Answer | None, steps: float) -> Answer:
        job, count = self._job, batch.b.width
        if start is None or start.spectrum is None or not len(start.spectrum.gamma):
            guess = scale = self._balance()
        else:
            assert self._known.projection is not None
            typical = float(np.median(np.minimum(start.choice.lam, start.spectrum.gamma[-1])))
            guess = max(typical, float(start.spectrum.gamma[0]) / 10)
            scale = self._known.projection.accuracy.scale
        floor = max(job.A.eps ** (2 / 3) * scale, self.least_lam)
        guess = max(self.first_lam or guess, floor)
        b = batch.b if batch.x0 is None else batch.b - job.A.forward(batch.x0)

        most = max(1, min(_MOST_SEARCHED, job.A.layout.max_rank // 8, job.A.layout.pass_width // 8))
        if rule.shared:
            groups = [np.unique(np.linspace(0, count - 1, min(SAMPLE, most)).round().astype(int))]
        else:
            groups = np.array_split(np.arange(count), -(-count // most))
        together = 3 if Costs(job.A.matrix.storage, job.A.reads_per_step).reads_dominate else 1
        found = [
            search(self._system, b.take(group), rule.take(group), guess, floor, steps / len(groups), together)
            for group in groups
        ]
        choice = Choice.join([f.choice for f in found]).repeated(count)
        change = found[0].change.beside(*(f.change for f in found[1:]))
        if change.width < count:
            change = change.map(np.matmul, np.eye(count, dtype=np.float32)[groups[0]], width=count)
        answer = _unmeasured(change if batch.x0 is None else change + batch.x0, choice)
        resolved = all(f.resolved for f in found)
        return replace(answer, spectrum=found[0].spectrum, lambdas=found[0].lambdas, resolved=resolved)

    def _balance(self) -> float:
        """‖WA‖_F / ‖L‖_F, from one probe."""
        job = self._job
        probe = job.A.random_columns(job.seed, Stream.ROUNDING, range(1))
        size_A, size_L = job.A.engine.fetch(job.A.forward(probe).squared_norms(), job.L.squared_norms(probe))
        return float(np.sqrt((size_A[0] or 1.0) / (size_L[0] or 1.0)))


def _unmeasured(x: Tall, choice: Choice) -> Answer:
    unknown = np.full(x.width, np.inf)
    return Answer(x, choice, unknown, unknown, unknown, None, np.zeros(0), True, Limit.PASSES)
