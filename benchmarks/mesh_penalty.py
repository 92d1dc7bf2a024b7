"""A user's penalty on a 3-D mesh.

A is 64 gravity stations over the mesh, in single precision, and L is a sparse stack of depth-weighted
smallness and gradients. The peer is SciPy's conjugate gradients on the normal equations at λ = 1, with the
diagonal of LᴴL as the preconditioner and a relative residual of 1e-8; its x is the reference. Memory is the
peak of a process that loads A and L and solves once. λ is chosen in such a process too, on data with 1%
noise, and that time is set beside the same one solve of the peer. The run takes about 2 minutes.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

import tsrgsvd_dask as ts

from .reporting import Run, table

STATIONS = 8


def problem(side):
    grid = (side, side, side // 2)
    X, Y, Z = (axis.ravel().astype("f4") + 0.5 for axis in np.indices(grid))
    depth, D = 1 / (Z.astype(float) + 1), ts.regularizers.derivative(grid).tocsr()
    terms = [scipy.sparse.diags_array(depth), scipy.sparse.diags_array(abs(D) @ depth / 2) @ D]
    A = np.empty((STATIONS**2, X.size), "f4")
    for row, station in zip(A, np.ndindex(STATIONS, STATIONS), strict=True):
        east, north = ((at + 0.5) * side / STATIONS for at in station)
        row[:] = (Z + 1) / ((X - east) ** 2 + (Y - north) ** 2 + (Z + 1) ** 2) ** 1.5
    body = np.exp(-((X - side / 2) ** 2 + (Y - side / 2) ** 2 + (Z - side / 6) ** 2) / (side / 8) ** 2)
    return A, (A @ body).astype(float), scipy.sparse.vstack(terms, format="csr")


def jacobi_cg(A, b, L):
    K = (L.T @ L).tocsr()
    M = LinearOperator(K.shape, lambda x: A.T @ (A @ x.astype("f4")) + K @ x, dtype=float)
    return cg(
        M, (A.T @ b.astype("f4")).astype(float), rtol=1e-8, M=scipy.sparse.diags_array(1 / K.diagonal())
    )[0]


def timed(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_of_a_solve(folder, lam):
    A, b, L = np.load(folder / "A.npy"), np.load(folder / "b.npy"), scipy.sparse.load_npz(folder / "L.npz")
    plan = ts.plan(A, L)
    solution, seconds = timed(lambda: ts.solve(A, b, L, lam=lam, rng=0, progress=False), 1)
    (route,) = (route for route in plan.routes if route.name == solution.route)
    # ru_maxrss would count the process that started this one.
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return 1024 * peak, route.peak_client_bytes, seconds


def measure(folder, side):
    (A, b, L), repeats = problem(side), 3 if side < 100 else 1
    reference, theirs = timed(lambda: jacobi_cg(A, b, L), repeats)
    solution, ours = timed(lambda: ts.solve(A, b, L, lam=1.0, rng=0, progress=False), repeats)
    assert solution.converged
    np.save(folder / "A.npy", A)
    np.save(folder / "b.npy", ts.problems.add_noise(b, 1e-2, rng=0))
    scipy.sparse.save_npz(folder / "L.npz", L, compressed=False)
    peaks = []
    for lam in (1.0, "auto"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            peaks.append(pool.submit(peak_of_a_solve, folder, lam).result())
    for name in ("A.npy", "b.npy", "L.npz"):
        (folder / name).unlink()
    error = np.linalg.norm(solution.x - reference) / np.linalg.norm(reference)
    return {"theirs": theirs, "ours": ours, "route": solution.route, "error": error, "peaks": peaks}


def main():
    run, rows = Run("mesh_penalty", __doc__), []
    for side in (20, 36) if run.quick else (20, 36, 52, 76, 120):
        r = run.job(f"mesh-{side}", measure, run.folder, side)
        memory = (f"{peak / 1e9:.2f} of {planned / 1e9:.2f}" for peak, planned, _ in r["peaks"])
        times = (
            f"{r['theirs']:.3f}",
            f"{r['ours'] / r['theirs']:.2f}",
            f"{r['peaks'][1, 2] / r['theirs']:.0f}",
        )
        rows.append([f"{side} × {side} × {side // 2}", str(r["route"]), *times, f"{r['error']:.0e}", *memory])
    header = ["Cells", "Route", "CG s", "Time over CG's", "Choosing λ", "Error"]
    header += ["GB of the plan's", "Choosing λ"]
    run.publish({"times": table(header, rows)})


if __name__ == "__main__":
    main()
