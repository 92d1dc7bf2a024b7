"""Against LSQR.

SciPy's LSQR runs on [A; λL]. It is handed the λ that this package chose, and is stopped at the first
iteration that is within 1e-3 of the exact minimiser, which no stopping rule could know. Error is this
package's distance from that minimiser. The noise is 1e-2. The run takes about 4 minutes.
"""

import shutil
import sys
import time

import numpy as np
import scipy.sparse
import zarr
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import tsrgsvd_dask as ts

from .out_of_core import cluster
from .reporting import Run, table

RTOL = 1e-3


class Reached(Exception):
    pass


def stacked(A, L, lam, on_read=lambda: None):
    A, m = aslinearoperator(A), A.shape[0]

    def forward(x):
        on_read()
        return np.concatenate([A.matvec(x), lam * (L @ x)])

    def backward(y):
        on_read()
        return A.rmatvec(y[:m]) + lam * (L.T @ y[m:])

    return LinearOperator((m + L.shape[0], A.shape[1]), forward, backward, dtype=float)


def run_lsqr(operator, b, iterations):
    padded = np.pad(b, (0, operator.shape[0] - len(b)))
    return lsqr(operator, padded, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]


def iterations_needed(A, L, lam, b, exact, most=20_000):
    """From one run: SciPy's LSQR has no callback, so its iterate is read from its frame at each product."""

    def watch():
        frame = sys._getframe()
        while frame.f_code is not lsqr.__code__:
            frame = frame.f_back
        state = frame.f_locals
        if "x" in state and np.linalg.norm(state["x"] - exact) <= RTOL * np.linalg.norm(exact):
            raise Reached(state["itn"] - 1)

    try:
        run_lsqr(stacked(A, L, lam, watch), b, most)
    except Reached as reached:
        return reached.args[0]
    raise RuntimeError(f"LSQR did not reach {RTOL} in {most} iterations")


def survey(folder, n, m, order):
    path = folder / "survey.zarr"
    try:
        with cluster(2, "600MB") as client:
            stored = ts.problems.generate(
                "gravity3d", path, n, m=m, noise_level=1e-2, chunks=128, overwrite=True
            )
            L = ts.regularizers.derivative(stored.grid) if order else ts.regularizers.identity(stored.grid)
            found = ts.solve(stored.A, stored.b, L, rtol=RTOL, rng=0, client=client, progress=False)
            given = ts.solve(
                stored.A, stored.b, L, lam=found.lam, rtol=RTOL, rng=0, client=client, progress=False
            )
        # Only LSQR's reads are counted, so it may as well have A in memory.
        A, b = (zarr.open_array(name, mode="r")[:] for name in (stored.A, stored.b))
    finally:
        shutil.rmtree(path, ignore_errors=True)
    exact = ts.solve(A, b, L, lam=found.lam, rtol=1e-7, rng=1).x
    return {
        "shape": A.shape,
        "rank": found.rank,
        "choosing": found.passes,
        "given": given.passes,
        "error": max(np.linalg.norm(s.x - exact) for s in (found, given)) / np.linalg.norm(exact),
        "lsqr": 2 * iterations_needed(A, L.tocsr(), found.lam, b, exact) + 1,
    }


def many(folder, name, n, columns):
    problem = getattr(ts.problems, name)(n)
    A, L = problem.A, ts.regularizers.derivative(problem.grid)
    B = np.column_stack([ts.problems.add_noise(problem.b, 1e-2, rng=seed) for seed in range(columns)])
    start = time.perf_counter()
    ts.factorize(A, L, rng=0).save(folder / "F.zarr", overwrite=True)
    factoring = time.perf_counter() - start

    start = time.perf_counter()
    solution = ts.load(folder / "F.zarr").solve(B, rtol=RTOL)
    ours = (time.perf_counter() - start) / columns
    shutil.rmtree(folder / "F.zarr")

    dense, matrix, theirs, error = A.toarray() if scipy.sparse.issparse(A) else A, L.tocsr(), [], 0
    for j in range(3):
        lam = solution.lam[j]
        exact = np.linalg.solve(dense.T @ dense + lam**2 * (matrix.T @ matrix), dense.T @ B[:, j])
        error = max(error, np.linalg.norm(solution.x[:, j] - exact) / np.linalg.norm(exact))
        count = iterations_needed(A, matrix, lam, B[:, j], exact)
        start = time.perf_counter()
        run_lsqr(stacked(A, matrix, lam), B[:, j], count)
        theirs.append(time.perf_counter() - start)
    return {"shape": A.shape, "factoring": factoring, "ours": ours, "lsqr": np.median(theirs), "error": error}


def main():
    run = Run("against_lsqr", __doc__)
    n, m = (16, 400) if run.quick else (36, 4096)
    surveys = {
        label: run.job(f"survey-{order}", survey, run.folder, n, m, order)
        for order, label in ((1, "first differences"), (0, "identity"))
    }
    sizes = {"gravity": 2048, "gravity3d": 20, "blur": 40}
    repeated = {
        name: run.job(f"many-{name}", many, run.folder, name, *((12, 100) if run.quick else (size, 10_000)))
        for name, size in sizes.items()
    }

    def shape(r):
        return "{:,} × {:,}".format(*r["shape"])

    reads = table(
        [
            "L",
            "A",
            "Rank",
            "LSQR's reads",
            "Reads, λ given",
            "Fewer by",
            "Reads, λ chosen",
            "Fewer by",
            "Error",
        ],
        [
            [
                label,
                shape(r),
                str(r["rank"]),
                str(r["lsqr"]),
                *(
                    text
                    for key in ("given", "choosing")
                    for text in (str(r[key]), f"{r['lsqr'] / r[key]:.1f}×")
                ),
                f"{r['error']:.0e}",
            ]
            for label, r in surveys.items()
        ],
    )
    columns = table(
        ["Problem", "A", "Factoring s", "Per column ms", "LSQR ms", "Speed-up", "Error"],
        [
            [
                f"`{name}`",
                shape(r),
                f"{r['factoring']:.1f}",
                f"{1e3 * r['ours']:.3f}",
                f"{1e3 * r['lsqr']:.0f}",
                f"{r['lsqr'] / r['ours']:,.0f}×",
                f"{r['error']:.0e}",
            ]
            for name, r in repeated.items()
        ],
    )
    run.publish({"reads": reads, "columns": columns})


if __name__ == "__main__":
    main()
