"""The sections that the pages about a solution and about a volume share."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from .. import plot
from .._version import __version__
from ..blocks.memory import size
from ..errors import Notice
from ..results.solution import SolutionValues, Step
from ..stores.staging import StoredGroup
from .html import Markup, facts, numbers, page, picture, tag

_STAGES = {"short-side": "short side", "lambda": "choice of λ", "refine": "refinement"}
_CURVES = [
    (plot.lcurve, "Misfit against roughness as λ varies. A good λ often lies near the corner."),
    (plot.gcv, "An estimate of how badly each λ would predict data that were left out."),
    (plot.picard, "Where the coefficients level off they are noise. λ damps the terms with γ below it."),
    (plot.spectrum, "What the sketch found of A. All that it left out is below the bound."),
    (plot.convergence, "Estimated distance of x from the exact minimiser, as A was read."),
]


def store_page(group: StoredGroup, *body: Markup) -> str:
    footer = tag("footer", f"Made from {group.name} by tsrgsvd {__version__}.")
    return page(group.name.replace("\\", "/").rpartition("/")[2], *body, footer)


def section(heading: str, *body: Markup) -> list[Markup]:
    return [tag("h2", heading), *body]


def verdict(converged: bool, error: float, rtol: float, *, objective: bool = False) -> Markup:
    distance = f"an estimated {error:.2g}" if np.isfinite(error) else "an unknown amount"
    gap = "The objective exceeds its minimum" if objective else "The result differs from the exact minimiser"
    text = f" {gap} by {distance}, in relative terms; rtol is {rtol:g}."
    if not converged and error <= rtol:
        text = " The result is accurate for the λ that was used, but the choice of λ was not settled."
    headline = tag("strong", "Converged." if converged else "Not converged.")
    return tag("p", headline, text, css="good" if converged else "bad")


def warning_boxes(notices: Sequence[Notice]) -> list[Markup]:
    boxes = [
        tag(
            "div",
            tag("p", notice.message),
            tag("p", tag("strong", "What to do: "), notice.advice),
            css="notice",
        )
        for notice in notices
    ]
    return section("Warnings", *boxes) if boxes else []


def diagnostics(result: SolutionValues, note: str) -> list[Markup]:
    curves = dict(_CURVES)
    if any(step.kind == "lambda" for step in result.history):
        curves[plot.picard] = "Of the small problem on which λ was chosen. Each term stands for many of A's."
    if not result.diagnostics.gamma.size:
        del curves[plot.picard]
    if not result.diagnostics.lambdas.size:
        del curves[plot.lcurve], curves[plot.gcv]
    if not result.diagnostics.singular_values.size:
        del curves[plot.spectrum]
    pictures = (picture(partial(draw, result), caption) for draw, caption in curves.items())
    return [
        *section("Diagnostics", tag("p", note), tag("div", *pictures, css="pictures")),
        *section("Passes over A", _passes(result.history)),
    ]


def _passes(history: Sequence[Step]) -> Markup:
    if not history:
        return tag("p", "A was not read: the solution came from a factorization.")
    rows, done = [], 0
    for step in history:
        span = str(done + 1) if step.passes == 1 else f"{done + 1}–{done + step.passes}"
        done += step.passes
        each = f"{step.seconds / step.passes:.3g} s", size(step.bytes_read // step.passes)
        error = f"{step.error_estimate:.2g}" if np.isfinite(step.error_estimate) else "–"
        rows.append((span, _STAGES.get(step.kind, step.kind), *each, step.rank or "–", error))
    seconds, read = sum(step.seconds for step in history), sum(step.bytes_read for step in history)
    heading = ("pass", "stage", "time per pass", "bytes per pass", "rank", "error estimate")
    total = tag("p", f"In all: {done} pass{'es' * (done != 1)}, {size(read)} and {seconds:.3g} s.")
    return tag("div", total, numbers(heading, rows))


def settings_table(settings: Mapping[str, object]) -> Markup:
    return facts((name, _text(value)) for name, value in settings.items() if value is not None)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_text(item)}" for name, item in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ", ".join("none" if item is None else _text(item) for item in value)
    return f"{value:.10g}" if isinstance(value, float) else str(value)
