import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import dense, distance, exact, force_layout, gaussian, planted
from tsrgsvd_dask.solver.compress import sketcher

VERSION_1 = Path(__file__).parents[1] / "released" / "version1"


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("shape", [(160, 110), (110, 160)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_factors(method, shape, dtype):
    A, L = planted(np.random.default_rng(0), *shape, "fast", dtype), ts.regularizers.derivative(shape[1])
    F = ts.factorize(A, L, rank=12, method=method, rng=0)
    U, V, Z = (factor.compute() for factor in (F.U, F.V, F.Z))
    assert (F.rank, U.shape, V.shape, Z.shape) == (12, (shape[0], 12), (shape[1] - 1, 12), (12, shape[1]))
    for basis in (U, V):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(12), atol=1e-7)
    np.testing.assert_allclose(F.c**2 + F.s**2, 1)
    assert np.linalg.norm((U * F.c) @ Z - A) < 1e-3
    # Z's rows are dual to directions X with AX ≈ U diag(c) and LX = V diag(s).
    X = np.linalg.lstsq(np.vstack([Z, L.toarray()]), np.vstack([np.eye(12), V * F.s]))[0]
    np.testing.assert_allclose(Z @ X, np.eye(12), atol=1e-7)
    np.testing.assert_allclose(L @ X, V * F.s, atol=1e-7)


PENALTIES = {
    "identity": None,
    "grid": ts.regularizers.derivative((10, 12), 2),
    "matrix": scipy.sparse.diags_array(np.linspace(1, 3, 120) * 1j),
}


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_stored_factorization_solves_without_a(store, tmp_path, penalty):
    rng, L = np.random.default_rng(1), PENALTIES[penalty]
    A, b, x0, weights = (
        planted(rng, 150, 120, "slow"),
        gaussian(rng, 150),
        gaussian(rng, 120),
        rng.random(150),
    )
    path = store(A, (50, 120))
    F = ts.factorize(path, L, weights=weights, rng=0)
    F.save(tmp_path / "F.zarr")
    shutil.rmtree(path)
    loaded = ts.load(tmp_path / "F.zarr")
    assert (loaded.settings, loaded.passes, loaded.shape) == (F.settings, F.passes, (150, 120))
    np.testing.assert_allclose(loaded.Z.compute(), F.Z.compute(), atol=1e-12)
    for lam in (1e-2, 1.0):
        solution = loaded.solve(b, lam, x0=x0, rtol=1e-9)
        assert solution.converged and solution.passes == 0
        assert distance(solution.x, exact(A, b, L, lam, weights, x0)) < 1e-9


def test_the_workers_write_and_read_the_store(store, tmp_path, client, monkeypatch):
    force_layout(monkeypatch, "columns", block_rows=100)
    problem, L = ts.problems.shaw(260, m=180), ts.regularizers.derivative(260)
    ts.factorize(store(problem.A, (180, 65)), L, rng=0, client=client).save(tmp_path / "F.zarr")
    F = ts.load(tmp_path / "F.zarr", client=client)
    assert distance(F.solve(problem.b, 0.1).x, exact(problem.A, problem.b, L, 0.1)) < 1e-10
    assert distance(((F.U * F.c) @ F.Z).compute(scheduler=client), problem.A) < 1e-10


def test_a_rank_too_low_for_lambda_is_reported():
    problem = ts.problems.deriv2(300)
    with pytest.warns(ts.SolverWarning, match="stopped at rank 20"):
        F = ts.factorize(problem.A, max_rank=20, rng=0)
    assert F.solve(problem.b, 1.0).converged
    with pytest.warns(ts.ConvergenceWarning, match="rank is too low"):
        low = F.solve(problem.b, 1e-4)
    assert not low.converged
    assert 1e-3 < distance(low.x, exact(problem.A, problem.b, None, 1e-4)) <= low.error_estimate


def test_a_lambda_chosen_on_too_little_of_a_is_not_passed_off():
    rng = np.random.default_rng(2)
    A = planted(rng, 300, 200, "flat")
    with pytest.warns(ts.ConvergenceWarning):
        assert not ts.factorize(A, rank=5, rng=0).solve(A @ gaussian(rng, 200)).converged


def test_a_solution_round_trips(tmp_path):
    problem = ts.problems.heat(40)
    with pytest.warns(ts.ConvergenceWarning):
        solution = ts.solve(problem.A, np.outer(problem.b, [1, 2j]), lam=1e-4, rank=3, max_passes=1, rng=0)
    solution.save(tmp_path / "first.zarr")
    ts.load(tmp_path / "first.zarr").save(tmp_path / "second.zarr")
    loaded = ts.load(tmp_path / "second.zarr")
    for name in (
        "x",
        "lam",
        "error_estimate",
        "residual_norm",
        "warnings",
        "history",
        "settings",
        "converged",
    ):
        np.testing.assert_equal(np.asarray(getattr(loaded, name)), np.asarray(getattr(solution, name)))
    np.testing.assert_equal(vars(loaded.diagnostics), vars(solution.diagnostics))


@pytest.mark.parametrize("damage", ["attribute", "array", "chunk"])
def test_a_damaged_store_is_refused(tmp_path, damage):
    path = shutil.copytree(VERSION_1 / "factorization.zarr", tmp_path / "F.zarr")
    if damage == "attribute":
        metadata = json.loads((path / "zarr.json").read_text())
        del metadata["attributes"]["tsrgsvd"]["accuracy"]
        (path / "zarr.json").write_text(json.dumps(metadata))
    else:
        shutil.rmtree(path / "Q" / ("c" if damage == "chunk" else ""))
    with pytest.raises(ts.InputError, match=r"F\.zarr"):
        ts.load(path)


@pytest.mark.parametrize("variant", ["rows", "columns"])
def test_an_interrupted_factorization_resumes(store, tmp_path, monkeypatch, variant):
    force_layout(monkeypatch, variant, pass_width=70)
    rng = np.random.default_rng(3)
    A, b = planted(rng, 260, 240, "slow"), gaussian(rng, 260)
    path, checkpoint = store(A, (130, 120)), tmp_path / "checkpoint.zarr"
    whole = ts.factorize(path, rng=4)

    def extend(job, previous, *arguments, original=sketcher.extend, **options):
        if previous is not None and previous.rank > 150:
            raise KeyboardInterrupt
        return original(job, previous, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sketcher, "extend", extend)
        ts.factorize(path, rng=4, checkpoint=checkpoint)
    resumed = ts.factorize(path, checkpoint=checkpoint)
    assert resumed.settings["seed"] == 4 and resumed.passes < whole.passes
    assert distance(resumed.solve(b, 1e-3).x, exact(A, b, None, 1e-3)) < 1e-9

    with pytest.raises(ts.InputError, match="seed = 4, not 5"):
        ts.factorize(path, rng=5, checkpoint=checkpoint)
    A[17, 5] += 1e-6
    with pytest.raises(ts.InputError, match="another A"):
        ts.factorize(store(A, (130, 120)), checkpoint=checkpoint)
    with pytest.raises(ts.InputError, match="exists"):
        ts.factorize(A, checkpoint=path)


@pytest.mark.parametrize("kind", ["differences", "matrix"])
def test_one_in_memory_can_be_sent_to_another_process(kind):
    rng = np.random.default_rng(0)
    A, b, L = planted(rng, 120, 300, "fast"), gaussian(rng, 120), ts.regularizers.derivative(300)
    F = ts.factorize(A, L if kind == "differences" else L.tocsr(), rng=0, progress=True)
    assert distance(pickle.loads(pickle.dumps(F)).solve(b, 0.1).x, exact(A, b, L, 0.1)) < 1e-8


def test_one_held_by_dask_says_how_to_pass_it_on(store):
    with pytest.raises(TypeError, match=r"F\.save"):
        pickle.dumps(ts.factorize(store(np.eye(20), (5, 20)), rng=0))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_later_changes_to_the_arguments_do_not_reach_it(form):
    rng = np.random.default_rng(0)
    A, b, weights = planted(rng, 120, 300, "fast"), gaussian(rng, 120), rng.uniform(1, 2, 120)
    L = form(np.diag(rng.uniform(1, 2, 300)))
    F, expected = ts.factorize(A, L, weights=weights, rng=0), exact(A, b, L, 0.1, weights)
    A *= 2
    L *= 3
    weights *= 5
    solution = F.solve(b, 0.1)
    assert distance(solution.x, expected) < 1e-8
    X = np.linalg.lstsq(np.vstack([F.Z, dense(L, 300) / 3]), np.vstack([np.eye(F.rank), F.V * F.s]))[0]
    np.testing.assert_allclose(F.Z @ X, np.eye(F.rank), atol=1e-7)
