"""Each route, and bounds and error bars, on rows that are whitened, split and missing."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import zarr

import tsrgsvd_dask as ts
from tests.operators.cases import autoregressive, minimiser, problem
from tests.planted import distance, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:This solve iterates")


def spoilt(m, n, dense):
    """A with NaN in the rows that b misses, b, W, and the same problem without those rows."""
    (A, b), kept = problem(0, True, m, n), np.arange(m) % 11 > 0
    W = np.eye(m) + gaussian(np.random.default_rng(1), (m, m)) / m if dense else autoregressive(m, 0.5)
    return np.where(kept[:, None], A, np.nan), np.ma.array(b, mask=~kept), W, (A, b, W, kept, True)


@pytest.mark.parametrize("route", ["short-side", "iterate"])
@pytest.mark.parametrize(
    ("shape", "form", "dense", "order"),
    [
        ((300, 140), "zarr", False, 1),
        ((300, 140), "sparse", True, 0),
        ((90, 400), "zarr", False, 1),
        ((90, 400), "zarr", True, 0),
        ((90, 400), "array", False, 1),
    ],
)
def test_routes(route, shape, form, dense, order, tmp_path):
    A, b, W, plain = spoilt(*shape, dense)
    if form == "zarr":
        A = zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(45, 200))
    A = scipy.sparse.csr_array(A) if form == "sparse" else A
    L = ts.regularizers.derivative(shape[1]) if order else None
    limit = {"max_rank": 20} if route == "iterate" else {}
    found = ts.solve(A, b, L, lam=30.0, weights=W, real=True, rtol=1e-6, rng=0, **limit)
    x, residual = minimiser(*plain, L=L, lam=30.0)
    assert (found.route, found.converged) == (route, True)
    assert distance(found.x, x) < 1e-6
    assert found.residual_norm == pytest.approx(residual, rel=1e-5)


@pytest.mark.parametrize("factored", [False, True])
def test_bounds_and_error_bars(factored):
    A, b, W, (whole, data, _, kept, _) = spoilt(60, 12, False)
    covariance = np.linalg.inv((W.T @ W).toarray())[np.ix_(kept, kept)]
    K = np.linalg.solve(np.linalg.cholesky(covariance), np.c_[whole, data][kept])
    K, y = np.r_[K.real, K.imag][:, :-1], np.r_[K.real, K.imag][:, -1]

    def solve(**options):
        if factored:
            return ts.factorize(whole, weights=W, real=True).solve(b, 1.0, **options)
        return ts.solve(A, b, lam=1.0, weights=W, real=True, **options)

    x = scipy.optimize.nnls(np.r_[K, np.eye(12)], np.r_[y, np.zeros(12)])[0]
    assert distance(solve(bounds=(0, None), rtol=1e-8).x, x) < 1e-8
    variance = 3.0**2 / len(y) * np.linalg.inv(K.T @ K + np.eye(12)).diagonal()
    assert distance(solve(uncertainty=True, noise=3.0).std, np.sqrt(variance)) < 1e-9
