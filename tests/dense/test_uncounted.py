"""Directions in which both A and b vanish are not data."""

import numpy as np
import pytest
import scipy.linalg

import tsrgsvd_dask as ts
from tests.planted import distance, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:λ ended")

M, N = 128, 160
TRENDS = {
    "centred": np.ones((M, 1)),
    "detrended": np.vander(np.linspace(-1, 1, M), 3),
    "centred in pairs": np.kron(np.eye(M // 2), np.ones((2, 1))),
}


def draw(seed, rows=M):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (rows, N)) / np.arange(1, N + 1)
    signal = A @ gaussian(rng, (N, 8))
    return A, signal + 0.3 * signal.std(axis=0) * gaussian(rng, signal.shape)


def chosen(A, B, rule="auto"):
    return ts.gsvd(A, np.eye(N)).solve(B, rule).lam


@pytest.mark.parametrize("rule", ["auto", "gcv"])
@pytest.mark.parametrize("stored_as", [np.float64, np.float32])
@pytest.mark.parametrize("trend", TRENDS)
def test_lambda_is_that_of_the_projected_problem(trend, stored_as, rule):
    (A, B), H = draw(0), scipy.linalg.null_space(TRENDS[trend].T).T
    flat = ((H.T @ H @ Y).astype(stored_as).astype(float) for Y in (A, B))
    np.testing.assert_allclose(chosen(*flat, rule), chosen(H @ A, H @ B, rule), rtol=1e-3)


def test_repeated_and_empty_rows():
    A, B = draw(1)
    padded = (np.vstack([Y, np.zeros_like(Y[:5])]) for Y in (A, B))
    np.testing.assert_allclose(chosen(*padded), chosen(A, B), rtol=1e-6)
    for copies in (2, 3):
        repeated = (np.tile(Y, (copies, 1)) / np.sqrt(copies) for Y in (A, B))
        np.testing.assert_allclose(chosen(*repeated), chosen(A, B), rtol=1e-6)


def test_each_column_is_judged_alone():
    A, B = draw(2)
    A, B[:, ::2] = A - A.mean(axis=0), B[:, ::2] - B[:, ::2].mean(axis=0)
    np.testing.assert_allclose(chosen(A, B), [chosen(A, b) for b in B.T], rtol=1e-6)


@pytest.mark.parametrize(("m", "n", "rank"), [(21, 20, 20), (30, 20, 20), (50, 80, 5), (80, 50, 12)])
def test_exact_data_are_still_fitted_exactly(m, n, rank):
    rng = np.random.default_rng(3)
    A = gaussian(rng, (m, rank)) @ gaussian(rng, (rank, n))
    B = A @ gaussian(rng, (n, 20))
    assert distance(A @ ts.gsvd(A, np.eye(n)).solve(B).x, B) < 1e-7
