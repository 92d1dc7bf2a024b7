"""Problems for bounds and total variation, and independent answers to them."""

import dask.array as da
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import tsrgsvd_dask as ts
from tests.planted import dense, planted


def blocky(grid):
    x = np.zeros(grid)
    x[tuple(slice(side // 5, max(side // 2, 1)) for side in x.shape)] = 1
    x[tuple(slice(3 * side // 5, 4 * side // 5) for side in x.shape)] = 0.5
    return x.ravel()


def bumps(n):
    t = np.linspace(0, 1, n)
    return np.maximum(0, 1 - ((t - 0.3) / 0.1) ** 2) + 0.6 * np.maximum(0, 1 - ((t - 0.7) / 0.15) ** 2)


def on_route(route, n, rng):
    """A as a matrix, A as it is handed over, and the options that leave the solver only that route."""
    if route == "sketch":
        A = ts.problems.gravity(n, m=2 * n).A
        return A, A, {"max_rank": n // 2}
    A = planted(rng, n - 10 if route == "wide" else 2 * n, n, "slow")
    if route == "sparse":
        A = A * (rng.random(A.shape) < 0.2)
        return A, scipy.sparse.csr_array(A), {"max_rank": 8}
    return (A, aslinearoperator(A), {"max_rank": 8}) if route == "iterate" else (A, da.from_array(A), {})


ROUTES = {
    "sketch": "sketch",
    "tall": "short-side",
    "wide": "short-side",
    "iterate": "iterate",
    "sparse": "iterate",
}


def within(A, b, L, lam, bounds, weights=1.0, x0=0.0):
    """The minimiser within bounds, by SciPy on the stacked system."""
    n = A.shape[1]
    L, weights = lam * dense(L, n), np.broadcast_to(weights, len(A))
    stacked, target = np.vstack([A * weights[:, None], L]), np.r_[b * weights, L @ np.broadcast_to(x0, n)]
    if np.isscalar(bounds[0]) and bounds[0] == 0 and bounds[1] is None:
        return scipy.optimize.nnls(stacked, target, maxiter=100 * n)[0]
    ends = [free if end is None else end for end, free in zip(bounds, (-np.inf, np.inf), strict=True)]
    return scipy.optimize.lsq_linear(stacked, target, ends, "bvls", tol=1e-15, max_iter=100 * n).x


def differences(grid):
    """A square matrix for each axis."""
    cells = np.eye(np.prod(grid)).reshape(*grid, -1)
    padded = (np.diff(cells, axis=axis, append=cells.take([-1], axis)) for axis in range(len(grid)))
    return [scipy.sparse.csr_array(D.reshape(np.prod(grid), -1)) for D in padded]


def variation(x, grid):
    return np.sqrt(sum(np.abs(D @ x) ** 2 for D in differences(grid))).sum()


def least_with_variation(A, b, grid, lam, bounds=(None, None), x0=0.0):
    """The least objective, by Clarabel."""
    import cvxpy as cp

    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(A) or np.iscomplexobj(b))
    slopes = [D @ (x - x0) for D in differences(grid)]
    slopes = [part(s) for s in slopes for part in (cp.real, cp.imag)] if x.is_complex() else slopes
    # Scaled so that the solver's absolute tolerances do not matter.
    scale = 1e3 / np.linalg.norm(b) ** 2
    objective = cp.sum_squares(np.sqrt(scale) * (A @ x - b))
    objective += scale * lam**2 * cp.sum(cp.norm(cp.vstack(slopes), 2, axis=0))
    ends = [] if bounds[0] is None else [x >= bounds[0]]
    ends += [] if bounds[1] is None else [x <= bounds[1]]
    return cp.Problem(cp.Minimize(objective), ends).solve(cp.CLARABEL) / scale
