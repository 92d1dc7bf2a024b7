"""The page about a reconstructed volume."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from ..dense.arrays import Array
from ..errors import Notice
from ..results.display import spread
from ..stores.solution import load_solution
from ..stores.staging import StoredGroup, open_group
from .html import Markup, facts, picture, tag
from .sections import diagnostics, section, settings_table, store_page, verdict, warning_boxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def volume_page(group: StoredGroup) -> str:
    attrs, volume = group.attrs, group["0"]
    voxel, tilt, done = attrs["pixel_size"], attrs.get("tilt"), attrs.get("corrections", {})
    rows = [
        ("volume (z, y, x)", " × ".join(map(str, volume.shape))),
        ("voxel", "size unknown" if voxel is None else f"{1000 * voxel:.4g} µm"),
        (
            "rotation centre",
            f"detector column {attrs['center']:g}" + (f", tilted by {tilt:.3g}°" if tilt else ""),
        ),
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
        sample = diagnostics(load_solution(open_group(group.location / "sample", kind="solution")), note)
    return store_page(
        group,
        verdict(attrs["converged"], attrs["error_estimate"], attrs["settings"]["rtol"]),
        *warning_boxes([Notice(**notice) for notice in attrs["warnings"] if notice["code"] not in done]),
        *section("Result", tag("div", facts(rows), slices, css="result")),
        *_corrections(group),
        *sample,
        *section("Settings", settings_table(attrs["settings"])),
    )


def _corrections(group: StoredGroup) -> list[Markup]:
    """Nothing for a volume from a release that kept no record of them."""
    if "checks/sinograms" not in group:
        return []
    attrs = group.attrs
    sinograms, residual = (group[f"checks/{name}"].read() for name in ("sinograms", "residual"))
    first, stop = attrs["settings"]["columns"]
    finite = sinograms[1][np.isfinite(sinograms[1])]
    low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0, 1)

    def sinogram(index: int, title: str, ax: "Axes") -> "Axes":
        extent, margin = (first - 0.5, stop - 0.5, len(residual) - 0.5, -0.5), 0.15 * (high - low)
        ax.imshow(
            sinograms[index], cmap="gray", extent=extent, aspect="auto", clim=(low - margin, high + margin)
        )
        ax.set(title=title, xlabel="detector column", ylabel="view", facecolor="#d9534f")
        return ax

    figures = [
        picture(
            partial(sinogram, 0, "Sinogram as measured"), "One sample slice, after flats and darks only."
        ),
        picture(partial(sinogram, 1, "Sinogram as corrected"), "On the same grey scale. Red was left out."),
        picture(partial(_by_view, residual), "Of that slice. A view that stands out can go with --exclude."),
    ]
    if "checks/centers" in group:
        rows = np.array(attrs["settings"]["slices"]) - [0, 1]
        used = attrs["center"] + np.tan(np.radians(attrs["tilt"])) * (rows - rows.mean())
        draw = partial(_by_row, group["checks/centers"].read(), rows, used)
        figures.append(picture(draw, "Found in single rows. On a slope, the axis is tilted."))
    done = facts(attrs["corrections"].items()) if attrs["corrections"] else tag("p", "None was made.")
    return section("Corrections", done, tag("div", *figures, css="pictures"))


def _by_view(residual: Array, ax: "Axes") -> "Axes":
    ax.plot(residual, ".-", markersize=2, linewidth=0.8)
    ax.set(title="Residual by view", xlabel="view", ylabel="root mean square")
    ax.set_ylim(0, 1.1 * np.nanmax(residual, initial=0) or 1)
    return ax


def _by_row(centers: Array, rows: Array, used: Array, ax: "Axes") -> "Axes":
    ax.plot(rows, used, label="used")
    ax.plot(*centers.T, "o", label="found")
    columns = np.append(centers[:, 1], used)
    ax.set(title="Centre by row", xlabel="detector row", ylabel="column of the axis")
    ax.set_ylim(columns.min() - 0.5, columns.max() + 0.5)
    ax.legend()
    return ax
