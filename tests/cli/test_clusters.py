import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import LocalCluster

import tsrgsvd_dask as ts


@pytest.fixture
def problem(tsrgsvd):
    return ts.problems.generate("gravity", "p.zarr", 200, m=900, chunks=128)


@pytest.fixture
def requests(monkeypatch, client):
    """The clusters that commands ask for. Each gets the test session's instead."""
    asked = []

    @contextmanager
    def connect(**flags):
        asked.append({name: value for name, value in flags.items() if value is not None})
        yield client

    monkeypatch.setattr("tsrgsvd_dask.stream.cluster.connect", connect)
    return asked


def test_local_cluster_starts_only_when_asked_for_or_worth_it(tsrgsvd, problem, requests, monkeypatch):
    assert tsrgsvd("solve p.zarr/A p.zarr/b -o a.npy").code == 0
    assert requests == []
    assert tsrgsvd("solve p.zarr/A p.zarr/b -o b.npy --workers 2 --memory-limit 1GB").code == 0
    monkeypatch.setattr("tsrgsvd_dask.solver.plan.forecast._CLUSTER_BYTES", 1000)
    assert tsrgsvd("solve p.zarr/A p.zarr/b -o c.npy").code == 0
    assert requests == [{"workers": 2, "memory_limit": "1GB"}, {}]
    for other in "bc":
        np.testing.assert_allclose(np.load(f"{other}.npy"), np.load("a.npy"), atol=1e-6)


def test_whole_workflow_through_a_scheduler(tsrgsvd, client):
    address = client.scheduler.address
    Path("scheduler.json").write_text(json.dumps({"address": address}))
    assert tsrgsvd(f"generate heat 90 --rows 300 --chunks 64 -o p.zarr --scheduler {address}").code == 0
    plan = tsrgsvd(f"plan p.zarr/A p.zarr/b --json --scheduler {address}").json
    assert (plan["workers"], plan["memory_limit"]) == (2, 10**9)
    assert tsrgsvd("factorize p.zarr/A -o F.zarr --scheduler-file scheduler.json").code == 0
    A, b = (zarr.open_array(f"p.zarr/{name}", mode="r")[:] for name in "Ab")
    expected = np.linalg.solve(A.T @ A + 1e-4 * np.eye(90), A.T @ b)
    for source in ("p.zarr/A", "F.zarr"):
        line = f"solve {source} p.zarr/b -o x.zarr --overwrite --lam 0.01 --scheduler {address}"
        assert tsrgsvd(line).code == 0
        assert np.linalg.norm(ts.load("x.zarr").x - expected) < 1e-3 * np.linalg.norm(expected)


def test_configured_scheduler_is_used_unless_a_flag_says_otherwise(tsrgsvd, problem, requests):
    with dask.config.set({"scheduler-address": "tcp://127.0.0.1:1"}):
        assert "from Dask's configuration" in tsrgsvd("solve p.zarr/A p.zarr/b -o a.npy").err
        assert tsrgsvd("solve p.zarr/A p.zarr/b -o b.npy --workers 1").err == ""
    assert requests == [{"scheduler": "tcp://127.0.0.1:1"}, {"workers": 1}]


def test_waiting_for_workers(tsrgsvd, problem):
    tsrgsvd("solve p.zarr/A p.zarr/b -o x.zarr --wait-for-workers 2").refused("needs --scheduler")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster:
        later = threading.Timer(1, cluster.scale, [2])
        later.start()
        plan = tsrgsvd(f"plan p.zarr/A --json --scheduler {cluster.scheduler_address} --wait-for-workers 2")
        later.join()
    assert plan.json["workers"] == 2


def test_absent_scheduler_exits_with_1(tsrgsvd, problem, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.stream.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        failed = tsrgsvd(
            f"solve p.zarr/A p.zarr/b -o x.zarr --scheduler 127.0.0.1:{reserved.getsockname()[1]}"
        )
    assert (failed.code, len(failed.err.splitlines())) == (1, 1)
    assert "cannot connect" in failed.err


def test_plan_reads_no_chunk_and_starts_no_cluster(tsrgsvd, problem, requests):
    for chunk in Path("p.zarr/A/c").rglob("*"):
        if chunk.is_file():
            chunk.write_bytes(b"unreadable")
    plan = tsrgsvd("plan p.zarr/A --reg d1 --workers 100 --memory-limit 8GB --json").json
    assert (plan["passes"], plan["bytes_read"], plan["workers"]) == (1, 900 * 200 * 8, 100)
    assert 0 < plan["peak_worker_bytes"] < plan["memory_limit"] == 8 * 10**9
    assert "peak per worker" in tsrgsvd("plan p.zarr/A").out
    assert requests == []


@pytest.mark.parametrize(
    "line", ["plan A.zarr", "solve A.zarr b.npy -o x.zarr", "factorize A.zarr -o F.zarr"]
)
def test_job_that_cannot_fit_is_refused_before_a_cluster_starts(tsrgsvd, requests, line):
    zarr.create_array("A.zarr", shape=(10**5, 10**5), chunks=(10**4, 10**4), dtype="f8")
    tsrgsvd(line, "--workers", 2, "--memory-limit", "500MB").refused("does not fit")
    assert requests == []


def test_progress_goes_to_stderr(tsrgsvd, problem, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.stream.progress._QUIET_SECONDS", 0)
    done = tsrgsvd("solve p.zarr/A p.zarr/b -o x.zarr --progress --json")
    assert done.json["converged"]
    assert "pass 1" in done.err


def test_demo_keeps_its_files_when_asked(tsrgsvd, requests, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.cli.demo._COLUMNS", 128)
    result = tsrgsvd("demo -o kept --json").json
    truth = ts.problems.gravity(128).x
    error = np.linalg.norm(ts.load("kept/solution.zarr").x - truth) / np.linalg.norm(truth)
    assert result["error"] == pytest.approx(error)
    shutil.rmtree("kept/problem.zarr")
    tsrgsvd("demo -o kept").refused("--overwrite")
    assert requests == [{"workers": 2}]


def start(tmp_path, *arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tsrgsvd_dask", *arguments],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts its background jobs, as those of CI, with this signal ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.system
def test_demo_on_a_real_local_cluster(tmp_path):
    process = start(tmp_path, "demo", "--json")
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    result = json.loads(out)
    assert (result["passes"], result["converged"], result["warnings"]) == (1, True, [])
    assert result["error"] < 0.01
    assert not list(tmp_path.glob("tsrgsvd*"))


@pytest.mark.system
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_signal_ends_the_job_and_its_workers_in_one_line(tmp_path, ending):
    big = ["generate", "shaw", "2000", "--rows", "200000", "--chunks", "1000", "--workers", "1"]
    process = start(tmp_path, *big, "-o", str(tmp_path / "out" / "p.zarr"))
    try:
        deadline = time.monotonic() + 100
        while not list(tmp_path.glob("out/**/A/c")):
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, ending)  # A terminal or a batch system signals the whole group.
        out, err = process.communicate(timeout=60)
        assert (process.returncode, out, err.strip()) == (1, "", "error: interrupted")
        alive = psutil.wait_procs(children, timeout=1)[1]
        assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
        assert not list(tmp_path.glob("out/*"))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
