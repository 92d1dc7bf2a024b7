"""Bounds with a quadratic penalty: find the unknowns that the bounds hold, and solve for the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...dense.arrays import EPS, Array, power
from ...regularizers.base import Penalty
from ..compress.range_finder import SAFETY
from ..plan.decision import Limit
from .guesses import guesses
from .interior import Walls, follow_path, inside
from .misfit import Column, Curvature, Fit, OutOfReads
from .newton import Factor, Hessian, Newton

#: Exchanges that may pass without progress, and in all, before the interior-point method takes over.
_PATIENCE, _MOST_EXCHANGES = 3, 25
#: With so few unknowns, that many steps of one change each are cheaper than the interior-point method.
_FEW_UNKNOWNS, _MOST_DESCENTS = 400, 60
_PROBES, _MANY = 4, 12


class BoxSolver:
    """Minimises ‖Bx − beta‖² + λ²‖L(x − x₀)‖² within bounds.

    Exchanging all wrong guesses at once settles in a few solves unless the problem is ill-conditioned.
    Then an interior-point method supplies the guess.
    """

    def __init__(self, G: Curvature, L: Penalty, rtol: float) -> None:
        self.G, self.L, self.rtol = G, L.tocsr(), rtol
        self.K = scipy.sparse.csr_array((self.L.conj().T @ self.L).real)
        self.newton = Newton(G, self.K)
        self.is_direct = self.newton.is_direct
        self._last: tuple[float, Hessian] | None = None
        self.stiffness, self.lengths = self.K.diagonal(), np.sqrt(G.diagonal)
        self.signs = G.random(2, G.size, _PROBES) / np.sqrt(_PROBES)
        self.echoes = G.echoes[:, :_PROBES] * np.sqrt(G.echoes.shape[1] / _PROBES)

    def hessian(self, lam: float) -> Hessian:
        if self._last is None or self._last[0] != lam:
            self._last = lam, Hessian(self.newton, lam**2 * self.K)
        return self._last[1]

    def origin(self, column: Column) -> float:
        """The λ at which the two terms are of one size."""
        return float(np.sqrt((self.G.diagonal.sum() or 1.0) / (self.stiffness.sum() or 1.0)))

    def starts(self, columns: Sequence[Column], lam: float) -> Array | None:
        """A start for each column, where there are enough of them to repay an inverse."""
        if len(columns) < _MANY or self.newton.kind != "dense":
            return None
        # At a smaller λ the splitting crawls, while the bounds that hold hardly change any more.
        lam = max(lam, 0.02 * self.origin(columns[0]))
        hessian = self.hessian(lam)
        pulls, priors = np.array([(column.pull, column.prior) for column in columns]).swapaxes(0, 1)
        # It does best with a weight between the curvatures of the two terms.
        rho = (
            1.4 * lam * np.sqrt(self.G.diagonal.mean() * self.stiffness.mean()) or hessian.dense.max() or 1.0
        )
        return guesses(hessian.dense, pulls + priors @ hessian.S, columns[0].bounds, rho)

    def fit(self, column: Column, start: Array | None, lam: float, rough: bool = False) -> Fit:
        """A ``rough`` fit has no estimate of its error."""
        run = _Run(self, column, lam, column.bounds.clip(column.prior if start is None else start), rough)
        try:
            face = run.settle(start is not None)
        except OutOfReads:
            face = None
        misfit, penalty = column.misfit(run.x), float(power(self.L @ (run.x - column.prior)).sum())
        if face is None:
            return Fit(run.x, misfit, penalty)
        verdict = (np.inf, Limit.STEPS) if rough else run.assess(face, misfit)
        return Fit(run.x, misfit, penalty, *verdict, face.factor.freedom)


@dataclass(frozen=True, eq=False)
class _Face:
    """The Newton matrix on the unknowns that no bound holds, and the size of the last step with it."""

    factor: Factor
    step: float


class _Run:
    """One solve. ``x`` is always feasible."""

    def __init__(self, solver: BoxSolver, column: Column, lam: float, x: Array, rough: bool) -> None:
        self._lax = rough and not solver.is_direct
        self.solver, self.column, self.lam, self.x = solver, column, lam, x
        self.hessian, self.G, self.bounds = solver.hessian(lam), solver.G, column.bounds
        self.movable = self.bounds.lower < self.bounds.upper

    def slope(self, x: Array) -> Array:
        g = self.column.slope(x) + self.hessian.S @ (x - self.column.prior)
        return g if self.column.leak is None else g - self.column.leak

    def settle(self, warm: bool) -> _Face:
        start = self.x
        face = self._exchange(start, self._off_bounds(start) if warm else self.movable, _MOST_EXCHANGES)
        if not face and warm and self.G.size <= _FEW_UNKNOWNS and self.solver.is_direct:
            face = self._exchange(*self._descend(start), 3)
        return face or self._approach()

    def _descend(self, x: Array) -> tuple[Array, Array]:
        """Lawson and Hanson's steps, which stop at the first bound in their way and so cannot cycle."""
        free, g = self._off_bounds(x), self.slope(x)
        for _ in range(_MOST_DESCENTS):
            step = self.hessian.factor(free).solve(g, 1e-3)
            target = self.bounds.clip(x - step)
            if (crossed := np.flatnonzero(target != x - step)).size:
                room = (x - target)[crossed] / step[crossed]
                blocked = crossed[room <= room.min()]
                x = self.bounds.clip(x - room.min() * step)
                x[blocked], free[blocked], g = target[blocked], False, (1 - room.min()) * g
                continue
            x, g = target, self.slope(target)
            if not (released := self._released(x, free, g, self._grain(x))).any():
                break
            free |= released
        return x, free

    def _released(self, x: Array, free: Array, g: Array, grain: Array) -> Array:
        """The unknowns that the slope pulls off their bounds."""
        return self.movable & ~free & (np.where(x == self.bounds.lower, -g, g) > grain)

    def _off_bounds(self, x: Array) -> Array:
        return (self.bounds.lower < x) & (x < self.bounds.upper)

    def _grain(self, x: Array) -> Array:
        """The rounding error in each entry of the slope, below which its sign means nothing."""
        G, beta = self.G, self.column.beta
        eps = G.problem.eps if G.is_operator else EPS
        data = 4 * eps * np.sqrt((G.diagonal @ (x * x) + beta @ beta) / G.rows)
        return data * self.solver.lengths + (4 * EPS * self.lam**2 * np.abs(x).max()) * self.solver.stiffness

    def _exchange(self, x: Array, free: Array, most: int) -> _Face | None:
        """Block principal pivoting from x, whose unknowns lie on a bound unless they are ``free``."""
        fewest = wrong = len(x) + 1
        patience, g = _PATIENCE, self.slope(x)
        factor = self.hessian.factor(free)
        for _ in range(most):
            step = factor.solve(g, 0.03 if wrong or self._lax else 1e-3)
            x = x - step
            self.x, g = self.bounds.clip(x), self.slope(x)
            crossed, grain = self.x != x, self._grain(x)
            released = self._released(x, free, g, grain)
            repeated, wrong = not wrong, int(np.count_nonzero(crossed | released))
            fewest, patience = (wrong, _PATIENCE) if wrong < fewest else (fewest, patience - 1)
            if self._lax and wrong <= 0.002 * len(x) and np.linalg.norm(step) <= 0.02 * np.linalg.norm(x):
                return _Face(factor, np.inf)
            if wrong:
                if patience <= 0:
                    break
                free = (free & ~crossed) | released
                factor = self.hessian.factor(free)
                if crossed.any():
                    x, g = self.x, self.slope(self.x)
            elif (direct := self.solver.is_direct) or repeated:
                size = float(np.linalg.norm(factor.solve(g, 1e-3) if direct else step))
                if patience <= 0 or size <= 0.3 * self.solver.rtol * np.linalg.norm(x):
                    # An unknown whose multiplier is lost in rounding might as well be free.
                    loose = self.movable & ~free & (np.abs(g) < grain) & (g != 0)
                    return _Face(self.hessian.factor(free | loose) if loose.any() else factor, size)
        return None

    def _approach(self) -> _Face:
        """Follow the interior path, and try its guess whenever that has become steady."""
        rest = self.bounds.clip(self.column.prior)
        reach = self.column.reach(self.slope(rest)) or 1.0
        x = inside(self.column, min(self.x, rest, key=self._objective), reach)
        walls = Walls(self.column, x, reach * (np.abs(self.slope(x)).mean() or 1.0))
        held, tried, negligible = ~walls.holding, np.inf, EPS**2 * walls.gap()
        for point in follow_path(x, self.slope, lambda: self.hessian, walls) if walls.count else ():
            steady = np.count_nonzero(held != walls.holding) <= 1 + 0.002 * len(x)
            steady &= np.linalg.norm(point.x - x) < 0.03 * np.linalg.norm(x) or walls.holding.all()
            x, held = point.x, walls.holding
            self.x = guess = walls.snapped(self.bounds.clip(x))
            if steady and point.gap < tried / 30:
                if face := self._exchange(guess, self._off_bounds(guess), 6):
                    return face
                self.x, tried = guess, point.gap
            if point.gap < negligible:
                break
        # x would be the minimiser, but for the part of the slope that no bound takes up.
        g, factor = self.slope(self.x), self.hessian.factor(self.movable)
        taken = ((self.x == self.bounds.lower) & (g > 0)) | ((self.x == self.bounds.upper) & (g < 0))
        return _Face(factor, float(np.linalg.norm(factor.solve(g * ~taken, 1e-3))))

    def _objective(self, x: Array) -> float:
        change = x - self.column.prior
        return float(x @ (self.column.slope(x) - self.column.pull) + change @ (self.hessian.S @ change))

    def assess(self, face: _Face, misfit: float) -> tuple[float, Limit]:
        """The relative error: the last step, and how rounding and the sketch's tail would move x."""
        rounding, tail = (0.0, 0.0) if self.G.is_operator else self._disturbances(face.factor, misfit)
        total, length = 2 * face.step + SAFETY * (rounding + tail), np.linalg.norm(self.x)
        error = 0.0 if not total else total / (length - total) if length > total else np.inf
        unsettled = not self.solver.is_direct and face.step > rounding
        limit = Limit.RANK if tail > face.step + rounding else Limit.STEPS if unsettled else Limit.PRECISION
        return float(error) if face.factor.reliable else np.inf, limit

    def _disturbances(self, factor: Factor, misfit: float) -> tuple[float, float]:
        """The moves of x under random forces of the size of each. A step on A itself includes them."""
        G, solver, column, x = self.G, self.solver, self.column, self.x
        problem, size = G.problem, np.sqrt(G.diagonal @ (x * x))
        eps = max(problem.eps, 4 * EPS)
        noise = solver.lengths * (eps * np.sqrt(misfit / problem.rows) + problem.gram_eps * size)
        noise += (EPS * self.lam**2 * np.abs(x).max()) * solver.stiffness
        forces = [noise[:, None] * solver.signs + solver.echoes * (eps * size / np.sqrt(G.rows))]
        if problem.tail is not None:
            unseen, unfitted = column.unseen(x), column.outside if column.leak is None else 0.0
            forces.append(problem.tail * (unseen + np.sqrt(misfit if problem.oblique else unfitted)))
            forces += [solver.echoes * unseen] * problem.oblique
        moves = power(factor.solve(np.hstack(forces), 0.1)).sum(axis=0)
        return float(np.sqrt(moves[:_PROBES].sum())), float(np.sqrt(moves[_PROBES:].sum()))
