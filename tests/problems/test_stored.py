import numpy as np
import pytest
import zarr

import tsrgsvd_dask as ts
from tsrgsvd_dask.problems import recipe, stored
from tsrgsvd_dask.stores.sparse_zarr import SparseZarrSource


def read(location):
    return zarr.open_array(location, mode="r")[:]


@pytest.fixture(autouse=True)
def one_chunk_to_a_task(monkeypatch):
    monkeypatch.setattr(stored, "_LEAST_TASK_BYTES", 1)


@pytest.mark.parametrize(
    ("name", "n", "options", "chunks"),
    [
        ("baart", 20, {"m": 31}, 8),
        ("heat", 20, {}, (7, 6)),
        ("gravity", 20, {"m": 45, "depth": 0.1, "irregular": True, "rng": 4}, (16, 9)),
        ("gravity3d", 5, {"m": 9, "rng": 4}, (9, 20)),
    ],
)
def test_store_holds_the_problem_in_memory_plus_noise(tmp_path, name, n, options, chunks):
    written = ts.problems.generate(name, tmp_path / "p.zarr", n, chunks=chunks, noise_level=0.01, **options)
    problem = getattr(ts.problems, name)(n, **options)
    np.testing.assert_allclose(read(written.A), problem.A, rtol=1e-14)
    np.testing.assert_array_equal(read(written.x), problem.x)
    noisy = ts.problems.add_noise(problem.b, 0.01, rng=options.get("rng", 0))
    np.testing.assert_allclose(read(written.b), noisy, rtol=1e-12)
    assert written.noise_norm == pytest.approx(0.01 * np.linalg.norm(problem.b))
    assert (written.shape, written.grid) == (problem.A.shape, problem.grid)
    assert zarr.open_array(written.A, mode="r").chunks == written.chunks


def test_transposed_float32_and_compressed(tmp_path):
    options = {"m": 50, "irregular": True}
    variant = {"transpose": True, "dtype": "float32", "compression": "zstd", "chunks": (12, 16)}
    written = ts.problems.generate("gravity", tmp_path / "p.zarr", 12, noise_level=0, **options, **variant)
    A = read(written.A)
    np.testing.assert_array_equal(A, ts.problems.gravity(12, **options).A.T.astype(np.float32), strict=True)
    np.testing.assert_allclose(read(written.b), A @ read(written.x), rtol=1e-13)
    assert "zstd" in (tmp_path / "p.zarr/A/zarr.json").read_text()


def test_sparse_problem(tmp_path):
    written = ts.problems.generate("blur", tmp_path / "p.zarr", 9, sigma=0.5, chunks=20, noise_level=0)
    problem = ts.problems.blur(9, sigma=0.5)
    assert (SparseZarrSource(written.A).read() != problem.A).nnz == 0
    np.testing.assert_allclose(read(written.b), problem.b, rtol=1e-13)


def test_measured_data_gets_no_noise_and_has_no_solution(tmp_path):
    written = ts.problems.generate("parallax", tmp_path / "p.zarr", 10)
    assert written.x is None
    np.testing.assert_array_equal(read(written.b), ts.problems.parallax(10).b)


def test_workers_make_every_block(tmp_path, client, monkeypatch):
    expected = ts.problems.shaw(30, m=70)
    monkeypatch.setattr(recipe.Recipe, "block", lambda *_: pytest.fail("a block was made on the client"))
    written = ts.problems.generate("shaw", tmp_path / "p.zarr", 30, m=70, chunks=16, client=client)
    np.testing.assert_allclose(read(written.A), expected.A, rtol=1e-14)
    assert np.linalg.norm(read(written.b) - expected.b) == pytest.approx(1e-3 * np.linalg.norm(expected.b))


def test_default_chunks_are_panels_of_64_mib():
    tall = stored.make_recipe("gravity", 8192, m=65536)
    assert stored._chunks(tall, np.dtype("f8"), None) == (1024, 8192)
    assert stored._chunks(recipe.Transposed(tall), np.dtype("f8"), None) == (8192, 1024)


@pytest.mark.parametrize(
    ("name", "n", "options", "message"),
    [
        ("shaww", 8, {}, "choose from baart"),
        ("shaw", 8, {"depth": 1}, "no option depth"),
        ("parallax", 8, {"m": 3}, "no option m"),
        ("blur", 8, {"transpose": True}, "cannot be transposed"),
        ("blur", 8, {"chunks": (4, 4)}, "whole rows"),
        ("shaw", 8, {"chunks": 0}, "chunk size"),
        ("shaw", 8, {"chunks": (2, 2, 2)}, "pair of sizes"),
        ("shaw", 8, {"dtype": "int32"}, "float32 or float64"),
        ("shaw", 8, {"noise_level": -1}, "noise level"),
        ("shaw", 10**6, {"m": 10**7}, "the disk has"),
        ("gravity3d", 10**5, {}, "more than this machine has"),
    ],
)
def test_bad_settings_write_nothing(tmp_path, name, n, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.problems.generate(name, tmp_path / "p.zarr", n, **options)
    assert not any(tmp_path.iterdir())


def test_chunk_too_large_for_the_workers_is_refused(tmp_path, client):
    with pytest.raises(ts.InputError, match="smaller chunks"):
        ts.problems.generate(
            "shaw", tmp_path / "p.zarr", 8000, chunks=8000, compression="zstd", client=client
        )
