import json
import os
import signal
import subprocess
import sys
import time

import pytest
import tifffile
import zarr

import tsrgsvd_dask as ts
from tests.tomo.synthetic import Counts, error
from tsrgsvd_dask.stream.cluster import connect

pytestmark = pytest.mark.system


def test_a_killed_command_goes_on_where_it_stopped(tmp_path):
    counts = Counts(slices=48, columns=96, views=60)
    counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 48, 96), compression="gzip")
    command = [sys.executable, "-m", "tsrgsvd_dask", "reconstruct", "scan.h5", "-o", "vol.zarr", "--json"]

    with subprocess.Popen([*command, "--workers", "1"], cwd=tmp_path, start_new_session=True) as first:
        try:
            while first.poll() is None and len(list(tmp_path.glob(".vol.zarr*/new/0/c/*"))) < 14:
                time.sleep(0.005)
        finally:
            os.killpg(first.pid, signal.SIGKILL)
    assert not (tmp_path / "vol.zarr").exists()

    second = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert 6 <= json.loads(second.stdout)["resumed_slices"] < 48
    assert max(map(error, zarr.open_array(tmp_path / "vol.zarr/0", mode="r")[:], counts.expected)) < 0.1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "vol.zarr"]


def test_scans_and_volumes_on_s3(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    counts = Counts(slices=3)
    counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 3, 32))
    tifffile.imwrite(tmp_path / "flats.tif", counts.flats, photometric="minisblack")
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "made-up-key", "secret": "made-up-secret", "endpoint_url": endpoint}
        s3 = s3fs.S3FileSystem(**options)
        s3.mkdir("scans")
        s3.put(f"{tmp_path}/", "scans/", recursive=True)
        result = ts.tomo.reconstruct(
            "s3://scans/scan.h5", "s3://scans/vol.zarr", flats="s3://scans/flats.tif", storage_options=options
        )
        assert max(map(error, result.volume.compute(), counts.expected)) < 0.1
        assert b"made-up" not in s3.cat_file("scans/vol.zarr/zarr.json")
    finally:
        server.stop()


def test_local_workers_keep_no_growing_profile():
    with connect(workers=1) as client:
        (callbacks,) = client.run(lambda dask_worker: list(dask_worker.periodic_callbacks)).values()
    assert "heartbeat" in callbacks
    assert "profile" not in callbacks
