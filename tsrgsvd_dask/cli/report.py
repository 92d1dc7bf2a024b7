"""``tsrgsvd report``."""

import os

import click

from . import options
from .options import examples
from .output import finish


@click.command(
    epilog=examples("tsrgsvd report x.zarr", "tsrgsvd report s3://bucket/volume.zarr -o volume.html")
)
@click.argument("store", metavar="OUT.zarr")
@click.option("-o", "--output", metavar="PAGE.html", help="The page to write.  [default: OUT.html]")
@options.storage_option
@options.overwrite_option
@options.json_option
def report(
    store: str, output: str | None, storage_options: options.Storage, overwrite: bool, as_json: bool
) -> int:
    """Write one self-contained HTML page about the output of solve or reconstruct.

    It shows the result, each warning with what to do, the diagnostic plots, the time and bytes of each
    pass, and the settings. Only the store is read.
    """
    from ..formats.access.locations import locate
    from ..report import write_report

    place = locate(store, storage_options)
    if output is None:
        # Beside a local store; in the working directory for a URL.
        path = place.path if place.local else place.name.rpartition("/")[2]
        output = (path[:-5] if os.path.splitext(path)[1].lower() == ".zarr" else path) + ".html"
    page = locate(output, storage_options)
    write_report(place, page, overwrite=overwrite)
    return finish({"output": page.name}, [("written to", page.name)], as_json=as_json)
