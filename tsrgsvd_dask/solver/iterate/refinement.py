"""Iterating on the full problem until the error of x is known to be within ``rtol``."""

from dataclasses import replace

import numpy as np

from ...dense.arrays import Array, ratio
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..job import Answer, Batch
from ..plan.decision import Limit
from .conjugate_gradients import ConjugateGradients, System
from .error_estimates import Better, Bound, FromBelow, Gauge, Sentinels

#: The iteration aims this far below rtol, so that the check on the true residual passes.
MARGIN = 0.8
#: A bound is of no use if it still fails when x moves by less than this share of rtol.
_STILL = 1e-4
#: After so few steps from a true residual, the updated one is as good.
_FEW_STEPS = 5


class Refinement:
    """One run of refinement for a batch. If the ``gauge`` proves too pessimistic, ``reserve`` takes over."""

    def __init__(
        self, system: System, batch: Batch, rtol: float, rank: int, gauge: Gauge, reserve: Gauge | None = None
    ) -> None:
        self._system, self._job, self._engine = system, system.job, batch.b.engine
        self._batch = Batch(system.working(batch.b), batch.x0 and system.working(batch.x0))
        self._rtol, self._rank, self._gauge, self._reserve = rtol, rank, gauge, reserve

    def run(self, start: Answer, steps: float, cold: bool = False) -> Answer:
        """Improve ``start`` in at most ``steps`` products with AᴴA. ``cold`` says that its x is zero.

        Each round starts from the residual of the data themselves, since the one that the iteration
        updates drifts away from it.
        """
        job, lam, count = self._job, start.choice.lam, len(start.choice.lam)
        answer = replace(start, x=self._system.working(start.x), rough_residual=False)
        stop, previous = max(job.steps_left - steps, 0), np.full(count, np.inf)
        last: tuple[Array, Array, Tall] | None = None
        while True:
            job.begin("residual")
            extra = self._gauge.extra_columns(lam) if last is None else None
            cg, answer = self._restart(answer, extra, cold, last)
            answer = self._step_ahead(cg, answer)
            job.record("refine", self._rank, answer.error.max())
            open_ = answer.error > self._rtol
            if not open_.any() or job.steps_left - stop < 2:
                return replace(answer, limit=Limit.PASSES)
            # Rounding errors may leave nothing to gain, or the last round may have gained nothing.
            open_ &= (answer.error > 2 * self._floor) & (self._floor < 1)
            if not (open_ if last is None else open_ & (answer.error < 0.5 * previous)).any():
                if not self._take_reserve():
                    return replace(answer, limit=Limit.PRECISION)
                last = None
                continue

            cg.retire(np.append(~open_, np.zeros(cg.x.width - count, bool)))
            errors, still = self._iterate(cg, answer.error.copy(), stop)
            x, residual = cg.result(count)
            if extra is None and (trusted := self._unchecked(cg, answer, x, errors)):
                return trusted
            last = errors, np.where(open_, _distance(x, answer.x), 0), residual
            # An estimate made before the sentinels had their say is no yardstick for progress.
            previous = answer.error if extra is None else np.full(count, np.inf)
            answer, cold = replace(answer, x=x), False
            if still and self._take_reserve():
                last = None
            del cg, extra, residual

    def check(self, answer: Answer) -> Answer:
        """The same x, with its true residual and the estimate that follows from it. Takes one read."""
        self._job.begin("residual")
        answer = self._restart(answer, None, False, None)[1]
        self._job.record("refine", self._rank, answer.error.max())
        return answer

    def _take_reserve(self) -> bool:
        if self._reserve is None:
            return False
        self._gauge, self._reserve = self._reserve, None
        return True

    def _iterate(self, cg: ConjugateGradients, errors: Array, stop: float) -> tuple[Array, bool]:
        """The errors by the updated residual, and whether x came to rest before the gauge was content."""
        job, count = self._job, len(errors)
        goal = np.pad(np.maximum(MARGIN * (self._rtol - self._floor), self._floor / 2), (0, cg.x.width))
        due, level, before = 0, np.zeros(0), cg.x
        while cg.active.size and job.steps_left - stop >= 2:
            job.begin("refinement")
            cg.step()
            # A reading of a lower bound costs about as much as a cheap step. It falls with √energy.
            if cg.steps < due and np.all(self._engine.fetch(cg.energy)[0] > level):
                job.record("refine", self._rank)
                continue
            error, (energy,) = self._gauge.read(cg, count, cg.energy)
            own = cg.active < count
            errors[cg.active[own]] = error[own]
            job.record("refine", self._rank, errors.max())
            done = (error <= goal[cg.active]) | self._gauge.hopeless
            # Sentinels have no more to do once a bound has vouched for every column without them.
            done |= np.all(done[own]) and isinstance(self._gauge, Better)
            if isinstance(self._gauge, FromBelow):
                if not done.any() and _distance(cg.x, before).max() < max(_STILL * self._rtol, job.A.eps):
                    return errors, True
                due, level = (
                    cg.steps + 1 + cg.steps // 4,
                    (energy * ratio(1.5 * goal[cg.active], error) ** 2)[~done],
                )
            cg.retire(done)
            before = cg.x
        return errors, False

    def _restart(
        self,
        answer: Answer,
        extra: tuple[Tall, Array] | None,
        cold: bool,
        last: tuple[Array, Array, Tall] | None,
    ) -> tuple[ConjugateGradients, Answer]:
        """Read A for the true residual of x, and judge x by it.

        ``last`` holds the round before: its errors, how far it moved x, and its updated residual.
        """
        system, batch, x, lam = self._system, self._batch, answer.x, answer.choice.lam
        count = len(lam)
        if extra is not None:
            dtype, width = np.float32 if system.preconditioner.single else np.float64, len(extra[1])
            x0 = batch.x0 and batch.x0.beside(Tall.zeros(self._engine, batch.x0.edges, width, dtype))
            batch = Batch(batch.b.beside(Tall.zeros(self._engine, batch.b.edges, width, dtype)), x0)
            x, lam, cold = x.beside(extra[0]).kept(), np.append(lam, extra[1]), False
        residual, misfit = system.residual(batch, None if cold else x, lam)
        cg = ConjugateGradients(system, x, residual, lam)
        wanted = misfit, self._squared_seminorms(answer.x), answer.x.squared_norms()
        error, (misfit, seminorm, size) = self._gauge.read(cg, count, *wanted)
        norm, error = np.sqrt(misfit[:count]), error[:count]
        self._floor = self._gauge.floor(answer.choice.lam, norm)
        if last is not None and error.max() > self._rtol and not isinstance(self._gauge, Bound):
            # The true residual has rounding errors of its own, which a bound may magnify far more than M⁻¹
            # does. Those of the last round's were part of what moved x, and can have done no more.
            errors, moved, updated = last
            drift = self._gauge.effect(residual - updated, lam) / np.sqrt(size + np.finfo(float).tiny)
            error = np.minimum(error, errors + np.minimum(drift, np.where(moved > 0, 2 * moved, np.inf)))
        return cg, replace(answer, residual_norm=norm, seminorm=np.sqrt(seminorm), error=error + self._floor)

    def _unchecked(self, cg: ConjugateGradients, start: Answer, x: Tall, errors: Array) -> Answer | None:
        """x without a read for its residual, if a few steps under a trusted calibration have found it."""
        eps, errors = self._job.A.eps, errors + self._floor
        if not isinstance(self._gauge, Sentinels) or cg.steps > _FEW_STEPS or self._rtol < 5e3 * eps:
            return None
        answer = self._moved(start, x, errors, cg.gained())
        precise = np.all(answer.residual_norm**2 > 1e4 * eps * start.residual_norm**2)
        return answer if precise and errors.max() <= self._rtol else None

    def _step_ahead(self, cg: ConjugateGradients, answer: Answer) -> Answer:
        """x + z, if its bound meets rtol where x's does not. That spares two reads of A."""
        if not isinstance(self._gauge, Bound) or np.all(answer.error <= self._rtol):
            return answer
        error, gain = self._gauge.ahead(cg.lam, answer.residual_norm)
        return self._moved(answer, answer.x + cg.z, error, gain) if np.all(error <= self._rtol) else answer

    def _moved(self, start: Answer, x: Tall, error: Array, gain: Array) -> Answer:
        """The answer at an x whose objective is lower than that of ``start`` by ``gain``."""
        (seminorm,) = self._engine.fetch(self._squared_seminorms(x))
        misfit = start.residual_norm**2 - gain - start.choice.lam**2 * (seminorm - start.seminorm**2)
        return replace(
            start, x=x, residual_norm=np.sqrt(np.maximum(misfit, 0)), seminorm=np.sqrt(seminorm), error=error
        )

    def _squared_seminorms(self, x: Tall) -> Ref:
        return self._job.L.squared_norms(x if self._batch.x0 is None else x - self._batch.x0)


def _distance(x: Tall, other: Tall) -> Array:
    """‖x − other‖ / ‖x‖ for each column."""
    return np.sqrt(ratio(*x.engine.fetch((x - other).squared_norms(), x.squared_norms())))
