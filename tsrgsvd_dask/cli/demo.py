"""``tsrgsvd demo``."""

import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import click

from . import options
from .options import Cluster, examples
from .output import say
from .solve import finish_solution

_ROWS, _COLUMNS, _CHUNK_ROWS = 16384, 2048, 1024


@click.command(epilog=examples("tsrgsvd demo", "tsrgsvd demo -o demo && tsrgsvd report demo/solution.zarr"))
@click.option("-o", "--output", metavar="DIR", help="Keep problem.zarr and solution.zarr in this folder.")
@options.common_options
def demo(output: str | None, seed: int, cluster: Cluster, as_json: bool, **keywords: Any) -> int:
    """Write a gravity survey of 256 MiB to Zarr, solve it on two local workers, and show the error."""
    if cluster.remote and output is None:
        raise click.UsageError("With a scheduler, give -o DIR: a folder that its workers share.")
    import numpy as np

    from ..formats.access.locations import locate
    from ..formats.open import read_array
    from ..problems.stored import generate
    from ..regularizers import derivative
    from ..solver.api import solve
    from ..stores.staging import check_writable

    storage = keywords["storage_options"]
    with ExitStack() as stack:
        folder = locate(
            output or stack.enter_context(tempfile.TemporaryDirectory(prefix="tsrgsvd-")), storage
        )
        problem_at, solution_at = folder / "problem.zarr", folder / "solution.zarr"
        for place in (problem_at, solution_at):
            check_writable(place, overwrite=keywords["overwrite"])
        if not cluster.remote:
            cluster = replace(cluster, workers=cluster.workers or 2)
            say(f"Starting a local cluster of {cluster.workers} worker(s).")
        keywords |= {"rng": seed, "client": stack.enter_context(cluster.connect())}

        say(f"Writing a {_ROWS} x {_COLUMNS} gravity matrix, and data with 0.1% noise.")
        survey: dict[str, Any] = {"m": _ROWS, "depth": 0.1, "irregular": True, "chunks": _CHUNK_ROWS}
        problem = generate("gravity", problem_at.path, _COLUMNS, **survey, **keywords)
        say("Solving with first differences and an automatic λ.")
        started = time.perf_counter()
        A, b, x = ((problem_at / name).path for name in "Abx")
        solution = solve(A, b, derivative(problem.grid), out=solution_at.path, **keywords)
        seconds = time.perf_counter() - started
        truth = read_array(x, storage_options=storage)
        error = float(np.linalg.norm(np.asarray(solution.x) - truth) / np.linalg.norm(truth))
    return finish_solution(solution, output and solution_at.name, seconds, as_json, error)
