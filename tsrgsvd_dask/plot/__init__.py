"""Pictures of a solution and of how it was found. Needs the ``plot`` extra.

Each function draws on ``ax``, or on a new pyplot figure, and returns the axes. With several right-hand
sides the curves are those of the first.
"""

from typing import TYPE_CHECKING

from ..errors import require
from .axes import checked
from .curves import convergence, gcv, lcurve, picard, spectrum
from .images import resolution, slices, solution, std

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..results.solution import SolutionValues

__all__ = [
    "convergence",
    "gcv",
    "lcurve",
    "overview",
    "picard",
    "resolution",
    "slices",
    "solution",
    "spectrum",
    "std",
]


def overview(result: "SolutionValues", *, figure: "Figure | None" = None) -> "Figure":
    """Draw all the pictures on ``figure``, or on a new pyplot figure, and return it."""
    uncertainty = (std, resolution) if checked(result).std is not None else ()
    pictures = (solution, *uncertainty, lcurve, gcv, picard, spectrum, convergence)
    rows = -(-len(pictures) // 3)
    if figure is None:
        figure = require("matplotlib.pyplot", "plot").figure(figsize=(13, 3.75 * rows), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.2)  # Room for the colour bars, which it does not see.
    for place, draw in enumerate(pictures, 1):
        draw(result, ax=figure.add_subplot(rows, 3, place))
    return figure
