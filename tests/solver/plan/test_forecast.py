import dask.array as da
import numpy as np
import pytest
import zarr

import tsrgsvd_dask as ts


def unwritten(shape, chunks):
    return zarr.create_array({}, shape=shape, chunks=chunks, dtype="f8")


def test_the_plan_computes_nothing():
    def fail(block):
        raise AssertionError("computed")

    A = da.zeros((65536, 8192), chunks=(1024, 8192)).map_blocks(fail, meta=np.empty((0, 0)))
    plan = ts.plan(A, workers=2, memory_limit="1GB")
    assert (plan.passes, plan.bytes_read, plan.variant, plan.worth_a_cluster) == (1, 4 * 2**30, "rows", True)
    assert 64 * 2**20 < plan.peak_worker_bytes < 0.7 * 10**9
    assert "4.00 GiB" in str(plan)


def test_worker_memory_does_not_grow_with_the_rows_per_worker():
    small, large = (
        ts.plan(unwritten((rows, 8192), (1024, 8192)), workers=workers, memory_limit="1GB")
        for rows, workers in ((2**18, 2), (2**24, 128))
    )
    assert large.peak_worker_bytes < 1.2 * small.peak_worker_bytes


@pytest.mark.parametrize(
    ("chunks", "options", "message"),
    [
        ((16384, 8192), {}, "smaller chunks"),
        ((1024, 8192), {"rank": 5000}, "lower the rank"),
        ((1024, 8192), {"memory_limit": "200MB"}, "too small"),
        ((1024, 8192), {"memory_limit": "lots"}, "such as"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_what_to_change(chunks, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.plan(unwritten((65536, 8192), chunks), **{"workers": 2, "memory_limit": "1GB"} | options)


def test_solve_refuses_before_it_reads(client):
    with pytest.raises(ts.InputError, match="does not fit"):
        ts.solve(da.zeros((32768, 8192), chunks=-1), np.ones(32768), client=client)


def test_html_keeps_names_as_text(tmp_path):
    np.save(tmp_path / "<b>L.npy", np.eye(3))
    F = ts.factorize(np.eye(3), tmp_path / "<b>L.npy")
    assert "&lt;b&gt;L.npy" in F._repr_html_()
    assert "converged" in F.solve(np.ones(3), 1.0)._repr_html_()
    assert "passes" in ts.plan(np.eye(3))._repr_html_()
