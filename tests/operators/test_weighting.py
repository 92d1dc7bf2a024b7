"""Whitening, a real x and missing data, in every layout."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg as sla
import zarr

import tsrgsvd_dask as ts
from tests.operators.cases import LAM, WEIGHTS, M, N, autoregressive, minimiser, problem
from tests.planted import distance, force_layout, gaussian
from tsrgsvd_dask.operators import data, mixed, weighting
from tsrgsvd_dask.operators.matrix import Tile
from tsrgsvd_dask.solver.inputs import Problem
from tsrgsvd_dask.stream.engine import InlineEngine


def saved(A, folder):
    np.save(folder / "A.npy", A)
    return folder / "A.npy"


FORMS = {
    "array": lambda A, folder: A,
    "sparse": lambda A, folder: scipy.sparse.csr_array(A),
    "dask": lambda A, folder: da.from_array(A, chunks=(13, 5)),
    "zarr": lambda A, folder: zarr.create_array(folder / "A.zarr", data=A, chunks=(13, 5)),
    "npy": saved,
    "operator": lambda A, folder: sla.aslinearoperator(A),
}


@pytest.mark.parametrize("seed", range(len(WEIGHTS) * len(FORMS)))
def test_every_weighting_of_every_form(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    kind, form = list(WEIGHTS)[seed % len(WEIGHTS)], list(FORMS)[seed % len(FORMS)]
    (A, b), W, real = problem(seed, rng.random() < 0.7), WEIGHTS[kind](rng), rng.random() < 0.6
    kept = rng.random(M) < 0.8
    if form in ("dask", "zarr", "npy"):
        monkeypatch.setattr(mixed, "_PANEL_BYTES", rng.choice([1, 2**25]))
        monkeypatch.setattr(mixed, "_FEW_ROWS", 5)
        force_layout(monkeypatch, rng.choice(["rows", "columns", "tiles"]), block_rows=25)
    given = A if form == "operator" else np.where(kept[:, None], A, np.nan)
    found = ts.solve(
        FORMS[form](given, tmp_path), np.ma.array(b, mask=~kept), lam=LAM, weights=W, real=real, rtol=1e-9
    )
    x, residual = minimiser(A, b, W, kept, real)
    assert distance(found.x, x) < 1e-8
    assert found.x.dtype == x.dtype
    assert found.residual_norm == pytest.approx(residual, rel=1e-6)
    assert found.settings["shape"] == [M, N]


@pytest.mark.parametrize("kind", ["none", "banded", "complex"])
@pytest.mark.parametrize("form", ["array", "sparse", "operator"])
def test_a_mixed_panel_gives_its_entries(kind, form):
    (A, _), W = problem(complex_=True), WEIGHTS[kind](np.random.default_rng(0))
    matrix = Problem(FORMS[form](A, None), None, W, real=True).matrix
    (panel,) = matrix.strip(InlineEngine(), Tile(range(2 * M), range(N), None, (0, 2 * M), False))
    WA = A if W is None else W @ A
    assert abs(panel.values()[::2] - WA.real).max() + abs(panel.values()[1::2] - WA.imag).max() < 1e-13


@pytest.mark.parametrize("kind", ["none", "banded", "dense"])
@pytest.mark.parametrize("real", [False, True])
def test_the_rule_counts_only_the_data_that_are_there(kind, real):
    (A, b), kept = problem(1, real, n=40), np.arange(M) % 7 > 0
    W = WEIGHTS[kind](np.random.default_rng(0))
    found = ts.solve(A, np.ma.array(b, mask=~kept), lam="gcv", weights=W, real=real)
    covariance = np.eye(M) if W is None else np.linalg.inv(W.T @ W @ np.eye(M))
    plain = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(kept, kept)]), np.c_[A, b][kept])
    plain = np.concatenate([plain.real, plain.imag]) if real else plain
    assert found.lam == pytest.approx(ts.solve(plain[:, :-1], plain[:, -1], lam="gcv").lam, rel=1e-5)


class CountingStore(zarr.storage.WrapperStore):
    reads = Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


@pytest.mark.parametrize("kind", ["banded", "blocks", "dense", "scattered"])
def test_whitening_takes_no_extra_read(kind, monkeypatch):
    if kind == "scattered":
        monkeypatch.setattr(mixed, "_PANEL_BYTES", 8 * M * 10)
        force_layout(monkeypatch, "columns")
    made, W = ts.problems.shaw(M), WEIGHTS[kind](np.random.default_rng(0))
    stored = zarr.create_array(CountingStore(zarr.storage.MemoryStore()), data=made.A, chunks=(7, M))
    CountingStore.reads.clear()
    found = ts.solve(stored, made.b, lam=LAM, weights=W, rng=0)
    assert {count for key, count in CountingStore.reads.items() if key.startswith("c/")} == {1}
    assert found.passes == 1
    assert distance(found.x, minimiser(made.A, made.b, W)[0]) < 1e-9


def test_whitening_does_not_magnify_single_precision():
    made, W = ts.problems.shaw(200), autoregressive(200, 0.999)
    A = made.A.astype(np.float32)
    found = ts.solve(A, made.b, lam=1e-3, weights=W, rtol=1e-7)
    assert distance(found.x, minimiser(A.astype(float), made.b, W, lam=1e-3)[0]) < 1e-7


def test_a_long_gap_is_eliminated_in_steps(monkeypatch):
    monkeypatch.setattr(weighting, "_GAP_STEP", 4)
    (A, b), W, kept = problem(), autoregressive(M), (np.arange(M) + 3) % 40 > 14
    found = ts.solve(A, np.ma.array(b, mask=~kept), lam=LAM, weights=W)
    assert distance(found.x, minimiser(A, b, W, kept)[0]) < 1e-12


@pytest.mark.parametrize(("kind", "real"), [("banded", False), ("complex", True), ("diagonal", True)])
def test_a_stored_factorization_keeps_its_weighting(kind, real, tmp_path):
    (A, b), W = problem(complex_=True), WEIGHTS[kind](np.random.default_rng(0))
    ts.factorize(A, weights=W, real=real).save(tmp_path / "F.zarr")
    F = ts.load(tmp_path / "F.zarr")
    assert F.shape == (M, N)
    assert distance(F.solve(b, LAM).x, minimiser(A, b, W, real=real)[0]) < 1e-12


def test_whitened_real_columns_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "_EAGER_BYTES", 0)
    (A, b), W = problem(complex_=True), autoregressive(M)
    B, kept = np.c_[b, 1j * b], np.arange(M) % 11 > 0
    lazy = da.ma.masked_array(da.from_array(B, chunks=(25, 1)), np.c_[~kept, ~kept])
    found = ts.solve(FORMS["zarr"](A, tmp_path), lazy, lam=LAM, weights=W, real=True, client=client)
    assert distance(found.x, minimiser(A, B, W, kept, True)[0]) < 1e-10


def test_a_real_x_with_a_complex_penalty_or_only_b_complex():
    rng = np.random.default_rng(0)
    A, b, L = problem()[0], gaussian(rng, M, True), gaussian(rng, (N, N), True)
    found = ts.solve(A, b, L, lam=LAM, real=True, x0=1)
    x, residual = minimiser(A + 0j, b, real=True, L=np.r_[L.real, L.imag], x0=np.ones(N))
    assert distance(found.x, x) < 1e-12
    assert (found.residual_norm, found.seminorm) == pytest.approx((residual, np.linalg.norm(L @ (x - 1))))
    with pytest.raises(ts.InputError, match="x0 is complex"):
        ts.solve(A, b, real=True, x0=1j)


def test_an_operator_that_is_linear_only_over_the_reals():
    A, b = problem(complex_=True)
    operator = sla.LinearOperator(
        A.shape, lambda v: A @ v.real, lambda y: (A.conj().T @ y).real, dtype=complex
    )
    with pytest.raises(ts.InputError, match="give real=True"):
        ts.solve(operator, b)
    assert distance(ts.solve(operator, b, lam=LAM, real=True).x, minimiser(A, b, real=True)[0]) < 1e-9


@pytest.mark.parametrize("weights", [20.0, np.float32(20), np.array(20), 20 * scipy.sparse.eye_array(M)])
def test_one_weight_for_all(weights):
    A, b = problem()
    found = ts.solve(A, b, lam=LAM, weights=weights, x0=2)
    assert distance(found.x, minimiser(A, b, np.full(M, 20), x0=np.full(N, 2))[0]) < 1e-12


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
def test_a_row_of_weight_zero_may_hold_anything_and_no_other(junk):
    (A, b), weights = problem(), np.ma.array(np.ones(M), mask=np.arange(M) == 3)
    spoilt = np.where(weights.mask[:, None], junk, A)
    found = ts.solve(spoilt, b, lam=LAM, weights=weights)
    assert distance(found.x, minimiser(A, b, kept=~weights.mask)[0]) < 1e-12
    spoilt[7, 2] = np.nan
    with pytest.raises(ts.InputError, match=r"first at \[7, 2\]"):
        ts.solve(spoilt, b, weights=weights)
    with pytest.raises(ts.InputError, match=r"first at \[7, 2\]"):
        ts.solve(spoilt, np.ma.array(b, mask=weights.mask), weights=autoregressive(M))


def test_threads_refuse_to_regroup_more_than_they_can_hold(monkeypatch):
    monkeypatch.setattr(mixed, "_PANEL_BYTES", 1)
    monkeypatch.setattr("tsrgsvd_dask.solver.inputs.machine_memory", lambda: 8 * M * N)
    (A, b), W = problem(), WEIGHTS["dense"](np.random.default_rng(0))
    with pytest.raises(ts.InputError, match="rows of A that lie far apart"):
        ts.solve(da.from_array(A, chunks=(10, N)), b, weights=W)


def test_a_matrix_in_memory_serves_either_way_round():
    A = problem()[0]
    matrix = Problem(A, None, None).matrix
    for flipped in (False, True, False):
        (panel,) = matrix.strip(
            InlineEngine(), Tile(range(M), range(N), None, (0, A.shape[flipped]), flipped)
        )
        np.testing.assert_array_equal(panel.values(), A.T if flipped else A)
