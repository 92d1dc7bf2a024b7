"""A primal-dual interior-point method, whose number of steps hardly depends on the conditioning.

It minimises ½‖Bx − beta‖² + ½(x − x₀)ᵀS(x − x₀) + w·TV(x − x₀) within bounds, by Mehrotra's predictor and
corrector. Each finite bound is a linear cone, and each cell of TV a second-order cone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...dense.arrays import Array
from .misfit import Column
from .newton import Hessian

_MOST_STEPS = 80
#: The share of the way to the boundary that a step takes.
_DAMPING = 0.99


class Cones(Protocol):
    """A family of constraints, with its slacks s and multipliers z."""

    count: int

    def force(self) -> Array:
        """What the multipliers add to the gradient."""

    def aim(self, target: float | None) -> Array:
        """The right-hand side's share in a step toward s∘z = ``target``, correcting the last step.

        None starts a step: it aims at 0.
        """

    def follow(self, dx: Array) -> float:
        """Complete the step that moves x by dx. Returns the length at which it would leave the cones."""

    def gap(self, length: float = 0.0) -> float:
        """sᵀz after that much of the step."""

    def advance(self, length: float) -> None: ...


class Walls:
    """The finite bounds of the unknowns that are free to move: ``sign · (x[index] − end) = s > 0``."""

    def __init__(self, column: Column, x: Array, level: float) -> None:
        lower, upper = column.bounds.lower, column.bounds.upper
        self.movable = lower < upper
        below, above = (np.flatnonzero(np.isfinite(end) & self.movable) for end in (lower, upper))
        self.index, self.sign = np.r_[below, above], np.repeat([1.0, -1.0], [len(below), len(above)])
        self.ends = np.r_[lower[below], upper[above]]
        self.s = self.sign * (x[self.index] - self.ends)
        self.z = level / self.s
        self.count = len(self.s)
        self._ds = self._dz = np.zeros(self.count)
        self.holding = np.zeros(self.count, bool)

    def _spread(self, values: Array) -> Array:
        return np.bincount(self.index, values, len(self.movable)).astype(float, copy=False)

    def stiffness(self) -> Array:
        return self._spread(self.z / self.s)

    def force(self) -> Array:
        return self._spread(-self.sign * self.z)

    def aim(self, target: float | None) -> Array:
        self._wanted = -self.z if target is None else (target - self._ds * self._dz) / self.s - self.z
        return self._spread(self.sign * self._wanted)

    def follow(self, dx: Array) -> float:
        self._ds = self.sign * dx[self.index]
        self._dz = self._wanted - self.z / self.s * self._ds
        return 1 / max(-(self._ds / self.s).min(initial=0), -(self._dz / self.z).min(initial=0), 1e-300)

    def gap(self, length: float = 0.0) -> float:
        return float((self.s + length * self._ds) @ (self.z + length * self._dz))

    def advance(self, length: float) -> None:
        # Near the end a slack falls faster than its multiplier exactly where the bound holds x.
        self.holding = self._ds / self.s < self._dz / self.z
        self.s, self.z = self.s + length * self._ds, self.z + length * self._dz

    def snapped(self, x: Array) -> Array:
        """x, put exactly on the bounds that hold it."""
        x = x.copy()
        x[self.index[self.holding]] = self.ends[self.holding]
        return x


def inside(column: Column, x: Array, reach: float) -> Array:
    """x, moved about ``reach`` into the interior of its bounds."""
    lower, upper = column.bounds.lower, column.bounds.upper
    margin = np.minimum(reach, (upper - lower) / 4)
    return np.clip(x, lower + margin, upper - margin)


@dataclass(frozen=True, eq=False)
class Point:
    x: Array
    slope: Array
    gap: float
    freedom: Callable[[], float]


def follow_path(
    x: Array, slope: Callable[[Array], Array], hessian: Callable[[], Hessian], walls: Walls, *others: Cones
) -> Iterator[Point]:
    """The iterates from x on, until rounding stops them. ``slope`` is the gradient of the quadratic part."""
    cones = [walls, *others]
    count, g = sum(cone.count for cone in cones), slope(x)
    for _ in range(_MOST_STEPS):
        factor = hessian().factor(walls.movable, walls.stiffness())
        descent, gap = -g - sum(cone.force() for cone in cones), sum(cone.gap() for cone in cones)

        dx = factor.solve(descent + sum(cone.aim(None) for cone in cones), 0.03)
        length = min(1.0, *(cone.follow(dx) for cone in cones))
        target = (sum(cone.gap(length) for cone in cones) / gap) ** 3 * gap / count
        dx = factor.solve(descent + sum(cone.aim(target) for cone in cones), 0.003)
        length = min(1.0, *(_DAMPING * cone.follow(dx) for cone in cones))
        if not (length > 1e-6 and np.isfinite(dx).all()):
            return
        for cone in cones:
            cone.advance(length)
        x = x + length * dx
        g, gap = slope(x), sum(cone.gap() for cone in cones)
        yield Point(x, g, gap, factor.freedom)
        if not gap > 0:
            return
