"""One operator, one λ and one factorization or preconditioner, for many separate solves in one process.

Each worker of a pipeline, such as the slabs of a scan, gets a copy and solves its own data with it.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..blocks.memory import Resources, choose_layout
from ..dense.arrays import Array
from ..dense.rules import Rule
from ..operators.data import Data, as_weights
from ..operators.operator import Operator
from ..operators.penalty import TallPenalty
from ..results.solution import Solution
from ..stream.engine import InlineEngine
from ..stream.resources import local_resources
from .batches import Feed, solution_dtype
from .compress.projection import Projection, project
from .compress.sketcher import Sketcher
from .delivery import Destination, deliver
from .driver import Driver
from .inputs import Problem
from .iterate.error_estimates import Calibration
from .iterate.search import SAMPLE
from .job import Answer, Batch, Context
from .options import Options, as_seed
from .plan.costs import Costs

#: What a preconditioner that an operator supplies is expected to take.
_USUAL_STEPS = 40
#: Passes are not limited here, but the driver counts its own budget of steps down from this.
_NO_LIMIT = 2**40


@dataclass(frozen=True, eq=False)
class SharedSolver:
    """``sample`` is the Solution for the data on which ``lam`` was chosen."""

    lam: float
    sample: Solution
    _job: Context
    _options: Options
    _projection: Projection | None
    _calibration: Calibration

    @classmethod
    def prepare(
        cls,
        A: Any,
        L: Any,
        sample_b: Array,
        *,
        lam: Any = "auto",
        first_lam: float | None = None,
        least_lam: float = 0.0,
        most_lam: float = math.inf,
        noise: Any = None,
        weights: Array | None = None,
        rtol: float = 1e-3,
        columns: int = 1,
        rng: Any = None,
        memory: int | None = None,
    ) -> "SharedSolver":
        """``columns`` counts all the right-hand sides to come, and ``memory`` is what this process may use.

        A rule for λ starts at ``first_lam`` and keeps within ``least_lam`` and ``most_lam``, beyond which
        the caller knows that x gains nothing. An operator with ``tsrgsvd_exact()``, which gives it in
        double precision, is factored completely if that is cheaper than iterating.
        """
        options, seed, resources = Options(rtol=rtol), as_seed(rng), local_resources(memory=memory)
        problem = Problem(A, L, weights)
        data = Data(sample_b, None, problem.shape)
        if hasattr(A, "tsrgsvd_preconditioner"):
            job = _unplanned(problem, resources, seed, 8 * SAMPLE)
        else:
            job = problem.context(InlineEngine(), resources, options, seed, data.count)
        costs, rank, projection = Costs(problem.matrix.storage, 1), min(problem.shape), None
        if hasattr(A, "tsrgsvd_exact") and costs.sketch(0, rank) < _USUAL_STEPS * costs.step(0, columns):
            # Double precision, or the factorization would be no more exact than the iteration.
            factoring = _unplanned(Problem(A.tsrgsvd_exact(), L, weights), resources, seed, 1)
            if factoring.A.layout.max_rank >= rank:
                sketcher = Sketcher(factoring, options)
                projection = project(factoring, sketcher.grow(sketcher.limit))
                factoring.record("sketch", projection.sketch.rank)
                job.history += factoring.history

        driver = Driver(job, options, projection)
        driver.first_lam, driver.least_lam = first_lam, least_lam
        rule, settings = Rule.parse(lam, noise, data.count, shared=True), problem.settings(options, seed)
        sample = _run(_Counting(driver, columns), data, rule, settings)
        if rule.name != "fixed":
            bounded = min(max(sample.lam, least_lam), most_lam)
            if not math.isclose(bounded, sample.lam, rel_tol=0.02):
                sample = _run(
                    _Counting(driver, columns), data, Rule.parse(bounded, None, data.count), settings
                )
            elif bounded <= 1.02 * least_lam:
                sample = replace(
                    sample, warnings=tuple(w for w in sample.warnings if w.code != "lambda-on-bound")
                )
        return cls(sample.lam, sample, job, options, driver.projection, driver.calibration)

    def solve(self, b: Array, weights: Array | None = None) -> Solution:
        """Solve at the shared λ. ``weights`` may differ from the sample's; None means all ones."""
        A = self._job.A
        weights = as_weights(weights, A.shape)
        same = np.all((1 if weights is None else weights) == (1 if A.weights is None else A.weights))
        job = Context(Operator(A.matrix, weights, A.engine, A.layout), self._job.L, self._job.seed, _NO_LIMIT)
        driver = Driver(job, self._options, self._projection, stale=not same)
        if same:  # Other weights may hide an error where the sample's showed it.
            driver.calibration = copy.copy(self._calibration)
        data = Data(b, None, A.shape)
        return _run(_Counting(driver, 0), data, Rule.parse(self.lam, None, data.count), self.sample.settings)


def _unplanned(problem: Problem, resources: Resources, seed: int, width: int) -> Context:
    """A job with room for ``width`` columns at least. A plan would count a first sketch that is not made."""
    engine, layout = InlineEngine(), choose_layout(problem.matrix.storage, resources, width)
    engine.block_entries = layout.block_entries
    A = Operator(problem.matrix, problem.weights, engine, layout)
    return Context(A, TallPenalty(problem.L, engine, layout.edges), seed, _NO_LIMIT)


@dataclass
class _Counting:
    """A driver that weighs its costs for more columns than it is given."""

    driver: Driver
    columns: int

    @property
    def projection(self) -> Projection | None:
        return self.driver.projection

    def solve(self, batch: Batch, rule: Rule, columns: int) -> Answer:
        return self.driver.solve(batch, rule, max(columns, self.columns))


def _run(solver: _Counting, data: Data, rule: Rule, settings: dict[str, Any]) -> Solution:
    job, place = solver.driver.job, Destination()
    feed = Feed(data, job.A.weights, job.A.engine, job.A.row_edges, job.A.column_edges, data.count)
    deliver(
        place, solver, feed, rule, solution_dtype(data, job.A.dtype, job.L.L.dtype), job.history, [], settings
    )
    return place.solution
