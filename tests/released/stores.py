"""The problems behind the kept stores, how a release writes them, and what is read back."""

import dataclasses
import warnings

import fsspec
import numpy as np
import scipy.sparse
import zarr

import tsrgsvd_dask as ts
from tests.released.commands import disc_scan
from tsrgsvd_dask.cli import run

A = ts.problems.heat(24, m=30).A
B = ts.problems.add_noise(A @ np.sin(np.outer(np.arange(24) / 8, [1, 2])), 1e-2, rng=0)
WEIGHTS = np.linspace(1, 2, 30)
L = scipy.sparse.diags_array([np.linspace(1, 2, 23), -np.ones(23)], offsets=[0, 1], shape=(23, 24)).tocsr()
SPARSE = ts.problems.blur(5, sigma=0.5).A
#: Singular values 1/k, so that the checkpoint, of rank 16, is far from the whole.
SLOW = np.linalg.svd(np.cos(np.outer(np.arange(60), np.arange(40)) ** 1.1), full_matrices=False)
SLOW = (SLOW.U / np.arange(1, 41)) @ SLOW.Vh


def write(folder):
    """All inputs are in memory, so that no store records a path."""
    with warnings.catch_warnings(action="ignore"):
        solution = ts.solve(A, B * [1, 1j], L, lam="gcv", weights=WEIGHTS, rank=3, max_passes=2, rng=0)
        solution.save(folder / "solution.zarr")
        ts.factorize(A, L, weights=WEIGHTS, rng=0).save(folder / "factorization.zarr")
        ts.factorize(A[:12], ts.regularizers.derivative((4, 6)), rng=0).save(folder / "wide.zarr")
        ts.factorize(A, L, method="paper", rank=8, rng=0).save(folder / "paper.zarr")
        ts.factorize(SLOW, max_rank=16, rng=4, checkpoint=folder / "checkpoint.zarr")
        scan = {"angles": "0:180", "center": 11.5, "pixel_size": "2um"}
        ts.tomo.reconstruct(disc_scan(), folder / "volume.zarr", rng=0, **scan)
    with fsspec.open("memory://sparse.npz", "wb") as file:
        scipy.sparse.save_npz(file, SPARSE)
    assert run(["convert", "memory://sparse.npz", "-o", str(folder / "sparse.zarr")]) == 0


def _flat(path, value):
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, tuple | list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: "None" if value is None else np.asarray(value)}
    return {name: leaf for key, item in value.items() for name, leaf in _flat(f"{path}.{key}", item).items()}


def values(folder):
    """Everything that the public interface reads from the stores, as arrays by name."""
    found = _flat("solution", ts.load(folder / "solution.zarr"))
    names = ("shape", "rank", "residual_bound", "passes", "warnings", "history", "settings", *"csUVZ")
    for store in ("factorization", "wide", "paper"):
        F = ts.load(folder / f"{store}.zarr")
        found |= _flat(store, {name: getattr(F, name) for name in names})
        found[f"{store}.x"] = np.asarray(F.solve(B[: F.shape[0]], 0.01).x)
    return found | {"volume": zarr.open_array(folder / "volume.zarr" / "0", mode="r")[...]}
