"""Preconditioned conjugate gradients on (AᴴW²A + λ²LᴴL) x = g, for many columns in each read of A."""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array, ratio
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

    ``z`` is the preconditioned residual, ``energy`` its product with the residual, and ``gain`` what the
    last step took off ‖x − x_λ‖²_M.
    """

    def __init__(self, system: System, x: Tall, residual: Tall, lam: Array, z: Tall | None = None) -> None:
        self._system, self._engine = system, x.engine
        self.x, self._residual, self.lam = x, residual, lam
        self.z = self._direction = z or system.preconditioner.apply(residual, lam)
        self.energy = residual.dots(self.z)
        self.gain: Ref = None
        self.active = np.arange(x.width)
        self._finished: list[tuple[Array, Tall]] = []

    def step(self) -> None:
        engine, job, direction = self._engine, self._system.job, self._direction
        image = job.A.normal(direction).plus(job.L.gram(direction), self.lam**2)
        length = engine.step(ratio, self.energy, direction.dots(image))
        self.gain = engine.step(np.multiply, length, self.energy)
        self.x = self.x.plus(direction, length)
        self._residual = self._residual.plus(image, engine.step(np.negative, length))
        del image
        self.z = self._system.preconditioner.apply(self._residual, self.lam)
        before, self.energy = self.energy, self._residual.dots(self.z)
        self._direction = self.z.plus(direction, engine.step(ratio, self.energy, before))

    def retire(self, done: Array) -> None:
        """Stop working on the active columns marked in ``done``."""
        if not done.any():
            return
        self._finished.append((self.active[done], self.x.take(np.flatnonzero(done)).kept()))
        rest = np.flatnonzero(~done)
        self.active, self.lam = self.active[rest], self.lam[rest]
        state = (self.x, self._residual, self.z, self._direction)
        self.x, self._residual, self.z, self._direction = (part.take(rest).kept() for part in state)
        self.energy = self._engine.step(np.take, self.energy, rest)

    def result(self) -> Tall:
        """Every column, in the original order."""
        if not self._finished:
            return self.x
        order = np.concatenate([self.active, *(columns for columns, _ in self._finished)])
        return self.x.beside(*(x for _, x in self._finished)).take(np.argsort(order)).kept()
