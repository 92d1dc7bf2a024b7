"""Who has a local file open."""

import os
import signal
import sys

import psutil

from ...errors import Notice
from .locations import Location


def open_here() -> dict[int, str]:
    """The real path behind each file descriptor of this process."""
    try:
        return {file.fd: file.path for file in psutil.Process().open_files()}
    except (psutil.Error, OSError):
        return {}


def writer_notices(place: Location) -> list[Notice]:
    """A warning if another process is known to have the file open for writing."""
    if not place.local or not _has_writer(place.path) or os.path.realpath(place.path) in open_here().values():
        return []
    message = f"{place} is open for writing in another process, so it may be incomplete."
    return [Notice("being-written", message, "Wait until that program has closed it.")]


def _has_writer(path: str) -> bool:
    """Linux refuses the file's owner a read lease while anyone can write to it."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            # A writer that comes during the lease raises a signal, and the default one would be fatal.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        # Network file systems refuse leases for reasons of their own.
        return isinstance(error, BlockingIOError) and _on_local_disk(path)
    return False


def _on_local_disk(path: str) -> bool:
    folder = os.path.realpath(path) + "/"
    mounts = [
        m for m in psutil.disk_partitions(all=True) if folder.startswith(m.mountpoint.rstrip("/") + "/")
    ]
    kind = max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype if mounts else ""
    return kind in ("btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs")
