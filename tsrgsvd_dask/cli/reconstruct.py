"""tsrgsvd reconstruct"""

from typing import Any

import click

from . import options
from .output import finish


def _center(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
    return "auto" if text.lower() == "auto" else options.Number(zero=True).convert(text, param, ctx)


def _tilt(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
    return "auto" if text.lower() == "auto" else click.FLOAT(text, param, ctx)


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    return None if text is None else [click.FLOAT(part, param, ctx) for part in text.split(",")]


@click.command(
    epilog=options.examples(
        "tsrgsvd reconstruct tooth.h5 -o tooth.zarr",
        "tsrgsvd reconstruct scan.nxs -o try.zarr --slices 1000:1002 --remove-stripes",
        "tsrgsvd reconstruct tiffs/ -o vol.tif --angles 0:180 --flats 'air_*.tif'",
        "tsrgsvd reconstruct fan.mat:sinogram -o fan.zarr --angles fan.mat:angles \\",
        "    --source-distance 410.66 --detector-distance 553.74 --pixel-size 0.2",
    )
)
@click.argument("scan")
@options.output_option("The volume: OME-Zarr, a stack VOL.tif, or a FOLDER/ of TIFFs.", "VOL.zarr")
@click.option("--data", metavar="PATH", help="The projections within an HDF5 file, Zarr group or hyperstack.")
@click.option(
    "--flats", metavar="PATH", help="Flat fields: within SCAN, a file, a folder, or a quoted pattern."
)
@click.option("--darks", metavar="PATH", help="Dark fields, likewise.")
@click.option(
    "--angles", metavar="PATH|RANGE", help="Within SCAN, a file, 0:180 (end left out) or 0..180 (included)."
)
@click.option("--image-key", metavar="PATH", help="For each frame: 0 projection, 1 flat, 2 dark, 3 invalid.")
@click.option(
    "--angle-units", type=click.Choice(["degrees", "radians"]), help="[default: judged from the file]"
)
@click.option("--axes", metavar="ORDER", help="Order of the axes.  [default: the file's, or theta:y:x]")
@click.option("--slices", metavar="A:B", help="Reconstruct detector rows A to B-1 only.")
@click.option("--columns", metavar="A:B", help="Use detector columns A to B-1 only.")
@click.option("--exclude", metavar="VIEWS", help="Projections to leave out, from 0, such as 80:84,170.")
@click.option(
    "--center",
    default="auto",
    show_default=True,
    metavar="auto|COLUMN",
    callback=_center,
    help="Detector column of the rotation axis, from 0.",
)
@click.option(
    "--tilt",
    default="auto",
    show_default=True,
    metavar="auto|DEGREES",
    callback=_tilt,
    help="Lean of the axis; positive if its column grows with the row.",
)
@click.option("--size", type=options.Count(), help="Side of the images.  [default: the detector's width]")
@click.option("--bin", "binning", type=options.Count(), default=1, help="Average N x N detector pixels.")
@click.option("--log/--no-log", default=None, help="Take the logarithm.  [default: of intensities]")
@click.option("--remove-stripes", is_flag=True, help="Remove the stripes that become rings.")
@click.option(
    "--no-correct",
    metavar="NAMES",
    multiple=True,
    help="Leave as they are: all, or some of zingers, lost-views, stray-views, drift, exposure, shifts, "
    "tilt, gaps, order, outline.",
)
@click.option("--beam-hardening", metavar="C", callback=_numbers, help="Use p + C p² for a line integral p.")
@click.option("--delta-beta", type=options.Number(), help="Phase retrieval: δ/β of the material.")
@click.option("--energy", type=options.Number(), metavar="KEV", help="Phase retrieval: of the photons.")
@click.option("--propagation", metavar="LENGTH", help="Phase retrieval: from the sample to the detector.")
@click.option("--pixel-size", metavar="LENGTH", help="Of the detector: millimetres, or such as 0.65um.")
@click.option("--source-distance", metavar="LENGTH", help="Fan beam: from the source to the axis.")
@click.option("--detector-distance", metavar="LENGTH", help="Fan beam: from the source to the detector.")
@click.option("--source-below", is_flag=True, help="Fan beam: at angle 0 the source is below the image.")
@click.option(
    "--reg",
    type=click.Choice(["d1", "identity", "tv"]),
    default="d1",
    show_default=True,
    help="Penalty within a slice: differences, values, or total variation.",
)
@options.bounds_option
@options.lam_option("auto", "gcv", "lcurve")
@click.option("--rtol", type=options.Number(), help="Relative accuracy of each slice.  [default: 0.003]")
@options.cluster_options
@options.storage_option
@options.seed_option
@options.overwrite_option
@options.progress_option
@options.json_option
def reconstruct(
    scan: str,
    output: str,
    cluster: options.Cluster,
    rtol: float | None,
    seed: int,
    as_json: bool,
    **options: Any,
) -> int:
    """Reconstruct a tomography scan into an OME-Zarr or TIFF volume.

    SCAN is a Data Exchange, NeXus or other HDF5 file, a Zarr store, a TIFF or MRC stack, a folder of TIFFs,
    a quoted pattern, or one sinogram. The centre and lambda are found automatically, and faults that the
    frames show are corrected. After an interruption, the same command does only the missing slices.
    """
    from .. import tomo
    from ..formats.access.locations import display_name, locate

    if rtol is not None:
        options["rtol"] = rtol
    with cluster.connect() as client:
        result = tomo.reconstruct(scan, output, rng=seed, client=client, **options)
    name = display_name(output)
    fields = {key: value for key, value in vars(result).items() if key not in ("volume", "warnings")}
    preview = locate(output, options["storage_options"]) / "preview.png"
    rows = [("output", name), *[("preview", preview.name)] * bool(preview.read_bytes()), *result._summary()]
    fields |= {"output": name, "shape": result.volume.shape}
    return finish(fields, rows, as_json=as_json, notices=result.warnings, converged=result.converged)
