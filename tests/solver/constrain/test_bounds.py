import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import tsrgsvd_dask as ts
from tests.constrained import ROUTES, bumps, on_route, within
from tests.planted import SPECTRA, distance, planted
from tsrgsvd_dask.regularizers import derivative


def noisy(A, x, seed=0, level=0.01):
    return ts.problems.add_noise(A @ x, level, rng=seed)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_weights_priors_and_columns_on_every_route(route, order):
    rng, n = np.random.default_rng(order), 130
    A, given_A, options = on_route(route, n, rng)
    B = np.stack([noisy(A, bumps(n) * scale, seed) for seed, scale in enumerate((1, 0.5))], 1)
    weights, x0 = rng.uniform(0.5, 2, len(A)) * (rng.random(len(A)) > 0.05), rng.uniform(-0.1, 0.3, (n, 2))
    L, bounds, lam = derivative(n, order) if order else None, (0, rng.uniform(0.6, 1, n)), [0.02, 0.05]
    s = ts.solve(given_A, B, L, lam=lam, bounds=bounds, weights=weights, x0=x0, rng=0, **options)
    assert s.route == ROUTES[route] and (s.passes <= 2 or route == "iterate")
    assert s.converged and s.x.min() == 0 and np.all(bounds[1] >= s.x.T)
    for j, x in enumerate(s.x.T):
        assert distance(x, within(A, B[:, j], L, lam[j], bounds, weights, x0[:, j])) <= 1e-3
        assert s.residual_norm[j] == pytest.approx(np.linalg.norm(weights * (A @ x - B[:, j])), rel=1e-6)
        change = x - x0[:, j]
        assert s.seminorm[j] == pytest.approx(np.linalg.norm(L @ change if order else change))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.integers(0, 10**6),
    st.integers(1, 40),
    st.integers(1, 30),
    st.sampled_from(list(SPECTRA)),
    st.integers(-5, 2),
    st.integers(-8, 8),
)
def test_the_estimate_covers_the_error(seed, m, n, spectrum, digits, units):
    rng, lam = np.random.default_rng(seed), 10.0**digits
    A, b, L = planted(rng, m, n, spectrum), rng.standard_normal(m), rng.standard_normal((n + 1, n))
    lower = np.where(rng.random(n) < 0.3, -np.inf, rng.uniform(-1, 0.2, n))
    upper = np.where(rng.random(n) < 0.5, np.inf, rng.uniform(0.3, 2, n))
    scale = 10.0**units
    s = ts.solve(A, scale * b, L, lam=lam, bounds=(scale * lower, scale * upper), rng=0)
    assert s.converged and np.all((scale * lower <= s.x) & (s.x <= scale * upper))
    assert distance(s.x / scale, within(A, b, L, lam, (lower, upper))) <= max(s.error_estimate, 1e-8)


@pytest.mark.parametrize("lam", [0, 1e-6, 1e-3, 10])
@pytest.mark.parametrize("name", ["gravity", "shaw"])
def test_ill_conditioned_problems_have_the_zeros_of_nnls(name, lam):
    A, L = getattr(ts.problems, name)(100).A, derivative(100)
    b = noisy(A, bumps(100))
    s, x = ts.solve(A, b, L, lam=lam, bounds=(0, None), rng=0), within(A, b, L, lam, (0, None))
    assert s.converged and distance(s.x, x) <= 1e-3
    assert np.array_equal(s.x == 0, x == 0)


@pytest.mark.parametrize("grid", [(2500,), (50, 50)])
def test_many_unknowns_meet_the_optimality_conditions(grid):
    A, L = ts.problems.gravity(2500, m=200).A, derivative(grid)
    b = noisy(A, bumps(2500))
    s = ts.solve(A, b, L, lam=0.1, bounds=(0, None), rng=0)
    slope = A.T @ (A @ s.x - b) + 0.01 * (L.T @ (L @ s.x))
    assert s.converged and s.passes <= 2 and s.x.min() == 0
    assert np.abs(slope[s.x > 0]).max() < 1e-9 and slope.min() > -1e-9


def test_equal_ends_pin_an_unknown_and_zero_data_give_zero():
    A = ts.problems.gravity(60).A
    b, lower, upper = noisy(A, bumps(60)), np.zeros(60), np.full(60, np.inf)
    lower[:5] = upper[:5] = 0.25
    s = ts.solve(A, b, lam=1e-4, bounds=(lower, upper), rng=0)
    rest = within(A[:, 5:], b - A[:, :5] @ lower[:5], None, 1e-4, (0, None))
    assert s.converged and np.all(s.x[:5] == 0.25) and distance(s.x[5:], rest) < 1e-3
    for data in (0 * b, -b):
        s = ts.solve(A, data, lam=0.1, bounds=(0, None), rng=0)
        assert s.converged and not s.x.any()


def test_single_precision_stays_within_ends_that_it_cannot_represent():
    A = ts.problems.gravity(80).A.astype(np.float32)
    b = noisy(A, bumps(80)).astype(np.float32)
    s = ts.solve(A, b, lam=0.3, bounds=(0.01, 0.6), rng=0)
    x = s.x.astype(float)
    assert s.converged and s.x.dtype == np.float32 and 0.01 <= x.min() < 0.0100001 and x.max() <= 0.6
    assert distance(x, within(A.astype(float), b, None, 0.3, (0.01, 0.6))) < 1e-3


def test_a_real_x_from_complex_data():
    rng = np.random.default_rng(0)
    A = planted(rng, 40, 30, "slow", complex)
    b = A @ (bumps(30) - 0.1)
    with pytest.raises(ts.InputError, match="real=True"):
        ts.solve(A, b, lam=0.1, bounds=(0, None))
    s = ts.solve(A, b, lam=0.1, bounds=scipy.optimize.Bounds(0), real=True)
    assert distance(s.x, within(np.r_[A.real, A.imag], np.r_[b.real, b.imag], None, 0.1, (0, None))) < 1e-6


def test_a_sketch_that_falls_short_says_so():
    A = planted(np.random.default_rng(0), 200, 150, "slow")
    b = noisy(A, bumps(150))
    with pytest.warns(ts.ConvergenceWarning, match="rank is too low"):
        s = ts.factorize(A, rank=20, rng=0).solve(b, 0.01, bounds=(0, None))
    assert not s.converged and s.x.min() == 0
    assert 1e-3 < distance(s.x, within(A, b, None, 0.01, (0, None))) <= s.error_estimate


@pytest.mark.parametrize("lam", [0.01, "auto"])
@pytest.mark.parametrize("passes", [2, 3, 6, 20])
@pytest.mark.parametrize("L", [None, ts.regularizers.total_variation(100)], ids=["identity", "tv"])
@pytest.mark.filterwarnings("ignore:The search")
def test_a_run_that_stops_short_is_feasible(L, passes, lam):
    A, operator, options = on_route("iterate", 100, np.random.default_rng(0))
    with pytest.warns(ts.ConvergenceWarning, match="passes"):
        s = ts.solve(
            operator, noisy(A, bumps(100)), L, lam=lam, bounds=(0.1, 0.7), max_passes=passes, rng=0, **options
        )
    assert not s.converged and s.passes <= passes and s.x.min() >= 0.1 and s.x.max() <= 0.7


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "lower bound, 1, is above the upper bound, 0$"),
        (([0, 0, 3, 0], 2), "above the upper bound, 2 at index 2"),
        ((np.nan, None), "lower bound is nan"),
        ((None, [1, np.nan, 1, 1]), "upper bound is nan at index 1"),
        ((np.inf, None), "lower bound is inf"),
        (([0, 0], None), r"shape \(4,\)"),
        ((1j, None), "must be real"),
        (("0", None), "must hold numbers"),
        (0, "a pair"),
        ("0:", "a pair"),
        ([(0, 1)] * 4, "it has 4 items"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(np.eye(4), np.ones(4), bounds=bounds)


def test_the_published_method_is_refused():
    A, b, tv = np.eye(4), np.ones(4), ts.regularizers.total_variation(4)
    F = ts.factorize(A, method="paper", rank=4)
    for call in (
        lambda: ts.solve(A, b, bounds=(0, None), method="paper", rank=4),
        lambda: ts.solve(A, b, uncertainty=True, method="paper", rank=4),
        lambda: ts.solve(A, b, tv, method="paper", rank=4),
        lambda: ts.factorize(A, tv, method="paper", rank=4),
        lambda: F.solve(b, bounds=(0, None)),
    ):
        with pytest.raises(ts.InputError, match='method="paper" does not support'):
            call()
