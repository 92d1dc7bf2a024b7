"""Spectra that decay slowly.

`ts.solve` gets no option but the seed, and chooses λ. Distance is that of its x from the minimiser at its λ.

**Out of core**, A is a 3-D gravity survey with 1% noise, in Zarr, on two workers of one thread and 1 GB. The
tall one has first differences on 8 × 16 × 16 cells. Its peer is `A.T @ A` and `A.T @ b` in plain Dask and
SciPy's generalized `eigh`, which then gives x for any λ. The wide one has 1,024 stations over 32 × 64 × 64
cells, and no peer; its distance is bounded from the gradient. Peak is resident memory, and Planned is
`ts.plan`'s figure for the route that was taken.

**In memory**, A has planted singular values and L = I. The peers are the Gram matrix of the short side with
NumPy's `eigh` and GCV on 100 values of λ, and scikit-learn's `RidgeCV` on 11. Ours and the Gram
matrix take turns, and their times are medians of seven.

The run needs Linux, about 4 minutes and 5 GB of disk.
"""

import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import zarr

import tsrgsvd_dask as ts

from .out_of_core import cluster, reset_peak, timed, vitals
from .peers.measuring import _status, watched
from .reporting import Run, rounded, table

MIB = 2**20
SPECTRA = {
    "1/k": lambda k: 1 / k,
    "1/k²": lambda k: k**-2.0,
    "1/√k": lambda k: k**-0.5,
    "0.7ᵏ": lambda k: 0.7**k,
}


def write_survey(path, m, grid, chunks):
    Z, Y, X = ((axis.ravel() + 0.5) / grid[-1] for axis in np.indices(grid))
    x = np.exp(-((X - 0.4) ** 2 + (Y - 0.6) ** 2 + (Z - 0.2) ** 2) / 0.02)
    rng, b = np.random.default_rng(0), np.zeros(m)
    u, v = rng.random((2, m, 1))
    A = zarr.create_array(
        path, shape=(m, x.size), chunks=chunks, dtype="f8", compressors=None, overwrite=True
    )
    for i, j in np.ndindex(A.cdata_shape):
        rows, cells = (slice(k * side, (k + 1) * side) for k, side in zip((i, j), chunks, strict=True))
        squared = (X[cells] - u[rows]) ** 2 + (Y[cells] - v[rows]) ** 2 + (Z[cells] + 0.01) ** 2
        A[rows, cells] = block = (Z[cells] + 0.01) / (squared * np.sqrt(squared)) / x.size
        b[rows] += block @ x[cells]
    os.sync()
    return b + 0.01 * np.sqrt(np.mean(b**2)) * rng.standard_normal(m)


@contextmanager
def survey(folder, *sizes):
    """The path of A, and b."""
    path = folder / "A.zarr"
    try:
        yield path, in_fresh_process(write_survey, path, *sizes)
    finally:
        shutil.rmtree(path, ignore_errors=True)


def watched_solve(client, path, b, L):
    client.run(reset_peak)
    solution, seconds, _ = watched(lambda: ts.solve(path, b, L, rng=0, progress=False))
    (route,) = (route for route in ts.plan(path, L).routes if route.name == solution.route)
    return solution, {
        "seconds": seconds,
        "route": solution.route,
        "passes": solution.passes,
        "converged": solution.converged,
        "worker": max(peak for _, peak, _ in client.run(vitals).values()),
        "client": _status("VmHWM"),
        "planned worker": route.peak_worker_bytes,
        "planned client": route.peak_client_bytes,
        "scratch": route.scratch_bytes,
    }


def in_fresh_process(function, *arguments):
    """So that the client's memory holds nothing of an earlier job, or of writing A."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def warm(client):
    ts.solve(da.ones((2000, 200), chunks=(500, 200)), np.ones(2000), lam=1.0)


def tall(folder, m, grid, rows, with_peer):
    L = ts.regularizers.derivative(grid)
    with survey(folder, m, grid, (rows, L.shape[1])) as (path, b), cluster(2) as client:
        warm(client)
        solution, found = watched_solve(client, path, b, L)
        if not with_peer:
            return found | {"peer": np.nan, "distance": np.nan}

        def peer():
            A = da.from_zarr(path)
            G, g = dask.compute(A.T @ A, A.T @ da.from_array(b, rows))
            mu, V = scipy.linalg.eigh(G, G + (L.tocsr().T @ L.tocsr()).toarray())
            return V @ (V.T @ g / (mu + solution.lam**2 * (1 - mu)))

        seconds, exact = timed(peer)
        ours = (found["seconds"] + watched_solve(client, path, b, L)[1]["seconds"]) / 2
        distance = np.linalg.norm(solution.x - exact) / np.linalg.norm(exact)
        return found | {"seconds": ours, "peer": (seconds + timed(peer)[0]) / 2, "distance": distance}


def wide(folder, m, grid, chunks, order):
    L = ts.regularizers.derivative(grid) if order else ts.regularizers.identity(grid)
    with survey(folder, m, grid, chunks) as (path, b), cluster(2) as client:
        warm(client)
        solution, found = watched_solve(client, path, b, L)
        A, x, lam = da.from_zarr(path), solution.x, solution.lam
        gradient = (A.T @ ((A @ x).compute() - b)).compute() + lam**2 * (L.T @ (L @ x))
        # The least eigenvalue of λ²LᵀL beyond null(L) stands for that of the whole Hessian.
        least = lam**2 * (4 * np.sin(np.pi / 2 / max(grid)) ** 2 if order else 1)
        return found | {"peer": np.nan, "distance": np.linalg.norm(gradient) / least / np.linalg.norm(x)}


def gram_and_eigh(A, b, lam=None):
    m, n = A.shape
    mu, V = np.linalg.eigh(A.T @ A if m >= n else A @ A.T)
    mu, beta = np.maximum(mu, 1e-16 * mu[-1]), V.T @ (A.T @ b if m >= n else b)
    grid = np.geomspace(1e-6, 1, 100) * mu[-1] ** 0.5
    kept = mu / (mu + grid[:, None] ** 2)
    misfit = b @ b - (kept * (2 - kept)) @ (beta**2 / (mu if m >= n else 1))
    lam = lam or grid[np.argmin(misfit / (m - kept.sum(axis=1)) ** 2)]
    y = V @ (beta / (mu + lam**2))
    return y if m >= n else A.T @ y


def in_memory(m, n, spectrum):
    from sklearn.linear_model import RidgeCV

    rng, k = np.random.default_rng(0), min(m, n)
    U, V = (np.linalg.qr(rng.standard_normal((side, k)))[0] for side in (m, n))
    sigma = SPECTRA[spectrum](np.arange(1.0, k + 1))
    A = (U * sigma) @ V.T
    b = A @ rng.standard_normal(n)
    b += 0.01 * np.sqrt(np.mean(b**2)) * rng.standard_normal(m)
    solution = ts.solve(A, b, rng=0)
    exact = V @ (sigma / (sigma**2 + solution.lam**2) * (U.T @ b))
    turns = [[timed(ts.solve, A, b)[0], timed(gram_and_eigh, A, b)[0]] for _ in range(7)]
    return dict(zip(("ours", "gram"), np.median(turns, axis=0), strict=True)) | {
        "ridge": timed(RidgeCV(np.geomspace(1e-10, 1, 11), fit_intercept=False).fit, A, b)[0],
        "route": solution.route,
        "distance": np.linalg.norm(solution.x - exact) / np.linalg.norm(exact),
    }


def main():
    run = Run("slow_spectra", __doc__)
    scale = 8 if run.quick else 1
    m, grid, small, n = 131072 // scale, (8 // min(scale, 4), 16, 16), (4, 16, 16), 131072 // scale
    jobs = {
        f"{m:,} × {np.prod(grid):,}": (tall, m, grid, 4096, True),
        f"{m // 4:,} × 1,024": (tall, m // 4, small, 4096, False),
        f"{10 * m // 4:,} × 1,024": (tall, 10 * m // 4, small, 4096, False),
    }
    for side, chunks in (("rows", (32, n)), ("columns", (1024, 4096))):
        for order, L in enumerate(("L = I", "differences")):
            jobs[f"1,024 × {n:,} by {side}, {L}"] = (wide, 1024, (32 // scale, 64, 64), chunks, order)
    rows = []
    for index, (label, (function, *arguments)) in enumerate(jobs.items()):
        r = run.job(f"stored-{index}", in_fresh_process, function, run.folder, *arguments)
        memory = [f"{r[who] / MIB:.0f} / {r['planned ' + who] / MIB:.0f}" for who in ("worker", "client")]
        route = f"{r['route']}{'' if r['converged'] else ', not converged'}"
        times = map(rounded, (r["seconds"], r["peer"], r["seconds"] / r["peer"], r["distance"]))
        rows.append([label, route, str(r["passes"]), *times, *memory, f"{r['scratch'] / MIB:.0f}"])
    header = ["A", "Route", "Reads", "Solve s", "Peer s", "Solve / peer", "Distance"]
    stored = table([*header, "Worker MiB, peak / planned", "Client MiB, peak / planned", "Scratch MiB"], rows)

    rows, long, short = [], 10000 // scale, 1000 // min(scale, 4)
    for index, spectrum in enumerate(SPECTRA):
        for shape in ((long, short), (short, long)):
            r = run.job(f"memory-{index}-{shape[0]}", in_memory, *shape, spectrum)
            ratio = r["ours"] / min(r["gram"], r["ridge"])
            figures = map(rounded, (r["ours"], r["gram"], r["ridge"], r["distance"]))
            rows.append(
                [f"{shape[0]:,} × {shape[1]:,}, σₖ = {spectrum}", str(r["route"]), *figures, f"{ratio:.2f}"]
            )
    header = ["A", "Route", "Solve s", "Gram + `eigh` s", "`RidgeCV` s", "Distance", "Solve / the better"]
    run.publish({"stored": stored, "memory": table(header, rows)})


if __name__ == "__main__":
    main()
