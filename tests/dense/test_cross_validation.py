"""The errors of cross-validation against refits of the remaining rows."""

import numpy as np
import pandas as pd
import pytest

import tsrgsvd_dask as ts
from tests.held_out import refit_errors
from tests.planted import gaussian
from tsrgsvd_dask.dense import gsvd, held_out
from tsrgsvd_dask.dense.fit import DenseFit

LAM = np.geomspace(1e-3, 1e2, 6)


def formula_errors(A, B, L, groups):
    G = ts.gsvd(A, L)
    beta, outside = gsvd.expand(G, B)
    spectrum = gsvd.spectrum(G, beta, outside, len(A), unknowns=A.shape[1]).counted()[0]
    return DenseFit(G.U, G.c, G.s, beta, B).held_out(spectrum, LAM, groups)


@pytest.mark.parametrize("seed", range(36))
def test_any_shape_penalty_and_grouping(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    m, n = [(30, 8), (14, 25), (16, 16)][seed % 3]
    A, B = gaussian(rng, (m, n), seed % 5 == 0) / np.arange(1, n + 1), gaussian(rng, (m, 2), seed % 5 < 2)
    L = np.diff(np.eye(n), rng.integers(3), axis=0)
    groups = [None, np.arange(m) // 2, rng.permutation(m) % 3, rng.integers(7, size=m)][seed % 4]
    if seed % 2:
        monkeypatch.setattr(held_out, "_ENTRIES", 16)
    expected = refit_errors(A, B, L, LAM, groups)
    np.testing.assert_allclose(formula_errors(A, B, L, groups), expected, rtol=1e-7)
    if groups is not None:
        monkeypatch.setattr(held_out.Validation, "is_large", lambda self, size: not self.complete)
        np.testing.assert_allclose(formula_errors(A, B, L, groups), expected, rtol=1e-7)


def test_a_column_that_only_one_large_group_has():
    rng = np.random.default_rng(0)
    groups = np.arange(3000) % 3
    A = np.column_stack([gaussian(rng, (3000, 4)), np.eye(3)[groups]])
    B = A @ gaussian(rng, (7, 1)) + gaussian(rng, (3000, 1))
    expected = refit_errors(A, B, np.eye(7), LAM, groups)
    np.testing.assert_allclose(formula_errors(A, B, np.eye(7), groups), expected, rtol=1e-6)


@pytest.mark.parametrize("groups", [None, np.arange(20) // 4])
def test_centred_wide_data_are_validated_as_with_an_intercept(groups):
    """Refitting the centred rows would not do: each is minus the sum of the others."""
    rng = np.random.default_rng(1)
    A, B = gaussian(rng, (20, 50)), gaussian(rng, (20, 1))
    expected = refit_errors(np.column_stack([A, np.ones(20)]), B, np.eye(50, 51), LAM, groups)
    found = formula_errors(A - A.mean(axis=0), B - B.mean(), np.eye(50), groups)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_labels_of_any_kind():
    rng = np.random.default_rng(2)
    A = gaussian(rng, (24, 9))
    b, numbers = A[:, 0] + gaussian(rng, 24), np.arange(24) % 4
    G, names = ts.gsvd(A, np.eye(9)), np.array(list("wxyz"))[numbers]
    dates = np.datetime64("2020-01-01") + numbers
    for labels in (list(names), pd.Series(names), pd.Categorical(names), dates, numbers * -0.5):
        assert G.solve(b, groups=labels).lam == pytest.approx(G.solve(b, "cv", groups=numbers).lam)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "each of the 3 rows"),
        ({"groups": [5, 5, 5]}, "at least two"),
        ({"groups": [0, 1, 1], "weights": [0, 1, 1]}, "at least two"),
        ({"groups": [0, np.nan, 1]}, "no label for row 1"),
        ({"groups": np.ma.array([0, 1, 1], mask=[0, 0, 1])}, "no label for row 2"),
        ({"groups": ["a", None, "b"]}, "no label missing"),
        ({"groups": [0, 1, 1], "lam": "gcv"}, "only by"),
        ({"groups": [0, 1, 1], "lam": 1.0}, "only by"),
        ({"groups": [0, 1, 1], "noise": 1.0}, "only by"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(np.eye(3), np.ones(3), **options)
