"""A matrix larger than memory.

A is a 65,536 × 8,192 gravity matrix (irregular stations, depth 0.1) in Zarr, in chunks of 1,024 rows: 4 GiB
in float64, with a spectrum that decays fast. L is first differences and the noise is 1e-3. The cluster is two
workers of one thread and 1 GB.

- **Solve** is `ts.solve` with no option but the seed, the choice of λ included.
- **`sum`** is `da.from_zarr(A).sum()`.
- **`svd_compressed`** has `k=54, compute=True`, and gives Uᵀb, the singular values and V. It chooses no λ and
  ignores L.

Times are medians of three to five runs with A in the page cache, as far as it fits. Peak is a worker's
resident memory during a solve, and Planned is `ts.plan`'s forecast of it. The run needs Linux, about 13
minutes and 21 GB of disk.
"""

import os
import re
import shutil
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

import tsrgsvd_dask as ts

from .reporting import Run, table

GIB = 2**30
REPEATS = 5
#: Options of ``ts.problems.generate``. "plain" drops the checksums that it writes, which slow Dask's
#: reader more than this package's.
VARIANTS = {
    "plain": ("float64", {}),
    "checksums": ("float64, with checksums", {}),
    "zstd": ("zstd chunks", {"compression": "zstd"}),
    "float32": ("float32", {"dtype": "float32"}),
    "transposed": ("transposed", {"transpose": True}),
}


@contextmanager
def cluster(workers, memory="1GB"):
    options = {
        "threads_per_worker": 1,
        "memory_limit": memory,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=workers, **options) as local, Client(local) as client:
        yield client


@contextmanager
def gravity(folder, m, n, checksums=False, **options):
    """The stored problem, deleted afterwards."""
    path = folder / "gravity.zarr"
    shutil.rmtree(path, ignore_errors=True)
    chunks = (n, 1024) if options.get("transpose") else 1024
    try:
        stored = ts.problems.generate(
            "gravity", path, n, m=m, depth=0.1, irregular=True, chunks=chunks, **options
        )
        if not checksums:
            drop_checksums(path / "A")
        os.sync()
        yield stored
    finally:
        shutil.rmtree(path, ignore_errors=True)


def drop_checksums(folder):
    """A chunk's checksum is its last four bytes, so this gives the array as plain Zarr writes it."""
    old = zarr.open_array(folder, mode="r")
    for chunk in (folder / "c").glob("*/*"):
        os.truncate(chunk, chunk.stat().st_size - 4)
    (folder / "zarr.json").unlink()
    layout = {"shape": old.shape, "chunks": old.chunks, "dtype": old.dtype}
    zarr.create_array(folder, compressors=old.compressors[:-1] or None, **layout)


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")


def vitals(dask_worker):
    """The process, its peak resident bytes since ``reset_peak``, and the bytes it has spilled."""
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    return os.getpid(), peak, dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def products(count):
    """The arithmetic of so many panels, on data that is already in memory."""
    A, X = np.ones((1024, 8192)), np.ones((60, 8192))
    for _ in range(count):
        (X @ A.T) @ A


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def measure(client, stored, with_peer, repeats=REPEATS):
    """Medians over interleaved repeats, after one unmeasured round that loads the code on the workers."""
    L, b = ts.regularizers.derivative(stored.shape[1]), zarr.open_array(stored.b, mode="r")[:]

    def solve():
        return ts.solve(stored.A, stored.b, L, rng=0, progress=False)

    def read():
        return da.from_zarr(stored.A).sum().compute()

    def peer():
        u, s, v = da.linalg.svd_compressed(da.from_zarr(stored.A), k=54, compute=True, seed=0)
        return dask.compute(u.T @ b, s, v)

    ts.solve(da.from_zarr(stored.A)[:2048, :2048], b[:2048], ts.regularizers.derivative(2048), lam=1.0, rng=0)
    times, peaks, spilled, pids = {"solve": [], "read": [], "peer": []}, [], 0, set()
    for _ in range(repeats):
        client.run(reset_peak)
        before = client.run(vitals)
        seconds, solution = timed(solve)
        after = client.run(vitals)
        times["solve"].append(seconds)
        peaks.append(max(peak for _, peak, _ in after.values()))
        spilled += sum(v[2] for v in after.values()) - sum(v[2] for v in before.values())
        pids |= {v[0] for v in (*before.values(), *after.values())}
        times["read"].append(timed(read)[0])
    # Last, since it may leave the workers short of memory.
    times["peer"] = [timed(peer)[0] for _ in range(3)] if with_peer else [np.nan]
    x = zarr.open_array(stored.x, mode="r")[:]
    return {name: np.median(values) for name, values in times.items()} | {
        "passes": solution.passes,
        "converged": solution.converged,
        "error": np.linalg.norm(solution.x - x) / np.linalg.norm(x),
        "peak": max(peaks),
        "planned": ts.plan(stored.A, L).peak_worker_bytes,
        "spilled": spilled,
        "restarts": len(pids) - len(before),
        "bytes": np.prod(stored.shape) * zarr.open_array(stored.A, mode="r").dtype.itemsize,
    }


def variant(folder, m, n, name):
    with cluster(2) as client, gravity(folder, m, n, name == "checksums", **VARIANTS[name][1]) as stored:
        return measure(client, stored, with_peer=True)


def size(folder, m, n):
    with cluster(2) as client, gravity(folder, m, n) as stored:
        return measure(client, stored, with_peer=False, repeats=3 if m * n * 8 > 8 * GIB else REPEATS)


def workers(folder, m, n):
    """The two sizes of cluster take turns, since the machine's speed drifts."""
    seconds = defaultdict(list)
    with gravity(folder, m, n) as stored:
        for count in (1, 2) * 3:
            with cluster(count) as client:
                measured = measure(client, stored, with_peer=False, repeats=3)
                measured["product"] = timed(client.run, products, 64 // count)[0]
            for work in ("solve", "read", "product"):
                seconds[f"{work}{count}"].append(measured[work])
    return {name: np.median(values) for name, values in seconds.items()}


def main():
    run = Run("out_of_core", __doc__)
    m, n = (8192, 2048) if run.quick else (65536, 8192)
    found = {name: run.job(name, variant, run.folder, m, n, name) for name in VARIANTS}
    one_two = run.job("workers", workers, run.folder, m, n)
    sizes = [
        run.job(f"size-{label}", size, run.folder, rows, n)
        for label, rows in (("small", m // 2), ("large", 5 * m))
    ]

    def health(r):
        return [
            f"{r['peak'] / 2**20:.0f}",
            f"{r['planned'] / 2**20:.0f}",
            f"{r['spilled']:.0f}",
            str(r["restarts"]),
        ]

    health_header = ["Peak MiB", "Planned MiB", "Spilled bytes", "Restarts"]
    variants = table(
        [
            "A",
            "Passes",
            "Converged",
            "Solve s",
            "`sum` s",
            "`svd_compressed` s",
            "Solve / `sum`",
            "Speed-up",
            *health_header,
        ],
        [
            [
                VARIANTS[name][0],
                str(r["passes"]),
                "yes" if r["converged"] else "no",
                *(f"{r[key]:.2f}" for key in ("solve", "read", "peer")),
                f"{r['solve'] / r['read']:.2f}",
                f"{r['peer'] / r['solve']:.1f}×",
                *health(r),
            ]
            for name, r in found.items()
        ],
    )
    scaling = table(
        ["A", "Passes", "Solve s", "`sum` s", "Solve / `sum`", *health_header],
        [
            [
                f"{r['bytes'] / GIB:.3g} GiB",
                str(r["passes"]),
                *(f"{value:.2f}" for value in (r["solve"], r["read"], r["solve"] / r["read"])),
                *health(r),
            ]
            for r in sizes
        ],
    )
    speed_up = table(
        ["Work", "One worker s", "Two workers s", "Speed-up"],
        [
            [
                label,
                f"{one_two[key + '1']:.2f}",
                f"{one_two[key + '2']:.2f}",
                f"{one_two[key + '1'] / one_two[key + '2']:.2f}×",
            ]
            for key, label in (("solve", "Solve"), ("read", "`sum`"), ("product", "Matrix products alone"))
        ],
    )
    run.publish({"variants": variants, "sizes": scaling, "workers": speed_up})


if __name__ == "__main__":
    main()
