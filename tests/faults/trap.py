"""Preloaded into workers, so that a test can strike at an exact chunk read or write of the whole cluster.

Events are counted in files under ``$TRAP_FOLDER``. When ``read-N`` or ``write-N`` is there, the worker that
makes the Nth such call renames it to ``sprung`` and does what it says: ``kill`` itself, or ``hold`` still
until ``sprung`` is removed.
"""

import os
import signal
import time
from pathlib import Path


def dask_setup(worker):
    from tsrgsvd_dask.formats.zarr_source import ZarrSource
    from tsrgsvd_dask.stores.targets import ArrayTarget

    ZarrSource._chunk_file = trapped(ZarrSource._chunk_file, "read")
    ArrayTarget.write = trapped(ArrayTarget.write, "write")


def trapped(method, event):
    folder = Path(os.environ["TRAP_FOLDER"])

    def wrapper(*args):
        with open(folder / f"{event}s", "ab", buffering=0) as log:
            log.write(b".")
            trap = folder / f"{event}-{log.tell()}"
        if trap.exists():
            action = trap.read_text()
            trap.rename(folder / "sprung")
            if action == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            deadline = time.monotonic() + 120
            while (folder / "sprung").exists() and time.monotonic() < deadline:
                time.sleep(0.02)
        return method(*args)

    return wrapper
