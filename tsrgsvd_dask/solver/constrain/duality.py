"""How far an objective with total variation is from its minimum, by a feasible point of the dual problem.

With r = Bx − beta, the objective ½‖r‖² + w·TV(x − x₀) exceeds its minimum by at most

    ½‖r − y‖² + w·TV(x − x₀) − qᴴD(x − x₀) + Σ |μ| · (the distance of x from the bound that μ pushes from)

for any y, q and μ with Bᴴy + Dᵀq = μ and no cell of q longer than w. A solver's estimates of q and μ are
made to satisfy these exactly.
"""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array, power
from ...regularizers.total_variation import TotalVariation, lengths
from ..compress.range_finder import SAFETY
from .misfit import Column, Curvature


@dataclass(frozen=True, eq=False)
class Gap:
    """An excess of the objective, and the objective's two terms, all halved."""

    excess: float
    fit: float
    penalty: float


class Duality:
    def __init__(self, G: Curvature, tv: TotalVariation) -> None:
        self.G, self.tv, self._laplacian = G, tv, tv.quadratic()
        # No q balances a force with a nonzero sum. That takes a change of y along B1.
        image = G.forward(np.ones(G.size))
        self._weight, self._level = float(power(image).sum()), G.back(image)
        if self._weight <= (8 * G.problem.eps) ** 2 * G.size * G.diagonal.sum():
            self._weight = 0.0

    def carry(self, force: Array) -> tuple[Array, complex]:
        """The shortest q, and α, with Dᵀq + αG1 = force."""
        alpha = force.sum() / self._weight if self._weight else 0.0
        return self.tv.slopes(self._laplacian.inverse((force - alpha * self._level)[:, None])[:, 0]), alpha

    def gap(
        self, column: Column, weight: float, x: Array, g: Array, q: Array, push: Array, rounds: int = 0
    ) -> Gap:
        """``g`` is Bᴴr. ``push`` estimates μ: positive from a lower bound, negative from an upper one."""
        tv, bounds = self.tv, column.bounds
        if (pinned := bounds.lower == bounds.upper).any():
            push = np.where(pinned, g + tv.slopes_adjoint(q), push)
        slopes, fit = tv.slopes(x - column.prior), column.compressed_misfit(x, g) / 2
        penalty, pushed = weight * lengths(slopes).sum(), push != 0
        held = float((push[pushed] * (x - np.where(push > 0, bounds.lower, bounds.upper))[pushed]).sum().real)
        best = np.inf
        for _ in range(rounds + 1):
            change, alpha = self.carry(push - g - tv.slopes_adjoint(q))
            q = q + change
            length = lengths(q)
            t = weight / max(length.max(), weight)
            # y = t(r + αB1), and rᴴB1 is the sum of g.
            apart = (1 - t) ** 2 * fit + t * t * abs(alpha) ** 2 * self._weight / 2
            apart -= t * (1 - t) * (np.conj(g.sum()) * alpha).real
            best = min(best, apart + penalty - t * np.vdot(q, slopes).real + t * held)
            q = q * (weight / np.maximum(length, weight))
        return Gap(best, fit, penalty)

    def moved(self, column: Column, weight: float, gap: Gap, x: Array, g: Array, to: Array) -> Gap:
        """The gap at another point, from the one at x, which need not be feasible."""
        fit = float(np.vdot(to - x, g + column.slope(to)).real / 2)
        penalty = weight * lengths(self.tv.slopes(to - column.prior)).sum()
        return Gap(max(gap.excess + fit + penalty - gap.penalty, 0.0), max(gap.fit + fit, 0.0), penalty)

    def doubt(self, column: Column, weight: float, x: Array, gap: Gap) -> tuple[float, float]:
        """What the sketch's tail, and rounding in a Gram matrix, may add to the excess.

        Each is a force that the dual point has to carry as well.
        """
        G, problem = self.G, self.G.problem

        def cost(forces: Array) -> float:
            carried = [self.carry(force) for force in forces.T]
            over = np.sqrt(power(np.vstack([q for q, _ in carried])).sum(axis=0).max()) / weight
            over, level = over / (1 + over), sum(abs(alpha) ** 2 for _, alpha in carried) * self._weight
            return float(2 * over * gap.penalty + over**2 * (gap.fit + column.outside / 2) + level)

        size = np.sqrt(G.diagonal @ power(x))
        noise = problem.gram_eps * size + problem.eps * np.sqrt((2 * gap.fit + column.outside) / problem.rows)
        rounding = cost(SAFETY * noise * np.sqrt(G.diagonal)[:, None] * G.random(2, G.size, 1))
        if problem.tail is None:
            return 0.0, rounding
        leak = (
            SAFETY * np.sqrt(column.outside) * problem.tail if column.leak is None else column.leak[:, None]
        )
        unseen, residual = SAFETY * column.unseen(x), np.sqrt(2 * gap.fit) * problem.oblique
        if problem.oblique:
            leak = np.c_[leak, SAFETY * residual * problem.tail]
        return cost(leak) + unseen * (unseen / 2 + 2 * residual), rounding
