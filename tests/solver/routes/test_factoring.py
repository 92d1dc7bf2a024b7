"""Factorizations of matrices whose spectrum decays slowly."""

import gc
from dataclasses import replace

import dask
import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.planted import distance, exact, gaussian, planted
from tsrgsvd_dask.blocks import memory
from tsrgsvd_dask.solver.plan import forecast


@pytest.mark.parametrize("shape", [(900, 400), (400, 900)])
def test_the_second_read_takes_the_whole_short_side(tmp_path, store, shape):
    rng = np.random.default_rng(0)
    A, b, L = planted(rng, *shape, "slow"), gaussian(rng, shape[0]), ts.regularizers.derivative(shape[1])
    F = ts.factorize(store(A, (100, shape[1])), L, rng=0)
    assert (F.route, F.rank, F.passes) == ("short-side", 400, 2)
    F.save(tmp_path / "F.zarr")
    solution = ts.load(tmp_path / "F.zarr").solve(b, 1e-3)
    assert solution.converged and solution.route == "short-side" and solution.passes == 0
    assert distance(solution.x, exact(A, b, L, 1e-3)) < 1e-9


@pytest.mark.parametrize(("digits", "dtype"), [(2, np.complex128), (14, np.float64), (3, np.float32)])
def test_a_basis_too_large_for_the_workers_goes_to_scratch(
    tmp_path, store, client, monkeypatch, digits, dtype
):
    def little_room(*arguments):
        return replace(memory.choose_layout(*arguments), max_rank=80)

    monkeypatch.setattr(forecast, "choose_layout", little_room)
    rng, scratch = np.random.default_rng(1), tmp_path / "scratch"
    U, V = (np.linalg.qr(gaussian(rng, (side, 150), dtype == np.complex128))[0] for side in (1200, 150))
    A = ((U * np.logspace(0, -digits, 150)) @ V.conj().T).astype(dtype)
    b, weights = gaussian(rng, 1200), rng.uniform(0.5, 2, 1200)
    with dask.config.set({"temporary-directory": str(scratch)}):
        F = ts.factorize(store(A, (100, 150)), weights=weights, client=client, rng=0)
    assert (F.route, F.rank, F.passes, F.warnings) == ("short-side", 150, 3, ())
    left = client.compute(F.U).result()
    assert distance(left.conj().T @ left, np.eye(150)) < 1e-12
    assert (
        distance((left * F.c) @ client.compute(F.Z).result(), weights[:, None] * A.astype(np.complex128))
        < 1e-12
    )
    F.save(tmp_path / "F.zarr")
    assert list(scratch.iterdir())
    del F
    gc.collect()
    assert not list(scratch.iterdir())
    solution = ts.load(tmp_path / "F.zarr").solve(b, 1e-2)
    assert solution.converged and distance(solution.x, exact(A, b, None, 1e-2, weights)) < 1e-9
