"""Input and output on S3, against moto's server on loopback with made-up keys."""

import json
import logging
import re
import traceback
import uuid

import numpy as np
import pytest
import zarr
from scipy import sparse

import tsrgsvd_dask as ts
from tsrgsvd_dask.formats.zarr_source import ZarrSource
from tsrgsvd_dask.stores import workspace
from tsrgsvd_dask.stores.sparse_zarr import write_sparse
from tsrgsvd_dask.stores.staging import check_writable, open_group, staged_array, staged_group
from tsrgsvd_dask.stream.dask_engine import open_engine

s3fs = pytest.importorskip("s3fs")
pytest.importorskip("moto")
pytestmark = pytest.mark.system

KEY, SECRET = "made-up-key-4711", "made-up-secret-0815"


@pytest.fixture(scope="module")
def options(cluster):
    server = cluster.start("moto.server", "-H", "127.0.0.1", "-p", "0")
    cluster.until(lambda: re.search(r"Running on http://127\.0\.0\.1:\d+\n", server.output()))
    endpoint = re.search(r"http://127\.0\.0\.1:\d+", server.output())[0]
    return {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}


@pytest.fixture
def s3(options):
    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return f"s3://{name}"


def write(url, options, name="x", value=1.0, **more):
    with staged_group(url, kind="solution", storage_options=options, **more) as group:
        group.write_array(name, np.full(3, value))


def test_solve_from_s3_to_s3_and_keep_the_keys_secret(cluster, problem, options, s3, bucket, caplog):
    caplog.set_level(logging.INFO)
    s3.put(str(problem.store), f"{bucket}/A.zarr", recursive=True)
    flags = [word for pair in options.items() for word in ("--storage-option", "=".join(pair))]
    arguments = [f"{bucket}/A.zarr", problem.data, "-o", f"{bucket}/x.zarr", "--lam", problem.lam]
    job = cluster.start("tsrgsvd", "solve", *arguments, "--scheduler", cluster.address, "--json", *flags)
    assert job.wait() == 0, job.output()
    x = zarr.open_group(f"{bucket}/x.zarr", mode="r", storage_options=options)["x"][:]
    assert np.linalg.norm(x - problem.x) < 3e-3 * np.linalg.norm(problem.x)

    # A task that fails is logged with its arguments.
    s3.pipe_file(f"{bucket}/A.zarr/c/3/0", b"rubbish")
    with pytest.raises(ts.InputError, match=r"chunk c/3/0 of s3://\S+ is corrupt") as caught:
        ts.solve(f"{bucket}/A.zarr", problem.b, storage_options=options, client=cluster.client)
    logs = [process.output() for process in cluster.started]
    assert any("c/3/0" in log and "Compute Failed" in log for log in logs)
    stored = [s3.cat_file(path).decode("latin-1") for path in s3.find(f"{bucket}/x.zarr")]
    for text in [*logs, *stored, caplog.text, *traceback.format_exception(caught.value)]:
        assert KEY not in text
        assert SECRET not in text


def test_an_output_is_replaced_only_on_request_and_on_success(options, s3, bucket):
    url = f"{bucket}/out [1].zarr"
    write(url, options, "first")
    before = s3.find(bucket)
    with pytest.raises(ts.InputError, match="--overwrite"):
        write(url, options)
    failing = staged_group(url, kind="solution", overwrite=True, storage_options=options)
    with pytest.raises(ZeroDivisionError), failing as group:
        group.write_array("x", np.zeros(3))
        raise ZeroDivisionError
    assert s3.find(bucket) == before
    write(url, options, value=2.0, overwrite=True)
    assert [key.partition(".zarr/")[2] for key in s3.find(bucket)] == ["x/c/0", "x/zarr.json", "zarr.json"]
    assert open_group(url, storage_options=options)["x"].read()[0] == 2


def test_a_replacement_cut_short_reads_as_no_store_and_names_the_new_one(options, bucket, monkeypatch):
    url, each = f"{bucket}/out.zarr", workspace._each
    write(url, options)

    def failing(request, *arguments):
        if len(arguments) == 2 and any(target.endswith("zarr.json") for target in arguments[1]):
            raise OSError("quota")
        each(request, *arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="quota") as caught:
        patch.setattr(workspace, "_each", failing)
        write(url, options, value=2.0, overwrite=True)
    with pytest.raises(ts.InputError, match="not a finished"):
        open_group(url, storage_options=options)
    assert open_group(str(caught.value).split()[-1], storage_options=options)["x"].read()[0] == 2
    write(url, options, value=3.0)
    assert open_group(url, storage_options=options)["x"].read()[0] == 3


def test_only_old_leftovers_are_cleared(options, s3, bucket, monkeypatch):
    leftover = f"{bucket}/.out.zarr.partial-{'0' * 16}/new/x/c/0"
    s3.pipe_file(leftover, b"chunk")
    check_writable(f"{bucket}/out.zarr", storage_options=options)
    assert s3.exists(leftover)
    monkeypatch.setattr(workspace, "ABANDONED_AFTER_SECONDS", -5)
    check_writable(f"{bucket}/out.zarr", storage_options=options)
    assert s3.find(bucket) == []


def test_what_cannot_be_written_is_refused(options, s3, bucket):
    s3.pipe_file(f"{bucket}/papers/draft.tex", b"mine")
    for url, message in [
        (bucket, "whole bucket"),
        (f"{bucket}/papers", "never overwritten"),
        (f"{bucket}/papers/draft.tex", "never overwritten"),
        (f"{bucket}-absent/out.zarr", "bucket does not exist"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            check_writable(url, overwrite=True, storage_options=options)


def test_absent_and_rewritten_chunks(options, s3, bucket):
    values = np.arange(8.0).reshape(4, 2)
    with staged_array(f"{bucket}/own", (4, 2), "f8", (2, 2), storage_options=options) as target:
        target.write((), values)
    zarr.create_array(f"{bucket}/foreign", data=values, chunks=(2, 2), storage_options=options)
    own, foreign = (ZarrSource(f"{bucket}/{name}", storage_options=options) for name in ("own", "foreign"))
    assert own.notices() == foreign.notices() == []
    s3.rm([f"{bucket}/own/c/1/0", f"{bucket}/foreign/c/1/0"])
    with pytest.raises(ts.InputError, match=r"chunk c/1/0 .* is absent"):
        own.read()
    assert "1 of 2 chunks" in foreign.notices()[0].message
    zarr.create_array(f"{bucket}/foreign", data=-values.T, overwrite=True, storage_options=options)
    np.testing.assert_array_equal(ZarrSource(f"{bucket}/foreign", storage_options=options).read(), -values.T)


def test_workers_write_a_sparse_matrix(cluster, options, s3, bucket):
    A = sparse.random_array((20, 9), density=0.3, format="csr", rng=0)
    with open_engine(cluster.client) as engine:
        source = write_sparse(
            f"{bucket}/A", A.shape, A.dtype, 8, lambda a, b: A[a:b], engine, storage_options=options
        )
    np.testing.assert_array_equal(source.read().toarray(), A.toarray())
    assert json.loads(s3.cat_file(f"{bucket}/A/zarr.json"))["attributes"]["tsrgsvd"]["complete"]
