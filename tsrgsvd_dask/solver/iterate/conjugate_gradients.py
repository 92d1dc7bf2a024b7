"""Preconditioned conjugate gradients on (AᴴW²A + λ²LᴴL) x = g, for many columns in each read of A."""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..job import Batch, Job
from .preconditioners import Preconditioner


@dataclass(frozen=True)
class System:
    job: Job
    preconditioner: Preconditioner

    def working(self, X: Tall) -> Tall:
        """X in the precision of the iteration."""
        return X.map(_single) if self.preconditioner.single else X

    def residual(self, batch: Batch, x: Tall | None, lam: Array) -> tuple[Tall, Ref]:
        """Aᴴ(b − Ax) − λ²LᴴL(x − x₀) from the data themselves, and ‖b − Ax‖². None stands for x = 0."""
        gradient, misfit = self.job.A.gradient(x, batch.b)
        if x is not None:
            gradient = gradient.plus(self.job.L.gram(x if batch.x0 is None else x - batch.x0), -(lam**2))
        return gradient, misfit


def _single(X: Array) -> Array:
    return X.astype(np.complex64 if np.iscomplexobj(X) else np.float32, copy=False)


class ConjugateGradients:
    """The columns that are still ``active``, by their original index. The others cost nothing more.

    ``z`` is the preconditioned residual, and ``energy`` its product with the residual. Where the
    preconditioner knows a least eigenvalue, ``radau`` times the energy bounds ‖x − x_λ‖²_M from above, by
    Gauss–Radau quadrature.
    """

    def __init__(self, system: System, x: Tall, residual: Tall, lam: Array) -> None:
        self._system, self._engine = system, x.engine
        self.x, self.residual, self.lam = x, residual, lam
        self.z = self._direction = system.preconditioner.apply(residual, lam)
        self.energy = residual.dots(self.z)
        least = system.preconditioner.least(lam)
        # A node on an eigenvalue itself would make the recurrence unstable.
        self._least = 0.98 * least if least is not None and least.all() else None
        self.radau: Ref = None if self._least is None else 1 / self._least
        self.active, self.steps = np.arange(x.width), 0
        self._gains: list[tuple[Array, Ref]] = []
        self._finished: list[tuple[Array, Tall, Tall]] = []

    def step(self) -> None:
        engine, job, direction = self._engine, self._system.job, self._direction
        image = job.A.normal(direction).plus(job.L.gram(direction), self.lam**2)
        length = engine.step(_quotient, self.energy, direction.dots(image))
        self._gains.append((self.active, engine.step(np.multiply, length, self.energy)))
        self.x, self.steps = self.x.plus(direction, length), self.steps + 1
        self.residual = self.residual.plus(image, engine.step(np.negative, length))
        del image
        self.z = self._system.preconditioner.apply(self.residual, self.lam)
        before, self.energy = self.energy, self.residual.dots(self.z)
        turn = engine.step(_quotient, self.energy, before)
        self._direction = self.z.plus(direction, turn)
        if self._least is not None:
            self.radau = engine.step(_radau, self.radau, length, turn, self._least)

    def retire(self, done: Array) -> None:
        """Stop working on the active columns marked in ``done``."""
        if not done.any():
            return
        x, residual = (part.take(np.flatnonzero(done)).kept() for part in (self.x, self.residual))
        self._finished.append((self.active[done], x, residual))
        rest = np.flatnonzero(~done)
        self.active, self.lam = self.active[rest], self.lam[rest]
        state = (self.x, self.residual, self.z, self._direction)
        self.x, self.residual, self.z, self._direction = (part.take(rest).kept() for part in state)
        self.energy = self._engine.step(np.take, self.energy, rest)
        if self._least is not None:
            self._least, self.radau = self._least[rest], self._engine.step(np.take, self.radau, rest)

    def gained(self) -> Array:
        """What each column's objective has fallen by."""
        total = np.zeros(len(self.active) + sum(len(columns) for columns, _, _ in self._finished))
        for (columns, _), gain in zip(
            self._gains, self._engine.fetch(*(g for _, g in self._gains)), strict=True
        ):
            total[columns] += gain
        return total

    def result(self, count: int) -> tuple[Tall, Tall]:
        """x and the residual as updated, for the first ``count`` columns in their original order."""
        columns, x, residual = zip((self.active, self.x, self.residual), *self._finished, strict=True)
        order = np.argsort(np.concatenate(columns))[:count]
        return Tall.beside(*x).take(order).kept(), Tall.beside(*residual).take(order).kept()


def _quotient(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def _radau(before: Array, length: Array, turn: Array, least: Array) -> Array:
    left = before - length
    return np.divide(left, least * left + turn, out=1 / least, where=left > 0)
