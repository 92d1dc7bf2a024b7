"""A hidden folder beside an output, where the new store is built before it takes the output's place.

``.NAME.partial-RUN/owner`` names the host and is locked while the job lives. ``new`` is the store being
built. ``old`` is the previous output, for an instant, where two folders cannot be swapped atomically.
"""

import contextlib
import ctypes
import errno
import hashlib
import os
import re
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from ..errors import InputError
from ..formats.access.addresses import contains
from ..formats.access.locations import Location, locate
from ..formats.access.marks import ATTRIBUTE, METADATA_FILES, node_metadata
from .guard import overlapped_input
from .targets import Folder

#: A workspace whose owner cannot be asked counts as abandoned after this long without a write.
ABANDONED_AFTER_SECONDS = 7 * 24 * 3600
#: Lies in an output on object storage while it is replaced, so that what a kill leaves is known as ours.
_REPLACING = ".tsrgsvd-replacing"
_ZARR_ENTRY = re.compile(r"zarr\.json|\.z(array|group|attrs|metadata)|\.DS_Store|(c|\d+)(\.\d+)*")


def check_destination(destination: Location, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Raise ``InputError`` unless a store may be put at ``destination``. Changes nothing."""
    if (place := overlapped_input(destination, inputs)) is not None:
        raise InputError(f"the output {destination} overlaps the input {place}: choose another output")
    if not destination.local and destination.split()[0].name.endswith(":/"):
        raise InputError(f"the output {destination} is a whole bucket: name a store within it")
    if destination.local and os.path.ismount(os.path.realpath(destination.path)):
        raise InputError(f"the output {destination} is a mount point: name a store within it")
    if destination.local and contains(destination, locate(".")):
        raise InputError(f"the output {destination} holds the working directory: name a store within it")
    entries = destination.entries()
    if entries is not None and (not entries or (_REPLACING in entries and "zarr.json" not in entries)):
        return
    if entries is None or not any(name in entries for name in METADATA_FILES):
        raise InputError(f"{destination} exists and is not a Zarr store, so it is never overwritten")
    if not overwrite:
        raise InputError(f"{destination} exists: pass --overwrite (overwrite=True) to replace it")
    if (stray := _stray_entry(destination, entries)) is not None:
        raise InputError(f"{destination} holds {stray!r}, which is not Zarr data, so it is never overwritten")


def _stray_entry(store: Location, entries: list[str]) -> str | None:
    """Something in a foreign store that Zarr did not write: ``zarr.open`` makes any folder a group."""
    with contextlib.suppress(InputError):
        metadata = node_metadata(store, ("zarr.json",)) or {}
        if ATTRIBUTE in (metadata.get("attributes") or {}):
            return None
    for name in entries:
        if not _ZARR_ENTRY.fullmatch(name) and not set(METADATA_FILES) & set((store / name).entries() or ()):
            return name
    return None


class Workspace:
    """Made on construction; ``commit`` puts ``folder`` in place, and ``close`` removes what is left.

    With ``resume``, a fingerprint of the job, it outlives a failure and is found again by the same job.

    Attributes
    ----------
    folder, scratch : Folder
        The new store, and room for files that are not part of it.
    keep : bool
        Whether ``close`` leaves the workspace.
    superseded : list of Location
        Resumable work on this output under other fingerprints. It goes once this job has succeeded.
    """

    def __init__(
        self, destination: Location, overwrite: bool, inputs: Iterable[object], resume: str | None = None
    ) -> None:
        self._check = partial(check_destination, destination, overwrite=overwrite)
        self._check(inputs=inputs)
        # Through a symbolic link, the store it points to is replaced and the link stays.
        self.destination = locate(os.path.realpath(destination.path)) if destination.local else destination
        parent, last = self.destination.split()
        run = uuid.uuid4().hex[:16]
        digest = hashlib.sha256(os.fsencode(f"{last}/{resume}")).hexdigest()[:16]
        own = f".{last[:50]}." + (f"partial-{run}" if resume is None else f"resume-{digest}")
        self._root = parent / own
        self._owner: BinaryIO | None = None
        self._resumable = self.keep = resume is not None
        self.folder = Folder(self._root / "new", destination.name, run, self._root / "owner")
        self.scratch = replace(self.folder, location=self._root / "scratch")
        self.superseded: list[Location] = []
        try:
            with destination.failing("write"):
                self._claim()
            with contextlib.suppress(InputError):  # A folder may allow writing but not listing.
                for name in parent.entries() or ():
                    match = re.fullmatch(rf"\.{re.escape(last[:50])}\.(partial|resume)-[0-9a-f]{{16}}", name)
                    if match and name != own:
                        (self._sweep if match[1] == "partial" else self.superseded.append)(parent / name)
            self._check()  # Clearing up after a killed run may have brought the previous output back.
        except BaseException:
            self.close()
            raise

    def commit(self) -> None:
        """Replace the destination."""
        self._check()  # Another job may have got there first.
        if self.destination.local:
            with self.destination.failing("replace", OSError):
                self._rename()
        else:
            self._copy()
        self.keep = False
        for other in self.superseded:
            self._sweep(other)

    def close(self) -> None:
        if self._owner is not None:
            self._owner.close()
        if not self.keep:
            self._remove(self._root)

    def _claim(self) -> None:
        if not self._root.local:
            filesystem, path = self.folder.witness.filesystem()
            filesystem.pipe_file(path, self._signature())
            return
        os.makedirs(self._root.path, exist_ok=True)
        self._owner = open(self.folder.witness.path, "ab", buffering=0)  # noqa: SIM115
        locked = _lock(self._owner)
        if locked is False and self._resumable:
            raise InputError(f"another job is writing {self.folder.name}")
        # Written after locking: whoever reads this host's name here may rely on the lock.
        self._owner.truncate(0)
        self._owner.write(self._signature() if locked else b"\n" + self._signature().partition(b"\n")[2])
        self._restore(self._root)
        for folder in (self.folder, self.scratch):
            os.makedirs(folder.location.path, exist_ok=True)

    def _signature(self) -> bytes:
        return f"{socket.gethostname()}\n".encode() + os.fsencode(self.destination.split()[1])

    def _sweep(self, other: Location) -> None:
        with contextlib.suppress(OSError, ValueError), other.failing("inspect"):
            owner = (other / "owner").read_bytes()
            if owner and owner.partition(b"\n")[2] != self._signature().partition(b"\n")[2]:
                return  # Another output, whose long name starts alike.
            if other.local and owner == self._signature():
                with open((other / "owner").path, "r+b") as file:
                    abandoned = bool(_lock(file))
            else:
                abandoned = time.time() - _last_write(other) > ABANDONED_AFTER_SECONDS
            if abandoned:
                self._remove(other)

    def _remove(self, root: Location) -> None:
        with contextlib.suppress(Exception):
            if not root.local:
                filesystem, path = root.filesystem()
                _each(filesystem.rm_file, filesystem.find(path))
                return
            self._restore(root)
            # Renaming first makes tasks that are still running fail, instead of refilling the folder.
            for name in ("new", "scratch"):
                with contextlib.suppress(OSError):
                    os.rename((root / name).path, (root / f"{name}.discarded").path)
            for name in os.listdir(root.path):  # The owner file goes last, in case of another kill.
                shutil.rmtree((root / name).path, ignore_errors=True)
            shutil.rmtree(root.path, ignore_errors=True)

    def _restore(self, root: Location) -> None:
        """Undo a replacement that was cut short between its two renames."""
        if os.path.isdir((root / "old").path) and not os.path.lexists(self.destination.path):
            os.rename((root / "old").path, self.destination.path)

    def _rename(self) -> None:
        final, swap, old = self.destination.path, (self._root / "swap").path, (self._root / "old").path
        # The previous output must never sit in "new", where a resumed job would take it for its own work.
        for path in (swap, old):
            shutil.rmtree(path, ignore_errors=True)
        os.rename(self.folder.location.path, swap)
        if not self.destination.entries():
            with contextlib.suppress(FileNotFoundError):
                os.rmdir(final)
        elif _exchange(swap, final):
            return
        else:
            os.rename(final, old)
        try:
            os.rename(swap, final)
        finally:
            self._restore(self._root)

    def _copy(self) -> None:
        """Object stores cannot rename. The root metadata goes first and comes back last."""
        filesystem, final = self.destination.filesystem()
        new = self.folder.location.filesystem()[1]
        keys = [key for key in self.folder.location.files() if key != "zarr.json"]
        previous = set(self.destination.files()) - {_REPLACING}
        with self.destination.failing("replace", OSError):
            filesystem.pipe_file(f"{final}/{_REPLACING}", self.folder.location.name.encode())
        self.keep = True
        # An array can be opened without its group, so it too has metadata only while it has all chunks.
        described = {key for key in previous if key.rpartition("/")[2] in METADATA_FILES}
        metadata = {key for key in keys if key.endswith("/zarr.json")}
        try:
            for batch in (described & {*METADATA_FILES}, described - {*METADATA_FILES}, previous - described):
                _each(filesystem.rm_file, [f"{final}/{key}" for key in batch])
            for batch in (set(keys) - metadata, metadata, {"zarr.json"}):
                _each(filesystem.cp_file, *([f"{root}/{key}" for key in batch] for root in (new, final)))
            filesystem.rm_file(f"{final}/{_REPLACING}")
        except Exception as error:
            cause, rescue = self.destination.describe(error), self.folder.location
            raise OSError(
                f"cannot replace {self.destination}: {cause}; the new store is at {rescue}"
            ) from None


def _each(request: Callable[..., object], *paths: list[str]) -> None:
    """Make requests side by side. fsspec's bulk calls would read ``*`` and ``[`` in a name as a pattern."""
    with ThreadPoolExecutor(32) as pool:
        list(pool.map(request, *paths))


def _last_write(folder: Location) -> float:
    filesystem, path = folder.filesystem()
    details = filesystem.find(path, detail=True, withdirs=folder.local)
    return max(
        (info["LastModified"] if "LastModified" in info else filesystem.modified(name)).timestamp()
        for name, info in details.items()
    )


def _lock(file: BinaryIO) -> bool | None:
    """Try for a lock that the system releases when this process dies. None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step; false where the system or the file system cannot."""
    library = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None
    rename = getattr(library, "renameat2", None)
    if rename is None:
        return False
    at_cwd, exchange = -100, 2
    if rename(at_cwd, os.fsencode(first), at_cwd, os.fsencode(second), exchange) == 0:
        return True
    code = ctypes.get_errno()
    if code in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EPERM, errno.EXDEV):
        return False
    raise OSError(code, os.strerror(code))
