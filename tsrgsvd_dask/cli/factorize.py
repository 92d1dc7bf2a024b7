"""``tsrgsvd factorize``."""

import time
from typing import Any

import click

from ..errors import InputError
from . import options
from .options import Cluster, examples
from .output import finish
from .problem import Setup, setup_options


@click.command(
    epilog=examples(
        "tsrgsvd factorize A.zarr -o F.zarr --reg d1 --grid 64x64",
        "tsrgsvd solve F.zarr frames.npy -o x.zarr",
        "tsrgsvd factorize A.zarr -o F.zarr --rank 2000 --checkpoint F.checkpoint",
    )
)
@click.argument("matrix", metavar="A")
@options.output_option("Where to store the factorization.", "F.zarr")
@setup_options
@click.option("--checkpoint", metavar="PATH", help="Save each pass here; the same command resumes from it.")
@options.common_options
def factorize(
    matrix: str,
    output: str,
    setup: Setup,
    checkpoint: str | None,
    seed: int,
    cluster: Cluster,
    overwrite: bool,
    as_json: bool,
    **shared: Any,
) -> int:
    """Factor A and L once, so that `tsrgsvd solve F.zarr B` never reads A.

    Without --tol or --rank, the sketch grows until it leaves out only rounding errors, or until memory
    or --max-rank stops it.
    """
    from ..formats.access.locations import locate
    from ..solver import api
    from ..stores.guard import overlapped_input
    from ..stores.staging import check_writable

    storage = shared["storage_options"]
    started, place = time.perf_counter(), locate(output, storage)
    check_writable(place, overwrite=overwrite, inputs=[matrix, *setup.files])
    if checkpoint is not None and overlapped_input(place, [checkpoint]):
        raise InputError("--checkpoint and the output must be separate stores, neither inside the other")
    A, L = setup.open(matrix, storage)
    with cluster.connect(worthwhile=setup.wants_cluster(A, cluster, storage)) as client:
        F = api.factorize(A, L, checkpoint=checkpoint, rng=seed, client=client, **setup.keywords, **shared)
        F.save(output, overwrite=overwrite, **shared)
    seconds = time.perf_counter() - started
    fields = {name: getattr(F, name) for name in ("shape", "route", "rank", "passes", "residual_bound")}
    fields |= {"output": place.name, "seconds": seconds}
    rows = [*F._summary(), ("time", f"{seconds:.1f} s"), ("written to", place.name)]
    missed_tol = setup.tol is not None and any(notice.code == "rank-limited" for notice in F.warnings)
    return finish(fields, rows, as_json=as_json, notices=F.warnings, converged=not missed_tol)
