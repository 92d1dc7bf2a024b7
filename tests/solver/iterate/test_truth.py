import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import distance, exact, gaussian
from tests.solver.iterate.hard import hard_case, iterate_only, mesh
from tsrgsvd_dask.regularizers import derivative
from tsrgsvd_dask.regularizers.matrix import as_penalty

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
WAYS = {"bare": (False, 0), "sketched": (True, 0), "in blocks": (True, 12)}


@pytest.mark.parametrize("way", WAYS)
def test_converged_means_within_rtol(way, monkeypatch):
    iterate_only(monkeypatch, *WAYS[way])
    converged = 0
    for seed in range(20):
        case = hard_case(100 * list(WAYS).index(way) + seed)
        solution = ts.solve(case.A, case.b, case.L, **case.options)
        if solution.converged:
            converged += 1
            assert case.errors(solution).max() <= case.options["rtol"], case.label
        else:
            condition = case.condition(np.min(solution.lam))
            rounding = np.finfo(case.A.dtype).eps * condition**2
            assert condition > 100 or rounding > case.options["rtol"], case.label
    assert converged >= 7


@pytest.mark.parametrize("L", [None, derivative((10, 10)), mesh((10, 10), 0)], ids=["I", "grid", "singular"])
@pytest.mark.parametrize("lam", [0, 1e-9])
def test_a_direction_that_the_residual_hides_is_found(L, lam, monkeypatch):
    """After two steps the residual is 1e-10 of its start, and a tenth of x is still missing."""
    iterate_only(monkeypatch)
    rng = np.random.default_rng(0)
    V = np.linalg.qr(gaussian(rng, (100, 100)))[0]
    A = np.append(np.ones(99), 1e-5)[:, None] * V.T
    b = A @ V @ np.ones(100)
    solution = ts.solve(A, b, L, lam=lam, rng=0)
    assert solution.converged and distance(solution.x, exact(A, b, L, lam)) <= 1e-3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_space_that_has_converged_to_rounding_stays_sound(dtype, monkeypatch):
    """Few stations fit exactly, so λ falls until all that is left to add is rounding error."""
    iterate_only(monkeypatch)
    problem, L = ts.problems.gravity3d(10, m=25), mesh((10, 10, 5))
    solution = ts.solve(problem.A.astype(dtype), problem.b, L, rng=0, max_passes=400)
    assert solution.residual_norm < 1e-3 * np.linalg.norm(problem.b)
    assert distance(solution.x, exact(problem.A, problem.b, L, solution.lam)) <= 1e-2


EVIDENT = {
    "mesh": lambda: mesh((4, 5, 6)),
    "no smallness": lambda: mesh((4, 5, 6), 0),
    "differences": lambda: 3j * derivative((10, 12)).tocsr(),
    "stack": lambda: scipy.sparse.vstack([0.1 * scipy.sparse.eye_array(120), derivative((10, 12)).tocsr()]),
    "curve, order 2": lambda: derivative(600, 2),
    "grid, order 2": lambda: derivative((10, 12), 2),
}


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("name", EVIDENT)
def test_a_minorant_lies_below_the_penalty(name, factored):
    given = EVIDENT[name]()
    L = as_penalty(given, given.shape[1])
    half_adjoint, null, softness = L.minorant(factored)
    C = half_adjoint(np.eye(L.shape[1])).conj().T
    stretch = np.linalg.svd(L.toarray() @ C, compute_uv=False)[: L.shape[1] - null.shape[1]]
    assert stretch.min() >= 1 - 1e-6 and np.linalg.norm(C, 2) ** 2 <= softness * (1 + 1e-9)


def test_a_grid_with_a_missing_edge_is_no_grid():
    assert as_penalty(derivative((10, 12)).tocsr()[1:], 120).minorant(False) is None


@pytest.mark.parametrize("noise", [1e-1, 1e-2])
@pytest.mark.parametrize("order", [0, 1])
def test_the_residual_meets_the_noise_although_the_search_overshoots(order, noise, monkeypatch):
    iterate_only(monkeypatch)
    problem = ts.problems.gravity3d(12, m=400)
    b, L = ts.problems.add_noise(problem.b, noise, rng=1), derivative(problem.grid) if order else None
    level = np.linalg.norm(b - problem.b)
    solution = ts.solve(problem.A, b, L, noise=level, rng=0)
    assert np.linalg.norm(problem.A @ solution.x - b) == pytest.approx(level, rel=5e-3)
