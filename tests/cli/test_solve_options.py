"""Bounds, total variation, error bars, cross-validation, whitening and a real x, from A and from F."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import tsrgsvd_dask as ts
from tests.cli.test_solve import differences, distance, stored_x, tikhonov
from tsrgsvd_dask.dense.rules import RULES


@pytest.fixture
def blocky(tsrgsvd):
    """A.npy and b.npy, of a 60 × 24 problem whose solution has a step up and a step down."""
    A = ts.problems.gravity(24, m=60, depth=0.1).A
    b = ts.problems.add_noise(A @ np.repeat([0.0, 1, -0.5, 0], 6), 0.02, rng=0)
    np.save("A.npy", A)
    np.save("b.npy", b)
    return A, b


@pytest.fixture(params=["A", "F"])
def solve(request, tsrgsvd):
    """Solve into x.zarr with the flags that a factorization fixes and those of one solve."""

    def call(fixed, free):
        if request.param == "F":
            assert tsrgsvd(f"factorize A.npy -o F.zarr --overwrite {fixed}").code == 0
        source = "F.zarr" if request.param == "F" else "A.npy"
        done = tsrgsvd(f"solve {source} b.npy -o x.zarr --overwrite --json {fixed} {free}")
        assert done.code == 0, done.err
        return done.json

    return call


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("0:", (0, np.inf)),
        (":.5", (-np.inf, 0.5)),
        ("-0.2:7e-1", (-0.2, 0.7)),
        ("ends.csv", (np.linspace(-0.5, 0.2, 24), np.tile([0.5, np.inf], 12))),
    ],
)
def test_bounds(solve, blocky, text, ends):
    (A, b), L = blocky, differences(24)
    np.savetxt("ends.csv", np.column_stack(np.broadcast_arrays(*ends)), delimiter=",")
    solve("--reg d1", f"--lam 0.3 --bounds {text}")
    expected = lsq_linear(np.vstack([A, 0.3 * L]), np.r_[b, np.zeros(23)], ends, method="bvls").x
    x = stored_x()
    assert distance(x, expected) < 1e-3 < distance(tikhonov(A, b, L, 0.3), expected)
    assert np.all((ends[0] <= x) & (x <= ends[1]))


def test_total_variation(solve, blocky):
    A, b = blocky
    result = solve("--reg TV", "--lam 0.5")
    # With x = c + the running sum of (up − down), TV is the sum of up and down where these are not negative.
    S = np.tril(np.ones((24, 24)))
    M = A @ np.hstack([S, -S[:, 1:]])
    cost = np.r_[0, np.full(46, 0.25)]
    best = minimize(
        lambda z: (np.sum((M @ z - b) ** 2) + cost @ z, 2 * M.T @ (M @ z - b) + cost),
        np.zeros(47),
        jac=True,
        bounds=[(None, None)] + [(0, None)] * 46,
        options={"ftol": 1e-14, "gtol": 1e-10},
    ).fun
    x = stored_x()
    assert result["seminorm"] ** 2 == pytest.approx(np.abs(np.diff(x)).sum())
    assert np.sum((A @ x - b) ** 2) + 0.25 * result["seminorm"] ** 2 == pytest.approx(best, rel=1e-3)


def test_uncertainty_is_stored(solve, blocky):
    (A, _), L = blocky, differences(24)
    solve("--reg d1", "--lam 0.3 --noise 0.6 --uncertainty")
    inverse, stored = np.linalg.inv(A.T @ A + 0.09 * L.T @ L), ts.load("x.zarr")
    np.testing.assert_allclose(stored.std, 0.6 * np.sqrt(np.diag(inverse) / 60), rtol=1e-3)
    np.testing.assert_allclose(stored.resolution, np.diag(inverse @ A.T @ A), rtol=1e-3)


def test_cross_validation_holds_out_the_groups_in_a_file(solve, blocky):
    (A, b), labels = blocky, np.arange(60) % 5
    np.savetxt("groups.csv", labels, fmt="%d", header="line", comments="")
    lam = solve("", "--lam cv --groups groups.csv")["lam"]

    def held_out_error(lam):
        folds = (labels == label for label in range(5))
        return sum(np.sum((A[f] @ tikhonov(A[~f], b[~f], np.eye(24), lam) - b[f]) ** 2) for f in folds)

    assert held_out_error(lam) < 1.01 * min(map(held_out_error, np.geomspace(1e-3, 10, 40)))


@pytest.mark.parametrize("text", ["2.5", "W.npy"])
def test_weights_as_a_number_and_as_a_matrix(tsrgsvd, blocky, text):
    (A, b), W = blocky, 2.5 * np.eye(60) - (text == "W.npy") * 2 * np.eye(60, k=-1)
    np.save("W.npy", W)
    assert tsrgsvd(f"factorize A.npy -o F.zarr --weights {text}").code == 0
    for line in (f"A.npy b.npy --weights {text}", "F.zarr b.npy"):
        assert tsrgsvd(f"solve {line} -o x.zarr --lam 0.3 --overwrite").code == 0
        assert distance(stored_x(), tikhonov(W @ A, W @ b, np.eye(24), 0.3)) < 1e-6
    tsrgsvd("solve F.zarr b.npy -o y.zarr --weights 3").refused("--weights is fixed")
    tsrgsvd("solve F.zarr b.npy -o y.zarr --real").refused("--real is fixed")


def test_a_prior_of_one_number(solve, blocky):
    A, b = blocky
    solve("", "--lam 2 --x0 -0.5")
    assert distance(stored_x(), tikhonov(A, b + 0.5 * A.sum(axis=1), np.eye(24), 2) - 0.5) < 1e-6


def test_a_real_x_from_complex_data(solve, blocky):
    A, b = (values * np.exp(1j * np.arange(60)).reshape(-1, *[1] * (values.ndim - 1)) for values in blocky)
    np.save("A.npy", A)
    np.save("b.npy", b := b + 0.1j)
    solve("--real", "--lam 0.3")
    expected = tikhonov(np.vstack([A.real, A.imag]), np.r_[b.real, b.imag], np.eye(24), 0.3)
    assert stored_x().dtype == float
    assert distance(stored_x(), expected) < 1e-6


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bounds 1:0", "no number lies within 1:0"),
        ("--bounds nan:", "no number lies within"),
        ("--bounds 0", "LOW:HIGH"),
        ("--bounds 0,1", "LOW:HIGH"),
        ("--bounds :", "LOW, HIGH or both"),
        ("--bounds positive", "LOW:HIGH or a file"),
        ("--bounds A.npy", "two columns"),
        ("--bounds 0: --method paper", "--method paper"),
        ("--reg tv --grid 5x5", "25 points"),
        ("--weights -1", "negative"),
        ("--uncertainty -o x.csv", "OUT.zarr"),
        ("--groups b.npy --lam gcv", "--lam cv"),
        ("--lam cv --groups b.npy -o b.npy --overwrite", "also an input"),
    ],
)
def test_bad_options_are_named(tsrgsvd, blocky, flags, words):
    tsrgsvd(f"solve A.npy b.npy -o x.zarr {flags}").refused(words)


def test_every_rule_of_the_library_is_offered(tsrgsvd):
    tsrgsvd("solve A b -o x --lam best").refused(*(f" {rule}" for rule in RULES))
