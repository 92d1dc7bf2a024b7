"""Choosing λ from solutions of the constrained problem itself, on a ladder of values a factor 2 apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array
from ...dense.rules import Edge
from .misfit import Fit, OutOfReads

#: The rungs that the ladder reaches below and above its origin, and the most that one move spans.
_BELOW, _ABOVE, _LEAP = 24, 30, 3
#: "auto" goes no lower than where the penalty term is this many times σ² for each degree of freedom.
_FLOOR = 2.0
#: It charges this many σ² for each degree of freedom, where unbiased prediction would charge 2, and
#: counts a total within ``_TIE`` σ² of the least as no worse.
_CHARGE, _TIE = 3.0, 1.0
#: A rise of this many σ² ends the search on that side.
_PLAINLY = 8.0


class Stalled(Exception):
    """A solve on the ladder did not converge, so the search cannot go on."""


@dataclass(frozen=True)
class Rung:
    """Sums over the columns that share a λ. ``freedom`` is NaN where the rule needs none."""

    lam: float
    misfit: float
    penalty: float
    freedom: float
    rows: int

    @property
    def variance(self) -> float:
        """An estimate of σ²."""
        return self.misfit / max(self.rows - self.freedom, 1e-3)

    def risk(self, variance: float) -> float:
        return self.misfit / variance + _CHARGE * self.freedom

    @property
    def gcv(self) -> float:
        return self.variance / max(self.rows - self.freedom, 1e-3)

    @property
    def guarded_gcv(self) -> float:
        return self.gcv * (1 + 2 * self.freedom / self.rows)

    @property
    def pressure(self) -> float:
        """It is 1 where the evidence for a Gaussian prior peaks (MacKay), and grows with λ around there."""
        share = self.variance * self.freedom
        return self.lam**2 * self.penalty / share if share > 0 else np.inf if self.penalty else 0.0


class Ladder:
    """``solve`` gives a fit of each column at a λ. ``origin`` is a λ of the right order, or larger.

    A ``wary`` descent takes one rung at a time, since an iteration slows down as λ falls.
    """

    def __init__(self, solve: Callable[[float], Sequence[Fit]], origin: float, rows: int, wary: bool) -> None:
        self._solve, self._origin, self._rows, self._leap = solve, origin, rows, 1 if wary else _LEAP
        self.rungs: dict[float, Rung] = {}
        self._counted = True

    def __getitem__(self, step: float) -> Rung:
        if step not in self.rungs:
            fits = self._solve(lam := self._origin * 2.0**step)
            freedom = sum(fit.freedom() for fit in fits) if self._counted else 0.0
            misfit, penalty = sum(fit.misfit for fit in fits), sum(fit.penalty for fit in fits)
            if not np.isfinite(misfit + freedom):
                raise Stalled
            rows = self._rows * len(fits)
            self.rungs[step] = Rung(lam, misfit, penalty, max(freedom, 0) if self._counted else np.nan, rows)
        return self.rungs[step]

    def choose(self, rule: str, noise: float, rtol: float) -> tuple[float, Edge]:
        self._counted = rule != "discrepancy"
        try:
            if not self[0].misfit:
                return self._origin, Edge.INSIDE
            if rule == "discrepancy":
                step, edge = self._match(noise**2, rtol)
            else:
                step, edge = self._guarded() if rule == "auto" else self._scan(rule)
        except (Stalled, OutOfReads):
            step, edge = min(self.rungs, default=0), Edge.TOO_SLOW
        return self._origin * 2.0**step, edge

    def _still(self, step: float, other: float) -> bool:
        """Whether x has stopped changing between two rungs."""
        one, two = self[step], self[other]
        return abs(one.misfit - two.misfit) <= 1e-4 * one.misfit / one.rows

    def _match(self, target: float, rtol: float) -> tuple[float, Edge]:
        """The discrepancy principle. The misfit rises with λ."""
        from scipy.optimize import brentq

        way, step = (2, 0) if self[0].misfit < target else (-self._leap, 0)
        while (self[step + way].misfit < target) == (way > 0):
            step += way
            if not -_BELOW < step < _ABOVE or (abs(step) > 8 and self._still(step, step - way)):
                return step, Edge.UPPER if way > 0 else Edge.LOWER
        close = 0.1 * rtol * min(abs(self[step + way].misfit - self[step].misfit), target)

        def excess(step: float) -> float:
            return 0.0 if abs(self[step].misfit - target) <= close else np.log(self[step].misfit / target)

        return brentq(excess, step, step + way, xtol=0.1 * rtol), Edge.INSIDE

    def _pressed(self) -> int | None:
        """A rung with a pressure of ``_FLOOR`` or more, and a loose fit. Far above, the pressure vanishes."""
        for steps in (range(0, _ABOVE, 2), range(0, -12, -2)):
            for step in steps:
                if self[step].pressure >= _FLOOR:
                    while (
                        step < _ABOVE
                        and self[step].freedom > self[step].rows / 3
                        and self[step + 1].pressure >= _FLOOR
                    ):
                        step += 1
                    return step
                if step < 0 and self[step].freedom < 0.5 and self._still(step, step + 2):
                    break
                if step > 0 and self[step].pressure <= self[step - 2].pressure:
                    break
        return None

    def _floor(self, step: int) -> tuple[float, Edge]:
        """Descend until the pressure falls through ``_FLOOR``, or the risk has plainly turned upward."""
        while step > -_BELOW and self[step].freedom < 0.99 * self[step].rows:
            # The pressure goes about as λ².
            leap = int(np.clip(np.log2(min(self[step].pressure, 1e9) / _FLOOR) / 2 + 0.5, 1, self._leap))
            leap = 1 if self[step].freedom > self[step].rows / 10 else leap
            while leap > 1 and self[step - leap].pressure < _FLOOR:
                leap -= 1
            here, below = self[step], self[step - leap]
            if below.pressure < _FLOOR:
                low, high = np.log(np.clip([below.pressure, here.pressure], 1e-9, 1e9) / _FLOOR)
                return step - high / (high - low), Edge.INSIDE
            step -= leap
            if below.risk(below.variance) > here.risk(below.variance) + _PLAINLY:
                return step, Edge.INSIDE
            if (
                below.freedom > below.rows / 2
                and below.guarded_gcv > 1.2 * self[self._likeliest()].guarded_gcv
            ):
                break
        # x is near to fitting the data exactly, as in denoising, so the misfit says too little of σ².
        if (best := self._likeliest()) == step:
            return step, Edge.LOWER
        return best - 1, Edge.INSIDE

    def _likeliest(self) -> float:
        return min(sorted(self.rungs), key=lambda step: self[step].guarded_gcv)

    def _curves(self, low: float) -> Array:
        """Steps from ``low`` to the top rung, and the misfit and the freedom at each."""
        from scipy.interpolate import PchipInterpolator

        known = sorted(self.rungs)
        logs = np.log(np.maximum([[self[at].misfit, self[at].freedom] for at in known], 1e-300))
        steps = np.linspace(low, known[-1], 1 + int(32 * (known[-1] - low)))
        return np.vstack([steps, np.exp(PchipInterpolator(known, logs)(steps)).T])

    def _guarded(self) -> tuple[float, Edge]:
        """The largest λ above the floor whose estimated error of prediction ties with the least."""
        if (pressed := self._pressed()) is None:
            # No λ stands out, as when the data are all noise or all signal.
            best = self._likeliest()
            return best, Edge.LOWER if best == min(self.rungs) and self[best].freedom > 0.5 else Edge.UPPER
        floor, edge = self._floor(pressed)
        if edge != Edge.INSIDE:
            return floor, edge
        _, misfit, freedom = self._curves(floor)
        variance = misfit[0] / max(self[0].rows - freedom[0], 1e-3)
        step, least = int(np.ceil(floor)), misfit[0] / variance + _CHARGE * freedom[0]
        while (risk := self[step].risk(variance)) < least + _PLAINLY:
            if step >= _ABOVE or (step > floor + 3 and self._still(step, step - 1)):
                return step, Edge.UPPER
            step, least = step + 1, min(least, risk)
        steps, misfit, freedom = self._curves(floor)
        risks = misfit / variance + _CHARGE * freedom
        return steps[risks <= risks.min() + _TIE][-1], Edge.INSIDE

    def _scan(self, rule: str) -> tuple[float, Edge]:
        """The least GCV, or the corner of the L-curve, within about two decades of what "auto" gives."""
        middle = round(self._guarded()[0])
        rungs = [self[step] for step in range(middle + 6, middle - 7, -1)][::-1]
        steps, misfit, freedom = self._curves(middle - 6)
        value = misfit / np.maximum(self[0].rows - freedom, 1e-3) ** 2
        if rule == "lcurve":
            steps = np.arange(middle - 6, middle + 7)
            u, v = np.log(np.maximum([[rung.misfit, rung.penalty] for rung in rungs], 1e-300)).T
            du, dv = np.gradient(u), np.gradient(v)
            # Where x stands still, the curve is a point and its bend means nothing.
            value = (np.gradient(du) * dv - np.gradient(dv) * du) / (du**2 + dv**2 + 1e-3) ** 1.5
        best = int(value.argmin())
        return steps[best], Edge.LOWER if not best else Edge.UPPER if best == len(steps) - 1 else Edge.INSIDE
