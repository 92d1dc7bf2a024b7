"""Against LSQR.

SciPy's LSQR is handed the λ that this package chose, and is stopped at the first iteration that is within
1e-3 of the exact minimiser, which no stopping rule could know. It runs on [A; λL], or with `damp=λ` where it
is timed and L is the identity. Error is this package's distance from that minimiser. The noise is 1e-2
unless stated. The run takes about 2 minutes.
"""

import shutil
import sys
import time

import numpy as np
import scipy.sparse
import zarr
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg, lsqr

import tsrgsvd_dask as ts

from .reporting import Run, table

RTOL = 1e-3
NAMES = ("identity", "first differences")


class Reached(Exception):
    pass


def stacked(A, L, lam, on_read=lambda: None):
    m, At, Lt = A.shape[0], A.T, L.T

    def forward(x):
        on_read()
        return np.concatenate([A @ x, lam * (L @ x)])

    def backward(y):
        on_read()
        return At @ y[:m] + lam * (Lt @ y[m:])

    return LinearOperator((m + L.shape[0], A.shape[1]), forward, backward, dtype=float)


def run_lsqr(operator, b, iterations, damp=0.0):
    padded = np.pad(b, (0, operator.shape[0] - len(b)))
    return lsqr(operator, padded, damp, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]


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


def penalty(grid, order):
    return ts.regularizers.derivative(grid) if order else ts.regularizers.identity(grid)


def minimiser(A, b, L, lam):
    """By SciPy's conjugate gradients, far beyond RTOL."""
    At, K = A.T, (L.T @ L).tocsr()
    M = LinearOperator(K.shape, lambda x: At @ (A @ x) + lam**2 * (K @ x), dtype=float)
    x, unfinished = cg(M, At @ b, rtol=1e-11)
    assert not unfinished
    return x


def error(solutions, exact):
    assert all(s.converged and s.route == "iterate" for s in solutions)
    return max(np.linalg.norm(s.x - exact) for s in solutions) / np.linalg.norm(exact)


def survey(stored, order, rank):
    L, options = penalty(stored.grid, order), {"rtol": RTOL, "max_rank": rank, "rng": 0, "progress": False}
    found = ts.solve(stored.A, stored.b, L, **options)
    given = ts.solve(stored.A, stored.b, L, lam=found.lam, **options)
    # Only LSQR's reads are counted, so it may as well have A in memory.
    A, b = (zarr.open_array(name, mode="r")[:] for name in (stored.A, stored.b))
    exact = minimiser(A, b, L.tocsr(), found.lam)
    return {
        "shape": A.shape,
        "choosing": found.passes,
        "given": given.passes,
        "error": error((found, given), exact),
        "lsqr": 2 * iterations_needed(A, L.tocsr(), found.lam, b, exact) + 1,
    }


def best_of_three(function):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def blur(side, noise, order, matrix_free):
    if matrix_free:
        image = np.kron(ts.problems.blur(side // 8).x.reshape(side // 8, -1), np.ones((8, 8)))

        def product(x):
            return gaussian_filter(x.reshape(side, side), 1.5, mode="constant").ravel()

        A = forward = LinearOperator((side**2,) * 2, product, product, dtype=float)
        clean = A @ image.ravel()
    else:
        problem = ts.problems.blur(side)
        A, clean = problem.A, problem.b
        forward = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    b, L = ts.problems.add_noise(clean, noise, rng=1), penalty((side, side), order)
    found, choosing = best_of_three(lambda: ts.solve(A, b, L, rng=0, progress=False))
    lam, matrix = found.lam, L.tocsr()
    given, solving = best_of_three(lambda: ts.solve(A, b, L, lam=lam, rng=0, progress=False))
    exact = minimiser(A, b, matrix, lam)
    steps = iterations_needed(A, matrix, lam, b, exact)
    operator, damp = (stacked(A, matrix, lam), 0) if order else (forward, lam)
    _, theirs = best_of_three(lambda: run_lsqr(operator, b, steps, damp))
    times = {"lsqr": theirs, "given": solving, "choosing": choosing}
    return {"steps": steps, "ours": given.passes, "error": error((found, given), exact), **times}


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

    dense, matrix, theirs, worst = A.toarray() if scipy.sparse.issparse(A) else A, L.tocsr(), [], 0
    for j in range(3):
        lam = solution.lam[j]
        exact = np.linalg.solve(dense.T @ dense + lam**2 * (matrix.T @ matrix), dense.T @ B[:, j])
        worst = max(worst, np.linalg.norm(solution.x[:, j] - exact) / np.linalg.norm(exact))
        count = iterations_needed(A, matrix, lam, B[:, j], exact)
        start = time.perf_counter()
        run_lsqr(stacked(A, matrix, lam), B[:, j], count)
        theirs.append(time.perf_counter() - start)
    return {"shape": A.shape, "factoring": factoring, "ours": ours, "lsqr": np.median(theirs), "error": worst}


def shape(r):
    return "{:,} × {:,}".format(*r["shape"])


def reads(run):
    n, m, rank = (16, 400, 55) if run.quick else (28, 2025, 110)
    path = run.folder / "survey.zarr"
    stored = ts.problems.generate("gravity3d", path, n, m=m, noise_level=1e-2, chunks=128, overwrite=True)
    rows = []
    for order in (1, 0):
        r = run.job(f"survey-{order}", survey, stored, order, rank)
        counts = (str(r[key]) for key in ("lsqr", "given", "choosing"))
        ratios = (f"{r['choosing'] / r[key]:.2f}" for key in ("given", "lsqr"))
        rows.append([NAMES[order], shape(r), *counts, *ratios, f"{r['error']:.0e}"])
    shutil.rmtree(path)
    header = [
        "L",
        "A",
        "LSQR's reads",
        "Reads, λ given",
        "Reads, λ chosen",
        "Over λ given",
        "Over LSQR",
        "Error",
    ]
    return (
        "### Reads of A on a 3-D gravity survey\n\n`ts.problems.gravity3d`, in Zarr. "
        f"`max_rank={rank}` stands for "
        "memory that holds neither a wider sketch nor the short side. An LSQR iteration reads A twice.\n\n"
    ) + table(header, rows)


def in_memory(run):
    cases = [
        (48, 1e-3, 0, False),
        (128, 1e-2, 0, False),
        (128, 1e-2, 1, False),
        (256, 1e-2, 0, True),
        (256, 1e-2, 1, True),
    ]
    rows = []
    for side, noise, order, free in [(48, 1e-2, 0, False), (48, 1e-2, 1, True)] if run.quick else cases:
        r = run.job(f"blur-{side}-{order}", blur, side, noise, order, free)
        label = f"{side} × {side}, {'matrix-free' if free else 'sparse'}, noise {noise:g}"
        ratios = (f"{r[key] / r['lsqr']:.2f}" for key in ("given", "choosing"))
        rows.append(
            [
                label,
                NAMES[order],
                str(r["steps"]),
                f"{r['lsqr']:.2f}",
                str(r["ours"]),
                *ratios,
                f"{r['error']:.0e}",
            ]
        )
    header = [
        "Image",
        "L",
        "LSQR's steps",
        "LSQR s",
        "Our steps",
        "Time over LSQR's",
        "With λ chosen",
        "Error",
    ]
    return (
        "### A blur in memory\n\nA Gaussian of σ = 1.5 pixels. Each time is the best of three.\n\n"
        + table(header, rows)
    )


def repeated(run):
    sizes = {"gravity": 2048, "gravity3d": 20, "blur": 40}
    results = {
        name: run.job(f"many-{name}", many, run.folder, name, *((12, 100) if run.quick else (size, 10_000)))
        for name, size in sizes.items()
    }
    return table(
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
            for name, r in results.items()
        ],
    )


def main():
    run = Run("against_lsqr", __doc__)
    run.publish({"reads": reads(run), "memory": in_memory(run), "columns": repeated(run)})


if __name__ == "__main__":
    main()
