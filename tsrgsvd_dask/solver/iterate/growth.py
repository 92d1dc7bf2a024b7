"""Growing the space by its own preconditioned residuals, one block for each read of A."""

from collections.abc import Callable

import numpy as np

from ...blocks.random import Stream
from ...dense.arrays import Array, ratio
from ...dense.spectrum import Spectrum
from ...stream.tall import Tall
from ..job import Batch
from ..plan.iteration import SpaceShape
from .conjugate_gradients import ConjugateGradients, System
from .error_estimates import Gauge
from .preconditioners import Plain
from .space import Space

#: The misfit is measured anew once it has fallen to this many rounding errors of the last measurement.
_CANCELLED = 300


class Growth:
    """The space for a batch and for probes: random signs, which stand for the trace and widen the block.

    Each λ that its methods take is for the batch's columns. The probes follow the smallest.
    """

    def __init__(
        self, system_for: Callable[[Array], System], batch: Batch, lam: Array, shape: SpaceShape
    ) -> None:
        self._system_for, self._count, self.steps = system_for, batch.b.width, 0
        system = system_for(lam)
        job = self.job = system.job
        Z = job.A.random_rows(job.seed, Stream.TRACE, range(shape.probes)).view(np.sign)
        if job.A.weights is not None:
            Z = Z.view(np.multiply, Tall.of(Z.engine, Z.edges, (job.A.weights > 0)[:, None]))
        self._data, self._x0 = system.working(batch.b.beside(Z)), batch.x0 and system.working(batch.x0)
        self.serves_larger = isinstance(system.preconditioner, Plain)
        self._lam, self._capacity, self.breakdowns = self._with_probes(lam), shape.capacity, 0
        self._start()

    def _start(self) -> None:
        L, (gradient, self._measured) = self.job.L.L, self._measure(None)
        gradient = gradient.astype(
            np.result_type(gradient, np.complex64 if L.dtype.kind == "c" else np.float32)
        )
        self._space = Space(L.gram, gradient, self._measured, self._capacity, self.job.A.eps)
        self._y = self._space.solve(self._lam)
        self._total, self._recent = self._measured, np.zeros(self._data.width)

    def step(self, lam: Array, final: bool = False) -> tuple[float, float]:
        """Read A once. Gives how far the batch's objectives, and the probes', are from their minima.

        Those are rough figures, relative to the smaller of the objective's two terms.
        """
        job, space, before = self.job, self._space, self._solve(lam)
        Z = self._system_for(lam).preconditioner.apply(
            self._tall(space.residuals(before, self._lam)), self._lam
        )
        if space.cancels:
            Z = self._tall(space.new_part(_fetched(Z)[0]))
        space.extend(*_fetched(Z, job.A.normal(Z), job.L.gram(Z)))
        self._y, self.steps = space.solve(self._lam), self.steps + 1
        gain, misfit, penalty = space.gains(self._y, before, self._lam)
        if not np.all(np.abs(misfit) + penalty <= 2 * self._total):
            # No minimiser is worse than x = x₀, so rounding errors have taken over at this λ.
            del space, self._space
            self._start()
            self.breakdowns += 1
            return np.inf, np.inf
        if space.is_full:
            self._y = space.restart(self._lam, final)
        if np.any(misfit < _CANCELLED * job.A.eps * self._measured) and job.steps_left > 2:
            gradient, self._measured = self._measure(space.vectors(self._y))
            space.recentre(self._y, gradient, self._measured)
            self._measured = self._measured * (self._measured > (_CANCELLED * job.A.eps) ** 2 * self._total)
        # A change below one datum's share of the misfit moves no rule, and one below rounding is none.
        scale = np.minimum(penalty + np.abs(misfit) / job.A.rows, np.abs(misfit))
        scale += (_CANCELLED * job.A.eps) ** 2 * self._total
        # Convergence is about linear, so the gains to come are those of the last part of the run.
        self._recent = np.minimum(gain + (self._recent - gain) * min(self.steps / 40, 0.7), 5 * gain)
        left = ratio(self._recent, scale) * max(self.steps / 5, 1)
        return float(left[: self._count].max()), float(left[self._count :].mean())

    def finish(self, lam: Array, gauge: Gauge, goal: float, stop: float) -> None:
        """Grow until the ``gauge`` vouches for x, or x no longer moves, or ``stop`` steps are left."""
        job, own, moved = self.job, slice(self._count), np.inf
        while job.steps_left - stop >= 2 and moved > 1e-3 * goal and not self.breakdowns:
            y = self._solve(lam)
            x, residual = self.solution(lam), self._tall(self._space.residuals(y, self._lam)[:, own])
            error = gauge.read(ConjugateGradients(self._system_for(lam), x, residual, lam), self._count)[0]
            job.record("refine", self._space.size, error.max())
            if error.max() <= goal:
                return
            job.begin("refinement")
            before = self._space.vectors(y[:, own])
            gain = self.step(lam, final=True)[0]
            change = np.linalg.norm(self._space.vectors(self._y[:, own]) - before, axis=0)
            moved = ratio(change, np.linalg.norm(before, axis=0)).max() if self.steps > 1 and gain else gain

    def solution(self, lam: Array) -> Tall:
        x = self._tall(self._space.vectors(self._solve(lam)[:, : self._count]))
        return x if self._x0 is None else x + self._x0

    def spectrum(self, smallest: float) -> Spectrum:
        """With the probes' power in place of each γ's one degree of freedom."""
        (gamma, power, outside), count = self._space.spectrum(), self._count
        weights, free = power[:, count:].mean(axis=1), float(outside[count:].mean())
        A, gain = self.job.A, gamma if self.job.L.is_identity else None
        return Spectrum(
            gamma, power[:, :count], outside[:count], weights, free, A.rows, smallest, A.shape[1], gain
        )

    def _solve(self, lam: Array) -> Array:
        if not np.array_equal(lam, self._lam[: self._count]):
            self._lam = self._with_probes(lam)
            self._y = self._space.solve(self._lam)
        return self._y

    def _with_probes(self, lam: Array) -> Array:
        return np.append(lam, np.full(self._data.width - self._count, lam.min()))

    def _measure(self, change: Array | None) -> tuple[Array, Array]:
        """Read A for the gradient and the misfit at x₀ + ``change``."""
        x = None if change is None else self._tall(change)
        if self._x0 is not None:
            x0 = self._x0.map(np.pad, ((0, 0), (0, self._data.width - self._count)), width=self._data.width)
            x = x0 if x is None else x + x0
        gradient, misfit = self.job.A.gradient(x, self._data)
        return _fetched(gradient)[0], gradient.engine.fetch(misfit)[0]

    def _tall(self, X: Array) -> Tall:
        engine = self.job.A.engine
        return Tall(engine, (0, len(X)), [engine.put(X)], X.shape[1]).cut(self.job.A.column_edges)


def _fetched(*matrices: Tall) -> list[Array]:
    return matrices[0].engine.fetch(*(X.rows(0, X.length) for X in matrices))
