import tracemalloc

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats.open import read_array
from tsrgsvd_dask.stores import export as module
from tsrgsvd_dask.stores.export import check_exportable, export

X = np.random.default_rng(0).standard_normal((7, 5))
READERS = {
    "x.npy": np.load,
    "x.MAT": lambda path: scipy.io.loadmat(path)["x"],
    "x.csv": lambda path: np.loadtxt(path, complex, delimiter=","),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("chunks", [None, (7, 2), (3, 5), (3, 2)])
def test_other_programs_read_back_every_bit(tmp_path, name, chunks):
    for x in (X, X[:, 0], X.astype("f4"), X - 1e-30j * X[::-1], (1j * X[:, 0]).astype("c8"), np.arange(7.0)):
        export(x if chunks is None else da.from_array(x, chunks[: x.ndim]), tmp_path / name, overwrite=True)
        assert_array_equal(READERS[name](tmp_path / name).squeeze(), x)
        assert_array_equal(read_array(tmp_path / name).squeeze(), x)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_matrix_too_large_for_matlab_v5_is_v73(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_MATLAB5_BYTES", 100)
    for x in (X, (X + 2j).astype("c8")):
        export(da.from_array(x, (3, 2)), tmp_path / "x.mat", overwrite=True)
        assert scipy.io.matlab.matfile_version(tmp_path / "x.mat") == (2, 0)
        assert_array_equal(read_array(tmp_path / "x.mat"), x, strict=True)


@pytest.mark.parametrize("name", ["x.npy", "x.mat"])
def test_a_lazy_array_is_never_held_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(module, "_BATCH_BYTES", 2**19)
    x = da.random.default_rng(1).random((2**14, 80), chunks=(-1, 4))
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            export(x, tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < x.nbytes / 3
    finally:
        tracemalloc.stop()
    assert_array_equal(read_array(tmp_path / name), x.compute())


def test_an_existing_file_survives_a_refusal_and_a_failure(tmp_path):
    def fail_late(block):
        if block.shape[0] == 1:
            raise RuntimeError("lost")
        return block

    export(X, path := tmp_path / "new folder" / "x.npy")
    for attempt in (check_exportable, lambda path: export(-X, path)):
        with pytest.raises(InputError, match="--overwrite"):
            attempt(path)
    with pytest.raises(RuntimeError, match="lost"):
        export(da.from_array(-X, (3, 5)).map_blocks(fail_late, meta=X), path, overwrite=True)
    assert_array_equal(np.load(path), X)
    assert list(path.parent.iterdir()) == [path]


def test_bad_destinations_are_refused_before_a_solve(tmp_path):
    (tmp_path / "folder.npy").mkdir()
    (tmp_path / "data.mat").touch()
    messages = {
        "x.txt": "extension",
        "folder.npy": "not a file",
        "data.mat/x.npy": "cannot write",
        "data.mat": "input",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            check_exportable(tmp_path / name, overwrite=True, inputs=[None, X, f"{tmp_path}/data.mat:A"])


def test_url(tmp_path):
    export(X, url := f"memory://{tmp_path.name}/x.npy")
    with fsspec.open(url) as file:
        assert_array_equal(np.load(file), X)
    with pytest.raises(InputError, match="--overwrite"):
        export(X, url)
