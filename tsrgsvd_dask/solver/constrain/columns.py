"""The constrained answer for every column of a compressed problem, with λ given or chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...dense.arrays import Array
from ...dense.rules import Choice, Edge, Rule
from ...errors import InputError
from ...regularizers.base import Identity, Penalty
from ...regularizers.total_variation import TotalVariation
from ...stream.blas import single_threaded
from ..plan.decision import Limit
from ..small_problem import SmallProblem
from .active_set import BoxSolver
from .bounds import Bounds
from .misfit import Column, Curvature, Fit, OutOfReads, unknown
from .search import Ladder, Rung, Stalled
from .variation import VariationSolver

#: A λ that the columns share is chosen on so many of them, unless it is to match their noise.
_SAMPLE = 16
_THREADED_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Constrained:
    """A fit for each column, and the rungs on which the first one's λ was chosen."""

    fits: list[Fit]
    choice: Choice
    rungs: list[Rung]


def constrain(
    problem: SmallProblem,
    L: Penalty | TotalVariation,
    bounds: Bounds | None,
    rule: Rule,
    x0: Array | None = None,
    rtol: float = 1e-3,
    seed: int = 0,
) -> Constrained:
    """``x0`` is (n, r). With bounds, everything must be real."""
    solve = _Columns(problem, L, bounds, x0, rtol, seed).solve
    # On small matrices, threads cost more than they save.
    threaded = isinstance(problem.B, LinearOperator) or problem.B.size > _THREADED_ENTRIES
    return solve(rule) if threaded else single_threaded(solve, rule)


class _Columns:
    def __init__(
        self,
        problem: SmallProblem,
        L: Penalty | TotalVariation,
        bounds: Bounds | None,
        x0: Array | None,
        rtol: float,
        seed: int,
    ) -> None:
        self._problem, self._L, self._rtol = problem, L, rtol
        self._G = G = Curvature(problem, seed)
        self._bounds = bounds or Bounds.none(G.size)
        self._dtype = np.result_type(G.dtype, problem.beta, 0.0 if x0 is None else x0)
        self._priors = np.broadcast_to(0.0 if x0 is None else x0, (G.size, len(problem.outside)))

    @cached_property
    def _solver(self) -> BoxSolver | VariationSolver:
        if isinstance(self._L, TotalVariation):
            return VariationSolver(self._G, self._L, self._rtol, self._dtype.kind == "c")
        return BoxSolver(self._G, self._L, self._rtol)

    @cached_property
    def _unpenalised(self) -> BoxSolver:
        if self._dtype.kind == "c":
            raise InputError("λ = 0 leaves total variation no weight; for complex least squares, give no L")
        return BoxSolver(self._G, Identity((self._G.size,)), self._rtol)

    @cached_property
    def _pulls(self) -> Array:
        return self._G.back(self._problem.beta)

    def _column(self, j: int) -> Column:
        problem, leak = self._problem, self._problem.leak
        beta, pull, prior = (
            part[:, j].astype(self._dtype) for part in (problem.beta, self._pulls, self._priors)
        )
        return Column(
            self._G, beta, pull, problem.outside[j], None if leak is None else leak[:, j], prior, self._bounds
        )

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")  # A path ends where rounding breaks it.
    def solve(self, rule: Rule) -> Constrained:
        count = len(rule.values)
        lam, edge = rule.values.copy(), np.zeros(count, int)
        fits: list[Fit] = []
        rungs: list[Rung] = []
        if rule.shared and rule.name != "fixed":
            sample = np.unique(np.linspace(0, count - 1, _SAMPLE).round().astype(int)).tolist()
            lam[:], edge[:], rungs, _ = self._choose(
                range(count) if rule.name == "discrepancy" else sample, rule
            )
        one_lam = (rule.shared or rule.name == "fixed") and not np.ptp(lam)
        starts = None
        if one_lam and not self._G.is_operator:
            starts = self._solver.starts([self._column(j) for j in range(count)], lam[0])
        for j in range(count):
            start = starts[j] if starts is not None else fits[-1].x if fits else None
            if not rule.shared and rule.name != "fixed":
                lam[j], edge[j], found, start = self._choose([j], rule)
                rungs = rungs if j else found
            # Without the factor that its freedom holds on to.
            fits.append(replace(self._fit(j, lam[j], start), freedom=unknown))
        return Constrained(fits, Choice("gcv" if rule.name == "cv" else rule.name, lam, edge), rungs)

    def _fit(self, j: int, lam: float, start: Array | None) -> Fit:
        try:
            column = self._column(j)
            start = start if column.pull.any() else None  # Refinement would never reach an exact 0.
            if lam or not isinstance(self._L, TotalVariation):
                return self._solver.fit(column, start, lam)
            fit = self._unpenalised.fit(column, start, 0.0)
            return replace(fit, penalty=self._L(fit.x - column.prior))
        except OutOfReads:
            return Fit(self._bounds.clip(self._priors[:, j] if start is None else start), np.nan, np.nan)

    def _choose(self, indices: Sequence[int], rule: Rule) -> tuple[float, Edge, list[Rung], Array | None]:
        """λ for these columns together, and a start for the first of them."""
        try:
            columns = [self._column(j) for j in indices]
            origin = max(map(self._solver.origin, columns))
        except OutOfReads:
            return 1.0, Edge.TOO_SLOW, [], None
        found: dict[float, list[Array]] = {}

        def nearest(lam: float) -> Sequence[Array | None]:
            return (
                found[min(found, key=lambda other: abs(np.log(other / lam)))]
                if found
                else [None] * len(columns)
            )

        def solve(lam: float) -> list[Fit]:
            rough = rule.name != "discrepancy"
            starts = self._solver.starts(columns, lam)
            pairs = zip(columns, nearest(lam) if starts is None else starts, strict=True)
            fits = [self._solver.fit(column, start, lam, rough) for column, start in pairs]
            if any(fit.limit is Limit.PASSES for fit in fits):
                raise Stalled
            found[lam] = [fit.x for fit in fits]
            return fits

        ladder = Ladder(solve, origin, self._problem.rows, not self._solver.is_direct)
        lam, edge = ladder.choose(rule.name, float(np.linalg.norm(rule.values[list(indices)])), self._rtol)
        return lam, edge, [ladder[step] for step in sorted(ladder.rungs)], nearest(lam)[0]
