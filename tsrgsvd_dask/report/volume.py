"""The page about a reconstructed volume."""

from functools import partial

from .. import plot
from ..errors import Notice
from ..results.display import spread
from ..stores.solution import load_solution
from ..stores.staging import StoredGroup, open_group
from .html import facts, picture, tag
from .sections import diagnostics, section, settings_table, store_page, verdict, warning_boxes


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
        sample = diagnostics(load_solution(open_group(group.location / "sample", kind="solution")), note)
    return store_page(
        group,
        verdict(attrs["converged"], attrs["error_estimate"], attrs["settings"]["rtol"]),
        *warning_boxes([Notice(**notice) for notice in attrs["warnings"]]),
        *section("Result", tag("div", facts(rows), slices, css="result")),
        *sample,
        *section("Settings", settings_table(attrs["settings"])),
    )
