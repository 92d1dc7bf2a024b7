"""ADMM for total variation, where Newton systems are too large to factor.

It splits off z = D(x − x₀) and, with bounds, v = x. Each step is then a Tikhonov solve with
G + ρDᵀD + τI, whose last two terms are diagonal in the cosine basis.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dense.arrays import Array, ratio
from ...regularizers.total_variation import TotalVariation, shrink
from .misfit import Column
from .tikhonov import Tikhonov

_RELAXATION = 1.7
#: Steps of conjugate gradients in each solve with a B that is not dense.
_INNER_STEPS = 2


@dataclass
class Splitting:
    """The state of the iteration. ``q`` and ``push`` are the multipliers of the two splits."""

    tv: TotalVariation
    tikhonov: Tikhonov
    column: Column
    weight: float
    x: Array
    z: Array
    v: Array
    q: Array
    push: Array
    rho: float
    tau: float
    #: Gx, which is carried along where B is not dense.
    image: Array | None = None

    def step(self) -> None:
        tv, column, rho, tau = self.tv, self.column, self.rho, self.tau
        offset = tv.slopes(column.prior)
        load = column.pull + tv.slopes_adjoint(rho * (self.z + offset) - self.q) + tau * self.v + self.push
        self.x = self._solve(load)
        reach = _RELAXATION * (tv.slopes(self.x) - offset) + (1 - _RELAXATION) * self.z + self.q / rho
        self.z = shrink(reach, self.weight / rho)
        self.q = rho * (reach - self.z)
        if tau:
            reach = _RELAXATION * self.x + (1 - _RELAXATION) * self.v - self.push / tau
            self.v = column.bounds.clip(reach)
            self.push = tau * (self.v - reach)
        else:
            self.v = self.x

    def _solve(self, load: Array) -> Array:
        G, tv, rho, tau, x = self.column.G, self.tv, self.rho, self.tau, self.x
        if G.is_dense:
            return self.tikhonov.apply(load + self.tikhonov.anchor * x.mean(), rho, tau)
        image = G.times(x) if self.image is None else self.image
        r = load - image - rho * tv.slopes_adjoint(tv.slopes(x)) - tau * x
        direction, energy = np.zeros_like(x), 0.0
        for _ in range(_INNER_STEPS):
            y = self.tikhonov.apply(r, rho, tau)
            before, energy = energy, np.vdot(r, y).real
            direction = y + ratio(energy, before) * direction
            seen = G.times(direction)
            whole = seen + rho * tv.slopes_adjoint(tv.slopes(direction)) + tau * direction
            length = ratio(energy, np.vdot(direction, whole).real)
            x, image, r = x + length * direction, image + length * seen, r - length * whole
        self.image = image
        return x

    def rebalance(self, before: "Splitting") -> None:
        """Set ρ and τ so that each split's two variables have moved equally far since ``before``."""

        def balanced(value: float, dual: Array, primal: Array) -> float:
            moved, other = np.linalg.norm(dual), np.linalg.norm(primal)
            wanted = moved / other if moved and other else value * (10 if moved else 0.3 if other else 1)
            wanted = np.sqrt(value * np.clip(wanted, value / 100, value * 100))
            return value if 1 / 1.5 < wanted / value < 1.5 else float(wanted)

        self.rho = balanced(self.rho, self.q - before.q, self.z - before.z)
        self.tau = self.tau and balanced(self.tau, self.push - before.push, self.v - before.v)

    def freedom(self, size: float, steps: int) -> float:
        """The trace of the derivative of Bx by beta, from the response to a random change of that size."""
        echo = self.column.G.echoes[:, 0] * np.sqrt(self.column.G.echoes.shape[1])
        moved = replace(self, column=replace(self.column, pull=self.column.pull + size * echo))
        for _ in range(steps):
            moved.step()
        return float(np.vdot(echo, moved.x - self.x).real / size)
