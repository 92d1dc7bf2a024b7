"""What all the pictures share."""

from typing import TYPE_CHECKING

from ..errors import InputError, require
from ..results.solution import SolutionValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def checked(result: object) -> SolutionValues:
    if not isinstance(result, SolutionValues):
        raise InputError(f"a picture needs the Solution that solve returns, not {type(result).__name__}")
    return result


def titled(ax: "Axes | None", title: str, size: tuple[float, float] | None = None) -> "Axes":
    """The caller's axes or new ones, under a title."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained").add_subplot()
    ax.set_title(title)
    return ax


def explain_blank(ax: "Axes", reason: str) -> "Axes":
    """Say why there is nothing to draw, where the curve would have been."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="0.4")
    if not ax.has_data():
        ax.set(xticks=[], yticks=[])
    return ax
