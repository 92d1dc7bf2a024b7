"""Arrays of other libraries are solved as their NumPy equals, and left as they were."""

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg as sla
import sparse
import xarray as xr

import tsrgsvd_dask as ts
from tests.operators.cases import LAM, M, N, minimiser, problem
from tests.planted import distance

A, b = problem()
A[:, 0], A[:, 1] = A[:, 0] > 0, np.round(3 * A[:, 1])
KEPT = np.arange(M) % 9 > 0
GAPPY = np.where(KEPT, b, np.nan)


def solved(A=A, b=b, L=None, **options):
    return ts.solve(A, b, L, lam=LAM, **options).x


def selected(array):
    lazy = da.from_array(np.concatenate([array, array]), chunks=25)
    return lazy[da.arange(2 * M, chunks=25) < M]


MATRICES = {
    "boolean column": lambda: pd.DataFrame(A).astype({0: bool, 1: int}),
    "objects": lambda: pd.DataFrame(A).astype({0: bool}).values,
    "table of objects": lambda: pd.DataFrame(A).astype(object),
    "nullable": lambda: pd.DataFrame(A).astype({0: bool}).convert_dtypes(),
    "sparse table": lambda: pd.DataFrame(A).astype(pd.SparseDtype(float, 0.0)),
    "xarray": lambda: xr.DataArray(A, dims=("datum", "cell")),
    "chunked xarray": lambda: xr.DataArray(A, dims=("datum", "cell")).chunk(datum=17),
    "dataset": lambda: xr.Dataset({"G": (("datum", "cell"), A)}),
    "nothing masked": lambda: np.ma.array(A, mask=False),
    "pydata/sparse": lambda: sparse.COO(A),
    "pydata/sparse with a fill": lambda: sparse.COO.from_numpy(A, fill_value=1.0),
    "pydata/sparse blocks": lambda: da.from_array(A, chunks=(25, 7)).map_blocks(sparse.COO),
    "unknown length": lambda: selected(A),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices(kind):
    assert distance(solved(MATRICES[kind]()), minimiser(A, b)[0]) < 1e-12


DATA = {
    "masked": lambda: np.ma.masked_invalid(GAPPY),
    "masked row": lambda: np.ma.masked_invalid(GAPPY[None]),
    "masked Dask": lambda: da.ma.masked_invalid(da.from_array(GAPPY, chunks=25)),
    "series": lambda: pd.Series(GAPPY),
    "nullable series": lambda: pd.Series(GAPPY).convert_dtypes(),
    "pandas array": lambda: pd.array(GAPPY),
    "xarray": lambda: xr.DataArray(GAPPY),
    "chunked xarray": lambda: xr.DataArray(GAPPY).chunk(25),
}


@pytest.mark.parametrize("kind", DATA)
def test_a_missing_datum_has_weight_zero(kind):
    assert distance(solved(b=DATA[kind]()), minimiser(A, b, kept=KEPT)[0]) < 1e-12


def test_a_netcdf_variable_is_decoded_and_masked(tmp_path):
    with netCDF4.Dataset(tmp_path / "b.nc", "w") as file:
        file.createDimension("datum", M)
        variable = file.createVariable("b", "i2", "datum", fill_value=-999)
        variable.scale_factor = 0.01
        variable[:] = np.ma.array(b, mask=~KEPT)
        assert distance(solved(b=variable), minimiser(A, np.round(b, 2), kept=KEPT)[0]) < 1e-12


def test_a_dask_b_of_unknown_length_stays_unknown():
    lazy = selected(b)
    assert distance(solved(b=lazy), minimiser(A, b)[0]) < 1e-12
    assert np.isnan(lazy.shape[0])


SQUARE = xr.DataArray(A[:N], dims=("cell", "datum"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"A": pd.DataFrame(A).assign(site="x")}, "column 'site' of A must hold numbers"),
        ({"A": pd.DataFrame(A).astype({1: "category"})}, "column 1 of A must hold numbers"),
        ({"A": np.ma.masked_greater(A, 3)}, "a row with a missing value needs a weight of 0"),
        ({"b": xr.Dataset({"u": ("i", b), "v": ("i", b)})}, r"variables \['u', 'v'\]"),
        ({"b": np.ma.masked_all(M)}, "no datum left"),
        ({"b": 1.0}, r"b has shape \(\)"),
        ({"A": pd.DataFrame(A), "b": pd.Series(b).sort_values()}, "in another order"),
        ({"A": pd.DataFrame(A), "x0": pd.Series(np.arange(N))[::-1]}, "columns of A in another order"),
        ({"A": SQUARE, "b": xr.DataArray(b[:N], dims="datum")}, "transpose A"),
        ({"A": SQUARE.T, "b": xr.DataArray(A[:N], dims=("time", "datum"))}, "transpose b"),
        ({"weights": sla.aslinearoperator(np.eye(M))}, "not a matrix-free operator"),
        ({"weights": np.eye(M - 1, M)}, "a whitening matrix is square"),
        ({"weights": np.full((M, M), np.nan)}, "weights holds nan"),
        ({"L": [np.eye(N), np.eye(3)]}, "item 1 of the list of penalties: L has 3 columns"),
    ],
)
def test_what_cannot_be_solved_names_its_cause(given, message):
    with pytest.raises(ts.InputError, match=message):
        solved(**given)


def test_a_list_of_penalties_is_stacked(tmp_path):
    D, path = ts.regularizers.derivative((3, 4)), tmp_path / "L.npy"
    np.save(path, A[:2])
    found = ts.solve(A, b, [0.5 * ts.regularizers.identity(N), D, path, A[2:3].tolist()], lam=LAM)
    assert distance(found.x, minimiser(A, b, L=np.r_[0.5 * np.eye(N), D.toarray(), A[:3]])[0]) < 1e-12
    assert found.settings["grid"] == [3, 4]
    assert distance(solved(L=np.eye(N).tolist()), minimiser(A, b)[0]) < 1e-12


def unsorted(matrix):
    """CSR with each entry in two halves, in descending order."""
    m, n = matrix.shape
    data, indices = np.tile(matrix[:, ::-1] / 2, 2).ravel(), np.tile(np.arange(n, dtype="i4")[::-1], 2 * m)
    return scipy.sparse.csr_array((data, indices, 2 * n * np.arange(m + 1, dtype="i4")), matrix.shape)


def test_sparse_arrays_are_not_put_in_order_in_place():
    W, L = np.eye(M) + np.eye(M, k=1), np.eye(N)
    given = {"A": unsorted(A), "b": unsorted(b[:, None]), "L": unsorted(L), "weights": unsorted(W)}
    before = [(matrix.data.copy(), matrix.indices.copy()) for matrix in given.values()]
    assert distance(solved(**given, tol=1e-9)[:, 0], minimiser(A, b, W)[0]) < 1e-12
    np.testing.assert_equal([(matrix.data, matrix.indices) for matrix in given.values()], before)


@pytest.mark.parametrize(
    "product",
    [
        lambda v: np.convolve(v, [1, 2, 1], "same"),
        lambda v: 3 * v + np.roll(v, 1, -1) + np.roll(v, -1, -1),
        lambda v: np.arange(1, 21) * v,
    ],
    ids=["raises on a column", "shifts the wrong axis", "broadcasts"],
)
def test_an_operator_that_takes_only_flat_vectors(product):
    operator, K = (
        sla.LinearOperator((20, 20), product, product, dtype=float),
        np.array([*map(product, np.eye(20))]),
    )
    assert distance(solved(operator, b[:20], rtol=1e-9), minimiser(K, b[:20])[0]) < 1e-8
    assert distance(solved(2 * operator, b[:20], rtol=1e-9), minimiser(2 * K, b[:20])[0]) < 1e-8


def test_scipys_loop_over_columns_is_never_tried():
    shapes = set()

    def product(v):
        shapes.add(v.shape)
        return 2 * v

    solved(sla.LinearOperator((20, 20), product, product, dtype=float), b[:20])
    assert shapes == {(20,)}
