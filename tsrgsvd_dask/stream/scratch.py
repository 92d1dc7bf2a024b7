"""A temporary copy of a matrix, written in pieces of any shape and read back by rows."""

import os
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil

from ..blocks.memory import Edges
from ..blocks.panel import Panel
from ..dense.arrays import Array


def scratch_parent() -> Path:
    """Dask's ``temporary-directory``, or the system's."""
    import dask.config

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()


def scratch_room() -> int:
    parent = scratch_parent()
    nearest = next(folder for folder in (parent, *parent.parents) if folder.exists())
    return shutil.disk_usage(nearest).free if os.access(nearest, os.W_OK) else 0


@dataclass(frozen=True)
class Scratch:
    """A folder that this process made, and that the workers must share with it."""

    folder: Path

    @property
    def name(self) -> str:
        return f"the scratch folder {self.folder}"

    def probe(self) -> None:
        tempfile.TemporaryFile(dir=self.folder).close()

    def write(self, rows: range, columns: range, block: Array, label: str) -> "Piece":
        """A task that is run twice writes the same bytes, and no reader sees half of them."""
        path = self.folder / f"{label}-{rows.start}-{columns.start}"
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        with open(partial, "wb") as file:
            file.write(np.ascontiguousarray(block).data)
        os.replace(partial, path)
        return Piece(path, rows, columns, block.dtype)


@contextmanager
def open_scratch() -> Iterator[Scratch]:
    """The folder goes when the block ends. One that a killed process left goes when the next is opened."""
    parent, prefix = scratch_parent(), f"tsrgsvd-scratch-{socket.gethostname()}-"
    parent.mkdir(parents=True, exist_ok=True)
    for other in parent.glob("tsrgsvd-scratch-*"):
        owner = other.name.removeprefix(prefix).partition("-")[0]
        if other.name.startswith(prefix) and owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(other, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=parent))
    try:
        yield Scratch(folder)
    finally:
        with suppress(OSError):  # Renamed first, so that a task that is still running can add nothing.
            folder = folder.rename(f"{folder}-over")
        shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Piece:
    path: Path
    rows: range
    columns: range
    dtype: np.dtype[np.inexact]

    def read(self, start: int, stop: int) -> Array:
        width = len(self.columns)
        offset = (start - self.rows.start) * width * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, (stop - start) * width, offset=offset).reshape(-1, width)


@dataclass(frozen=True)
class CopiedStrip:
    """The panels between ``cuts``, each put together from the pieces that it crosses."""

    pieces: tuple[Piece, ...]
    cuts: Edges
    width: int

    def __iter__(self) -> Iterator[Panel]:
        for start, stop in pairwise(self.cuts):
            yield Panel(self._assemble(start, stop), "A", range(start, stop), range(self.width))

    def _assemble(self, start: int, stop: int) -> Array:
        block = np.empty((stop - start, self.width), self.pieces[0].dtype)
        for piece in self.pieces:
            if (a := max(start, piece.rows.start)) < (b := min(stop, piece.rows.stop)):
                block[a - start : b - start, piece.columns.start : piece.columns.stop] = piece.read(a, b)
        return block
