"""Bounds, total variation and error bars.

Out of core: the 65,536 × 8,192 gravity problem (4 GiB) on two 1 GB workers, with a blocky x, 0.1% noise and
λ chosen. Times are medians of three. PyLops's split Bregman is handed the λ of total variation, and the best
of four settings is kept. It runs on A's factorization, which equals A to rounding, so that thousands of
steps are affordable. A product with A and one with Aᴴ count as one read together.

In memory: σₖ = 1/k, L = I, 1% noise and λ = 0.01. SciPy gets the stacked system; "Cholesky + `nnls`" first
reduces it to n × n through the Gram matrix. A peer is stopped after 20 s.

ISTTOK: 733 frames of a plasma, 32 × 225, first differences, from a stored factorization. The first λ is
chosen, and shared by the frames. The loop over `nnls` is timed on every fifth frame. It needs the data
that `TSRGSVD_TEST_DATA` names.
"""

import contextlib
import multiprocessing
import os
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.linalg
import scipy.optimize

import tsrgsvd_dask as ts
from tsrgsvd_dask.regularizers import derivative, total_variation

from .out_of_core import cluster, gravity, timed
from .reporting import Run, rounded, table

MOST_READS, PATIENCE = 3000, 20
GAPS = (1e-1, 1e-2, 1e-3)


def blocks(n):
    return np.array([0, 1, 0, 0.5, 0])[np.searchsorted([0.2, 0.5, 0.6, 0.8], np.arange(n) / n)]


def median_time(function, repeats=3):
    runs = [timed(function) for _ in range(repeats)]
    return np.median([seconds for seconds, _ in runs]), runs[0][1]


def out_of_core(folder, m, n):
    works = {
        "plain": {"L": derivative(n)},
        "bounds": {"L": derivative(n), "bounds": (0, None)},
        "tv": {"L": total_variation(n)},
        "uncertainty": {"L": derivative(n), "uncertainty": True},
    }
    found, x = {}, blocks(n)
    with cluster(2), gravity(folder, m, n) as stored:
        b = ts.problems.add_noise((da.from_zarr(stored.A) @ x).compute(), 1e-3, rng=0)
        F = ts.factorize(stored.A, rng=0, progress=False)
        B, beta = F.c[:, None] * F.Z.compute(), (F.U.T @ b).compute()
        for name, options in works.items():
            seconds, s = median_time(lambda: ts.solve(stored.A, b, rng=0, progress=False, **options))  # noqa: B023
            found[name] = [seconds, s.passes, s.converged, np.linalg.norm(s.x - x) / np.linalg.norm(x)]
            if name == "tv":
                lam, least = s.lam, s.residual_norm**2 + s.lam**2 * s.seminorm**2
    outside = np.sum(b**2) - np.sum(beta**2)
    settings = [(threshold, inner) for threshold in (0.003, 0.03) for inner in (20, 100)]
    reads = [split_bregman(B, beta, lam, least - outside, least, *setting) for setting in settings]
    return found | {"peer": np.min(reads, axis=0)}


def split_bregman(B, beta, lam, least, whole, threshold, inner):
    """The reads after which the objective is within each of ``GAPS`` of ours."""
    import pylops
    from pylops.optimization.sparsity import splitbregman

    class Spent(Exception):
        pass

    reads, gaps = 0, [(0, np.inf)]

    def back(y):
        nonlocal reads
        reads += 1
        return y @ B

    def watch(x):
        objective = np.sum((B @ x - beta) ** 2) + lam**2 * np.abs(np.diff(x)).sum()
        gaps.append((reads, (objective - least) / whole))
        if reads >= MOST_READS or gaps[-1][1] <= GAPS[-1]:
            raise Spent

    A = pylops.FunctionOperator(B.__matmul__, back, *B.shape)
    D = pylops.FirstDerivative(B.shape[1], kind="forward")
    # PyLops minimises ½μ‖r‖² + ε²‖Dx‖₁, and shrinks by ε.
    weights = {"mu": 2 * threshold**2 / lam**2, "epsRL1s": [threshold]}
    with contextlib.suppress(Spent):
        splitbregman(
            A,
            beta,
            [D],
            niter_outer=MOST_READS,
            niter_inner=1,
            tol=0,
            callback=watch,
            iter_lim=inner,
            **weights,
        )
    reached = [min((count for count, gap in gaps if gap <= goal), default=np.inf) for goal in GAPS]
    return reached


def stacked(A, b, lam):
    return np.vstack([A, lam * np.eye(A.shape[1])]), np.r_[b, np.zeros(A.shape[1])]


def nnls(A, b, lam):
    return scipy.optimize.nnls(*stacked(A, b, lam))[0]


def lsq_linear(A, b, lam):
    return scipy.optimize.lsq_linear(*stacked(A, b, lam), (0, np.inf)).x


def reduced_nnls(A, b, lam):
    R = scipy.linalg.cholesky(A.T @ A + lam**2 * np.eye(A.shape[1]))
    return scipy.optimize.nnls(R, scipy.linalg.solve_triangular(R, b @ A, "T"))[0]


PEERS = {"`nnls`": nnls, "`lsq_linear`": lsq_linear, "Cholesky + `nnls`": reduced_nnls}


def in_memory(m, n):
    rng, lam = np.random.default_rng(0), 0.01
    U, V = (np.linalg.qr(rng.standard_normal((side, n)))[0] for side in (m, n))
    A = (U / np.arange(1, n + 1)) @ V.T
    b = ts.problems.add_noise(A @ blocks(n), 0.01, rng=0)
    seconds, s = median_time(lambda: ts.solve(A, b, lam=lam, bounds=(0, None), rng=0))
    peers, x = [], reduced_nnls(A, b, lam)
    for peer in PEERS.values():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(peer, (A[:400, :100], b[:400], lam))
            try:
                peers.append(pool.apply_async(timed, (peer, A, b, lam)).get(PATIENCE + 1)[0])
            except multiprocessing.TimeoutError:
                peers.append(np.inf)
    return {"seconds": seconds, "peers": peers, "distance": np.linalg.norm(s.x - x) / np.linalg.norm(x)}


def isttok(data, folder):
    A, B = np.load(data / "projections.npy").reshape(32, 225), np.load(data / "signals_data.npy")
    L, rows = derivative((15, 15)), []
    ts.factorize(A, L, rng=0).save(folder / "isttok.zarr", overwrite=True)
    F = ts.load(folder / "isttok.zarr")
    for given in ("auto", 1e-4, 1.0, 22.0):
        seconds, s = median_time(lambda: F.solve(B, given, bounds=(0, None), shared_lam=True))  # noqa: B023
        K, targets = np.vstack([A, s.lam * L.toarray()]), np.pad(B[:, ::5], ((0, L.shape[0]), (0, 0))).T
        loop, X = timed(lambda: np.array([scipy.optimize.nnls(K, b)[0] for b in targets]).T)  # noqa: B023
        distance = np.linalg.norm(s.x[:, ::5] - X) / np.linalg.norm(X)
        rows.append([s.lam, seconds, loop * B.shape[1] / len(targets), distance])
    return {"rows": rows}


def main():
    run = Run("constraints", __doc__)
    warnings.filterwarnings("ignore", "λ ended")
    large = run.job("out-of-core", out_of_core, run.folder, *((4096, 1024) if run.quick else (65536, 8192)))
    labels = {"plain": "Plain", "bounds": "x ≥ 0", "tv": "Total variation", "uncertainty": "Error bars"}
    rows = []
    for name, label in labels.items():
        seconds, reads, converged, error = large[name]
        ratio = f"{seconds / large['plain'][0]:.2f}"
        rows.append(
            [label, f"{reads:.0f}", f"{seconds:.2f}", ratio, "yes" if converged else "no", f"{error:.3f}"]
        )
    sections = {
        "reads": table(["Out of core", "Reads", "Seconds", "Time / plain", "Converged", "Error of x"], rows)
    }

    reads = large["peer"]
    rows = [
        [
            f"{gap:g}",
            *(
                ("> " if np.isinf(count) else "") + f"{min(count, MOST_READS) / per:,.0f}"
                for per in (1, large["tv"][1])
            ),
        ]
        for gap, count in zip(GAPS, reads, strict=True)
    ]
    sections["split Bregman"] = table(["Objective within", "Reads of split Bregman", "Times ours"], rows)

    rows = []
    for m, n in ((2000, 100), (600, 300)) if run.quick else ((20000, 200), (4000, 2000)):
        r = run.job(f"memory-{n}", in_memory, m, n)
        ratios = [
            ("> " if np.isinf(t) else "") + rounded(min(t, PATIENCE) / r["seconds"]) + "×" for t in r["peers"]
        ]
        rows.append([f"{m:,} × {n:,}", rounded(r["seconds"]), *ratios, rounded(r["distance"], 1)])
    sections["memory"] = table(
        ["x ≥ 0 in memory", "Seconds", *(f"Speed-up on {name}" for name in PEERS), "Distance"], rows
    )

    if (data := Path(os.environ.get("TSRGSVD_TEST_DATA", ".")) / "measured" / "isttok").exists():
        rows = [
            [rounded(lam), rounded(ours), rounded(loop), f"{loop / ours:.1f}×", rounded(distance, 1)]
            for lam, ours, loop, distance in run.job("isttok", isttok, data, run.folder)["rows"]
        ]
        sections["isttok"] = table(["ISTTOK, λ", "Seconds", "`nnls` loop s", "Speed-up", "Distance"], rows)
    run.publish(sections)


if __name__ == "__main__":
    main()
