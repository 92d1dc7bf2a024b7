"""Gaps in b that differ from column to column, or that a factorization was not made for."""

import dask.array as da
import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.operators.cases import LAM, WEIGHTS, M, N, minimiser, problem
from tests.planted import distance, gaussian
from tsrgsvd_dask.operators import data

ROWS = np.arange(M)
KEPT = np.c_[ROWS % 7 > 0, ROWS >= 0, ROWS > 9, ROWS >= 0]


@pytest.mark.parametrize("kind", ["none", "diagonal", "banded", "complex"])
@pytest.mark.parametrize(("complex_", "real", "n"), [(False, False, N), (True, True, N), (False, True, 80)])
def test_a_factorization_solves_for_data_with_gaps(kind, complex_, real, n):
    rng = np.random.default_rng(0)
    A, W, L = problem(0, complex_, n=n)[0], WEIGHTS[kind](rng), ts.regularizers.derivative(n)
    b, kept = gaussian(rng, M, real), KEPT[:, 0]
    masked = np.ma.array(b, mask=~kept)
    F = ts.factorize(A, L, weights=W, real=real)
    found, (x, residual) = F.solve(masked, LAM), minimiser(A, b, W, kept, real, L)
    assert distance(found.x, x) < 1e-10
    assert (found.passes, found.converged, found.residual_norm) == (0, True, pytest.approx(residual))
    if n == N:
        masked += A @ np.sin(np.arange(n))
        direct = ts.solve(A, masked, L, lam="gcv", weights=W, real=real)
        assert F.solve(masked, "gcv").lam == pytest.approx(direct.lam, rel=1e-4)


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.ConvergenceWarning")
@pytest.mark.parametrize("rank", [4, 8, 12])
def test_a_truncated_factorization_owns_up_to_its_error(rank):
    made, kept = ts.problems.shaw(M), KEPT[:, 2]
    found = ts.factorize(made.A, rank=rank, rng=0).solve(np.ma.array(made.b, mask=~kept), 1e-3)
    assert distance(found.x, minimiser(made.A, made.b, kept=kept, lam=1e-3)[0]) <= found.error_estimate
    assert found.converged == (rank == 12)


@pytest.mark.parametrize("way", ["memory", "lazy", "factorization"])
def test_each_column_misses_its_own_rows(way, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    A, B, x0, lam = problem()[0], gaussian(rng, (M, 4)), gaussian(rng, (N, 4)), np.array([0.1, 1, 2, 3])
    masked, options = np.ma.array(B, mask=~KEPT), {"lam": lam, "x0": x0, "out": tmp_path / "x.zarr"}
    if way == "lazy":
        monkeypatch.setattr(data, "_EAGER_BYTES", 0)
        masked = da.from_array(masked, chunks=(25, 3), asarray=False)
    found = (
        ts.factorize(A).solve(masked, **options) if way == "factorization" else ts.solve(A, masked, **options)
    )
    for j in range(4):
        x, residual = minimiser(A, B[:, j], kept=KEPT[:, j], lam=lam[j], x0=x0[:, j])
        assert distance(found.x[:, j], x) < 1e-12
        assert found.residual_norm[j] == pytest.approx(residual)
    np.testing.assert_array_equal(ts.load(tmp_path / "x.zarr").lam, lam)


def test_a_shared_lam_is_that_of_most_columns():
    A, b = problem()
    B = b[:, None] + gaussian(np.random.default_rng(1), (M, 4))
    found = ts.solve(A, np.ma.array(B, mask=~KEPT), shared_lam=True)
    assert found.lam == pytest.approx(ts.solve(A, B[:, 1::2], shared_lam=True).lam)
    assert distance(found.x[:, 2], minimiser(A, B[:, 2], kept=KEPT[:, 2], lam=found.lam)[0]) < 1e-12
    with pytest.raises(ts.InputError, match="column 1 of b has no datum"):
        ts.solve(A, np.ma.array(B, mask=np.tile([0, 1, 0, 0], (M, 1))))


@pytest.mark.parametrize("shared", [False, True])
def test_error_bars_follow_each_columns_own_gaps(shared):
    A, b = problem()
    B, noise = np.ma.array(np.outer(b, np.ones(4)), mask=~KEPT), np.array([7.0, 8, 9, 10])
    found = ts.solve(A, B, lam="auto" if shared else LAM, noise=noise, uncertainty=True, shared_lam=shared)
    for j, kept in enumerate(KEPT.T):
        H = A[kept].T @ A[kept] + found.lam**2 * np.eye(N)
        wanted = noise[j] * np.sqrt(np.linalg.inv(H).diagonal() / kept.sum())
        assert distance(found.std[:, j], wanted) < 1e-9
