"""Solves on a cluster whose input is damaged or rewritten."""

import numpy as np
import pytest
import zarr

import tsrgsvd_dask as ts
from tsrgsvd_dask.stores.staging import staged_array

LAM = 0.1


def matrix(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((64, 4)) @ rng.standard_normal((4, 12))


def write(path, A, own):
    if not own:
        zarr.create_array(path, data=A, chunks=(16, 12), overwrite=True)
        return
    with staged_array(path, A.shape, A.dtype, (16, 12), overwrite=True) as target:
        target.write((), A)


def assert_solves(path, A, client):
    b = np.linspace(1, 2, len(A))
    expected = np.linalg.lstsq(np.vstack([A, LAM * np.eye(12)]), np.r_[b, np.zeros(12)])[0]
    x = ts.solve(path, b, lam=LAM, rtol=1e-7, rng=0, client=client).x
    assert np.linalg.norm(x - expected) < 3e-7 * np.linalg.norm(expected)


@pytest.mark.parametrize("own", [False, True])
def test_a_store_rewritten_between_two_solves_gives_the_new_answer(client, tmp_path, own):
    write(tmp_path / "A", matrix(0), own)
    held = ts.factorize(tmp_path / "A", rng=0, client=client)  # Its blocks stay on the workers.
    assert_solves(tmp_path / "A", matrix(0), client)
    write(tmp_path / "A", matrix(1), own)
    assert_solves(tmp_path / "A", matrix(1), client)
    assert held.rank >= 4


@pytest.mark.parametrize("own", [False, True])
def test_a_corrupt_chunk_is_named(client, tmp_path, own):
    write(tmp_path / "A", matrix(0), own)
    (tmp_path / "A/c/2/0").write_bytes(b"rubbish")
    with pytest.raises(ts.InputError, match=r"chunk c/2/0 of .*A is corrupt"):
        assert_solves(tmp_path / "A", matrix(0), client)


def test_an_output_is_kept_without_overwrite_and_survives_a_failing_solve(client, tmp_path):
    def solve(**options):
        ts.solve(tmp_path / "A", np.ones(64), lam=LAM, out=tmp_path / "x", client=client, **options)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    write(tmp_path / "A", matrix(0), own=True)
    solve()
    (tmp_path / "A/c/3/0").write_bytes(b"rubbish")
    before = contents()
    for overwrite, message in ((False, "exists"), (True, "corrupt")):
        with pytest.raises(ts.InputError, match=message):
            solve(overwrite=overwrite)
        assert contents() == before


def test_a_deleted_chunk_is_an_error_in_an_own_store(client, tmp_path):
    write(tmp_path / "A", matrix(0), own=True)
    (tmp_path / "A/c/2/0").unlink()
    with pytest.raises(ts.InputError, match="c/2/0"):
        assert_solves(tmp_path / "A", matrix(0), client)


def test_absent_chunks_of_a_foreign_store_are_a_warning(client, tmp_path):
    A = matrix(0)
    A[16:48] = 0
    write(tmp_path / "A", A, own=False)
    with pytest.warns(ts.SolverWarning, match="2 of 4 chunks"):
        assert_solves(tmp_path / "A", A, client)
