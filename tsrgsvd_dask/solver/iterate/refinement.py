"""Iterating on the full problem until the error of x is known to be within ``rtol``."""

from dataclasses import replace

import numpy as np

from ...dense.arrays import Array
from ...stream.tall import Tall
from ..job import Answer, Batch
from ..plan.decision import Limit
from .conjugate_gradients import ConjugateGradients, System
from .error_estimates import Bound, Calibration, Gauge, Sentinels
from .preconditioners import SketchInverse

#: The iteration aims this far below rtol, so that the check on the true residual passes.
_MARGIN = 0.8


class Refinement:
    """One run of refinement for a batch. A ``calibration`` that covers its λ spares the sentinels."""

    def __init__(
        self, system: System, batch: Batch, rtol: float, rank: int, calibration: Calibration
    ) -> None:
        self._system, self._job, self._engine = system, system.job, batch.b.engine
        self._batch = Batch(system.working(batch.b), batch.x0 and system.working(batch.x0))
        self._rtol, self._rank = rtol, rank
        exact = system.preconditioner
        self._gauge: Gauge = (
            Bound(exact.projection) if isinstance(exact, SketchInverse) else Sentinels(system, calibration)
        )

    def run(self, start: Answer, steps: float, cold: bool = False) -> Answer:
        """Improve ``start`` in at most ``steps`` products with AᴴA. ``cold`` says that its x is zero.

        Each round starts from the residual of the data themselves, since the one that the iteration
        updates drifts away from it.
        """
        job, lam = self._job, start.choice.lam
        answer = replace(start, x=self._system.working(start.x), rough_residual=False)
        stop, previous = max(job.steps_left - steps, 0), None
        while True:
            job.begin("residual")
            extra = self._gauge.extra_columns(lam) if previous is None else None
            cg, answer = self._restart(answer, extra, cold)
            answer = self._step_ahead(cg, answer)
            job.record("refine", self._rank, answer.error.max())
            open_ = answer.error > self._rtol
            if not open_.any() or job.steps_left - stop < 2:
                return replace(answer, limit=Limit.PASSES)
            # Rounding errors may leave nothing to gain, or the last round may have gained nothing.
            open_ &= (answer.error > 2 * self._floor) & (self._floor < 1)
            if not (open_ if previous is None else open_ & (answer.error < 0.5 * previous)).any():
                return replace(answer, limit=Limit.PRECISION)

            cg.retire(np.append(~open_, np.zeros(cg.x.width - len(lam), bool)))
            self._iterate(cg, answer.error.copy(), stop)
            # An estimate made before the sentinels had their say is no yardstick for progress.
            previous = answer.error if extra is None else np.full(len(lam), np.inf)
            answer, cold = replace(answer, x=cg.result().take(slice(len(lam))).kept()), False
            del cg, extra

    def check(self, answer: Answer) -> Answer:
        """The same x, with its true residual and the estimate that follows from it. Takes one read."""
        self._job.begin("residual")
        answer = self._restart(answer, None, False)[1]
        self._job.record("refine", self._rank, answer.error.max())
        return answer

    def _iterate(self, cg: ConjugateGradients, errors: Array, stop: float) -> None:
        goal = np.maximum(_MARGIN * (self._rtol - self._floor), self._floor / 2)
        goal = np.pad(goal, (0, cg.x.width))
        while cg.active.size and self._job.steps_left - stop >= 2:
            self._job.begin("refinement")
            cg.step()
            error = self._gauge.read(cg, len(errors))[0]
            own = cg.active < len(errors)
            errors[cg.active[own]] = error[own]
            self._job.record("refine", self._rank, errors.max())
            cg.retire((error <= goal[cg.active]) | self._gauge.hopeless)

    def _restart(
        self, answer: Answer, extra: tuple[Tall, Array] | None, cold: bool
    ) -> tuple[ConjugateGradients, Answer]:
        """Read A for the true residual of x, and judge x by it."""
        system, batch, x, lam = self._system, self._batch, answer.x, answer.choice.lam
        count = len(lam)
        if extra is not None:
            dtype, width = np.float32 if system.preconditioner.single else np.float64, len(extra[1])
            x0 = batch.x0 and batch.x0.beside(Tall.zeros(self._engine, batch.x0.edges, width, dtype))
            batch = Batch(batch.b.beside(Tall.zeros(self._engine, batch.b.edges, width, dtype)), x0)
            x, lam, cold = x.beside(extra[0]).kept(), np.append(lam, extra[1]), False
        residual, misfit = system.residual(batch, None if cold else x, lam)
        cg = ConjugateGradients(system, x, residual, lam)
        error, (misfit, seminorm) = self._gauge.read(cg, count, misfit, self._squared_seminorms(answer.x))
        norm = np.sqrt(misfit[:count])
        self._floor = self._gauge.floor(answer.choice.lam, norm)
        error = error[:count] + self._floor
        return cg, replace(answer, residual_norm=norm, seminorm=np.sqrt(seminorm), error=error)

    def _step_ahead(self, cg: ConjugateGradients, answer: Answer) -> Answer:
        """x + z, if its bound meets rtol where x's does not. That spares two reads of A."""
        if not isinstance(self._gauge, Bound) or np.all(answer.error <= self._rtol):
            return answer
        error, gain = self._gauge.ahead(cg.lam, answer.residual_norm)
        if not np.all(error <= self._rtol):
            return answer
        x = answer.x + cg.z
        (seminorm,) = self._engine.fetch(self._squared_seminorms(x))
        misfit = answer.residual_norm**2 - gain - cg.lam**2 * (seminorm - answer.seminorm**2)
        return replace(
            answer, x=x, residual_norm=np.sqrt(np.maximum(misfit, 0)), seminorm=np.sqrt(seminorm), error=error
        )

    def _squared_seminorms(self, x: Tall) -> Array:
        return self._job.L.squared_norms(x if self._batch.x0 is None else x - self._batch.x0)
