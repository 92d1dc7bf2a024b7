"""A Dask array runs as it would in any other Dask job."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_worker

import tsrgsvd_dask as ts
from tests.operators.cases import LAM, minimiser, problem
from tests.planted import distance
from tsrgsvd_dask.operators import data

A, b = problem()


def declared(array, dtype):
    return da.from_array(array, chunks=25).map_blocks(np.copy, meta=np.empty((0,) * array.ndim, dtype))


def test_complex_blocks_never_lose_their_imaginary_part(monkeypatch):
    C, c = problem(complex_=True)
    with pytest.raises(ts.InputError, match="A declares the type float64, but its blocks are complex"):
        ts.solve(declared(C, float), c)
    L = C[:5]
    found = ts.solve(A, declared(c, float), declared(L, float), lam=LAM)
    assert distance(found.x, minimiser(A, c, L=L)[0]) < 1e-12
    monkeypatch.setattr(data, "_EAGER_BYTES", 0)
    with pytest.raises(ts.InputError, match="b declares the type float64"):
        ts.solve(A, declared(np.c_[c, c], float))


@pytest.mark.parametrize("dtype", [np.float32, int, bool])
def test_blocks_are_not_narrowed_to_the_declared_type(dtype):
    assert distance(ts.solve(declared(A, dtype), b, lam=LAM).x, minimiser(A, b)[0]) < 1e-12


def test_annotations_hold(client, tmp_path):
    chosen = sorted(client.nthreads())[1]

    def flaky(block, block_id):
        assert get_worker().address == chosen
        if not (mark := tmp_path / str(block_id)).exists():
            mark.touch()
            raise ConnectionError
        return block

    whole = da.from_array(A, chunks=(10, -1))
    with dask.annotate(retries=1, workers=[chosen]):
        annotated = whole.map_blocks(flaky, meta=A[:0, :0])
    found = ts.solve(2 * annotated, b, lam=LAM, client=client)
    assert distance(found.x, minimiser(2 * A, b)[0]) < 1e-12


def test_blocks_held_by_a_client_that_is_not_the_default(client):
    held = client.persist([da.from_array(A, chunks=25) + 0, da.from_array(b, chunks=25) + 0])
    assert distance(ts.solve(*held, lam=LAM, client=client).x, minimiser(A, b)[0]) < 1e-12


def test_an_adaptive_cluster_starts_from_no_workers(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.stream.preflight._FIRST_WORKER_SECONDS", 0.05)
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **place) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with pytest.raises(ts.ClusterError, match="has no workers"):
            ts.solve(da.from_array(A), b, client=client)
        cluster.adapt(maximum=1, interval="500ms")
        found = ts.solve(da.from_array(A), b, lam=LAM, client=client)
    assert distance(found.x, minimiser(A, b)[0]) < 1e-12


@pytest.mark.parametrize(
    "wrap", [lambda array: array, lambda array: da.from_array(array, name=False) + 0], ids=["zarr", "dask"]
)
def test_an_archive_that_is_being_written_never_travels(client, wrap, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "_EAGER_BYTES", 0)
    B, store = np.c_[b, -b], zarr.storage.ZipStore(tmp_path / "both.zip", mode="w")
    inside = [wrap(zarr.create_array(store, name=n, data=v)) for n, v in {"A": A, "B": B, "w": b**0}.items()]
    with dask.config.set(scheduler=client):
        for given in (inside[0], da.from_array(A)):
            found = ts.solve(given, inside[1], lam=LAM, weights=inside[2], client=client)
            assert distance(found.x, minimiser(A, B)[0]) < 1e-12
    store.close()
    with zarr.storage.ZipStore(tmp_path / "both.zip") as again:
        np.testing.assert_array_equal(zarr.open_array(again, path="A", mode="r")[:], A)


@pytest.mark.parametrize("name", ["A", "b", "weights"])
def test_the_store_behind_a_dask_array_is_not_written_over(name, tmp_path):
    given = {"A": A, "b": b, "weights": b**0}
    given[name] = da.from_zarr(zarr.create_array(tmp_path / "in.zarr", data=given[name])) + 0
    with pytest.raises(ts.InputError, match="input"):
        ts.solve(**given, out=tmp_path / "in.zarr", overwrite=True)
