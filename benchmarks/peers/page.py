"""The tables and the plot of the comparison with other packages."""

import numpy as np
from matplotlib.figure import Figure

from ..paper.experiments import SQUARE
from ..reporting import rounded, table
from .problems import RTOL

LABELS = {
    "tsrgsvd": "this package, choosing λ",
    "pytikhonov": "PyTikhonov, choosing λ",
    "tsrgsvd-given": "this package",
    "sklearn": "scikit-learn",
    "dask": "Dask svd_compressed",
    "scipy": "SciPy LSQR",
    "pylops": "PyLops LSQR",
    "pylops-stacked": "PyLops LSQR, stacked",
}


def _milliseconds(found):
    return rounded(1000 * found["seconds"]) + " †" * int(found["distance"] > RTOL)


def _setting(found):
    if "rank" in found:
        return f"rank {found['rank']}" + f", power {found['power']}" * bool(found["power"])
    return f"{found['steps']:,} steps" if "steps" in found else "–"


_QUANTITIES = {
    "Time, ms": _milliseconds,
    "Memory, MB": lambda found: f"{found['memory'] / 1e6:,.0f}",
    "Reads of A": lambda found: f"{found['reads']:,}",
}
_FLOORS = {
    "read": "floor: one read",
    "arithmetic": "floor: arithmetic",
    "dask_read": "`da.from_zarr(A).sum()`",
}


def _floors(problems):
    return [
        [label, *(rounded(1000 * found["floor"][key]) for found in problems)]
        for key, label in _FLOORS.items()
        if key in problems[0]["floor"]
    ]


def _seven(results):
    rows, problems = [], [results[name] for name in SQUARE]
    for heading, cell in _QUANTITIES.items():
        rows.append([f"**{heading}**"])
        rows += [[label, *(cell(found[name]) for found in problems)] for name, label in LABELS.items()]
        if cell is _milliseconds:
            rows += _floors(problems)
    return table(["", *SQUARE], rows)


def _pytikhonov(results):
    ours, theirs = ([results[problem][name] for problem in SQUARE] for name in ("tsrgsvd", "pytikhonov"))
    ratios = [peer["seconds"] / own["seconds"] for own, peer in zip(ours, theirs, strict=True)]
    rows = [
        ["times faster than PyTikhonov", *(f"{ratio:.0f}" for ratio in ratios)],
        ["error from the true x: this package", *(rounded(found["error"]) for found in ours)],
        ["error from the true x: PyTikhonov", *(rounded(found["error"]) for found in theirs)],
    ]
    return table(["", *SQUARE], rows)


def _one(found):
    rows = [
        [
            label,
            *(cell(found[name]) for cell in _QUANTITIES.values()),
            rounded(found[name]["distance"]),
            _setting(found[name]),
        ]
        for name, label in LABELS.items()
    ]
    return table(["", *_QUANTITIES, "From minimiser", "Setting"], rows + _floors([found]))


def _losses(results):
    """Every problem on which an accurate peer, λ given, is faster than this package, λ given."""
    rows = []
    for problem, found in results.items():
        peers = [name for name in LABELS if "tsrgsvd" not in name and found[name]["distance"] <= RTOL]
        best = min(peers, key=lambda name: found[name]["seconds"])
        ratios = (found[name]["seconds"] / found[best]["seconds"] for name in ("tsrgsvd-given", "tsrgsvd"))
        cells = (f"**{rounded(ratio)}**" if ratio > 1 else rounded(ratio) for ratio in ratios)
        rows.append([problem, LABELS[best], _setting(found[best]), *cells])
    return table(
        ["Problem", "Fastest peer", "Its setting", "Our time over its", "The same, choosing λ"], rows
    )


def sections(results):
    rate = results["stored"]["floor"]["rate"]
    return {
        "setting": f"Large matrix products run at {rate / 1e9:.0f} Gflop/s on this machine.",
        "pytikhonov": _pytikhonov(results),
        "losses": _losses(results),
        "seven": _seven(results),
        "stored": _one(results["stored"]),
        "blur": _one(results["blur"]),
    }


def figures(results):
    figure = Figure(figsize=(10.5, 6), layout="constrained")
    panels = {"Seven problems in memory": SQUARE, "Gravity from Zarr": ["stored"], "Sparse blur": ["blur"]}
    grid = figure.subplots(2, 3, sharey=True)
    for column, (title, names) in zip(grid.T, panels.items(), strict=True):
        problems = [results[name] for name in names]
        for row, name in enumerate(LABELS):
            colour = "tab:blue" if "tsrgsvd" in name else "tab:gray"
            for found in (problem[name] for problem in problems):
                style = {"marker": "o" if found["distance"] <= RTOL else ">", "color": colour, "alpha": 0.75}
                column[0].plot(found["seconds"], row, **style)
                column[1].plot(max(found["memory"] / 1e6, 0.1), row, **style)
        floor = np.median([max(p["floor"]["read"], p["floor"]["arithmetic"]) for p in problems])
        column[0].axvline(floor, color="tab:red", linestyle=":", label="floor of one pass")
        column[0].set(title=title, xlabel="seconds")
        column[1].set(xlabel="MB beyond the inputs", xlim=(0.07, 2e4))
        for axes in column:
            axes.set(xscale="log", yticks=range(len(LABELS)), yticklabels=LABELS.values())
            axes.tick_params(which="minor", labelbottom=False)
            axes.grid(alpha=0.3)
    grid[0, 0].invert_yaxis()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower right")
    return {"peers": figure}
