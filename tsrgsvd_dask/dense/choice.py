"""A chosen λ, and what its user should be told about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Literal

import numpy as np

from ..errors import Notice
from .arrays import Array

RuleName = Literal["auto", "gcv", "cv", "lcurve", "discrepancy"]
_PER_COLUMN = ("lam", "edge", "raised", "correlation")
#: Among many columns with white noise, up to this share may look coloured to one test by chance.
_CHANCE = 0.04
_BEYOND = 30.0


class Edge(IntEnum):
    """Where a search for λ ended. ``TOO_SLOW`` is where smaller λ took too many iterations."""

    TOO_SLOW, LOWER, INSIDE, UPPER = -2, -1, 0, 1


@dataclass(frozen=True, eq=False)
class Choice:
    """λ, with one entry per column in each array.

    Attributes
    ----------
    edge
        The ``Edge`` at which the search ended.
    raised
        The factor by which λ was raised because the noise is not white, or else 0.
    correlation
        Between the residuals of neighbouring rows, where white noise cannot explain it, or else 0.
    """

    rule: RuleName | Literal["fixed"]
    lam: Array
    edge: Array = field(default_factory=lambda: np.zeros(1, int))
    raised: Array = field(default_factory=lambda: np.zeros(1))
    correlation: Array = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        for name in _PER_COLUMN:
            object.__setattr__(self, name, np.resize(getattr(self, name), len(self.lam)))

    @property
    def judged_at(self) -> Array:
        """The λ down to which the spectrum must be right: noise shows its colour only beyond the corner."""
        return self.lam / np.clip(self.raised, 1, _BEYOND)

    @staticmethod
    def join(parts: Sequence["Choice"]) -> "Choice":
        joined = (np.concatenate([getattr(part, name) for part in parts]) for name in _PER_COLUMN)
        return Choice(parts[0].rule, *joined)

    def take(self, columns: Array | slice) -> "Choice":
        return Choice(self.rule, *(getattr(self, name)[columns] for name in _PER_COLUMN))

    def repeated(self, count: int) -> "Choice":
        """A shared choice, for ``count`` columns."""
        return replace(self, lam=np.resize(self.lam, count))

    def notices(self) -> list[Notice]:
        found = []
        for edge, notice in (_ON_BOUND | (_UNREACHABLE if self.rule == "discrepancy" else {})).items():
            if (there := self.edge == edge).any():
                hint = " If the columns are alike, shared_lam steadies the choice." * (not there.all())
                found.append(Notice(notice.code, notice.message.format(_among(there)), notice.advice + hint))
        raised, correlated = self.raised > 0, self.correlation != 0
        if (raised & correlated).any() or np.count_nonzero(raised | correlated) > _CHANCE * len(raised):
            found.append(
                _not_white(_among(raised | correlated), self.raised[raised], self.correlation[correlated])
            )
        return found


def _among(columns: Array) -> str:
    return f" for {np.count_nonzero(columns)} of {len(columns)} columns" if len(columns) > 1 else ""


def _not_white(where: str, raised: Array, correlation: Array) -> Notice:
    seen, done = [], "λ is the one for white noise, and may be too small."
    if correlation.size:
        seen.append(f"the residuals of neighbouring rows have a correlation of {np.median(correlation):.2f}")
    if raised.size:
        seen.append("b falls off too slowly along the directions that A damps to be signal there")
        factor = float(f"{np.median(raised):.2g}")
        done = f"λ was taken from the L-curve, at {factor:g} times the one for white noise."
    elif np.median(correlation) < 0:
        done = "λ is the one for white noise, and may be too large."
    return Notice(
        "correlated-noise",
        f"The noise is not white{where}, or A does not model b: {', and '.join(seen)}. {done}",
        'If you know the covariance, give weights that whiten it; or hold out related rows with lam="cv" and '
        'groups. lam="gcv" takes the noise to be white.',
    )


_ON_BOUND = {
    Edge.TOO_SLOW: Notice(
        "lambda-on-bound",
        "The search for λ stopped early{}: the rule asks for a smaller λ, at which the iteration is too "
        "slow. The data may be free of noise.",
        "To go lower, give λ as a number.",
    ),
    Edge.LOWER: Notice(
        "lambda-on-bound",
        "λ ended on the lower bound of its search{}: the data can be fitted as if free of noise.",
        'If they are noisy, give lam="discrepancy" with the noise norm, or a number.',
    ),
    Edge.UPPER: Notice(
        "lambda-on-bound",
        "λ ended on the upper bound of its search{}: beyond the prior and the null space of L, "
        "the data look like noise.",
        "Check that b belongs to A, or give λ as a number.",
    ),
}
_UNREACHABLE = {
    Edge.LOWER: Notice(
        "noise-unreachable",
        "The noise level cannot be reached{}: even the smallest λ leaves a larger residual.",
        "Check that noise is the norm ‖We‖ of the whole error, and not a standard deviation.",
    ),
    Edge.UPPER: Notice(
        "noise-unreachable",
        "The noise level cannot be reached{}: even the largest λ leaves a smaller residual.",
        "Check that noise is the norm ‖We‖ of the error, in the units of b.",
    ),
}
NOT_VALIDATED = Notice(
    "cv-approximated",
    "No rows were held out: on this route λ is that of GCV, which takes all rows to be alike.",
    "That is close to leaving out one row at a time, unless a few rows have far more influence than most.",
)
