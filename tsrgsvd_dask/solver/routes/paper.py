"""The route of ``method="paper"``: the published algorithm, with an estimate of its error."""

from dataclasses import replace

import numpy as np

from ..compress.published import published_projection
from ..iterate.conjugate_gradients import System
from ..iterate.error_estimates import Bound
from ..iterate.preconditioners import SketchInverse
from ..iterate.refinement import Refinement
from ..job import Answer, Job
from ..options import Options
from ..plan.decision import Limit, Move
from .interface import Known, Request


class AsPublished:
    def __init__(self, job: Job, options: Options, known: Known) -> None:
        self._job, self._options, self._known = job, options, known

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        job, known, rtol = self._job, self._known, self._options.rtol
        projection = known.projection = known.projection or published_projection(job, self._options)
        answer = projection.solve(request.batch, request.rule, rtol)
        job.record("sketch", known.rank, answer.error.max())
        if job.steps_left < 1 or not np.isfinite(projection.accuracy.tail.outside):
            return answer
        # One more read leaves x as it is, and gives its true residual and a sharper estimate.
        system = System(job, SketchInverse(projection))
        checked = Refinement(system, request.batch, rtol, known.rank, Bound(projection)).check(answer)
        return replace(checked, error=np.minimum(checked.error, answer.error), limit=Limit.METHOD)
