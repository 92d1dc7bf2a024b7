"""The route for a spectrum that decays fast: sketch A, and solve the projected pair."""

from dataclasses import replace

from ...stream.tall import Tall
from ..compress.projection import project
from ..compress.range_finder import Carried
from ..compress.sketcher import Sketcher
from ..job import Answer, Batch, Job
from ..options import Options
from ..plan.decision import Move
from ..plan.widths import MOST_CARRIED
from ..small_problem import SmallProblem
from .interface import Known, Request


def rider(request: Request) -> Tall | None:
    """b, if it is all that is left to solve and narrow enough to ride along in a sweep."""
    b = request.batch.b
    return b if request.columns == b.width <= MOST_CARRIED else None


class Sketching:
    def __init__(self, job: Job, options: Options, known: Known) -> None:
        self._job, self._rtol, self._known = job, options.rtol, known
        self.sketcher = Sketcher(job, options)
        self._carried: tuple[Batch, Carried | None] | None = None

    def small_problem(self, batch: Batch | None) -> SmallProblem:
        assert self._known.projection is not None
        rode = self._carried if self._carried and self._carried[0] is batch else (None, None)
        return self._known.projection.small_problem(batch, rode[1])

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        known, b, carried = self._known, rider(request), None
        if previous is not None or known.projection is None:
            if move.rank is not None:
                sketch = self.sketcher.grow(move.rank, b)
            elif known.projection:
                sketch = self.sketcher.square_up(b)
            else:
                sketch = self.sketcher.start(b, keep_basis=request.rule.name == "cv")
            known.projection = known.side = None  # Freed before the next is made.
            known.projection, carried = project(self._job, sketch), sketch.carried
            self._carried = request.batch, carried
        answer = known.projection.solve(request.batch, request.rule, self._rtol, carried)
        self._job.record("sketch", known.rank, answer.error.max())
        return replace(answer, route=known.projection.route)
