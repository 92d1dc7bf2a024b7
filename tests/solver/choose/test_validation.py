"""lam="cv" on every route, against refits of the remaining rows."""

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.held_out import refit_errors, refit_lam
from tests.planted import distance, exact, gaussian, planted
from tsrgsvd_dask.dense.held_out import Validation
from tsrgsvd_dask.operators import data
from tsrgsvd_dask.solver import api, factorization

GROUPINGS = {
    "rows": lambda m: None,
    "runs": lambda m: np.arange(m) // 7,
    "scattered": lambda m: np.arange(m) % 4,
}


def problem(m, n, columns=1, level=0.1):
    rng = np.random.default_rng(m)
    A = planted(rng, m, n, "slow")
    signal = A @ np.cumsum(gaussian(rng, (n, columns)), axis=0) / np.sqrt(n)
    return A, signal + level * signal.std() * gaussian(rng, signal.shape), rng


@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize(
    ("route", "shape", "chunks", "passes"),
    [
        ("sketch", (60, 12), None, 1),
        ("sketch", (60, 12), (16, 12), 1),
        ("sketch", (30, 50), (8, 50), 1),
        ("double", (60, 12), (16, 12), 2),
        ("triangle", (60, 12), (16, 12), 2),
        ("double", (30, 50), None, None),
        ("triangle", (30, 50), None, None),
    ],
)
def test_with_weights_a_prior_and_a_penalty(on_route, route, shape, chunks, passes, grouping):
    (A, B, rng), (m, n) = problem(*shape), shape
    weights, x0, L = rng.uniform(0.5, 2, m), 0.1 * gaussian(rng, n), ts.regularizers.derivative(n)
    weights[3], groups = 0, GROUPINGS[grouping](m)
    options = {"chunks": chunks, "weights": weights, "x0": x0}
    s = on_route(route, A, B[:, 0], L, lam="cv", groups=groups, **options)
    weighted = A * weights[:, None], (B[:, 0] - A @ x0) * weights
    assert s.lam == pytest.approx(refit_lam(*weighted, L.toarray(), groups, s.lam), rel=2e-3)
    assert s.converged and not s.warnings
    assert s.passes == (passes or on_route(route, A, B[:, 0], L, lam=s.lam, **options).passes)


@pytest.mark.parametrize("route", ["sketch", "double"])
def test_large_groups_are_added_up_on_the_workers(on_route, client, monkeypatch, route):
    A, B, _ = problem(4000, 10, level=3)
    groups = np.minimum(np.arange(4000) % 5 * 2, np.arange(4000) // 3 % 9)
    groups[:40], seen = 20 + np.arange(40) % 8, []
    large = Validation.is_large
    monkeypatch.setattr(Validation, "is_large", lambda *given: seen.append(large(*given)) or seen[-1])
    s = on_route(route, A, B[:, 0], groups=groups, chunks=(900, 10), client=client)
    assert seen[0].any() and not seen[0].all()
    assert s.lam == pytest.approx(refit_lam(A, B, np.eye(10), groups, s.lam), rel=2e-3)


def test_a_sketch_of_low_rank_takes_no_further_read(store):
    p, groups = ts.problems.gravity(120, m=600), np.arange(600) // 100
    b = ts.problems.add_noise(p.b, 1e-2, rng=0)
    s = ts.solve(store(p.A, (150, 120)), b, groups=groups, rng=0)
    assert (s.passes, s.route, s.settings["lam"]) == (1, "sketch", "cv")
    assert s.lam == pytest.approx(refit_lam(p.A, b, np.eye(120), groups, s.lam), rel=2e-3)


@pytest.mark.parametrize("route", ["stored", "sketch", "double", "wide"])
def test_many_columns_in_batches(on_route, tmp_path, store, monkeypatch, route):
    m, n = (24, 40) if route == "wide" else (40, 12)
    (A, B, _), groups = problem(m, n, 70), np.arange(m) // 8
    monkeypatch.setattr(data, "_EAGER_BYTES", 0)
    monkeypatch.setattr(factorization, "_BATCH_BYTES", 0)
    monkeypatch.setattr(api, "batch_width", lambda layout: 64)
    ts.factorize(A, rng=0).save(tmp_path / "F.zarr")
    b = store(B, (m, 8), "b")

    def solve(**options):
        if route == "stored":
            return ts.load(tmp_path / "F.zarr").solve(b, groups=groups, **options)
        return on_route(route.replace("wide", "double"), A, b, groups=groups, **options)

    shared = solve(shared_lam=True).lam
    assert shared == pytest.approx(refit_lam(A, B, np.eye(n), groups, shared), rel=2e-3)
    with pytest.warns(ts.SolverWarning, match="bound"):
        each = solve().lam
    least = refit_errors(A, B, np.eye(n), np.geomspace(1e-4, 10, 40), groups).min(axis=0)
    for j in (0, 33, 69):
        assert refit_errors(A, B[:, j], np.eye(n), [each[j]], groups) <= least[j] * (1 + 1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_groups_are_refitted_when_iterating(on_route, shared):
    (A, B, _), groups = problem(120, 60, 2), np.arange(120) // 30
    s = on_route("iterate", A, B, groups=groups, shared_lam=shared)
    assert (s.route, s.converged, s.warnings) == ("iterate", True, ())
    lam = np.resize(s.lam, 2)[0]
    assert lam == pytest.approx(refit_lam(A, B if shared else B[:, 0], np.eye(60), groups, lam), rel=0.2)
    assert distance(s.x[:, 0], exact(A, B[:, 0], None, lam)) <= 1e-3


def test_refits_keep_to_the_limit_on_passes(on_route):
    A, B, _ = problem(120, 60)
    limit = on_route("iterate", A, B[:, 0]).passes + 10
    with pytest.warns(ts.ConvergenceWarning):
        s = on_route("iterate", A, B[:, 0], groups=np.arange(120) // 30, max_passes=limit)
    assert s.passes <= limit


def test_single_rows_are_approximated_when_iterating_and_that_is_said(on_route):
    A, B, _ = problem(120, 60)
    with pytest.warns(ts.SolverWarning, match="No rows were held out"):
        s = on_route("iterate", A, B[:, 0], lam="cv")
    assert s.lam == pytest.approx(ts.gsvd(A, np.eye(60)).solve(B[:, 0], "cv").lam, rel=0.5)
