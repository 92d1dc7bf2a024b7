"""A command is interrupted, killed, cut off or out of space, and the previous output is still there."""

import os
import shutil
import signal
import subprocess

import numpy as np
import psutil
import pytest

from tsrgsvd_dask.stores.staging import open_group, staged_group

pytestmark = pytest.mark.system

GENERATE = ["generate", "gravity", 256, "--rows", 8192, "--chunks", 512]


@pytest.fixture
def out(tmp_path):
    """A previous output."""
    with staged_group(tmp_path / "out.zarr", kind="solution") as group:
        group.write_array("x", np.arange(3.0))
    return tmp_path / "out.zarr"


def assert_intact(out):
    np.testing.assert_array_equal(open_group(out)["x"].read(), [0, 1, 2])


def assert_failed_cleanly(job, out, message):
    assert job.wait(60) == 1, job.output()
    assert message in job.output()
    assert len(job.output().strip().splitlines()) == 1, job.output()
    assert_intact(out)
    assert os.listdir(out.parent) == [out.name]


def start_solve(lab, problem, out, *flags, **options):
    """A solve that is stuck in its first pass."""
    lab.set_trap("read", 3, "hold")
    job = lab.start(
        "tsrgsvd", "solve", problem.store, problem.data, "-o", out, "--overwrite", *flags, **options
    )
    lab.until(lambda: lab.sprung() or job.poll() is not None)
    assert lab.sprung(), job.output()
    return job


def alive(processes):
    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if running(process)]


def test_ctrl_c_stops_a_local_cluster(lab, problem, out):
    job = start_solve(lab, problem, out, "--workers", 2)
    children = psutil.Process(job.pid).children(recursive=True)
    assert len(children) >= 2
    os.killpg(job.pid, signal.SIGINT)  # As a terminal does.
    assert_failed_cleanly(job, out, "interrupted")
    lab.until(lambda: not alive(children))


def test_ctrl_c_cancels_the_work_on_a_shared_cluster(cluster, problem, out):
    job = start_solve(cluster, problem, out, "--scheduler-file", cluster.scheduler_file)
    job.send_signal(signal.SIGINT)
    assert_failed_cleanly(job, out, "interrupted")
    cluster.until(
        lambda: not cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )
    cluster.release()
    assert len(cluster.client.nthreads()) == 2


def test_a_client_killed_while_writing(lab, out):
    lab.set_trap("write", 2, "hold")
    job = lab.start("tsrgsvd", *GENERATE, "-o", out, "--overwrite", "--workers", 1)
    lab.until(lab.sprung)
    children = psutil.Process(job.pid).children(recursive=True)
    job.kill()
    lab.until(lambda: not alive(children))
    assert_intact(out)
    (leftover,) = out.parent.glob(".out.zarr.partial-*")
    assert list(leftover.glob("new/A/c/*/0"))
    assert not list(leftover.rglob("zarr.json"))

    again = lab.start("tsrgsvd", *GENERATE, "-o", out, "--overwrite")
    assert again.wait() == 0, again.output()
    assert open_group(out)["A"].shape == (8192, 256)
    assert os.listdir(out.parent) == [out.name]


def test_a_full_disk(lab, out, tmp_path_factory):
    # The 1 MB file system exists only for the command, and what is left on it is copied out.
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], check=False).returncode:
        pytest.skip("needs the right to make a mount namespace")
    # Compressed, the size is not known beforehand, so the job starts and then runs out of room.
    small = tmp_path_factory.mktemp("small")
    script = """
        mount -t tmpfs -o size=1m none "$SMALL" && mv "$KEPT"/out.zarr "$SMALL" || exit 9
        "$@"; code=$?; cp -a "$SMALL"/. "$KEPT"; exit $code
    """
    job = lab.start(
        "tsrgsvd",
        *[*GENERATE, "--compression", "zstd", "-o", small / out.name, "--overwrite", "--workers", 1],
        prefix=["unshare", "-m", "sh", "-c", script, "sh"],
        env={"SMALL": str(small), "KEPT": str(out.parent)},
    )
    assert_failed_cleanly(job, out, "No space left on device")


@pytest.mark.parametrize(
    ("fault", "message"), [(signal.SIGKILL, "lost the connection"), (signal.SIGSTOP, "has not answered")]
)
def test_a_lost_scheduler(lab, problem, out, fault, message):
    scheduler = lab.scheduler()
    lab.workers(1)
    impatient = {"DASK_TSRGSVD__SILENCE_TIMEOUT": "6s"}
    job = start_solve(lab, problem, out, "--scheduler", lab.address, env=impatient)
    scheduler.send_signal(fault)
    assert_failed_cleanly(job, out, message)
