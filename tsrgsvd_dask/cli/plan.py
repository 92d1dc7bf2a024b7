"""``tsrgsvd plan``."""

import click

from . import options
from .extras import extras_options, read_bounds
from .options import Cluster, Count, examples
from .output import finish
from .problem import Setup, setup_options


@click.command(
    epilog=examples(
        "tsrgsvd plan A.zarr --reg d1",
        "tsrgsvd plan A.zarr --workers 100 --memory-limit 8GB --columns 5000",
        "tsrgsvd plan A.zarr frames.npy --scheduler tcp://HOST:8786 --json",
    )
)
@click.argument("matrix", metavar="A")
@click.argument("data", metavar="[B]", required=False)
@setup_options
@extras_options
@click.option("--columns", type=Count(), help="Number of right-hand sides.  [default: B's, or 1]")
@options.seed_option
@options.cluster_options
@options.storage_option
@options.json_option
def plan(
    matrix: str,
    data: str | None,
    setup: Setup,
    bounds: options.Ends | str | None,
    uncertainty: bool,
    columns: int | None,
    seed: int,
    cluster: Cluster,
    storage_options: options.Storage,
    as_json: bool,
) -> int:
    """Forecast which routes of a solve fit, and the reads and memory of each.

    --workers and --memory-limit describe a cluster of any size here: none is started.
    """
    from ..operators.data import Data, open_weighting
    from ..solver import api
    from ..stream.resources import cores

    if data is not None and columns is not None:
        raise click.UsageError("Give B or --columns, not both.")
    A, L = setup.open(matrix, storage_options)
    m, n = A.array.shape
    open_weighting(setup.weights, (m, n), storage_options)
    if data is not None:
        columns = Data(data, None, (m, n), storage_options).count
    keywords = {"columns": columns or 1, "storage_options": storage_options, **setup.sketch}
    keywords |= {"bounds": read_bounds(bounds, storage_options), "uncertainty": uncertainty}
    if cluster.or_configured().remote:
        with cluster.connect() as client:
            forecast = api.plan(A, L, client=client, **keywords)
    else:
        forecast = api.plan(A, L, workers=cluster.workers, memory_limit=cluster.memory_limit, **keywords)
        if forecast.worth_a_cluster and not cluster.sized:
            # As solve would, which starts a local cluster for such a job.
            forecast = api.plan(A, L, workers=cores(), **keywords)
    return finish(forecast.as_dict(), forecast._summary(), as_json=as_json)
