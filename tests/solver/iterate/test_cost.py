import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, lsqr

import tsrgsvd_dask as ts
from tests.planted import distance, exact
from tests.solver.iterate.hard import iterate_only, mesh
from tsrgsvd_dask.blocks.memory import BASELINE
from tsrgsvd_dask.regularizers import factor


def lsqr_error(A, b, lam, steps, reference):
    return distance(lsqr(A, b, lam, atol=0, btol=0, conlim=0, iter_lim=steps)[0], reference)


@pytest.fixture(scope="module")
def blur():
    problem = ts.problems.blur(36, sigma=1.0)
    return problem.A, ts.problems.add_noise(problem.b, 1e-2, rng=0)


def counted(A, products):
    def times(M):
        return lambda x: products.append(1) or M @ x

    return LinearOperator(A.shape, times(A), times(A.T), dtype=float)


def test_an_operator_takes_about_the_products_of_lsqr(blur):
    (A, b), chosen, given = blur, [], []
    found = ts.solve(counted(A, chosen), b, rng=0)
    solution = ts.solve(counted(A, given), b, lam=found.lam, rng=0)
    reference = np.linalg.solve((A.T @ A).toarray() + found.lam**2 * np.eye(A.shape[1]), A.T @ b)
    for s in (found, solution):
        assert (s.route, s.rank, s.converged) == ("iterate", 0, True) and distance(s.x, reference) <= 1e-3
    assert lsqr_error(A, b, found.lam, int(len(given) / 2 / 1.5), reference) > 1e-3
    assert lsqr_error(A, b, found.lam, int(len(chosen) / 2 / 4), reference) > 1e-3


def test_differences_are_as_fast_when_given_as_a_matrix(blur):
    L = ts.regularizers.derivative((36, 36))
    assert (
        ts.solve(*blur, L.tocsr(), lam=0.02, rng=0).passes <= ts.solve(*blur, L, lam=0.02, rng=0).passes + 2
    )


def test_choosing_lambda_takes_few_more_reads_than_solving():
    problem = ts.problems.gravity3d(12, m=400)
    A, b = da.from_array(problem.A, chunks=(200, -1)), ts.problems.add_noise(problem.b, 1e-2, rng=0)
    found = ts.solve(A, b, max_rank=20, rng=0)
    given = ts.solve(A, b, lam=found.lam, max_rank=20, rng=0)
    reference = exact(problem.A, b, None, found.lam)
    assert found.route == "iterate" and found.converged and distance(found.x, reference) <= 1e-3
    assert abs(np.log(found.lam / ts.solve(problem.A, b).lam)) < np.log(1.2)
    assert found.passes <= 1.5 * given.passes
    assert lsqr_error(problem.A, b, found.lam, found.passes, reference) > 1e-3


@pytest.mark.parametrize("lam", [0.1, "auto"])
def test_a_large_penalty_is_not_factored_and_memory_follows_the_plan(lam, monkeypatch):
    monkeypatch.delattr(factor.Cholesky, "of")
    problem, L = ts.problems.gravity3d(30, m=36), mesh((30, 30, 15))
    b, planned = ts.problems.add_noise(problem.b, 0.1, rng=0), ts.plan(problem.A, L).peak_client_bytes
    if lam == "auto":
        iterate_only(monkeypatch)
    tracemalloc.start()
    solution = ts.solve(problem.A, b, L, lam=lam, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged and solution.route == "iterate"
    assert peak <= 1.3 * (planned - BASELINE - problem.A.nbytes)
