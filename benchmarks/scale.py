"""Tasks and traffic as A grows.

A is a float64 gravity matrix with 8,192 columns in chunks of 1,024 rows, with first differences and the
automatic λ, on two workers of 4 GB. Its rows repeat one survey, so that every chunk can be a link to one
file; that affects time, which is not reported here, and no count. The run takes about a minute.
"""

import os
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import cloudpickle
import numpy as np
import zarr
from distributed.diagnostics.plugin import SchedulerPlugin

import tsrgsvd_dask as ts
from tsrgsvd_dask.solver.plan.widths import PROBES
from tsrgsvd_dask.stream import remote
from tsrgsvd_dask.stream.cluster import connect

from .reporting import Run, rounded, table

ROWS = 1024
MODEL_BYTES, MODEL_WORKERS, MODEL_MEMORY = 10**13, 100, "16GB"


def empty_store(path, chunks, n):
    return zarr.create_array(path, shape=(chunks * ROWS, n), chunks=(ROWS, n), dtype="f8", compressors=None)


def gravity(folder, chunks, n):
    """Repeated surveys of the same stations: every chunk is a link to one file, which changes no count."""
    problem = ts.problems.gravity(n, m=ROWS, depth=0.1, irregular=True)
    empty_store(folder, chunks, n)[:ROWS] = problem.A
    for i in range(1, chunks):
        (folder / f"c/{i}").mkdir()
        os.link(folder / "c/0/0", folder / f"c/{i}/0")
    return ts.problems.add_noise(np.tile(problem.b, chunks), 1e-3, rng=0)


@contextmanager
def counting(client):
    """Count the tasks that finish, the graphs that leave the client and the values that reach it."""
    counts, compute, gather = Counter(), remote.compute, remote.gather

    class Finished(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            counts["tasks"] += (start, finish) == ("processing", "memory")

    def counted_compute(client, tasks, *rest):
        counts.update(graphs=1, graph_bytes=len(cloudpickle.dumps(tasks)))
        return compute(client, tasks, *rest)

    def counted_gather(client, futures):
        values = gather(client, futures)
        counts["client_bytes"] += len(cloudpickle.dumps(values))
        return values

    client.cluster.scheduler.add_plugin(Finished())
    with mock.patch.multiple(remote, compute=counted_compute, gather=counted_gather):
        yield counts
    counts["worker_bytes"] = sum(client.run(received).values())


def received(dask_worker):
    log = dask_worker.transfer_incoming_log
    if len(log) == log.maxlen:
        raise RuntimeError(
            "the worker's log of transfers is full: raise distributed.admin.low-level-log-length"
        )
    return sum(transfer["total"] for transfer in log)


def measure(chunks, n):
    with tempfile.TemporaryDirectory() as folder, connect(workers=2, memory_limit="4GB") as client:
        A = Path(folder) / "A.zarr"
        b, L = gravity(A, chunks, n), ts.regularizers.derivative(n)
        reading = ts.plan(A, L, client=client).tasks
        with counting(client) as counts:
            solution = ts.solve(A, b, L, rng=0, client=client)
    if not solution.converged:
        raise RuntimeError(f"the solve of {chunks} chunks did not converge")
    sizes = {"a_bytes": 8 * len(b) * n, "b_bytes": b.nbytes}
    return {**counts, **sizes, "reading": reading, "passes": solution.passes, "rank": solution.rank}


def size(count):
    unit = min(int(np.log10(max(count, 1)) // 3), 4)
    return f"{rounded(count / 1000**unit, 3)} {('B', 'kB', 'MB', 'GB', 'TB')[unit]}"


def measured_table(records):
    lines = {
        "Passes": lambda r: str(r["passes"]),
        "Rank": lambda r: str(r["rank"]),
        "Tasks that read A": lambda r: f"{r['reading']:,}",
        "All tasks": lambda r: f"{r['tasks']:,}",
        "Graphs sent": lambda r: str(r["graphs"]),
        "Size of the graphs": lambda r: size(r["graph_bytes"]),
        "– without b": lambda r: size(r["graph_bytes"] - r["b_bytes"]),
        "Between workers": lambda r: size(r["worker_bytes"]),
        "To the client": lambda r: size(r["client_bytes"]),
    }
    header = ["A", *(size(record["a_bytes"]) for record in records)]
    return table(header, [[label, *map(cell, records)] for label, cell in lines.items()])


def model_table(records, n):
    """Straight lines in the number of reading tasks, through the two largest runs."""
    with tempfile.TemporaryDirectory() as folder:
        A = empty_store(folder, round(MODEL_BYTES / (8 * ROWS * n)), n)
        plan = ts.plan(A, ts.regularizers.derivative(n), workers=MODEL_WORKERS, memory_limit=MODEL_MEMORY)
    first, last = records[-2:]

    def extended(value):
        slope = (value(last) - value(first)) / (last["reading"] - first["reading"])
        return value(last) + slope * (plan.tasks - last["reading"])

    # Of two workers, each makes half the inputs of a merge. Of a hundred, nearly every input travels.
    # A tree that merges four at a time has 4/3 as many nodes as leaves.
    partial_results = 8 * n * (last["rank"] + PROBES + 1) * plan.tasks * 4 / 3
    rows = [
        ["A", f"{plan.shape[0]:,} × {n:,}", "given"],
        ["Tasks that read A", f"{plan.tasks:,}", "`ts.plan`"],
        ["Peak per worker", size(plan.peak_worker_bytes), "`ts.plan`"],
        ["Peak on the client", size(plan.peak_client_bytes), "`ts.plan`"],
        ["All tasks", rounded(extended(lambda r: r["tasks"]), 2), "straight line"],
        ["Size of the graphs", size(extended(lambda r: r["graph_bytes"] - r["b_bytes"])), "straight line"],
        ["To the client", size(extended(lambda r: r["client_bytes"])), "straight line"],
        ["Between workers", size(partial_results), "every partial result moves once"],
    ]
    return table(["Model", "Value", "From"], rows)


def main(arguments=None):
    run = Run("scale", __doc__, arguments)
    n, sizes = (512, (2, 20)) if run.quick else (8192, (8, 80, 800))
    records = [run.job(f"chunks-{chunks}", measure, chunks, n) for chunks in sizes]
    run.publish({"measured": measured_table(records), "model": model_table(records, n)})


if __name__ == "__main__":
    main()
