"""Rotation angles: their units, and how much of the circle they cover."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .beams import Floats, angle_vector

UNITS = ("degrees", "radians")
_SPELLINGS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), "degrees"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "radians"),
}
#: Spans up to the first are a turn in radians at most, with some overshoot. Spans above the second are
#: over three turns in radians, so they are degrees.
_ONE_TURN, _MANY_TURNS = 7.0, 20.0


def in_degrees(angles: ArrayLike, *, label: str | None = None, units: str | None = None) -> Floats:
    """Convert angles whose file calls them ``label``. ``units`` is the user's word, which is not doubted.

    Units are judged by the span, since a stage that has turned for a while starts far from zero.
    """
    values = angle_vector(angles)
    if units is not None and units not in UNITS:
        raise InputError(f"angle_units must be 'degrees' or 'radians', not {units!r}")
    span = float(np.ptp(values))
    if span == 0:
        raise InputError(
            f"all {len(values)} projections have the angle {values[0]:g}: the sample did not turn"
        )
    if units is None:
        stated = _SPELLINGS.get((label or "").strip().lower())
        judged = "radians" if span <= _ONE_TURN else "degrees" if span > _MANY_TURNS else None
        units = stated or judged
        advice = "say which they are with --angle-units (angle_units=)"
        if units is None:
            raise InputError(f"the angles span {span:.4g}, which could be degrees or radians: {advice}")
        if judged not in (None, units):
            raise InputError(
                f"the angles are labelled as {stated} but span {span:.4g}, "
                f"which looks like {judged}: {advice}"
            )
    return np.degrees(values) if units == "radians" else values


@dataclass(frozen=True, eq=False)
class Arc:
    """The distinct angles of a scan, ascending from the end of their widest gap, and a view for each."""

    angles: Floats
    views: np.ndarray

    @classmethod
    def of(cls, angles: Floats) -> "Arc":
        distinct, views = np.unique(np.round(angles % 360, 3) % 360, return_index=True)
        first = int(np.argmax(np.diff(distinct, append=distinct[0] + 360))) + 1
        distinct[:first] += 360
        return cls(np.roll(distinct, -first), np.roll(views, -first))

    @property
    def span(self) -> float:
        return float(self.angles[-1] - self.angles[0])

    def covers(self, degrees: float) -> bool:
        """Whether the arc is that long, but for a gap like those between its views."""
        return self.span + max(2.5 * self.span / max(len(self.angles) - 1, 1), 2.0) >= degrees

    def sample(self, sinogram: np.ndarray, angles: Floats) -> np.ndarray:
        """Views at other angles, along the line through the two nearest views."""
        upper = np.clip(np.searchsorted(self.angles, angles), 1, len(self.angles) - 1)
        share = (angles - self.angles[upper - 1]) / (self.angles[upper] - self.angles[upper - 1])
        # Far beyond two close views, that line would be mostly noise.
        share = np.clip(share, -1.5, 2.5)[:, None]
        return (1 - share) * sinogram[self.views[upper - 1]] + share * sinogram[self.views[upper]]
