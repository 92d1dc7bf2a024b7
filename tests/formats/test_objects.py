"""Arrays that the user has opened are read as they are, and left as they were."""

import io
import pickle

import dask.array as da
import fsspec
import h5py
import numpy as np
import pytest
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.testing import assert_allclose, assert_array_equal
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

import tsrgsvd_dask as ts
from tsrgsvd_dask.formats.objects import is_portable
from tsrgsvd_dask.formats.open import open_array

A = np.random.default_rng(0).standard_normal((20, 4))
X = np.linalg.solve(A.T @ A + np.eye(4), A.T @ A[:, 0])


def zipped(path):
    return zarr.open_array(ZipStore(path, mode="r"), mode="r")


@pytest.mark.parametrize("mode", "wax")
@pytest.mark.parametrize("wrap", [lambda store: store, WrapperStore])
def test_a_zip_that_is_being_written_never_leaves_the_process(tmp_path, mode, wrap):
    store = ZipStore(tmp_path / "A.zip", mode=mode)
    array = zarr.create_array(wrap(store), data=A, chunks=(5, 4))
    source = open_array(array)
    assert not source.portable
    assert not is_portable(da.from_array(array, name=False) + 1)
    with pytest.raises(ts.InputError, match="only in this process"):
        pickle.dumps(source)
    assert_array_equal(source.read(), A)
    store.close()
    assert_array_equal(zipped(tmp_path / "A.zip")[:], A)


def test_nor_does_an_archive_that_fsspec_writes(tmp_path):
    archive = fsspec.filesystem("zip", fo=str(tmp_path / "A.zip"), mode="w")
    assert not is_portable(FsspecStore(AsyncFileSystemWrapper(archive, asynchronous=True)))
    archive.close()


def test_a_solve_on_a_cluster_leaves_the_zip_whole(tmp_path, client):
    store = ZipStore(tmp_path / "A.zip", mode="w")
    matrix, data = (zarr.create_array(store, name=name, data=v) for name, v in (("A", A), ("b", A[:, 0])))
    for given in ((matrix, data), (da.from_array(matrix, name=False), da.from_array(data, name=False))):
        assert_allclose(ts.solve(*given, lam=1.0, client=client).x, X, rtol=1e-10)
    store.close()
    assert_allclose(ts.solve(f"{tmp_path}/A.zip:A", A[:, 0], lam=1.0, client=client).x, X, rtol=1e-10)


def test_relative_stores_are_not_sought_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ZipStore("A.zip", mode="w") as store:
        zarr.create_array(store, data=A)
    assert not open_array(zarr.create_array(WrapperStore(LocalStore("A.zarr")), data=A)).portable
    assert is_portable(da.from_zarr(zipped(tmp_path / "A.zip")))
    copy = pickle.dumps(open_array(zipped("A.zip")))
    monkeypatch.chdir("/")
    assert_array_equal(pickle.loads(copy).read(), A)


def test_a_dataset_is_the_one_that_was_opened(tmp_path, monkeypatch):
    for factor in (2, 1):
        (tmp_path / str(factor)).mkdir()
        monkeypatch.chdir(tmp_path / str(factor))
        with h5py.File("a.h5", "w") as file, h5py.File("main.h5", "w") as main:
            file["A"], main["A"], main["linked"] = factor * A, -A, h5py.ExternalLink("a.h5", "A")
    contents = io.BytesIO((tmp_path / "1/a.h5").read_bytes())
    with h5py.File("a.h5") as plain, h5py.File("main.h5") as main, h5py.File(contents) as held:
        datasets = [plain["A"], plain, main["linked"], held["A"]]
        monkeypatch.chdir(tmp_path / "2")
        sources = list(map(open_array, datasets))
        assert [source.portable for source in sources] == [True, True, True, False]
        for source in sources:
            assert_array_equal(source.read(), A)
        (tmp_path / "2/a.h5").replace(tmp_path / "1/a.h5")
        assert_array_equal(open_array(datasets[0]).read(), A)
    for use in (sources[-1].read, lambda: open_array(datasets[0])):
        with pytest.raises(ts.InputError, match="closed"):
            use()


@pytest.mark.parametrize("driver", [None, "core"])
def test_a_file_that_this_process_is_writing_stays_open_and_is_read_as_it_is_now(tmp_path, client, driver):
    with h5py.File(tmp_path / "a.h5", "w", driver=driver) as file:
        dataset = file.create_dataset("A", data=-A, chunks=(5, 4))
        file.flush()
        dataset[...] = A
        for given in [dataset] + [tmp_path / "a.h5"] * (driver is None):
            assert_allclose(ts.solve(given, A[:, 0], lam=1.0, client=client).x, X, rtol=1e-10)
        dataset[0] = 0
