import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsrgsvd_dask as ts
from tests.constrained import ROUTES, blocky, least_with_variation, on_route, variation
from tests.planted import SPECTRA, distance, planted
from tsrgsvd_dask.regularizers import derivative, total_variation

pytest.importorskip("cvxpy")


def excess(x, A, b, grid, lam, bounds=(None, None), x0=0.0):
    objective = np.linalg.norm(A @ x - b) ** 2 + lam**2 * variation(x - x0, grid)
    return objective / least_with_variation(A, b, grid, lam, bounds, x0) - 1


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("grid", "bounds"), [((120,), (0, 0.9)), ((10, 12), (None, None)), ((4, 5, 6), (0, None))]
)
def test_weights_priors_and_columns_on_every_route(route, grid, bounds):
    rng = np.random.default_rng(len(grid))
    A, given_A, options = on_route(route, 120, rng)
    B = np.stack([ts.problems.add_noise(A @ blocky(grid), 0.02, rng=seed) for seed in range(2)], 1)
    w, x0, lam = rng.uniform(0.5, 2, len(A)), 0.1 * rng.random(120), np.array([0.03, 0.01])
    s = ts.solve(
        given_A, B, total_variation(grid), lam=lam, bounds=bounds, weights=w, x0=x0, rng=0, **options
    )
    assert s.route == ROUTES[route] and (s.passes <= 2 or route == "iterate")
    assert s.converged and (bounds[0] is None or s.x.min() == 0)
    assert s.residual_norm == pytest.approx(np.linalg.norm(w[:, None] * (A @ s.x - B), axis=0), rel=1e-6)
    assert s.seminorm**2 == pytest.approx([variation(x - x0, grid) for x in s.x.T])
    found = excess(s.x[:, 1], w[:, None] * A, w * B[:, 1], grid, lam[1], bounds, x0)
    assert -1e-6 < found <= s.error_estimate[1] + 1e-6


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.integers(0, 10**6),
    st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple),
    st.sampled_from(list(SPECTRA)),
    st.sampled_from([0.01, 0.2, 30.0]),
    st.sampled_from([(None, None), (0.2, None), (-0.1, 0.1)]),
    st.integers(-8, 8),
)
def test_the_certificate_holds_in_any_units(seed, grid, spectrum, lam, bounds, units):
    rng, scale = np.random.default_rng(seed), 10.0**units
    A, b = planted(rng, 12, int(np.prod(grid)), spectrum), rng.standard_normal(12)
    scaled = [end and scale * end for end in bounds]
    s = ts.solve(A, scale * b, total_variation(grid), lam=lam * scale**0.5, bounds=scaled, rtol=1e-5, rng=0)
    assert s.converged and excess(s.x / scale, A, b, grid, lam, bounds) <= s.error_estimate + 2e-6


def test_complex_values():
    rng, grid = np.random.default_rng(0), (6, 7)
    A = planted(rng, 60, 42, "slow", complex)
    b = ts.problems.add_noise(A @ (blocky(grid) * (1 + 2j)), 0.02, rng=0)
    s = ts.solve(A, b, total_variation(grid), lam=0.03, rng=0)
    assert s.converged and -1e-6 < excess(s.x, A, b, grid, 0.03) <= s.error_estimate + 1e-6


def test_a_matrix_that_does_not_see_the_constant():
    A = derivative(40).toarray()
    b = ts.problems.add_noise(A @ blocky(40), 0.1, rng=0)
    with pytest.warns(ts.SolverWarning, match="null"):
        s = ts.solve(A, b, total_variation(40), lam=0.3, rng=0)
    assert s.converged and excess(s.x, A, b, (40,), 0.3) <= 1e-3


def test_many_unknowns_in_one_read_keep_their_edges():
    A, x = ts.problems.gravity(2000, m=400, depth=0.1).A, blocky(2000)
    b = ts.problems.add_noise(A @ x, 1e-3, rng=0)
    s = ts.solve(A, b, total_variation(2000), bounds=(0, None), rng=0)
    assert s.converged and s.passes == 1
    assert distance(s.x, x) < 0.6 * distance(ts.solve(A, b, derivative(2000), rng=0).x, x)


def test_from_a_stored_factorization(tmp_path):
    A, tv = ts.problems.gravity(80).A, total_variation((8, 10))
    b = ts.problems.add_noise(A @ blocky((8, 10)), 0.01, rng=0)
    ts.factorize(A, tv, rng=0).save(tmp_path / "F.zarr")
    s = ts.load(tmp_path / "F.zarr").solve(b, 0.1, bounds=(0, None))
    assert s.converged and s.passes == 0 and excess(s.x, A, b, (8, 10), 0.1, (0, None)) <= 1e-3
    assert s.settings["L"] == "total_variation((8, 10))" and s.settings["bounds"] == [0, None]


def test_a_sketch_that_falls_short_says_so():
    A = planted(np.random.default_rng(0), 100, 80, "slow")
    b = ts.problems.add_noise(A @ blocky(80), 0.01, rng=0)
    with pytest.warns(ts.ConvergenceWarning, match="objective.*rank is too low"):
        s = ts.factorize(A, total_variation(80), rank=15, rng=0).solve(b, 0.01)
    assert 1e-3 < excess(s.x, A, b, (80,), 0.01) <= s.error_estimate


def test_with_no_weight_only_the_bounds_remain():
    A = planted(np.random.default_rng(0), 30, 20, "flat")
    b = A @ (blocky(20) - 0.2)
    s = ts.solve(A, b, total_variation(20), lam=0, bounds=(0, None))
    assert distance(s.x, ts.solve(A, b, lam=0, bounds=(0, None)).x) < 1e-10
    assert s.seminorm**2 == pytest.approx(variation(s.x, (20,)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A, b: ts.solve(A, b, total_variation((2, 3))), "has 6 cells, but A has 4 columns"),
        (lambda A, b: ts.solve(A, b, [total_variation(4), A]), "cannot be stacked"),
        (lambda A, b: ts.gsvd(A, total_variation(4)), "not a matrix"),
        (lambda A, b: total_variation((2, 2, 1, 1)), "one, two or three"),
        (lambda A, b: ts.solve(A, b, total_variation), "L must"),
        (lambda A, b: ts.solve(A, 1j * b, total_variation(4), lam=0), "λ = 0"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(ts.InputError, match=message):
        call(np.eye(4), np.ones(4))


@pytest.mark.parametrize("sign", [1, 0, -1])
@pytest.mark.filterwarnings("error")
def test_pinned_cells_and_data_that_leave_nothing_to_fit(sign):
    A, lower, upper = ts.problems.gravity(30).A, np.zeros(30), np.full(30, 2.0)
    b, upper[:4] = sign * ts.problems.add_noise(A @ blocky(30), 0.01, rng=0), 0
    s = ts.solve(A, b, total_variation(30), lam=0.05, bounds=(lower, upper), rng=0)
    assert s.converged and not s.x[:4].any()
    assert excess(s.x, A, b, (30,), 0.05, (lower, upper)) <= 1e-3 if sign > 0 else not s.x.any()
