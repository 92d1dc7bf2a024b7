import json
import math
import tracemalloc

import dask
import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from tsrgsvd_dask.cli import run
from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats.access import assembly, compressed, raw
from tsrgsvd_dask.formats.hdf5 import Hdf5Source
from tsrgsvd_dask.formats.open import open_array, read_array
from tsrgsvd_dask.formats.text import lines
from tsrgsvd_dask.stores.convert import choose_chunks, convert


def test_chunks_are_panels_along_the_long_side():
    assert choose_chunks((65536, 8192), 8) == (1024, 8192)
    assert choose_chunks((8192, 65536), 4) == (8192, 2048)
    assert choose_chunks((1025, 8192 // 8), 8) == (1025, 1024)
    assert choose_chunks((10**8,), 8) == (8333334,)
    rows, columns = choose_chunks((10**6, 10**6), 8)
    assert rows == columns
    assert 60e6 < rows * columns * 8 <= 2**26


def test_any_reshape_and_transpose_of_any_layout(tmp_path):
    rng = np.random.default_rng(0)
    shapes = [(120,), (1, 120), (4, 30), (40, 3), (4, 5, 6), (2, 3, 4, 5)]
    for trial in range(40):
        values = rng.standard_normal(shapes[rng.integers(6)]).astype("f4")
        shape, transpose = [(4, 30), (60, 2), (3, 40), (10, 12)][rng.integers(4)], bool(rng.integers(2))
        path = tmp_path / f"{trial}.npy"
        if trial % 2:
            np.save(path, values.copy(order="CF"[rng.integers(2)]))
        else:
            with h5py.File(path := path.with_suffix(".h5"), "w") as file:
                file.create_dataset("A", data=values, chunks=tuple(rng.integers(1, np.add(values.shape, 1))))
        output = tmp_path / f"{trial}.zarr"
        convert(path, output, reshape=shape, transpose=transpose, chunk_bytes=int(rng.choice([100, 10**4])))
        expected = values.reshape(shape).T if transpose else values.reshape(shape)
        assert_array_equal(zarr.open_array(output, mode="r")[...], expected, strict=True)


@pytest.mark.parametrize("chunks", [(256, 1), (1, 32), (100, 20)])
def test_each_stored_value_is_decoded_about_once(tmp_path, monkeypatch, chunks):
    values, decoded, read = np.arange(256 * 32.0).reshape(256, 32), [], Hdf5Source.read
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=values, chunks=chunks, compression="gzip")

    def counting(self, *index):
        spans = zip(index, chunks, strict=True)
        decoded.append(math.prod((-(-s.stop // c) - s.start // c) * c for s, c in spans))
        return read(self, *index)

    monkeypatch.setattr(Hdf5Source, "read", counting)
    assert convert(tmp_path / "a.h5", tmp_path / "a.zarr", chunk_bytes=8192).chunks == (32, 32)
    assert sum(decoded) <= 1.5 * values.size
    assert_array_equal(read_array(tmp_path / "a.zarr"), values)


def test_sparse_entries_in_any_order_with_crowded_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "BATCH_ENTRIES", 40)
    monkeypatch.setattr(lines, "BATCH_CHARACTERS", 500)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    rng = np.random.default_rng(1)
    rows = np.where(rng.random(600) < 0.7, rng.integers(0, 20, 600), rng.integers(0, 100, 600))
    matrix = sparse.coo_array((rng.integers(1, 9, 600), (rows, rng.integers(0, 30, 600))), shape=(100, 30))
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    convert(tmp_path / "a.mtx", tmp_path / "a.zarr", chunk_bytes=4000)
    assert_array_equal(read_array(tmp_path / "a.zarr"), matrix.toarray())
    source = open_array(tmp_path / "a.zarr")
    assert (
        max(source.block_bytes(slice(i, i + source.chunks[0])) for i in range(0, 100, source.chunks[0]))
        <= 4000
    )
    convert(tmp_path / "a.zarr", tmp_path / "b.zarr", reshape=(50, 60), transpose=True, compression="zstd")
    assert_array_equal(read_array(tmp_path / "b.zarr"), matrix.toarray().reshape(50, 60).T)


@pytest.mark.parametrize("name", ["a.csv", "a.mtx", "a.npz", "a.mat", "sparse.mat"])
def test_memory_is_bounded_for_formats_that_must_be_decoded(tmp_path, monkeypatch, name):
    monkeypatch.setattr(lines, "BATCH_CHARACTERS", 2**13)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 2**13)
    monkeypatch.setattr(raw, "PIECE_BYTES", 2**15)
    monkeypatch.setattr(compressed, "EAGER_BYTES", 2**15)
    for module in (assembly, compressed):
        monkeypatch.setattr(module, "BATCH_ENTRIES", 2**11)
    values, path = np.random.default_rng(2).integers(1, 9, (60_000, 4)) / 2, tmp_path / name
    if name == "a.csv":
        path.write_text("\n".join(map("{},{},{},{}".format, *values.T.tolist())))
    elif name == "a.mtx":
        scipy.io.mmwrite(path, sparse.coo_array(values))
    elif name == "a.npz":
        np.savez_compressed(path, values)
    else:
        stored = values if name == "a.mat" else sparse.csc_array(values.reshape(400, -1))
        scipy.io.savemat(path, {"A": stored}, do_compression=True)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            convert(path, tmp_path / "a.zarr", chunk_bytes=2**18)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes
    finally:
        tracemalloc.stop()
    assert_array_equal(read_array(tmp_path / "a.zarr").ravel(), values.ravel())


def test_on_workers(tmp_path, client):
    values = np.arange(600.0).reshape(60, 10)
    scipy.io.savemat(tmp_path / "a.mat", {"A": values, "S": sparse.csc_array(values)}, do_compression=True)
    for name in "AS":
        convert(f"{tmp_path}/a.mat:{name}", tmp_path / name, chunk_bytes=1000, client=client)
        assert_array_equal(read_array(tmp_path / name), values)


def test_nothing_is_lost_or_left_behind(tmp_path):
    good, bad, output = tmp_path / "good.csv", tmp_path / "bad.csv", tmp_path / "a.zarr"
    good.write_text("1.5,2\n3,4\n")
    bad.write_text("1.5,2\n3,\n")
    (tmp_path / "vast.mtx").write_text("%%MatrixMarket matrix array real general\n10000000 10000000\n1\n")
    convert(good, output)
    with pytest.raises(InputError, match="--overwrite"):
        convert(good, output)
    for source, message in {
        bad: "line 2",
        output: "overlaps the input",
        tmp_path / "vast.mtx": "GiB",
    }.items():
        with pytest.raises(InputError, match=message):
            convert(source, output, overwrite=True)
    assert_array_equal(read_array(output), [[1.5, 2], [3, 4]])
    assert len(list(tmp_path.iterdir())) == 4


def test_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", values := np.arange(24).reshape(2, 3, 4))
    assert run(["convert", "a.npy", "-o", "a.zarr", "--reshape", "2x11"]) == 2
    assert "24 entries cannot be reshaped to 2 × 11" in capsys.readouterr().err
    assert run(["convert", "a.npy", "-o", "a.zarr", "--reshape", "2x12", "--transpose", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [12, 2]
    assert_array_equal(zarr.open_array("a.zarr", mode="r")[...], values.reshape(2, 12).T)
