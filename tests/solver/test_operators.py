"""Every kind of A gives the same, right answer."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tsrgsvd_dask as ts
from tests.planted import distance, exact, force_layout, gaussian, planted
from tsrgsvd_dask.blocks.panel import Panel
from tsrgsvd_dask.stores.sparse_zarr import write_sparse
from tsrgsvd_dask.stream.engine import InlineEngine


class BareOperator:
    def __init__(self, A):
        self.shape, self.dtype, self.matvec, self.rmatvec = A.shape, A.dtype, A.dot, A.conj().T.dot


def npy(A, folder):
    np.save(folder / "A.npy", A)
    return folder / "A.npy"


def sparse_store(A, folder):
    rows = scipy.sparse.csr_array(A)
    write_sparse(folder / "A.zarr", A.shape, A.dtype, 50, lambda a, b: rows[a:b], InlineEngine())
    return str(folder / "A.zarr")


KINDS = {
    "list": lambda A, _: A.tolist(),
    "strided": lambda A, _: np.repeat(A, 2, axis=1)[:, ::2],
    "coo": lambda A, _: scipy.sparse.coo_matrix(A),
    "operator": lambda A, _: aslinearoperator(A),
    "bare operator": lambda A, _: BareOperator(A),
    "lazy dask": lambda A, _: (da.from_array(A, chunks=(70, 50)) * 2).T.rechunk(40).T / 2,
    "sparse dask": lambda A, _: da.from_array(A, chunks=(70, 90)).map_blocks(
        scipy.sparse.csr_matrix, dtype=A.dtype
    ),
    "empty chunks": lambda A, _: da.from_array(A, chunks=((0, 70, 0, 100), (130, 0))),
    "zarr array": lambda A, _: zarr.create_array({}, data=A, chunks=(64, 32)),
    "npy": npy,
    "fortran npy": lambda A, folder: npy(np.asfortranarray(A), folder),
    "memmap": lambda A, folder: np.load(npy(A, folder), mmap_mode="r"),
    "sparse zarr": sparse_store,
}


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("kind", KINDS)
def test_kinds(kind, dtype, tmp_path):
    rng = np.random.default_rng(0)
    A, b, L = planted(rng, 170, 130, "slow", dtype), gaussian(rng, 170), ts.regularizers.derivative((10, 13))
    solution = ts.solve(KINDS[kind](A, tmp_path), b, L, lam=0.05, rank=40, rng=0)
    assert solution.converged
    assert distance(solution.x, exact(A, b, L, 0.05)) <= 1e-3


def test_integers():
    A = np.random.default_rng(1).integers(0, 255, (40, 20), dtype=np.uint8)
    assert distance(ts.solve(A, np.arange(40), lam=3).x, exact(A, np.arange(40), None, 3)) < 1e-12


def test_a_pylops_operator_and_penalty():
    pylops = pytest.importorskip("pylops")
    kernel = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)
    A = pylops.signalprocessing.Convolve2D((20, 20), np.outer(kernel, kernel), offset=(4, 4))
    L = pylops.FirstDerivative((20, 20), kind="forward")
    b = gaussian(np.random.default_rng(2), 400)
    solution = ts.solve(A, b, L, lam=0.3, rng=0)
    assert solution.converged
    assert distance(solution.x, exact(A.todense(), b, L.todense(), 0.3)) <= 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("fault", ["scaled", "one column", "unconjugated", "missing"])
def test_a_wrong_adjoint_is_caught(fault, dtype):
    A = planted(np.random.default_rng(3), 60, 40, "flat", complex if fault == "unconjugated" else dtype)
    wrong = {"scaled": 1.02 * A.conj(), "one column": A.conj() * (np.arange(40) > 0), "unconjugated": A}
    adjoint = wrong[fault].T.dot if fault in wrong else None
    with pytest.raises(ts.InputError, match="adjoint"):
        ts.solve(LinearOperator(A.shape, A.dot, adjoint, dtype=A.dtype), np.ones(60))


@pytest.mark.parametrize("b_dtype", [np.float32, np.float64, np.complex64])
def test_single_precision_stays_single_in_the_large_products(monkeypatch, b_dtype):
    seen = set()

    def spied(product):
        return lambda self, X: seen.update([self.matrix.dtype, X.dtype]) or product(self, X)

    for name in ("_apply", "_apply_adjoint"):
        monkeypatch.setattr(Panel, name, spied(getattr(Panel, name)))
    problem = ts.problems.heat(200)
    A = da.from_array(problem.A.astype(np.float32), chunks=(50, 200))
    solution = ts.solve(
        A, problem.b.astype(b_dtype), lam=1e-3, weights=np.linspace(1, 2, 200), rank=30, rng=0
    )
    assert solution.converged and solution.passes > 2
    assert (seen, solution.x.dtype) == ({np.dtype(np.float32)}, b_dtype)


@pytest.mark.parametrize("variant", ["rows", "columns", "tiles"])
def test_a_bad_block_is_named(store, monkeypatch, variant):
    force_layout(monkeypatch, variant)
    A = np.ones((400, 320))
    A[217, 133] = np.nan
    block = {"rows": "200:250, 0:320", "columns": "0:400, 120:160", "tiles": r"2?\d*:\d+, 120:240"}[variant]
    with pytest.raises(
        ts.InputError, match=rf"A \(.*A.zarr\) holds nan in the block \[{block}\], first at \[217, 133\]"
    ):
        ts.solve(store(A, (50, 40)), np.ones(400))
