"""Total variation, with or without bounds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from ...dense.arrays import EPS, Array, power
from ...regularizers.total_variation import TotalVariation, lengths
from ..plan.decision import Limit
from .cells import Cells
from .duality import Duality, Gap
from .interior import Walls, follow_path, inside
from .misfit import Column, Curvature, Fit, OutOfReads
from .newton import Hessian, Newton
from .splitting import Splitting
from .tikhonov import Tikhonov

#: Steps of ADMM between two looks at the gap, and in all.
_LOOK, _MOST_STEPS = 10, 5000


@dataclass(frozen=True, eq=False)
class _Iterate:
    x: Array
    gap: Gap
    freedom: Callable[[], float]


class VariationSolver:
    """Minimises ‖Bx − beta‖² + λ² TV(x − x₀) within bounds, until a dual point certifies the objective.

    The interior-point method does so where its Newton systems can be factored, and ADMM elsewhere.
    """

    def __init__(self, G: Curvature, tv: TotalVariation, rtol: float, is_complex: bool) -> None:
        self.G, self.tv, self.rtol = G, tv, rtol
        self.duality = Duality(G, tv)
        # A cell couples all the unknowns that its differences touch.
        rows, columns = tv.matrix.tocoo().coords
        touched = scipy.sparse.csr_array((np.ones(len(rows)), (rows % tv.size, columns)), (tv.size, tv.size))
        self.newton = Newton(G, (touched.T @ touched).tocsr())
        self.is_direct = self.newton.is_direct and not is_complex
        self._state: Splitting | None = None

    @cached_property
    def _tikhonov(self) -> Tikhonov:
        return Tikhonov(self.G, self.tv.quadratic())

    def _flat(self, column: Column) -> tuple[Array, float, float]:
        """The best x with no variation; a weight that keeps it so, bounds apart; and the size of a change."""
        q, alpha = self.duality.carry(-column.slope(column.prior))
        x = column.prior + alpha
        return x, float(lengths(q).max()), max(column.reach(column.slope(x)), 1e-3 * np.abs(x).max()) or 1.0

    def origin(self, column: Column) -> float:
        """A λ well below the one at which x has no variation left."""
        return float(np.sqrt(2 * self._flat(column)[1])) / 16 or 1.0

    def starts(self, columns: Sequence[Column], lam: float) -> Array | None:
        return None

    def fit(self, column: Column, start: Array | None, lam: float, rough: bool = False) -> Fit:
        """A ``rough`` fit is good enough to choose λ by."""
        weight, best = lam**2 / 2, None
        if not (column.pull.any() or column.prior.any() or column.bounds.clip(column.prior).any()):
            return Fit(column.prior, column.misfit(column.prior), 0.0, 0.0, Limit.PRECISION, lambda: 0.0)
        limit = Limit.PRECISION if self.is_direct else Limit.STEPS
        iterates = (
            self._interior(column, weight, start, not rough)
            if self.is_direct
            else self._split(column, weight)
        )
        try:
            for iterate in iterates:
                best = iterate if best is None or iterate.gap.excess <= best.gap.excess else best
                if best.gap.excess <= self._goal(column, best.gap, rough):
                    break
        except OutOfReads:
            limit = Limit.PASSES
        if best is None:
            x = column.bounds.clip(column.prior if start is None else start)
            return Fit(x, column.misfit(x), self.tv(x - column.prior), limit=limit)
        x, gap = best.x, best.gap
        rank, rounding = self.duality.doubt(column, weight, x, gap)
        if max(rank, rounding) > gap.excess:
            limit = Limit.RANK if rank > rounding else Limit.PRECISION
        misfit, penalty, excess = column.misfit(x), self.tv(x - column.prior), gap.excess + rank + rounding
        least = max(misfit / 2 + gap.penalty - excess, self._resolution(column) / self.rtol)
        return Fit(
            x,
            misfit,
            penalty,
            excess / least if least > 0 else np.inf if excess else 0.0,
            limit,
            best.freedom,
        )

    def _resolution(self, column: Column) -> float:
        """An excess that is as good as none: the objective is known no better."""
        size = power(column.beta).sum() + self.G.diagonal @ power(column.prior)
        return float(100 * max(EPS, self.G.problem.eps**2) * size)

    def _goal(self, column: Column, gap: Gap, rough: bool) -> float:
        """Noise may be nearly all of the objective, so the excess is held to a share of the penalty too."""
        terms = gap.fit + gap.penalty
        share = (0.003 if rough else 0.1 * self.rtol) if self.is_direct else 0.1 if rough else 0.03
        goal = share * (gap.penalty + terms / self.G.rows)
        if not rough:
            goal = min(goal, 0.7 * self.rtol * (terms + column.outside / 2))
        return max(goal, self._resolution(column) / 2)

    def _interior(self, column: Column, weight: float, start: Array | None, snap: bool) -> Iterator[_Iterate]:
        """With ``snap``, the iterates are put exactly on the bounds that hold them, while there is hope."""
        x, _, size = self._flat(column)
        if start is not None:
            x, size = start, 0.1 * (np.ptp(start - column.prior) or size)
        x, duality = inside(column, x, size), self.duality
        last: list[_Iterate] = []
        force = max(weight, np.abs(column.slope(x)).mean())
        cells, walls = Cells(self.tv, weight, x - column.prior, size), Walls(column, x, force * size)
        path = follow_path(x, column.slope, lambda: Hessian(self.newton, cells.stiffness()), walls, cells)
        for point in path:
            gap = duality.gap(column, weight, point.x, point.slope, -cells.z[1:], -walls.force())
            x = column.bounds.clip(point.x)
            if not last or gap.excess < last[0].gap.excess:
                last = [_Iterate(x, gap, point.freedom)]
            if snap and walls.holding.any():
                gap = duality.moved(column, weight, gap, point.x, point.slope, x := walls.snapped(x))
            yield _Iterate(x, gap, point.freedom)
        yield from last

    def _split(self, column: Column, weight: float) -> Iterator[_Iterate]:
        state, tv = self._state, self.tv
        # The last solve's multipliers are the best start, if it was for this column.
        if (
            state is None
            or not np.array_equal(state.column.pull, column.pull)
            or not np.array_equal(state.column.prior, column.prior)
        ):
            x, _, size = self._flat(column)
            bounded = np.isfinite(column.bounds.lower).any() or np.isfinite(column.bounds.upper).any()
            x = column.bounds.clip(x) if bounded else x
            z, rho = np.zeros_like(tv.slopes(x)), 10 * weight / size
            state = Splitting(tv, self._tikhonov, column, weight, x, z, x, z, 0 * x, rho, rho * bounded)
        scale = weight / state.weight
        self._state = state = replace(
            state, weight=weight, q=state.q * scale, rho=state.rho * scale, tau=state.tau * scale
        )
        before, due = replace(state), _LOOK
        for steps in range(1, _MOST_STEPS + 1):
            state.step()
            if steps == due:
                state.rebalance(before)
                before, due = replace(state), _LOOK * int(1.5 * due / _LOOK + 1)
            if not steps % _LOOK:
                g = column.slope(state.x)
                gap = self.duality.gap(column, weight, state.x, g, state.q, state.push, 3)
                if state.tau:
                    gap = self.duality.moved(column, weight, gap, state.x, g, state.v)
                noise = np.sqrt((2 * gap.fit + column.outside) / self.G.problem.rows) or 1.0
                yield _Iterate(state.v, gap, partial(replace(state).freedom, noise / 2, 30))
