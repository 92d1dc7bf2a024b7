"""``tsrgsvd convert``"""

from typing import Any

import click

from . import options
from .output import finish


@click.command(
    epilog=options.examples(
        "tsrgsvd convert A.mtx.gz -o A.zarr",
        "tsrgsvd convert survey.mat:model.G -o G.zarr --transpose",
        "tsrgsvd convert projections.npy -o A.zarr --reshape 32x225",
    )
)
@click.argument("source", metavar="FILE[:NAME]")
@options.output_option("The Zarr store to write.")
@click.option(
    "--reshape", type=options.Shape(), help="New shape, such as 32x225, with the values in C order."
)
@click.option("--transpose", is_flag=True, help="Exchange rows and columns, after any --reshape.")
@click.option("--raw", is_flag=True, help="Ignore scale_factor, _FillValue and the other CF attributes.")
@click.option("--compression", type=click.Choice(["none", "zstd"]), default="none", show_default=True)
@options.cluster_options
@options.storage_option
@options.overwrite_option
@options.progress_option
@options.json_option
def convert(
    source: str, output: str, compression: str, cluster: options.Cluster, as_json: bool, **options: Any
) -> int:
    """Copy an array to Zarr, chunked for the solver, in bounded memory.

    FILE is Zarr, .npy, .npz, HDF5, netCDF, MATLAB, Matrix Market or a text table. NAME picks an array from
    a file that holds several, or columns from a table.
    """
    from ..formats.access.limits import describe_shape
    from ..stores.convert import convert as convert_array

    with cluster.connect() as client:
        codec = None if compression == "none" else compression
        result = convert_array(source, output, compression=codec, client=client, **options)
    kind = "dense" if result.nnz is None else f"sparse with {result.nnz:,} entries"
    rows = [
        ("array", f"{describe_shape(result.shape)}, {result.dtype}, {kind}"),
        ("chunks", describe_shape(result.chunks)),
        ("output", result.output),
    ]
    fields = {key: value for key, value in vars(result).items() if key != "notices"}
    return finish(fields, rows, as_json=as_json, notices=result.notices)
