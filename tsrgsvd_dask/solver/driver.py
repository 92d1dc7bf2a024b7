"""The course of a solve: gather the facts, let the plan decide, and take the route that it names."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..dense.rules import Edge
from ..errors import announce
from .compress.glance import decays_slowly
from .compress.projection import Projection
from .compress.tall_side import TallSide
from .job import Answer, Job
from .options import Options
from .plan.costs import Costs
from .plan.decision import EFFORT, Facts, Move, Offer, Outcome, SketchFacts, Stop, Way, decide
from .plan.warning import long_solve
from .plan.widths import SAMPLE
from .routes.interface import Known, Request, Route
from .routes.iteration import Iteration
from .routes.paper import AsPublished
from .routes.refitting import Refitting
from .routes.short_forms import Root
from .routes.short_side import ShortSiding
from .routes.sketch import Sketching, rider
from .routes.whole import is_sparse, whole_problem
from .small_problem import Stage, Stages


class Driver:
    """Solves batch after batch, keeping what its routes have learned of A.

    Its costs are weighed for at least ``columns`` right-hand sides.
    """

    def __init__(self, job: Job, options: Options, known: Known | None = None, columns: int = 0) -> None:
        self.job, self._options, self._known, self._columns = job, options, known or Known(), columns
        self._sketches_fail = False
        self._warned: set[Way] = set()
        self._sketching = Sketching(job, options, self._known)
        self._short_siding = ShortSiding(job, options, self._known)
        self.iteration = Iteration(job, options, self._known)
        self._routes: dict[Way, Route] = {
            Way.PAPER: AsPublished(job, options, self._known),
            Way.SKETCH: self._sketching,
            Way.SHORT_SIDE: self._short_siding,
            Way.ITERATE: Refitting(job, options, self._known, self.iteration),
        }

    @property
    def projection(self) -> Projection | None:
        return self._known.projection

    @property
    def _has_basis(self) -> bool:
        return self.projection is not None and self.projection.sketch.has_basis

    def solve(self, request: Request) -> Answer:
        request = replace(request, columns=max(request.columns, self._columns))
        answer, way = None, None
        while isinstance(move := decide(self._facts(request, way, answer)), Move):
            self._warn_if_long(move)
            answer, way = self._routes[move.way].advance(request, move, answer), move.way
            if way is Way.ITERATE:
                answer = replace(answer, route="iterate")
        assert answer is not None
        return replace(answer, limit=move.limit or answer.limit)

    def stages(self, request: Request, solved: Answer | None = None) -> Stages:
        """For bounds, TV and error bars: sketches, then the short side, or else A itself.

        If the request has been ``solved``, they begin with what is known of A, and only their B matters.
        """
        request = replace(request, columns=max(request.columns, self._columns))
        job, known, side = self.job, self._known, self._known.side
        if solved and isinstance(side, TallSide):
            yield Root(side.gram, side.grain).stage(np.zeros((len(side.gram), 0)), np.zeros(0), job.A.rows)
        if not is_sparse(job):
            if not (side or self._sketches_fail):
                self._sketches_fail = yield from self._sketches(request, solved if known.projection else None)
                if not self._sketches_fail:
                    return
            if forms := self._short_siding.forms:
                yield from forms.stages(request.batch.b)
                return
        try:
            yield Stage(whole_problem(job, request.batch), "iterate")
        finally:
            job.record("refine", known.rank)

    def _sketches(self, request: Request, solved: Answer | None) -> Generator[Stage, None, bool]:
        """Widen the sketch while the plan prefers that. Returns whether another route is worth trying."""
        answer, way = solved, Way.SKETCH if solved else None
        while True:
            if answer and (answer.resolved or self._options.max_passes):
                yield Stage(
                    self._sketching.small_problem(None if solved else request.batch),
                    "sketch",
                    answer.resolved,
                )
            facts = self._facts(request, way, answer)
            move = decide(
                replace(facts, last=facts.last and replace(facts.last, settled=False), effort=EFFORT)
            )
            sketch = self.projection and self.projection.sketch
            if answer and sketch and sketch.saturated and not sketch.oblique and answer.resolved:
                return False
            if isinstance(move, Stop):
                return True
            self._warn_if_long(move)
            if move.way is not Way.SKETCH:
                return True
            answer, way = self._sketching.advance(request, move, answer), move.way

    def _warn_if_long(self, move: Move) -> None:
        resources = self.job.resources
        notice = long_solve(move, resources, self._short_siding.unfit) if resources else None
        if notice and move.way not in self._warned:
            self._warned.add(move.way)
            announce([notice])

    def _facts(self, request: Request, way: Way | None, answer: Answer | None) -> Facts:
        job, options, known = self.job, self._options, self._known
        unsketched = not (known.projection or options.rank or options.tol)
        # A sketch that leaves out only the rounding errors of double precision cannot be bettered,
        # unless they are those of outsized columns.
        held = known.projection
        exhausted = held and held.sketch.saturated and held.accuracy.share == 1 and job.A.eps < 1e-10
        offer = None if exhausted else self._short_siding.offer
        return Facts(
            options,
            Costs(job.A.matrix.storage, job.A.reads_per_step),
            self._sketching.sketcher.room(rider(request)),
            batch=request.batch.b.width,
            columns=request.columns,
            searched=min(request.columns, SAMPLE) if request.rule.shared else request.columns,
            passes_left=job.pass_limit - job.A.passes,
            steps_left=job.steps_left,
            preconditioned=known.stale or bool(unsketched and job.A.matrix.preconditioner),
            sketch=self._sketch_facts(answer) if answer else None,
            last=self._outcome(way, answer) if way and answer else None,
            # An iteration validates only by refitting, and converges badly beside outsized columns.
            effort=EFFORT if request.rule.name == "cv" or (held and held.accuracy.share < 1) else 1.0,
            short=Offer(offer.cost, offer.reads) if offer else None,
            sketched=known.projection is not None,
            shortened=self._short_siding.taken is not None
            and (known.side is not None or not self._has_basis),
            slow=bool(
                offer and known.projection is None and request.rule.name != "fixed" and decays_slowly(job.A)
            ),
            reads=job.A.passes or job.A.reads_per_step,
            chosen=request.rule.name != "fixed",
            factoring=job.L.L.inverse_cost().factor_flops if job.inverts else np.inf,
        )

    def _outcome(self, way: Way, answer: Answer) -> Outcome:
        doubtful = answer.rough_residual or np.any(answer.choice.edge == Edge.TOO_SLOW)
        settled = answer.meets(self._options.rtol) and not doubtful
        return Outcome(way, settled, answer.resolved, answer.limit, float(answer.error.max()))

    def _sketch_facts(self, answer: Answer) -> SketchFacts | None:
        projection, lam = self.projection, answer.choice.lam
        if projection is None:
            return None
        return SketchFacts(
            tuple(projection.sketch.sigma),
            float(projection.accuracy.missed(lam).max()),
            self._known.nearly_resolves(lam),
            projection.sketch.oblique,
            self._sketching.sketcher.may_grow and not projection.sketch.saturated,
        )
