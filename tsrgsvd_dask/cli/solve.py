"""``tsrgsvd solve``."""

import os
import time
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from . import options
from .extras import extras_options, read_bounds
from .options import Cluster, Count, Number, examples
from .output import finish
from .problem import Setup, setup_options

if TYPE_CHECKING:
    from ..solver.solution import Solution

_FIELDS = ("lam", "route", "rank", "passes", "residual_norm", "seminorm", "error_estimate", "converged")
# A Zarr folder under one of these names would mislead whoever opens it.
_OTHER_FORMATS = (".npz", ".txt", ".tsv", ".dat", ".mtx", ".h5", ".hdf5", ".nc", ".json", ".xlsx", ".gz")


@click.command(
    epilog=examples(
        "tsrgsvd solve A.zarr b.npy -o x.zarr --reg d1",
        "tsrgsvd solve data.mat:A data.mat:b -o x.mat --reg d2 --grid 64x64",
        "tsrgsvd solve A.zarr b.csv -o x.zarr --noise 0.02 --scheduler tcp://HOST:8786",
        "tsrgsvd solve A.zarr b.npy -o x.zarr --reg tv --grid 64x64 --bounds 0:",
        "tsrgsvd solve A.zarr b.npy -o x.zarr --reg d1 --groups lines.csv --uncertainty",
        "tsrgsvd solve F.zarr frames.npy -o x.zarr --shared-lam",
    )
)
@click.argument("matrix", metavar="A")
@click.argument("data", metavar="B")
@options.output_option("A Zarr group with x and its diagnostics; or x alone, as .npy, .mat or .csv.")
@setup_options
@options.lam_option("auto", "gcv", "cv", "lcurve", "discrepancy")
@click.option(
    "--groups", metavar="FILE", help="A label for each datum; cross-validation holds equal ones out together."
)
@click.option("--noise", type=Number(zero=True), help="Norm of the weighted noise, for the discrepancy rule.")
@click.option("--shared-lam", is_flag=True, help="Choose one lambda for all columns of B.")
@click.option(
    "--x0", metavar="FILE|NUMBER", callback=options.file_or_number, help="The prior.  [default: zero]"
)
@extras_options
@click.option(
    "--rtol",
    type=Number(),
    default=1e-3,
    show_default=True,
    help="Relative accuracy of x; with tv, of the objective.",
)
@click.option("--max-passes", type=Count(), help="Read A at most N times.")
@options.common_options
def solve(
    matrix: str,
    data: str,
    output: str,
    setup: Setup,
    max_passes: int | None,
    seed: int,
    cluster: Cluster,
    as_json: bool,
    **keywords: Any,
) -> int:
    """Minimise |W(Ax - b)|^2 + lambda^2 |L(x - x0)|^2 for each column b of B.

    A and B are files or URLs: Zarr, .npy, .npz, HDF5, MATLAB, Matrix Market or text. FILE:NAME picks a
    variable. A may also be a store written by `tsrgsvd factorize`.
    """
    from ..formats.access.locations import display_name
    from ..solver import api
    from ..stores import export
    from ..stores.staging import check_writable, stored_kind

    started, storage = time.perf_counter(), keywords["storage_options"]
    place = {"overwrite": keywords["overwrite"], "storage_options": storage}
    if (suffix := os.path.splitext(display_name(output))[1].lower()) in _OTHER_FORMATS:
        raise InputError(f"cannot write {suffix} files: the output must be .zarr, .npy, .mat or .csv")
    as_file = export.is_export_path(output)
    if as_file and keywords["uncertainty"]:
        raise InputError(f"a {suffix} file holds x alone: --uncertainty needs -o OUT.zarr")
    named = [keywords[name] for name in ("x0", "groups", "bounds")]
    inputs = [matrix, data, *setup.files, *(path for path in named if isinstance(path, str))]
    (export.check_exportable if as_file else check_writable)(output, inputs=inputs, **place)
    keywords["out"] = None if as_file else output
    keywords["bounds"] = read_bounds(keywords["bounds"], storage)

    if stored_kind(matrix, storage_options=storage) == "factorization":
        with cluster.connect() as client:
            factorization = api.load(matrix, client=client, storage_options=storage)
            assert isinstance(factorization, api.Factorization)
            setup.check_same(factorization, storage)
            solution = factorization.solve(data, **keywords)
    else:
        A, L = setup.open(matrix, storage)
        with cluster.connect(worthwhile=setup.wants_cluster(A, cluster, storage)) as client:
            solution = api.solve(
                A, data, L, max_passes=max_passes, rng=seed, client=client, **setup.keywords, **keywords
            )
    if as_file:
        export.export(solution.x, output, **place)
    return finish_solution(solution, display_name(output), time.perf_counter() - started, as_json)


def finish_solution(
    solution: "Solution", output: str | None, seconds: float, as_json: bool, error: float | None = None
) -> int:
    """Print a solution's summary. ``error`` is its distance from the true x, where that is known."""
    fields = {name: getattr(solution, name) for name in _FIELDS}
    fields |= {"shape": solution.x.shape, "output": output, "seconds": seconds}
    rows = [*solution._summary(), ("time", f"{seconds:.1f} s")]
    if error is not None:
        fields["error"] = error
        rows.insert(1, ("error", f"{error:.2%} from the true solution"))
    if output is not None:
        rows.append(("written to", output))
    return finish(fields, rows, as_json=as_json, notices=solution.warnings, converged=solution.converged)
