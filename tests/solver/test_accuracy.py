"""Whenever ``converged`` is true, x is within 3·rtol of least squares on [WA; λL]."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import SPECTRA, distance, exact, force_layout, gaussian, hard_case, planted, random_case
from tsrgsvd_dask.regularizers import matrix
from tsrgsvd_dask.regularizers.base import InverseCost

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")


def check(case, solution, must_converge):
    rtol = case.options["rtol"]
    assert np.isfinite(solution.x).all()
    assert solution.converged != any(notice.code == "not-converged" for notice in solution.warnings)
    if solution.converged:
        assert case.errors(solution).max() <= 3 * rtol, case.label
    elif must_converge:
        # Only the conditioning may stand in the way.
        assert case.condition(np.min(solution.lam)) ** 2 * np.finfo(case.A.dtype).eps > rtol / 10, case.label


@pytest.mark.parametrize("seed", range(120))
def test_in_memory(seed):
    case = random_case(seed)
    unlimited = case.options["max_rank"] is None
    solution = ts.solve(case.A, case.b, case.L, **case.options, max_passes=None if unlimited else 150)
    check(case, solution, unlimited)


@pytest.mark.parametrize("seed", range(200, 236))
def test_in_chunks(seed, monkeypatch):
    case, rng = random_case(seed), np.random.default_rng(seed)
    force_layout(
        monkeypatch, ["rows", "columns", "tiles"][seed % 3], [100, 10**6][seed % 2], [1, None][seed % 5 > 1]
    )
    A = da.from_array(
        case.A, chunks=tuple(int(rng.integers(side // 3 + 1, side + 2)) for side in case.A.shape)
    )
    unlimited = case.options["max_rank"] is None
    check(case, ts.solve(A, case.b, case.L, **case.options, max_passes=None if unlimited else 24), unlimited)


@pytest.mark.parametrize("seed", range(300, 360))
def test_from_a_factorization(seed):
    case = random_case(seed)
    options = dict(case.options)
    F = ts.factorize(
        case.A, case.L, **{name: options.pop(name, None) for name in ("weights", "max_rank", "rng")}
    )
    check(case, F.solve(case.b, **options), case.options["max_rank"] is None)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
@pytest.mark.parametrize("shape", [(200, 120), (120, 200)])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_iteration_alone_converges(spectrum, shape, rtol):
    rng = np.random.default_rng(0)
    A, b, L = planted(rng, *shape, spectrum), gaussian(rng, shape[0]), ts.regularizers.derivative(shape[1])
    solution = ts.solve(A, b, L, lam=0.1, rtol=rtol, rank=8, rng=0)
    assert (solution.converged, solution.rank) == (True, 8)
    assert distance(solution.x, exact(A, b, L, 0.1)) <= rtol
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ solution.x - b), rel=rtol)
    assert solution.seminorm == pytest.approx(np.linalg.norm(L @ solution.x))


def test_a_small_residual_is_not_taken_for_a_small_error():
    """A few steps fit b. What L decides in the null space of A shows in the residual only as λ²."""
    rng = np.random.default_rng(1)
    A, b, L = planted(rng, 100, 200, "flat"), gaussian(rng, 100), ts.regularizers.derivative(200)
    solution = ts.solve(A, b, L, lam=1e-6, rank=8, max_passes=25, rng=0)
    assert distance(solution.x, exact(A, b, L, 1e-6)) > 0.1
    assert not solution.converged


def test_second_differences_on_a_long_curve():
    """(LᴴL)⁺ loses twelve digits here, and the estimate must know."""
    rng = np.random.default_rng(2)
    A, b, L = planted(rng, 80, 1000, "flat"), gaussian(rng, 80), ts.regularizers.derivative(1000, 2)
    reference = exact(A, b, L, 1.0)
    for solution in (ts.solve(A, b, L, lam=1.0, rtol=1e-7, rng=0), ts.factorize(A, L, rng=0).solve(b, 1.0)):
        assert solution.converged
        assert distance(solution.x, reference) <= max(3 * solution.error_estimate, 1e-9)


def test_a_penalty_too_costly_to_invert_is_left_to_the_iteration(monkeypatch):
    monkeypatch.setattr(matrix, "forecast", lambda L: InverseCost(2**62, 1e30, 1e30))
    problem = ts.problems.gravity(144)
    L = scipy.sparse.csr_array(ts.regularizers.derivative((12, 12)).tocsr())
    solution = ts.solve(problem.A, problem.b, L, lam=0.1, rng=0)
    assert solution.converged and solution.passes > 1
    assert distance(solution.x, exact(problem.A, problem.b, L, 0.1)) <= 1e-3
    assert not ts.factorize(problem.A, L, rng=0).solve(problem.b, 0.1).converged


@pytest.mark.parametrize("seed", range(20))
def test_the_residual_bound_holds_and_tol_is_met(seed):
    rng = np.random.default_rng(seed)
    A, tol = planted(rng, 150, 120, list(SPECTRA)[seed % 5]), 10.0 ** -rng.uniform(0.3, 9)
    F = ts.factorize(A, tol=tol, rng=seed)
    U = F.U.compute()
    assert np.linalg.norm(A - U @ (U.T @ A)) <= max(F.residual_bound, 1e-14) <= tol
    best = np.count_nonzero(np.sqrt(np.cumsum(np.linalg.svd(A)[1][::-1] ** 2)) > tol)
    assert best <= F.rank <= 2 * best + 2


@pytest.mark.parametrize("seed", range(8))
def test_an_outsized_column_costs_the_sketch_no_more_digits_than_the_problem_has(seed):
    """[A; λL] has a condition number near 1e9, so about seven digits of x are determined."""
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(gaussian(rng, (side, 120)))[0] for side in (400, 120))
    A = (U * np.arange(1, 121) ** -4.8) @ V.T
    b = A @ np.cumsum(gaussian(rng, 120))
    b += 0.01 * np.linalg.norm(b) / 20 * gaussian(rng, 400)
    A[:, 7] *= 1e6
    L = ts.regularizers.derivative(120, 2)
    solution = ts.solve(A, b, L, lam=0.03, rng=seed)
    assert solution.route == "sketch"
    assert distance(solution.x, exact(A, b, L, 0.03)) <= min(1e-7, solution.error_estimate)


@pytest.mark.parametrize("seed", [508, 3293])
def test_the_estimate_holds_for_a_sketch_with_an_outsized_column_and_second_differences(seed):
    case = hard_case(seed)
    solution = ts.solve(case.A, case.b, case.L, **case.options)
    assert solution.route == "sketch" and solution.converged
    assert np.all(case.errors(solution) <= solution.error_estimate), case.label
