import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import zarr

import tsrgsvd_dask as ts
from tsrgsvd_dask.formats import open as opening


def differences(*grid, order=1):
    unit = np.eye(np.prod(grid)).reshape(*grid, -1)
    return np.vstack([np.diff(unit, order, axis).reshape(-1, unit.shape[-1]) for axis in range(len(grid))])


def tikhonov(A, b, L, lam):
    padded = np.concatenate([b, np.zeros((len(L), *b.shape[1:]))])
    return np.linalg.lstsq(np.vstack([A, lam * L]), padded, rcond=None)[0]


def stored_x(path="x.zarr"):
    return zarr.open_group(path, mode="r")["x"][:]


def distance(x, expected):
    assert x.shape == expected.shape
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def snapshot(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture
def small(tsrgsvd):
    """A.npy and b.npy, of a 60 × 48 problem with a fast decay."""
    problem = ts.problems.gravity(48, m=60)
    b = ts.problems.add_noise(problem.b, 1e-3, rng=0)
    np.save("A.npy", problem.A)
    np.save("b.npy", b)
    return problem.A, b


@pytest.fixture
def flat(tsrgsvd):
    """The same files, of a problem that no small sketch solves."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((150, 120)), rng.standard_normal(150)
    np.save("A.npy", A)
    np.save("b.npy", b)
    return A, b


@pytest.fixture
def isttok(tsrgsvd, shared_data):
    folder = shared_data / "measured" / "isttok"
    A, frames = np.load(folder / "projections.npy").reshape(32, 225), np.load(folder / "signals_data.npy")
    assert tsrgsvd("convert --reshape 32x225 -o A.zarr", folder / "projections.npy").code == 0
    np.save("frames.npy", frames)
    return A, frames


@pytest.mark.parametrize("lam", ["auto", "22.4"])
def test_isttok_frame_equals_lstsq(tsrgsvd, isttok, lam):
    A, frames = isttok
    b = frames[:, np.argmax(frames.sum(axis=0))]
    np.save("b.npy", b)
    done = tsrgsvd(f"solve A.zarr b.npy -o x.zarr --reg d1 --grid 15x15 --lam {lam} --json")
    assert done.code == 0
    x, L, lam = stored_x(), differences(15, 15), done.json["lam"]
    rounding = np.finfo(float).eps * np.linalg.cond(np.vstack([A, lam * L]))
    assert distance(x, tikhonov(A, b, L, lam)) < 100 * rounding
    # lstsq loses digits as λ falls. For a wide A the saddle-point form does not.
    saddle = np.block([[L.T @ L, A.T], [A, -(lam**2) * np.eye(32)]])
    assert distance(x, np.linalg.solve(saddle, np.concatenate([np.zeros(225), b]))[:225]) < 1e-11


def test_all_isttok_frames_from_a_stored_factorization(tsrgsvd, isttok):
    A, frames = isttok
    assert tsrgsvd("factorize A.zarr -o F.zarr --reg d1 --grid 15x15 --json").json["rank"] == 32
    shutil.rmtree("A.zarr")
    done = tsrgsvd("solve F.zarr frames.npy -o x.zarr --shared-lam --json")
    assert (done.code, done.json["passes"], done.json["shape"]) == (0, 0, [225, 733])
    assert distance(stored_x(), tikhonov(A, frames, differences(15, 15), done.json["lam"])) < 1e-9


def test_json_describes_the_stored_solution(tsrgsvd, small):
    A, b = small
    result = tsrgsvd("solve A.npy b.npy -o x.zarr --reg d1 --json").json
    x, L = stored_x(), differences(48)
    assert distance(x, tikhonov(A, b, L, result["lam"])) < 1e-3
    assert result["residual_norm"] == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-6)
    assert result["seminorm"] == pytest.approx(np.linalg.norm(L @ x), rel=1e-6)
    assert (result["converged"], result["passes"], result["warnings"]) == (True, 1, [])
    assert result["rank"] <= 48
    assert result["error_estimate"] <= 1e-3
    settings = ts.load(result["output"]).settings
    assert (settings["A"], settings["seed"]) == (str(Path("A.npy").absolute()), 0)


def test_summary_is_short_and_readable(tsrgsvd, small):
    done = tsrgsvd("solve A.npy b.npy -o x.zarr --lam 0.25")
    rows = dict(map(str.strip, line.split("  ", 1)) for line in done.out.splitlines())
    assert (done.code, done.err, rows["λ"], rows["converged"]) == (0, "", "0.25", "yes")
    assert len(rows) <= 12


@pytest.mark.parametrize(
    ("flags", "L"),
    [
        ("", np.eye(48)),
        ("--reg D2", differences(48, order=2)),
        ("--reg d1 --grid 6x8", differences(6, 8)),
        ("--reg d1 --grid 2x4x6", differences(2, 4, 6)),
        ("--reg L.csv --grid 6x8", np.diag(np.arange(1.0, 49))),
    ],
)
def test_regularizers(tsrgsvd, small, flags, L):
    np.savetxt("L.csv", L, delimiter=",")
    assert tsrgsvd(f"solve A.npy b.npy -o x.zarr --lam 0.1 --rtol 1e-7 {flags}").code == 0
    assert distance(stored_x(), tikhonov(*small, L, 0.1)) < 3e-7
    assert ("6x8" in flags) == (ts.load("x.zarr").settings["grid"] == [6, 8])


def test_weights_mask_and_prior(tsrgsvd, small):
    A, b = small
    w, x0 = np.arange(60.0) % 3, np.linspace(0, 1, 48)
    np.savez("more.npz", b=np.where(w > 0, b, np.nan), w=w, x0=x0)
    assert tsrgsvd("solve A.npy more.npz:b -o x.zarr --lam 2 --weights more.npz:w --x0 more.npz:x0").code == 0
    assert distance(stored_x(), x0 + tikhonov(w[:, None] * A, w * (b - A @ x0), np.eye(48), 2)) < 1e-3


def test_generated_noise_norm_serves_the_discrepancy_rule(tsrgsvd):
    made = tsrgsvd("generate shaw 64 --rows 200 --chunks 50 --compression zstd -o p.zarr --json").json
    assert (made["shape"], made["chunks"]) == ([200, 64], [50, 64])
    result = tsrgsvd(f"solve p.zarr/A p.zarr:b -o x.zarr --noise {made['noise_norm']} --json").json
    assert result["residual_norm"] == pytest.approx(made["noise_norm"], rel=1e-4)
    assert distance(stored_x(), ts.problems.shaw(64).x) < 0.1


def test_published_method_follows_the_seed(tsrgsvd, small):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        done = tsrgsvd(
            f"solve A.npy b.npy -o x{name}.npy --method paper --rank 6 --lam 0.1 --seed {seed} --json"
        )
        assert done.json["rank"] == 6
    a, b, c = (np.load(f"x{name}.npy") for name in "abc")
    assert distance(a, b) < 1e-12 < distance(a, c)


@pytest.mark.parametrize(
    ("name", "read"),
    [("x.npy", np.load), ("x.CSV", np.loadtxt), ("new/x.mat", lambda f: scipy.io.loadmat(f)["x"][:, 0])],
)
def test_single_file_outputs(tsrgsvd, small, name, read):
    assert tsrgsvd(f"solve A.npy b.npy -o {name} --lam 0.1").code == 0
    assert distance(read(name), tikhonov(*small, np.eye(48), 0.1)) < 1e-3


def test_text_matrix_is_parsed_once(tsrgsvd, small, monkeypatch):
    np.savetxt("A.txt", small[0])
    parsed, read_table = [], opening.read_table
    monkeypatch.setattr(opening, "read_table", lambda *a, **k: parsed.append(a[1]) or read_table(*a, **k))
    assert tsrgsvd("solve A.txt b.npy -o x.zarr --reg d1").code == 0
    assert parsed == [ts.load("x.zarr").settings["A"]]


def test_not_converged_is_written_and_exits_with_3(tsrgsvd, flat):
    done = tsrgsvd("solve A.npy b.npy -o x.zarr --lam 0.1 --rank 8 --max-passes 2 --json")
    assert (done.code, done.json["converged"]) == (3, False)
    assert [notice["code"] for notice in done.json["warnings"]] == ["not-converged"]
    assert done.err.count("warning: Not converged") == 1
    assert np.isfinite(stored_x()).all()


def test_factorization_of_too_low_a_rank_exits_with_3(tsrgsvd, flat):
    assert tsrgsvd("factorize A.npy -o F.zarr --rank 8").code == 0
    assert tsrgsvd("solve F.zarr b.npy -o x.zarr --lam 0.1").code == 3
    missed = tsrgsvd("factorize A.npy -o G.zarr --tol 1e-6 --max-rank 8")
    assert missed.code == 3
    assert "tol is 1e-06" in missed.err


def test_factorization_accepts_its_own_flags_and_refuses_others(tsrgsvd, small):
    flags = "--reg d1 --grid 6x8"
    assert tsrgsvd(f"factorize A.npy -o F.zarr {flags} --checkpoint saved").code == 0
    assert tsrgsvd(f"solve F.zarr b.npy -o x.npy --lam 0.1 {flags}").code == 0
    assert distance(np.load("x.npy"), tikhonov(*small, differences(6, 8), 0.1)) < 1e-6
    tsrgsvd("plan F.zarr").refused("is a factorization")
    for other in ("--reg d2", "--reg A.npy", "--grid 8x6", "--weights b.npy", "--rank 3", "--method paper"):
        tsrgsvd(f"solve F.zarr b.npy -o y.npy {other}").refused(
            other.split()[0], "fixed by the factorization"
        )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve A.npy short.npy -o x.zarr", ["short.npy", "(7,)", "60 rows"]),
        ("solve A.npy long.npy -o x.zarr", ["transpose of A"]),
        ("solve nan.zarr b.npy -o x.zarr", ["nan.zarr", "nan", "41"]),
        ("solve A.npy inf.npy -o x.zarr", ["inf.npy", "inf at [3]"]),
        ("solve empty.npy b.npy -o x.zarr --reg d1", ["empty.npy", "empty"]),
        ("solve A.npy empty.npy -o x.zarr", ["empty.npy", "is empty"]),
        ("solve absent.zarr b.npy -o x.zarr", ["absent.zarr does not exist"]),
        ("solve A.npy absent.npy -o x.npy", ["absent.npy does not exist"]),
        ("solve cut.npy b.npy -o x.zarr", ["cut.npy", "truncated"]),
        ("solve A.npy objects.npy -o x.zarr", ["objects.npy", "object"]),
        ("solve b.npy b.npy -o x.zarr --reg d1", ["must be a matrix"]),
        ("solve A.npy b.npy -o x.zarr --grid 7x7", ["49 points", "48 columns"]),
        ("solve A.npy b.npy -o x.zarr --reg d3", ["identity, d1, d2, tv or a file"]),
        ("solve A.npy b.npy -o x.zarr --lam discrepancy", ["noise"]),
        ("solve A.npy b.npy -o x.zarr --tol 1 --rank 3", ["not both"]),
        ("solve A.npy b.npy -o x.zarr --memory-limit lots", ["lots"]),
        ("solve A.npy b.npy -o x.h5", [".zarr, .npy, .mat or .csv"]),
        ("solve A.npy b.npy -o b.npy --overwrite", ["also an input"]),
        ("solve nan.zarr b.npy -o nan.zarr --overwrite", ["overlaps the input"]),
        ("solve absent.npy b.npy -o short.npy", ["short.npy exists"]),
        ("factorize A.npy -o F.zarr --checkpoint F.zarr/saved", ["separate"]),
        ("plan A.npy short.npy", ["60 rows"]),
        ("generate shaw 8 -o p.zarr --depth 1", ["no option depth"]),
    ],
)
def test_bad_input_is_named_and_changes_nothing(tsrgsvd, small, line, words):
    A, b = small
    arrays = {"short": b[:7], "long": b[:48], "empty": A[:0], "inf": np.where(np.arange(60) == 3, np.inf, b)}
    for name, values in (arrays | {"objects": b.astype(object)}).items():
        np.save(name, values)
    Path("cut.npy").write_bytes(Path("A.npy").read_bytes()[:5000])
    A[41, 5] = np.nan
    zarr.create_array("nan.zarr", data=A, chunks=(20, 48))
    before = snapshot()
    tsrgsvd(line).refused(*words)
    assert snapshot() == before


@pytest.mark.parametrize(
    "line", ["solve {} b.npy -o x.zarr", "solve {} b.npy -o x.npy", "factorize {} -o F.zarr"]
)
def test_output_is_kept_without_overwrite_and_after_a_failure(tsrgsvd, small, line):
    np.save("bad.npy", small[0] * np.nan)
    np.save("other.npy", 2 * small[0])
    assert tsrgsvd(line.format("A.npy")).code == 0
    before = snapshot()
    tsrgsvd(line.format("other.npy")).refused("--overwrite")
    tsrgsvd(line.format("bad.npy"), "--overwrite").refused("nan")
    assert snapshot() == before
    assert tsrgsvd(line.format("other.npy"), "--overwrite").code == 0
    assert snapshot() != before
