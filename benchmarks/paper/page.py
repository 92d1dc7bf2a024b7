"""The tables and figures of the paper's experiments."""

import numpy as np
from matplotlib.figure import Figure

from ..reporting import rounded, table
from .experiments import TABLES, TRIANGLE

LABELS = {
    "gsvd": "GSVD",
    "tgsvd": "TGSVD",
    "wei": "RGSVD, Wei",
    "xiang": "RGSVD, Xiang",
    "mtrsvd": "MTRSVD",
    "bare": "paper, bare",
    "paper": "paper",
    "ranked": "paper, printed rank",
    "default": "default",
    "auto": "default, λ auto",
}
#: The heading of each quantity, and the methods that Tables 6.1 to 6.3 show it for.
_GROUPS = {
    "error": ("Error", [method for method in LABELS if method != "bare"]),
    "seconds": ("Time, ms", [method for method in LABELS if method != "ranked"]),
    "rank": ("Rank", ["wei", "paper", "default"]),
    "lam": ("λ", ["gsvd", "wei", "xiang", "paper", "default", "auto"]),
}


def _median(results, case, rule, quantity, method):
    """NaN marks what a method does not have, on one seed or on all."""
    values = results[case][method][quantity][:, case.rules.index(rule)]
    return np.nan if np.isnan(values).all() else np.nanmedian(values, axis=0)


def _printed(case, rule, quantity, method):
    return case.published(rule, quantity, "paper" if method in ("bare", "ranked") else method)


def _cell(results, case, rule, quantity, method):
    printed = _printed(case, rule, quantity, method)
    if quantity == "rank":
        # A solution does not tell ℓ₁ and ℓ₂ apart. The bare algorithm draws the same numbers, and does.
        ranks = _median(results, case, rule, quantity, "bare" if method == "paper" else method)
        measured = "×".join(f"{rank:.0f}" for rank in np.atleast_1d(ranks))
    else:
        scale = 1000 if quantity == "seconds" else 1
        digits = 3 if quantity == "error" and case.example == "tomography" else 2
        measured = rounded(scale * _median(results, case, rule, quantity, method), digits)
        printed = printed and rounded(scale * float(printed), digits)
    return f"{measured} ({printed})" if printed else measured


def _title(case):
    return "deriv2, triangle" if case.name == TRIANGLE else case.name


def _by_problem(results, cases, rule):
    rows = []
    for quantity, (heading, methods) in _GROUPS.items():
        rows.append([f"**{heading}**"])
        rows += [[LABELS[m], *(_cell(results, case, rule, quantity, m) for case in cases)] for m in methods]
        if quantity == "error":
            rows.append(
                ["paper: seeds as good as printed", *(_as_good(results, case, rule) for case in cases)]
            )
            rows += [
                [
                    f"{LABELS[m]}: seeds with error over 1",
                    *(_failed(results, case, rule, m) for case in cases),
                ]
                for m in ("default", "auto")
            ]
    return table(["", *map(_title, cases)], rows)


def _failed(results, case, rule, method):
    errors = results[case][method]["error"][:, case.rules.index(rule)]
    return "–" if np.isnan(errors).all() else str(np.sum(errors > 1))


def _as_good(results, case, rule):
    printed, errors = case.published(rule, "error", "paper"), results[case]["paper"]["error"]
    return (
        f"{np.sum(errors[:, case.rules.index(rule)] <= float(printed))} of {case.seeds}" if printed else "–"
    )


def _by_method(results, case):
    rows = [
        [label, *(_cell(results, case, "gcv", quantity, method) for quantity in _GROUPS)]
        for method, label in LABELS.items()
        if method in results[case]
    ]
    return table(["", *(heading for heading, _ in _GROUPS.values())], rows)


def _summary(results, examples):
    """Each method over the bare algorithm in time, and over the full GSVD in error."""

    def ratio(cases, quantity, method, base):
        cases = [case for case in cases if case.name != TRIANGLE and case.published("gcv", quantity, "gsvd")]

        def over(value):
            return rounded(
                np.median([float(value(case, method)) / float(value(case, base)) for case in cases])
            )

        measured = over(lambda case, which: _median(results, case, "gcv", quantity, which))
        if _printed(cases[0], "gcv", quantity, method) is None:
            return measured
        return f"{measured} ({over(lambda case, which: _printed(case, 'gcv', quantity, which))})"

    columns = [(example, *pair) for pair in (("error", "gsvd"), ("seconds", "bare")) for example in examples]
    header = [f"{'Error' if quantity == 'error' else 'Time'}, {example}" for example, quantity, _ in columns]
    rows = [
        [label, *(ratio(examples[example], quantity, method, base) for example, quantity, base in columns)]
        for method, label in LABELS.items()
        if method != "ranked"
    ]
    return table(["", *header], rows)


def _examples(results):
    return {example: [case for case in results if case.example == example] for example in TABLES}


def sections(results):
    examples = _examples(results)
    square, wide, (scan,) = examples.values()
    return {
        "setting": f"Medians over {square[0].seeds} seeds ({scan.seeds} for tomography).",
        "summary": _summary(results, examples),
        "table 6.1": _by_problem(results, square, "gcv"),
        "table 6.2": _by_problem(results, square, "lcurve"),
        "table 6.3": _by_problem(results, wide, "gcv"),
        "table 6.4": _by_method(results, scan),
    }


def _curves(results, cases, rule):
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    name = "GCV" if rule == "gcv" else "L-curve"
    labels = LABELS | {method: f"{method}, {name}" for method in ("default", "paper")}
    for axes, case in zip(figure.subplots(2, 4).flat, cases, strict=True):
        t, truth = (np.arange(case.n) + 0.5) / case.n, case.draw(0)[1]
        for method, colour in (("default", "0.8"), ("paper", "tab:orange"), ("auto", "tab:blue")):
            x = results[case][method]["x"][:5, case.rules.index(rule)]
            axes.plot(t, x.T, color=colour, linewidth=0.9)[0].set_label(labels[method])
        if truth is not None:
            axes.plot(t, truth, "k--", linewidth=1.2, label="true")
            axes.set_ylim(truth.min() - 0.3 * np.ptp(truth), truth.max() + 0.3 * np.ptp(truth))
        axes.set(title=_title(case), xlim=(0, 1), xticks=[], yticks=[])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _images(results, case):
    figure, side = Figure(figsize=(8, 4.4), layout="constrained"), round(case.n**0.5)
    shown = ("gsvd", "tgsvd", "wei", "xiang", "mtrsvd", "paper", "default")
    images = {"true": case.draw(0)[1]} | {
        LABELS[method]: results[case][method]["x"][0, 0] for method in shown
    }
    for axes, (title, x) in zip(figure.subplots(2, 4).flat, images.items(), strict=True):
        axes.imshow(x.reshape(side, side), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def figures(results):
    square, wide, (scan,) = _examples(results).values()
    return {
        "paper-gcv": _curves(results, square, "gcv"),
        "paper-lcurve": _curves(results, square, "lcurve"),
        "paper-wide": _curves(results, wide, "gcv"),
        "paper-tomography": _images(results, scan),
    }
