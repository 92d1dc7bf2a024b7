"""The box within which x must lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...dense.arrays import Array, as_array
from ...errors import InputError

#: (lower, upper). Each end is None, a number, or an array with a value for each unknown.
BoundsLike: TypeAlias = Sequence[ArrayLike | None] | Array


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower`` and ``upper`` are (n,), and infinite where x is free."""

    lower: Array
    upper: Array

    @classmethod
    def parse(cls, bounds: BoundsLike | None, n: int) -> "Bounds | None":
        """Check the user's ``bounds`` for n unknowns. None if they bound nothing."""
        if bounds is None:
            return None
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
        listed = isinstance(bounds, tuple | list) or (isinstance(bounds, np.ndarray) and bounds.ndim)
        if not listed or len(bounds) != 2:
            found = f"it has {len(bounds)} items" if listed else f"got {bounds!r}"
            raise InputError(f"bounds must be a pair (lower, upper), such as (0, None); {found}")
        lower, upper = _end(bounds[0], "lower", -np.inf, n), _end(bounds[1], "upper", np.inf, n)
        if (crossed := np.flatnonzero(lower > upper)).size:
            i = crossed[0]
            where = f" at index {i}" if len(crossed) < n else ""
            raise InputError(f"the lower bound, {lower[i]:g}, is above the upper bound, {upper[i]:g}{where}")
        return cls(lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None

    @classmethod
    def none(cls, n: int) -> "Bounds":
        return cls(np.full(n, -np.inf), np.full(n, np.inf))

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds, for x of shape (n,) or (..., n)."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def within(self, dtype: DTypeLike) -> "Bounds":
        """The ends rounded inward to ``dtype``, so that x stays feasible when it is rounded to that type.

        Where no number of that type lies between the ends, both become the nearest one.
        """
        with np.errstate(over="ignore"):
            lower, upper = self.lower.astype(dtype), self.upper.astype(dtype)
        raised = np.where(lower < self.lower, np.nextafter(lower, np.inf), lower)
        lowered = np.where(upper > self.upper, np.nextafter(upper, -np.inf), upper)
        return Bounds(*(np.where(raised > lowered, lower, end).astype(float) for end in (raised, lowered)))

    def describe(self) -> list[float | str | None]:
        """The two ends as JSON values: None, the number, or "array"."""
        return [
            "array" if np.any(end != end[0]) else float(end[0]) if np.isfinite(end[0]) else None
            for end in (self.lower, self.upper)
        ]


def _end(value: ArrayLike | None, side: str, free: float, n: int) -> Array:
    name = f"the {side} bound"
    end = as_array(free if value is None else value, name)
    if np.iscomplexobj(end):
        raise InputError(f"{name} must be real")
    if end.shape not in ((), (n,)):
        raise InputError(f"{name} must be a number or have shape ({n},), as x has; its shape is {end.shape}")
    if (bad := np.flatnonzero(np.isnan(end) | (end == -free))).size:
        where = f" at index {bad[0]}" if end.ndim else ""
        raise InputError(f"{name} is {end.flat[bad[0]]}{where}; for no bound, give None or {free}")
    return np.broadcast_to(end, (n,)).astype(np.float64)
