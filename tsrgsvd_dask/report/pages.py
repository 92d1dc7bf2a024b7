"""What a report says."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import plot
from .._version import __version__
from ..blocks.memory import size
from ..errors import Notice
from ..results.display import spread
from ..results.solution import Solution, Step
from ..stores.solution import load_solution
from ..stores.staging import StoredGroup, open_group
from .html import Markup, facts, numbers, page, picture, tag

_WIDE = (11.0, 4.2)
_STAGES = {"sketch": "sketch", "lambda": "choice of λ", "refine": "refinement"}
_CURVES: list[tuple[Callable[..., Any], str]] = [
    (plot.lcurve, "Misfit against roughness as λ varies. A good λ often lies near the corner."),
    (plot.gcv, "An estimate of how badly each λ would predict data that were left out."),
    (
        plot.picard,
        "Where the data's coefficients level off they are noise. λ damps the terms with γ below it.",
    ),
    (plot.spectrum, "What the sketch found of A. All that it left out is below the bound."),
    (plot.convergence, "Estimated distance of x from the exact minimiser, as A was read."),
]


def solution_page(group: StoredGroup) -> str:
    result = load_solution(group)
    several = result.x.ndim == 2 and result.x.shape[1] > 1
    axes = sum(side > 1 for side in result.settings.get("grid") or ())
    caption = "The first right-hand side's solution." if several else ""
    pictures = [picture(partial(plot.solution, result), caption, (6.0, 5.0) if axes == 2 else _WIDE)]
    if several:
        pictures.append(picture(partial(_columns, result), "", (11.0, 2.8)))
    return _page(
        group,
        _verdict(result.converged, np.max(result.error_estimate), result.settings["rtol"]),
        *_warnings(result.warnings),
        *_section("Result", tag("div", facts(result._summary()), *pictures, css="result")),
        *_diagnostics(result, "These curves are those of the first right-hand side." if several else ""),
        *_section("Settings", _settings(result.settings)),
    )


def volume_page(group: StoredGroup) -> str:
    attrs, volume = group.attrs, group["0"]
    voxel = attrs["pixel_size"]
    rows = [
        ("volume (z, y, x)", " × ".join(map(str, volume.shape))),
        ("voxel", "size unknown" if voxel is None else f"{1000 * voxel:.4g} µm"),
        ("rotation centre", f"detector column {attrs['center']:g}"),
        ("λ", spread(attrs["lam"])),
        ("residual", f"{attrs['relative_residual']:.2%} of the data"),
        ("masked", f"{100 * attrs['masked_fraction']:.2g}% of the data"),
        ("passes", f"{attrs['passes']} for the median slice"),
        ("time", f"{attrs['seconds']:.1f} s"),
    ]
    slices = picture(partial(plot.slices, volume), "", (min(11.0, 5.5 * volume.shape[0]), 6.4))
    sample = []
    if "sample" in group:
        note = "These curves and passes are those of a few sample slices."
        sample = _diagnostics(load_solution(open_group(group.location / "sample", kind="solution")), note)
    return _page(
        group,
        _verdict(attrs["converged"], attrs["error_estimate"], attrs["settings"]["rtol"]),
        *_warnings([Notice(**notice) for notice in attrs["warnings"]]),
        *_section("Result", tag("div", facts(rows), slices, css="result")),
        *sample,
        *_section("Settings", _settings(attrs["settings"])),
    )


def _page(group: StoredGroup, *body: Markup) -> str:
    footer = tag("footer", f"Made from {group.name} by tsrgsvd {__version__}.")
    return page(group.name.replace("\\", "/").rpartition("/")[2], *body, footer)


def _section(heading: str, *body: Markup) -> list[Markup]:
    return [tag("h2", heading), *body]


def _verdict(converged: bool, error: float, rtol: float) -> Markup:
    distance = f"an estimated {error:.2g}" if np.isfinite(error) else "an unknown amount"
    text = f" The result differs from the exact minimiser by {distance}, in relative terms; rtol is {rtol:g}."
    if not converged and error <= rtol:
        text = " The result is accurate for the λ that was used, but the choice of λ was not settled."
    headline = tag("strong", "Converged." if converged else "Not converged.")
    return tag("p", headline, text, css="good" if converged else "bad")


def _warnings(notices: Sequence[Notice]) -> list[Markup]:
    boxes = [
        tag(
            "div",
            tag("p", notice.message),
            tag("p", tag("strong", "What to do: "), notice.advice),
            css="notice",
        )
        for notice in notices
    ]
    return _section("Warnings", *boxes) if boxes else []


def _diagnostics(result: Solution, note: str) -> list[Markup]:
    curves = dict(_CURVES)
    if any(step.kind == "lambda" for step in result.history):
        curves[plot.picard] = "Of the small problem on which λ was chosen. Each term stands for many of A's."
    if not result.diagnostics.singular_values.size:
        del curves[plot.spectrum]
    pictures = (picture(partial(draw, result), caption) for draw, caption in curves.items())
    return [
        *_section("Diagnostics", tag("p", note), tag("div", *pictures, css="pictures")),
        *_section("Passes over A", _passes(result.history)),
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


def _columns(result: Solution, *, ax: Any) -> Any:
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


def _settings(settings: Mapping[str, Any]) -> Markup:
    return facts((name, _text(value)) for name, value in settings.items() if value is not None)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_text(item)}" for name, item in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ", ".join(map(_text, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
