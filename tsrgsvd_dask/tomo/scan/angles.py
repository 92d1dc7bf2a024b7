"""The angles of a scan: their units, and which projection has which."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..geometry.beams import Floats, angle_vector
from ..geometry.domain import Array

_SPELLINGS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), "degrees"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "radians"),
}
#: Spans up to the first are a turn in radians at most, with some overshoot. Spans above the second are
#: over three turns in radians.
_ONE_TURN, _MANY_TURNS = 7.0, 20.0
#: The steps of golden-angle scans in radians: a half or a whole turn, divided by φ + k or by φ².
_PHI = (1 + math.sqrt(5)) / 2
_GOLDEN = np.outer([math.pi, 2 * math.pi], 1 / (_PHI + np.arange(8))).ravel()
_NUMBER = r"([-+]?[0-9]+(?:\.[0-9]+)?)"
_RANGE = re.compile(rf"{_NUMBER}(:|\.\.){_NUMBER}")


def in_degrees(
    angles: ArrayLike, *, label: str | None = None, units: str | None = None, usual: str | None = None
) -> Floats:
    """Convert angles whose file calls them ``label``. ``units`` is the user's word, which is not doubted.

    ``usual`` are the units that the file's format prescribes. Files break that rule, so it only settles
    what the values leave open.
    """
    values = angle_vector(angles)
    if units not in (None, "degrees", "radians"):
        raise InputError(f"angle_units must be 'degrees' or 'radians', not {units!r}")
    span = float(np.ptp(values))
    if span == 0:
        raise InputError(f"all {len(values)} projections have the angle {values[0]:g}: it did not turn")
    if units is None:
        stated = _SPELLINGS.get((label or "").strip().lower())
        judged = _judge(values, stated)
        units = stated or judged or (usual if _is_round(values) else None)
        advice = "say which they are with --angle-units (angle_units=)"
        if units is None:
            raise InputError(
                f"the angles span {span:.4g}, which could be degrees or radians, unwrapped: {advice}"
            )
        if judged not in (None, units):
            raise InputError(
                f"the angles are labelled as {stated} but span {span:.4g}, "
                f"which looks like {judged}: {advice}"
            )
    return np.degrees(values) if units == "radians" else values


def _judge(values: Floats, stated: str | None) -> str | None:
    """The units that the values suggest. The span counts, since a stage may start far from zero."""
    span, step = float(np.ptp(values)), float(np.median(np.abs(np.diff(values))))
    if span <= _ONE_TURN:
        return "radians"
    if span <= _MANY_TURNS:
        return None
    quarters = np.array([span, span + step]) / 90
    whole = bool(np.any((np.abs(quarters - quarters.round()) < 1e-3) & (quarters > 0.5)))
    if whole or _is_round(values):
        return "degrees"
    if np.isclose(step, _GOLDEN, rtol=1e-4, atol=0).any():
        return "radians"
    if _is_round(np.degrees(values)):
        return None
    return None if stated == "radians" and not 170 < span < 190 and not 350 < span < 370 else "degrees"


def _is_round(values: Floats) -> bool:
    """Whether the steps are whole hundredths, as people choose them in degrees."""
    hundredths = 100 * (values - values[0])
    return bool(np.abs(hundredths - hundredths.round()).max() < 0.02)


@dataclass(frozen=True)
class Range:
    """Evenly spaced angles in degrees. A ``closed`` range includes its end."""

    start: float
    stop: float
    closed: bool

    @classmethod
    def parse(cls, text: str, units: str | None) -> "Range | None":
        if (match := _RANGE.fullmatch(text)) is None:
            return None
        start, stop = in_degrees([float(match[1]), float(match[3])], units=units or "degrees")
        return cls(float(start), float(stop), match[2] == "..")


@dataclass(frozen=True, eq=False)
class Angles:
    """Angles as they were given, and the place of each projection among them.

    A list may be shorter than the projections, if some of those turn out to be no views of the scan.
    """

    given: Floats | Range
    places: Array

    @property
    def count(self) -> int:
        return len(self.places if isinstance(self.given, Range) else self.given)

    def of(self, views: Array, strays: ArrayLike = ()) -> Floats | None:
        """The angles of these projections, if the ``strays`` took none. None if a list then does not fit."""
        freed = np.sort(self.places[np.asarray(strays, int)])
        places = self.places - np.searchsorted(freed, self.places)
        count = int(self.places.max()) + 1 - len(freed)
        if isinstance(self.given, Range):
            every = np.linspace(self.given.start, self.given.stop, count, endpoint=self.given.closed)
            return every[places[views]]
        return self.given[places[views]] if len(self.given) == count else None
