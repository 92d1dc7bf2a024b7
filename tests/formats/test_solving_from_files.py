"""``tsrgsvd solve`` with all five inputs in each format."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.formats.writers import FILES
from tsrgsvd_dask.cli import run
from tsrgsvd_dask.formats import matlab5, npy
from tsrgsvd_dask.formats.access import compressed
from tsrgsvd_dask.formats.open import read_vector

RNG = np.random.default_rng(0)
A, L = RNG.standard_normal((12, 5)), np.diff(np.eye(5, dtype=int), axis=0)
b, weights, x0 = RNG.standard_normal(12), RNG.integers(1, 4, 12), RNG.standard_normal(5)
STACKED = np.vstack([weights[:, None] * A, 0.5 * L])
X = np.linalg.lstsq(STACKED, np.concatenate([weights * b, 0.5 * L @ x0]))[0]


def solve(paths, output):
    flags = [
        "--reg",
        paths["L"],
        "--weights",
        paths["w"],
        "--x0",
        paths["x0"],
        "--lam",
        "0.5",
        "--rtol",
        "1e-9",
    ]
    return run(["solve", *map(str, [paths["A"], paths["b"], *flags, "-o", output])])


def save_all(folder, name, save):
    inputs = {"A": A, "L": L, "b": b[None], "w": weights[:, None], "x0": x0[None]}
    for role, values in inputs.items():
        save(folder / f"{role} é {name}", values)
    return {role: folder / f"{role} é {name}" for role in inputs}


@pytest.mark.parametrize("name", FILES)
def test_every_format_in_every_role(tmp_path, monkeypatch, name):
    for module in (compressed, matlab5, npy):
        monkeypatch.setattr(module, "EAGER_BYTES", 10)
    assert solve(save_all(tmp_path, name, FILES[name]), tmp_path / "x.npy") == 0
    assert_allclose(np.load(tmp_path / "x.npy"), X, rtol=1e-8, strict=True)


@pytest.mark.parametrize("output", ["x.csv", "x.mat"])
def test_columns_from_a_european_spreadsheet(tmp_path, output):
    def save(path, values):
        rows = (values.T if len(values) == 1 else values).tolist()
        text = "Größen\n\n" + "".join(";".join(map(repr, row)) + "\n" for row in rows)
        path.write_text(text.replace(".", ","), "cp1252", newline="\r\n")

    assert solve(save_all(tmp_path, "T.CSV", save), tmp_path / output) == 0
    assert_allclose(read_vector(tmp_path / output), X, rtol=1e-8)


@pytest.mark.parametrize("role", ["A", "L", "b", "w", "x0"])
def test_a_bad_file_in_any_role_is_exit_code_2_and_one_line(tmp_path, capsys, role):
    paths = save_all(tmp_path, "a.npy", np.save)
    whole = paths[role].read_bytes()
    spoilers = {
        "truncated": lambda path: path.write_bytes(whole[:-9]),
        "Python objects": lambda path: np.save(path, np.array([{}, []], object)),
        "does not exist": lambda path: path.unlink(),
    }
    for cause, spoil in spoilers.items():
        spoil(paths[role])
        assert solve(paths, tmp_path / "x.npy") == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
        assert paths[role].name in line


def test_a_stored_solution_stands_for_its_x(tmp_path):
    assert solve(save_all(tmp_path, "a.npy", np.save), tmp_path / "out.zarr") == 0
    assert_allclose(read_vector(tmp_path / "out.zarr"), X, rtol=1e-8)


def test_b_that_fits_the_transpose(tmp_path, capsys):
    np.save(tmp_path / "A.npy", A.T)
    np.savetxt(tmp_path / "b.txt", b)
    assert (
        run(["solve", *(str(tmp_path / name) for name in ("A.npy", "b.txt")), "-o", f"{tmp_path}/x.npy"]) == 2
    )
    assert "transpose of A" in capsys.readouterr().err
