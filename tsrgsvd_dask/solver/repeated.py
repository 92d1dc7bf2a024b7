"""One operator, one λ and one factorization or preconditioner, for many separate solves in one process.

Each worker of a pipeline, such as the slabs of a scan, gets a copy and solves its own data with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..blocks.memory import Resources, choose_layout
from ..dense.arrays import Array
from ..dense.rules import Rule
from ..operators.data import Data, as_weights
from ..operators.operator import Operator
from ..operators.penalty import TallPenalty
from ..operators.protocols import HasExact
from ..operators.types import MatrixLike, PenaltyLike
from ..results.solution import Settings
from ..stream.engine import InlineEngine
from ..stream.resources import local_resources
from .compress.projection import Projection, project
from .compress.sketcher import Sketcher
from .driver import Driver
from .inputs import Problem
from .iterate.error_estimates import Calibration
from .job import Job
from .options import Options
from .output import Output
from .plan.costs import Costs
from .plan.widths import SAMPLE
from .right_hand_sides import Feed
from .routes.interface import Known
from .solution import Solution

#: What a preconditioner that an operator supplies is expected to take.
_USUAL_STEPS = 40
#: Passes are not limited here, but the driver counts its own budget of steps down from this.
_NO_LIMIT = 2**40
#: With more, measuring the error anew takes fewer steps than allowing for it.
MOST_SLACK = 50


@dataclass(frozen=True, eq=False)
class SharedSolver:
    """``sample`` is the Solution for the first data, on which the error's estimate was calibrated."""

    lam: float
    sample: Solution
    _job: Job
    _options: Options
    _projection: Projection | None
    _calibration: Calibration

    @classmethod
    def prepare(
        cls,
        A: MatrixLike,
        L: PenaltyLike,
        sample_b: Array,
        lam: float,
        weights: Array | None,
        start: Array | None,
        rtol: float,
        columns: int,
        seed: int,
        memory: int,
    ) -> "SharedSolver":
        """``columns`` counts all the right-hand sides to come, and ``memory`` is what this process may use.

        A supplies a preconditioner. If it has ``tsrgsvd_exact``, it is factored completely where that is
        cheaper. ``start`` is a first iterate.
        """
        options, resources = Options(rtol=rtol), local_resources(memory=memory)
        problem = Problem(A, L, weights)
        job = _unplanned(problem, resources, seed, 8 * SAMPLE, inverts=False)
        costs, rank, projection = Costs(problem.matrix.storage, 1), min(problem.shape), None
        if isinstance(A, HasExact) and costs.sketch(0, rank) < _USUAL_STEPS * costs.step(0, columns):
            # Double precision, or the factorization would be no more exact than the iteration.
            factoring = _unplanned(Problem(A.tsrgsvd_exact(), L, weights), resources, seed, 1, inverts=True)
            if factoring.A.layout.max_rank >= rank:
                sketcher = Sketcher(factoring, options)
                projection = project(factoring, sketcher.grow(sketcher.limit))
                factoring.record("sketch", projection.sketch.rank)
                job.history += factoring.history

        driver = Driver(job, options, Known(projection), columns)
        sample = _run(driver, sample_b, lam, start, problem.settings(options, seed))
        return cls(lam, sample, job, options, driver.projection, driver.iteration.calibration)

    def solve(self, b: Array, weights: Array | None, start: Array | None, slack: float) -> Solution:
        """Solve at the shared λ. ``weights`` may differ from the sample's; None means all ones.

        Other weights may hide an error where the sample's showed it, up to ``slack`` times as large.
        """
        A = self._job.A
        weights = as_weights(weights, A.shape)
        same = np.all((1 if weights is None else weights) == (1 if A.weights is None else A.weights))
        weighted = Operator(A.matrix, weights, A.engine, A.layout)
        job = Job(weighted, self._job.L, self._job.seed, _NO_LIMIT, inverts=False)
        driver = Driver(job, self._options, Known(self._projection, stale=not same))
        if same or (slack <= MOST_SLACK and self._projection is None):
            amplification = self._calibration.amplification * slack
            driver.iteration.calibration = replace(self._calibration, amplification=amplification)
        return _run(driver, b, self.lam, start, self.sample.settings)


def _unplanned(problem: Problem, resources: Resources, seed: int, width: int, inverts: bool) -> Job:
    """A job with room for ``width`` columns at least. A plan would count a first sketch that is not made."""
    engine, layout = InlineEngine(), choose_layout(problem.matrix.storage, resources, width)
    engine.block_entries = layout.block_entries
    A = Operator(problem.matrix, problem.weights, engine, layout)
    return Job(A, TallPenalty(problem.L, engine, layout.edges), seed, _NO_LIMIT, inverts=inverts)


def _run(driver: Driver, b: Array, lam: float, start: Array | None, settings: Settings) -> Solution:
    driver.iteration.start, data = start, Data(b, None, driver.job.A.shape)
    feed, rule = Feed.for_job(driver.job, data, data.count), Rule.parse(lam, None, data.count)
    return Output().fill(driver, feed, rule, driver.job.history, [], settings)
