"""Wide surveys with a mesh penalty.

Both have a float32 A in memory, data weights, and a user's sparse L: smallness and three gradients, weighted
by depth. Everyone stops at the noise level, by the discrepancy principle. Memory is how far the resident set
rose during the solve, above A and the program.

- **Cooled CG** halves λ² until the misfit is reached, each time by Jacobi-preconditioned CG to 1e-4 from the
  last x.
- **SimPEG** runs `InexactGaussNewton` with sensitivity weights, its Jacobi preconditioner, a β from
  `BetaEstimate_ByEig` that is halved each step, and `TargetMisfit`. Its sensitivities are computed first,
  and `ts.solve` is handed those and SimPEG's own regularization, as in [the guide](guides/simpeg.md).

Times are medians of three runs, each from scratch, but SimPEG's is one run. The first solve in a process is
listed apart, since it also pays for the pages of its memory.

Distance is from the minimiser at the solver's own last λ, bounded for `ts.solve` by its estimate. The run
needs Linux and about a minute.
"""

import contextlib
import gc
import io

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import tsrgsvd_dask as ts
from tsrgsvd_dask.blocks.memory import BASELINE

from .peers.measuring import _in_own_process, typical_seconds, watched
from .peers.problems import distance
from .reporting import Run, rounded, table


def ours(A, b, L, weights):
    def solve():
        return ts.solve(A, b, L, weights=weights, noise=len(b) ** 0.5, rng=0)

    solution, first, memory = watched(solve)
    (route,) = (route for route in ts.plan(A, L).routes if route.name == solution.route)
    found = {
        "first": first,
        "ours": typical_seconds(solve),
        "memory": memory,
        "planned": route.peak_client_bytes - A.nbytes - BASELINE,
    }
    return found | {"route": solution.route, "estimate": solution.error_estimate, "lam": solution.lam}


def compared(found, A, b, L, weights, x, lam, seconds):
    exact = ts.solve(A, b, L, weights=weights, lam=lam, rtol=1e-6).x
    return found | {"peer": seconds, "peer lam": lam, "peer distance": distance(x, exact), "shape": A.shape}


def cooled(side, grid):
    X, Y, Z = (axis.ravel() + 0.5 for axis in np.indices(grid))
    D, depth = ts.regularizers.derivative(grid).tocsr(), 1 / (Z + 1)
    L = scipy.sparse.vstack(
        [scipy.sparse.diags_array(depth), scipy.sparse.diags_array(abs(D) @ depth / 2) @ D]
    )
    stations = (np.indices((side, side)).reshape(2, -1).T + 0.5) * grid[0] / side
    A = np.array(
        [(Z + 1) / ((X - u) ** 2 + (Y - v) ** 2 + (Z + 1) ** 2) ** 1.5 for u, v in stations], np.float32
    )
    b = A @ (
        (abs(X / grid[0] - 0.35) < 0.1) & (abs(Y / grid[1] - 0.5) < 0.1) & (abs(Z / grid[2] - 0.3) < 0.2)
    )
    weights = 1 / (0.01 * abs(b).max() + 0.02 * abs(b))
    b = b + np.random.default_rng(0).standard_normal(len(b)) / weights
    found = ours(A, b, L, weights)

    def cool():
        W, data, K = A * weights[:, None].astype("f4"), weights * b, (L.T @ L).tocsr()
        x, beta, rhs, squares = np.zeros(X.size), 1e5, W.T @ data.astype("f4"), np.einsum("ij,ij->j", W, W)

        def normal(v):
            return W.T @ (W @ v.astype("f4")) + beta * (K @ v)

        while np.linalg.norm(W @ x.astype("f4") - data) > len(b) ** 0.5:
            beta /= 2
            H = scipy.sparse.linalg.LinearOperator(K.shape, normal, dtype=float)
            jacobi = scipy.sparse.diags_array(1 / (squares + beta * K.diagonal()))
            x = scipy.sparse.linalg.cg(H, rhs.astype(float), x, rtol=1e-4, M=jacobi)[0]
        return x, beta**0.5

    return compared(found, A, b, L, weights, *cool(), typical_seconds(cool))


def with_simpeg(side, grid):
    import discretize
    import simpeg
    from simpeg import directives
    from simpeg.potential_fields import gravity

    mesh = discretize.TensorMesh([[(5.0, count)] for count in grid], "CCN")
    active = mesh.cell_centers[:, 2] < -8 * np.exp(-(mesh.cell_centers[:, :2] ** 2).sum(axis=1) / 60**2)
    cells, line = mesh.cell_centers[active], np.linspace(-2, 2, side) * grid[0]
    stations = np.array([(u, v, 5.0) for u in line for v in line])
    survey = gravity.Survey(gravity.SourceField([gravity.Point(stations, components="gz")]))
    mapping = simpeg.maps.IdentityMap(nP=len(cells))
    simulation = gravity.Simulation3DIntegral(
        mesh, survey=survey, rhoMap=mapping, active_cells=active, engine="choclo"
    )
    A = simulation.G
    b = A @ (0.2 * (np.linalg.norm(cells / grid - [-0.7, 0, -1.5], axis=1) < 0.7)).astype(A.dtype)
    deviation = np.full(len(b), 0.01 * np.abs(b).max())
    b = b + deviation * np.random.default_rng(0).standard_normal(len(b))

    misfit = simpeg.data_misfit.L2DataMisfit(simpeg.Data(survey, b, standard_deviation=deviation), simulation)
    start = np.zeros(len(cells))
    regularization = simpeg.regularization.WeightedLeastSquares(
        mesh, active_cells=active, reference_model=start
    )
    optimizer = simpeg.optimization.InexactGaussNewton(maxIter=40, cg_maxiter=50, cg_rtol=1e-3)
    problem = simpeg.inverse_problem.BaseInvProblem(misfit, regularization, optimizer)
    steps = [
        directives.UpdateSensitivityWeights(every_iteration=False),
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.BetaSchedule(coolingFactor=2, coolingRate=1),
        directives.UpdatePreconditioner(),
        directives.TargetMisfit(chifact=1),
    ]
    gc.freeze()  # SimPEG collects garbage at every step, and should not pay for what was imported.
    with contextlib.redirect_stdout(io.StringIO()):
        x, seconds, _ = watched(lambda: simpeg.inversion.BaseInversion(problem, steps).run(start))
    terms = zip(regularization.multipliers, regularization.objfcts, strict=True)
    L = scipy.sparse.vstack([alpha**0.5 * term.W @ term.f_m_deriv(start) for alpha, term in terms if alpha])
    # The schedule has halved β once more after the last step.
    return compared(
        ours(A, b, L, 1 / deviation), A, b, L, 1 / deviation, x, (2 * problem.beta) ** 0.5, seconds
    )


def main():
    run = Run("surveys", __doc__)
    jobs = {
        "Cooled CG": (cooled, *((14, (12, 12, 6)) if run.quick else (40, (36, 36, 18)))),
        "SimPEG": (with_simpeg, *((14, (12, 12, 8)) if run.quick else (45, (40, 40, 23)))),
    }
    rows = []
    for index, (peer, job) in enumerate(jobs.items()):
        r = run.job(f"survey-{index}", _in_own_process, *job)
        times = map(rounded, (r["first"], r["ours"], r["peer"], r["ours"] / r["peer"]))
        pairs = (
            (r["lam"], r["peer lam"]),
            (r["estimate"], r["peer distance"]),
            (r["memory"] / 2**20, r["planned"] / 2**20),
        )
        shape = " × ".join(f"{side:,}" for side in r["shape"])
        rows.append(
            [peer, shape, str(r["route"]), *times, *(" / ".join(map(rounded, pair)) for pair in pairs)]
        )
    header = ["Peer", "A", "Route", "First solve s", "Solve s", "Peer s", "Solve / peer", "λ, ours / peer's"]
    run.publish({"times": table([*header, "Distance, ours / peer's", "Memory MiB, ours / planned"], rows)})


if __name__ == "__main__":
    main()
