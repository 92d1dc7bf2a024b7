"""The diagnostic curves of a solve."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..results.solution import Floats, SolutionValues
from .axes import checked, explain_blank, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_CHOSEN: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1.2}
_STAGES = {
    "sketch": ("sketch", "o"),
    "short-side": ("short side", "s"),
    "lambda": ("", "D"),
    "refine": ("refinement", "."),
}


def picard(result: SolutionValues, *, ax: "Axes | None" = None) -> "Axes":
    """Generalized singular values γᵢ, the data's coefficients ``|uᵢᴴb|``, and their ratio.

    The coefficients level off where noise takes over. A good λ damps the terms from there on.
    """
    curves = checked(result).diagnostics
    ax = titled(ax, "Picard plot")
    gamma, beta = _positive(curves.gamma), _positive(curves.beta)
    if np.isnan(gamma).all():
        return explain_blank(ax, "No generalized singular\nvalues were computed")
    index = np.arange(1, gamma.size + 1)
    size = 5 if index.size <= 150 else 2
    ax.semilogy(index, gamma, marker=_marker(index), label=r"$\gamma_i$", zorder=3)
    ax.semilogy(index, beta, ".", markersize=size, label=r"$|u_i^H b|$")
    ax.semilogy(index, beta / gamma, ".", markersize=size, label=r"$|u_i^H b|\,/\,\gamma_i$")
    if (lam := _first(result.lam)) > 0:
        ax.axhline(lam, label=f"λ = {lam:.3g}", **_CHOSEN)
    return _finish(ax, "i", "")


def lcurve(result: SolutionValues, *, ax: "Axes | None" = None) -> "Axes":
    """The seminorm against the residual norm as λ varies, with the solution marked."""
    curves = checked(result).diagnostics
    ax = titled(ax, "L-curve")
    rho, eta = _positive(curves.residual_norms), _positive(curves.seminorms)
    if np.isnan(rho * eta).all():
        return explain_blank(ax, "No L-curve to show")
    ax.loglog(rho, eta, marker=_marker(rho))
    point = _positive([_first(result.residual_norm), _first(result.seminorm)])
    ax.loglog(*point, "o", color="C3", label=f"λ = {_first(result.lam):.3g}")
    variation = result.settings.get("total_variation")
    return _finish(ax, "‖W(Ax − b)‖", "√TV(x − x₀)" if variation else "‖L(x − x₀)‖")


def gcv(result: SolutionValues, *, ax: "Axes | None" = None) -> "Axes":
    """The generalized cross-validation function, with the λ that was used marked."""
    curves = checked(result).diagnostics
    ax = titled(ax, "Generalized cross-validation")
    lambdas, values = _positive(curves.lambdas), _positive(curves.gcv)
    if np.isnan(lambdas * values).all():
        return explain_blank(ax, "No GCV curve to show")
    ax.loglog(lambdas, values, marker=_marker(values), label="G(λ)")
    if (lam := _first(result.lam)) > 0:
        ax.axvline(lam, label=f"λ = {lam:.3g}", **_CHOSEN)
    return _finish(ax, "λ", "G(λ)")


def spectrum(result: SolutionValues, *, ax: "Axes | None" = None) -> "Axes":
    """Singular values of the sketch of WA, and the bound on what the sketch leaves out."""
    curves = checked(result).diagnostics
    ax = titled(ax, "Spectrum of the sketch")
    sigma = _positive(curves.singular_values)
    if np.isnan(sigma).all():
        return explain_blank(ax, "No sketch was made" if sigma.size == 0 else "The sketch is zero")
    ax.semilogy(np.arange(1, sigma.size + 1), sigma, marker="." if sigma.size <= 150 else "", label="σᵢ")
    if 0 < curves.residual_bound < np.inf:
        ax.axhline(curves.residual_bound, label=f"residual bound {curves.residual_bound:.2g}", **_CHOSEN)
    return _finish(ax, "i", "singular value")


def convergence(result: SolutionValues, *, ax: "Axes | None" = None) -> "Axes":
    """The estimated error of x after each stage, against the reads of A so far."""
    steps = checked(result).history
    ax = titled(ax, "Convergence")
    passes = np.cumsum([step.passes for step in steps])
    errors = _positive([step.error_estimate for step in steps])
    if np.isnan(errors).all():
        passes, errors = np.array([result.passes]), _positive([np.max(result.error_estimate)])
        if np.isnan(errors[0]):
            exact = np.max(result.error_estimate) == 0
            return explain_blank(ax, "The estimated error is zero" if exact else "No error estimate")
        ax.semilogy(passes, errors, "o", label="result")
    else:
        kinds, known = np.array([step.kind for step in steps]), ~np.isnan(errors)
        ax.semilogy(passes[known], errors[known], color="0.7", linewidth=1)
        for kind in dict.fromkeys(kinds[known]):
            label, marker = _STAGES.get(kind, (kind, "s"))
            ax.semilogy(passes[kinds == kind], errors[kinds == kind], marker, label=label)
        for count, i in enumerate(np.flatnonzero(kinds == "lambda")):
            label = "" if count else "choice of λ"
            ax.axvspan(passes[i] - steps[i].passes, passes[i], color="0.9", linewidth=0, label=label)
        if result.settings.get("bounds") or result.settings.get("total_variation"):
            # The stages estimate the error of the smooth, unbounded x, on the way to this one.
            ax.semilogy(passes[-1], _positive(np.max(result.error_estimate)), "*", color="k", label="result")
    if rtol := result.settings.get("rtol"):
        ax.axhline(rtol, label=f"rtol = {rtol:g}", **_CHOSEN)
        ax.update_datalim([(passes[-1], rtol / 2), (passes[-1], rtol * 2)])
        ax.autoscale_view()
    ax.set_xlim(-0.04 * (passes[-1] + 1), 1.04 * passes[-1] + 1)
    return _finish(ax, "passes over A", "estimated relative error")


def _positive(values: ArrayLike) -> Floats:
    """The values with NaN for those that a logarithmic axis cannot show."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _marker(points: ArrayLike) -> str:
    """Few points are shown one by one, lest the lines between them pass for a curve."""
    return "." if np.size(points) <= 40 else ""


def _first(value: ArrayLike) -> float:
    return float(np.ravel(value)[0])


def _label_short_range(axis: "Axis") -> None:
    """Under two decades Matplotlib labels the minor ticks too, and the labels run into each other."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high < 100 * low:
        few = ticker.MaxNLocator(4) if high < 6 * low else ticker.LogLocator(subs=(1, 2, 5))
        axis.set(major_locator=few, major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            _label_short_range(axis)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="best")
    return ax
