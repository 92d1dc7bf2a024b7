"""Coloured noise, centred data and time stamps, on every route."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import tsrgsvd_dask as ts
from tests.noise import autoregressive, noisy
from tests.planted import distance, exact, gaussian


def codes(solution):
    return [notice.code for notice in solution.warnings]


def median_error(X, x):
    return np.median(np.linalg.norm(X - x[:, None], axis=0)) / np.linalg.norm(x)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    ("route", "m", "n"),
    [
        ("planned", 300, 200),
        ("double", 300, 200),
        ("triangle", 300, 200),
        ("double", 200, 300),
        ("iterate", 300, 200),
    ],
)
def test_coloured_noise(on_route, route, m, n, order):
    p, L = ts.problems.deriv2(n, m=m), ts.regularizers.derivative(n) if order else None
    B = noisy(p.A @ p.x, autoregressive(0.8), 0.03, 7)
    with pytest.warns(ts.SolverWarning, match="not white"):
        s = on_route(route, p.A, B, L)
    G = ts.gsvd(p.A, L if order else np.eye(n))
    assert median_error(s.x, p.x) <= 2 * median_error(G.solve(B, "lcurve").x, p.x)


@pytest.mark.parametrize("route", ["sketch", "double", "triangle"])
def test_a_correlated_residual_is_seen_within_the_one_read(on_route, route):
    rng = np.random.default_rng(0)
    A, weights, x0 = gaussian(rng, (3000, 20)), rng.uniform(0.5, 2, 3000), gaussian(rng, 20)
    b = A[:, 0] + 0.1 * autoregressive(0.8)(rng, 3000, 1)[:, 0] / weights
    with pytest.warns(ts.SolverWarning, match=r"correlation of 0\.[78]"):
        assert on_route(route, A, b, chunks=(700, 20), weights=weights, x0=x0).passes == 1


@pytest.mark.filterwarnings("error")
def test_signal_beyond_the_sketch_is_not_taken_for_coloured_noise():
    p = ts.problems.deriv2(1024)
    s = ts.solve(
        p.A, ts.problems.add_noise(p.b, 1e-4, rng=0), ts.regularizers.derivative(1024), rank=55, rng=0
    )
    assert s.converged


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("route", ["sketch", "double", "triangle", "iterate"])
def test_detrended_wide_data(on_route, route, order):
    rng = np.random.default_rng(0)
    A, L = gaussian(rng, (50, 300)) / np.arange(1, 301), ts.regularizers.derivative(300) if order else None
    X = np.cumsum(gaussian(rng, (300, 6)), axis=0) if order else gaussian(rng, (300, 6))
    B = A @ X + 0.3 * (A @ X).std(axis=0) * gaussian(rng, (50, 6))
    H = scipy.linalg.null_space(np.vander(np.arange(50), 2).T).T
    expected = ts.gsvd(H @ A, L if order else np.eye(300)).solve(H @ B)
    found = on_route(route, H.T @ H @ A, H.T @ H @ B, L)
    assert distance(found.x, X) <= 1.05 * distance(expected.x, X)
    if route != "iterate":  # There the trace is estimated from a few probes.
        np.testing.assert_allclose(found.lam, expected.lam, rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_signal_at_the_end_of_a_narrow_sketch_is_not_taken_for_noise(on_route):
    p = ts.problems.heat(200)
    s = on_route("iterate", p.A, ts.problems.add_noise(p.b, 2e-2, rng=0), ts.regularizers.derivative(200))
    assert distance(s.x, p.x) < 0.2


def stamped(m, n, unit, seed=0):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, n)) * (1 if m > n else 10 / np.arange(1, n + 1))
    b = A[:, :-1] @ gaussian(rng, n - 1) + gaussian(rng, m)
    A[:, -1] = unit * (1.7e9 + 1e7 * rng.random(m))
    return A, b


def explained(A, b, x, L, lam):
    """How far x is from the minimiser, with each column in its own units."""
    scales = np.linalg.norm(A, axis=0)
    return distance(x * scales, exact(A / scales, b, L / scales, lam))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e9], ids=["ks", "s", "ms", "ns"])
@pytest.mark.parametrize(("m", "n", "chunks"), [(400, 20, None), (600, 170, None), (600, 130, (200, 130))])
def test_time_stamps_in_a_tall_table(store, m, n, chunks, unit):
    A, b = stamped(m, n, unit)
    s = ts.solve(A if chunks is None else store(A, chunks), b, rng=0)
    assert s.converged and not s.warnings
    tamed = A / np.append(np.ones(n - 1), unit * 1e6)
    assert s.lam == pytest.approx(ts.gsvd(tamed, np.eye(n)).solve(b).lam, rel=0.05)
    assert explained(A, b, s.x, np.eye(n), s.lam) < 1e-3


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e9], ids=["ks", "s", "ms", "ns"])
@pytest.mark.parametrize("case", ["wide", "wider", "factorized", "iterating", "operator"])
def test_elsewhere_time_stamps_are_solved_for_or_named(tmp_path, case, unit):
    m, n = {"wide": (60, 90), "wider": (170, 600)}.get(case, (300, 40))
    A, b = stamped(m, n, unit)
    with warnings.catch_warnings(action="ignore"):
        if case == "factorized":
            ts.factorize(A, rng=0).save(tmp_path / "F.zarr")
            s = ts.load(tmp_path / "F.zarr").solve(b)
        elif case == "operator":
            s = ts.solve(scipy.sparse.linalg.aslinearoperator(A), b, max_rank=10, rng=0)
        else:
            s = ts.solve(A, b, max_rank=10 if case == "iterating" else None, rng=0)
        best = ts.gsvd(A, np.eye(n)).solve(b)
    if s.converged:
        assert explained(A, b, s.x, np.eye(n), s.lam) < 1e-2
        # An iteration's λ rests on a trace from a few probes.
        assert abs(np.log(s.lam / best.lam)) < (1 if s.route == "iterate" else 0.01)
    else:
        assert unit > 1 and "outsized-columns" in codes(s)
