"""Pictures of a solution and of how it was found. Needs the ``plot`` extra.

Each function draws on ``ax``, or on a new pyplot figure, and returns the axes. With several right-hand
sides the curves are those of the first.
"""

from typing import TYPE_CHECKING

from ..errors import require
from .axes import checked
from .curves import convergence, gcv, lcurve, picard, spectrum
from .images import slices, solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..results.solution import SolutionValues

__all__ = ["convergence", "gcv", "lcurve", "overview", "picard", "slices", "solution", "spectrum"]


def overview(result: "SolutionValues", *, figure: "Figure | None" = None) -> "Figure":
    """Draw all six pictures on ``figure``, or on a new pyplot figure, and return it."""
    checked(result)
    if figure is None:
        figure = require("matplotlib.pyplot", "plot").figure(figsize=(13, 7.5), layout="constrained")
    pictures = (solution, lcurve, gcv, picard, spectrum, convergence)
    for draw, ax in zip(pictures, figure.subplots(2, 3).flat, strict=True):
        draw(result, ax=ax)
    return figure
