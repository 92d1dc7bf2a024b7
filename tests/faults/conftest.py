"""Real schedulers, workers and command lines, as processes that a test may kill."""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tsrgsvd_dask.stores.staging import staged_array

PR_SET_PDEATHSIG = 1
LOOPBACK = ["--host", "127.0.0.1"]


@pytest.fixture(scope="module", autouse=True)
def no_instance_metadata():
    """Keep botocore, here and in every child, from asking a cloud's metadata service for anything."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


def tie_to_the_tests():
    # A shell that runs the tests in the background has them ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


class Lab:
    """Starts processes, each in a group of its own, and sets the traps of ``trap.py`` for them."""

    def __init__(self, folder):
        self.folder = folder
        self.traps = folder / "traps"
        self.traps.mkdir()
        self.scheduler_file = folder / "scheduler.json"
        self.started = []
        self.env = {
            "TRAP_FOLDER": str(self.traps),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(Path(__file__).with_name("trap.py"))]),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }

    def start(self, module, *arguments, prefix=(), env=None, cwd=None):
        """Run a Python module behind ``prefix``, or with no module the prefix alone."""
        log = self.folder / f"{len(self.started)}.log"
        run = {None: [], "tsrgsvd": [sys.executable, "-c", "from tsrgsvd_dask.cli import main; main()"]}
        with open(log, "w") as output:
            process = subprocess.Popen(
                [*prefix, *run.get(module, [sys.executable, "-m", module]), *map(str, arguments)],
                stdout=output,
                stderr=subprocess.STDOUT,
                env=os.environ | self.env | (env or {}),
                cwd=cwd or self.folder,
                start_new_session=True,
                preexec_fn=tie_to_the_tests,
            )
        process.output = log.read_text
        self.started.append(process)
        return process

    def scheduler(self, *arguments, host=LOOPBACK, **options):
        private = ["--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start(
            "dask",
            "scheduler",
            *host,
            *private,
            "--scheduler-file",
            self.scheduler_file,
            *arguments,
            **options,
        )
        self.until(lambda: self.scheduler_file.exists() and self.scheduler_file.read_text().endswith("}"))
        self.address = json.loads(self.scheduler_file.read_text())["address"]
        return process

    def workers(self, count, *, nanny=False, host=LOOPBACK, **options):
        flags = ["--nthreads", "1", "--memory-limit", "1GB", "--no-dashboard"]
        flags += ["--dashboard-address", "127.0.0.1:0", "--nanny" if nanny else "--no-nanny"]
        workers = [self.start("dask", "worker", self.address, *host, *flags, **options) for _ in range(count)]
        self.until(lambda: all("Registered to" in worker.output() for worker in workers))
        return workers

    def count(self, event):
        log = self.traps / f"{event}s"
        return log.stat().st_size if log.exists() else 0

    def set_trap(self, event, nth, action):
        """Strike at the ``nth`` read or write from now on."""
        self.release()
        for unsprung in self.traps.glob("*-*"):
            unsprung.unlink()
        (self.traps / f"{event}-{self.count(event) + nth}").write_text(action)

    def sprung(self):
        return (self.traps / "sprung").exists()

    def release(self):
        (self.traps / "sprung").unlink(missing_ok=True)

    def until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            logs = (process.output()[-1500:] for process in self.started)
            assert time.monotonic() < deadline, "\n---\n".join(["timed out", *logs])
            time.sleep(0.02)

    def close(self):
        for process in self.started:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def lab(tmp_path_factory):
    with contextlib.closing(Lab(tmp_path_factory.mktemp("lab"))) as lab:
        yield lab


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, no_instance_metadata):
    """A lab with a scheduler, two workers that are restarted when they die, and a ``client``."""
    from distributed import Client

    with contextlib.closing(Lab(tmp_path_factory.mktemp("cluster"))) as lab:
        lab.scheduler()
        lab.workers(2, nanny=True)
        with Client(lab.address, set_as_default=False) as lab.client:
            yield lab


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    """A smooth kernel in 16 chunks, with its Tikhonov solution by ``lstsq``."""
    folder, rng = tmp_path_factory.mktemp("problem"), np.random.default_rng(0)
    m, n, lam = 16384, 256, 1e-2
    gap = np.sort(rng.random(m))[:, None] - np.linspace(0, 1, n)
    A = 0.25 / n * (0.25**2 + gap**2) ** -1.5
    b = A @ np.sin(np.linspace(0, 3, n)) + 1e-3 * rng.standard_normal(m)
    with staged_array(folder / "A.zarr", A.shape, A.dtype, (1024, n)) as target:
        target.write((), A)
    np.save(folder / "b.npy", b)
    x = np.linalg.lstsq(np.vstack([A, lam * np.eye(n)]), np.r_[b, np.zeros(n)])[0]
    return SimpleNamespace(A=A, b=b, lam=lam, x=x, store=folder / "A.zarr", data=folder / "b.npy")
