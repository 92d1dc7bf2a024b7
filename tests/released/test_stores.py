"""What a release stored opens with the same values, and still does its job."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.planted import distance, exact
from tests.released import stores
from tsrgsvd_dask.cli import run

RELEASED, VERSION_1 = Path(__file__).parent / "2aaec59", Path(__file__).parent / "version1"


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
def test_the_stores_open_with_the_same_values():
    today = stores.values(RELEASED)
    with np.load(RELEASED / "values.npz") as released:
        assert not released.keys() - today.keys()
        for name, value in released.items():
            if name.rpartition(".")[2] in tuple("UVZx") and not name.startswith("solution"):
                # Products of what is stored, which another BLAS rounds otherwise.
                assert distance(today[name], value) < 1e-9, name
            else:
                np.testing.assert_array_equal(today[name], value, err_msg=name, strict=True)


def test_the_factorizations_solve_without_a():
    x = ts.load(RELEASED / "factorization.zarr").solve(stores.B[:, 0], 0.01).x
    assert distance(x, exact(stores.A, stores.B[:, 0], stores.L, 0.01, stores.WEIGHTS)) < 1e-9
    x = ts.load(RELEASED / "wide.zarr").solve(stores.B[:12, 0], 0.01).x
    assert (
        distance(x, exact(stores.A[:12], stores.B[:12, 0], ts.regularizers.derivative((4, 6)), 0.01)) < 1e-9
    )


def test_the_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copytree(RELEASED / "checkpoint.zarr", tmp_path / "checkpoint.zarr")
    with pytest.raises(ts.InputError, match="another A"):
        ts.factorize(stores.SLOW[::-1], checkpoint=checkpoint)
    F, b = ts.factorize(stores.SLOW, checkpoint=checkpoint), np.ones(60)
    # The first read checks the saved sketch, and finds it at its rank.
    assert (F.settings["seed"], F.history[0].rank) == (4, 16)
    assert distance(F.solve(b, 1e-3).x, exact(stores.SLOW, b, None, 1e-3)) < 1e-9


def test_the_sparse_matrix_is_an_input():
    b = np.arange(25.0)
    x = ts.solve(RELEASED / "sparse.zarr", b, lam=0.1, rtol=1e-8, rng=0).x
    assert distance(x, exact(stores.SPARSE, b, None, 0.1)) < 1e-8


@pytest.mark.parametrize(("store", "text"), [("solution", "Not converged."), ("volume", "2 × 24 × 24")])
def test_a_result_gives_a_report(store, text, tmp_path):
    assert run(["report", str(RELEASED / f"{store}.zarr"), "-o", str(tmp_path / "page.html")]) == 0
    assert text in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_command_line_solves_from_the_factorization(tmp_path, capsys):
    np.save(b := tmp_path / "b.npy", stores.B[:12, 0])
    line = ["solve", RELEASED / "wide.zarr", b, "-o", tmp_path / "x.npy", "--reg", "d1", "--grid", "4x6"]
    assert run([*map(str, line), "--lam", "0.01", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["passes"] == 0
    with np.load(RELEASED / "values.npz") as released:
        assert distance(np.load(tmp_path / "x.npy"), released["wide.x"][:, 0]) < 1e-9


def test_the_first_stores_of_format_version_1_open_whole():
    """Written once from heat(24) with noise 1e-2, second differences, these weights, and λ = 0.01."""
    A, L, weights = ts.problems.heat(24).A, ts.regularizers.derivative(24, 2), np.linspace(1, 2, 24)
    b = np.load(VERSION_1 / "b.npy")
    reference = exact(A, b, L, 0.01, weights)
    F = ts.load(VERSION_1 / "factorization.zarr")
    assert distance(F.solve(b, 0.01).x, reference) < 1e-10
    assert distance(((F.U * F.c) @ F.Z).compute(), weights[:, None] * A) < 1e-10
    solution = ts.load(VERSION_1 / "solution.zarr")
    assert distance(solution.x, reference) < 1e-10
    assert (solution.lam, solution.converged, solution.passes) == (0.01, True, 1)
    assert solution.settings["seed"] == 0
    assert len(solution.diagnostics.gcv) == len(solution.diagnostics.lambdas) > 0
