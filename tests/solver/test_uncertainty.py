import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import tsrgsvd_dask as ts
from tests.constrained import ROUTES, bumps, on_route
from tests.planted import dense, distance, planted
from tsrgsvd_dask.regularizers import derivative, total_variation


def formula(A, L, lam):
    """√diag(H⁻¹) and the resolution, from a QR factorization of the stacked system."""
    Q, R = np.linalg.qr(np.vstack([A, lam * dense(L, A.shape[1])]))
    root = np.linalg.inv(R)
    return np.linalg.norm(root, axis=1), np.einsum("ij,ji->i", root, Q[: len(A)].conj().T @ A).real


def check(std, resolution, A, L, lam, residual=None, noise=None):
    unit, wanted = formula(A, L, lam)
    sigma = noise / np.sqrt(len(A)) if noise else residual / np.sqrt(len(A) - wanted.sum())
    assert np.sqrt(np.mean((std / (sigma * unit) - 1) ** 2)) <= 0.05
    assert distance(resolution, wanted) <= 0.05


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_weights_priors_and_columns_on_every_route(route, order):
    rng, n = np.random.default_rng(order), 140
    A, given, options = on_route(route, n, rng)
    B = np.stack([ts.problems.add_noise(A @ bumps(n), 0.02, rng=seed) for seed in range(2)], 1)
    w, L = rng.uniform(0.5, 2, len(A)) * (rng.random(len(A)) > 0.1), derivative(n, order) if order else None
    s = ts.solve(
        given, B, L, lam=[0.03, 0.3], weights=w, x0=rng.random(n), uncertainty=True, rng=0, **options
    )
    assert s.std.shape == s.resolution.shape == (n, 2) and not s.warnings
    for j in range(2):
        residual = np.linalg.norm(w * (A @ s.x[:, j] - B[:, j]))
        check(s.std[:, j], s.resolution[:, j], (w[:, None] * A)[w > 0], L, s.lam[j], residual)


@pytest.mark.parametrize("lam", [1e-7, 0.1])
@pytest.mark.parametrize(
    "L", [None, derivative(700, 2), derivative((25, 28)), derivative(700).tocsr()], ids=repr
)
def test_many_unknowns_take_no_further_read(L, lam):
    A = ts.problems.gravity(700, m=150).A
    b = A @ bumps(700)
    s = ts.solve(A, b, L, lam=lam, noise=0.5, uncertainty=True, rng=0)
    assert s.passes == ts.solve(A, b, L, lam=lam, rng=0).passes and not s.warnings
    check(s.std, s.resolution, A, L, lam, noise=0.5)


def test_probing_an_image():
    problem, L = ts.problems.blur(30), derivative((30, 30))
    b = ts.problems.add_noise(problem.b, 0.01, rng=0)
    s = ts.solve(aslinearoperator(problem.A), b, L, lam=0.2, max_rank=8, uncertainty=True, rng=0)
    check(s.std, s.resolution, problem.A.toarray(), L, 0.2, s.residual_norm)


@pytest.mark.parametrize("options", [{}, {"max_rank": 8}])
@pytest.mark.parametrize("shape", [(90, 70), (40, 650)])
def test_complex_values(shape, options):
    A, L = planted(np.random.default_rng(0), *shape, "slow", complex), derivative(shape[1])
    s = ts.solve(A, A @ bumps(shape[1]), L, lam=0.1, noise=0.3, uncertainty=True, rng=0, **options)
    check(s.std, s.resolution, A, L, 0.1, noise=0.3)


def test_a_lambda_for_each_of_many_columns_from_a_stored_factorization(tmp_path):
    A, L = ts.problems.gravity(50, m=80).A, derivative(50)
    noise = np.geomspace(1e-3, 1e-1, 40) * np.linalg.norm(A @ bumps(50))
    errors = np.random.default_rng(0).standard_normal((80, 40))
    B = (A @ bumps(50))[:, None] + errors * noise / np.linalg.norm(errors, axis=0)
    s = ts.factorize(A, L, rng=0).solve(B, noise=noise, uncertainty=True, out=tmp_path / "s.zarr")
    for j in range(40):
        check(s.std[:, j], s.resolution[:, j], A, L, s.lam[j], noise=noise[j])
    stored = ts.load(tmp_path / "s.zarr")
    assert np.array_equal(stored.std, s.std) and np.array_equal(stored.resolution, s.resolution)
    plain = ts.solve(A, B[:, 0], L)
    assert plain.std is None and plain.resolution is None


@pytest.mark.filterwarnings("ignore:Not converged")
def test_an_unknown_that_nothing_determines_has_no_finite_error_bar():
    A = np.c_[planted(np.random.default_rng(0), 30, 5, "flat"), np.zeros(30)]
    s = ts.solve(A, np.ones(30), lam=0, uncertainty=True)
    assert np.isinf(s.std[5]) and s.resolution == pytest.approx([1] * 5 + [0])
    check(s.std[:5], s.resolution[:5], A[:, :5], None, 0, s.residual_norm)


def test_what_cannot_be_trusted_is_said():
    A, operator, options = on_route("iterate", 100, np.random.default_rng(0))
    b = A @ bumps(100)
    with pytest.warns(ts.SolverWarning) as caught:
        short = ts.factorize(A, rank=10, rng=0).solve(b, 0.01, uncertainty=True)
        cut = ts.solve(operator, b, lam=0.01, uncertainty=True, max_passes=8, rng=0, **options)
        exact = ts.solve(A[:100], b[:100], lam=0, uncertainty=True)
    assert sum("may be off" in str(warning.message) for warning in caught) == 2 and cut.passes <= 8
    assert "uncertainty-inexact" in [notice.code for notice in short.warnings]
    assert np.isnan(exact.std).all() and exact.warnings[-1].code == "uncertainty-unknown"


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"L": total_variation(4)}])
def test_bounds_and_total_variation_are_refused(options):
    with pytest.raises(ts.InputError, match="not linear in b"):
        ts.solve(np.eye(4), np.ones(4), uncertainty=True, **options)
