"""The page about a solution."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from ..results.solution import SolutionValues
from ..stores.solution import load_solution
from ..stores.staging import StoredGroup
from .html import Markup, facts, picture, tag
from .sections import diagnostics, section, settings_table, store_page, verdict, warning_boxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE = (11.0, 4.2)


def solution_page(group: StoredGroup) -> str:
    result = load_solution(group)
    several = result.x.ndim == 2 and result.x.shape[1] > 1
    axes = sum(side > 1 for side in result.settings.get("grid") or ())
    variation = bool(result.settings.get("total_variation"))
    caption = "The first right-hand side's solution." if several else ""
    pictures = [picture(partial(plot.solution, result), caption, (6.0, 5.0) if axes == 2 else _WIDE)]
    if several:
        pictures.append(picture(partial(_columns, result), "", (11.0, 2.8)))
    return store_page(
        group,
        verdict(
            result.converged, np.max(result.error_estimate), result.settings["rtol"], objective=variation
        ),
        *warning_boxes(result.warnings),
        *section("Result", tag("div", facts(result._summary()), *pictures, css="result")),
        *_uncertainty(result, (5.2, 4.4) if axes == 2 else _WIDE if axes == 3 else (5.2, 3.2)),
        *diagnostics(result, "These curves are those of the first right-hand side." if several else ""),
        *section("Settings", settings_table(result.settings)),
    )


def _uncertainty(result: SolutionValues, size: tuple[float, float]) -> list[Markup]:
    if result.std is None:
        return []
    note = (
        "These assume white Gaussian noise in the weighted data, and an x as smooth as L and λ expect. "
        "They know nothing of errors in A."
    )
    pictures = [
        picture(partial(plot.std, result), "How far each entry of x could be from the truth.", size),
        picture(partial(plot.resolution, result), "1: set by the data alone. 0: by L and the prior.", size),
    ]
    return section("Uncertainty", tag("p", note), tag("div", *pictures, css="result"))


def _columns(result: SolutionValues, *, ax: "Axes") -> "Axes":
    """λ and the residual of every right-hand side, where an odd one stands out."""
    count = result.x.shape[1]
    for label, values in (("λ", result.lam), ("residual norm", result.residual_norm)):
        ax.plot(np.broadcast_to(values, count), ".", markersize=8 if count <= 50 else 3, label=label)
    if np.min(result.lam) > 0 and np.min(result.residual_norm) > 0:
        ax.set_yscale("log")
    ax.set(title="All right-hand sides", xlabel="column")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
