"""A scan as lazily read stacks of frames, whatever file it came from."""

import math
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from ...errors import InputError, Notice
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ..geometry.beams import Floats
from ..geometry.domain import Array

#: Bytes of raw frames that one task holds.
BATCH_BYTES = 32 << 20


class MemorySource(Source):
    """A NumPy or Dask array behind the interface of a file."""

    def __init__(self, array: Array | da.Array, name: str) -> None:
        self.array, self.name = array, name
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        self.chunks = tuple(getattr(array, "chunksize", (1,) * array.ndim))

    def read(self, *index: slice) -> Array:
        block = self.array[index]
        return block if isinstance(block, np.ndarray) else block.compute(scheduler="synchronous")


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of a source, read as (frame, row, column).

    Attributes
    ----------
    axes : str
        The source's axes in order: ``f`` for frames, ``y`` and ``x``. One that is absent has length 1.
    picks : (frames,) of int
        Ascending positions along the source's frame axis.
    """

    source: Source
    axes: str
    picks: Array

    @classmethod
    def of(cls, source: Source, axes: str) -> "Frames":
        if source.dtype.kind not in "iuf" or source.sparse:
            kind = "sparse" if source.sparse else source.dtype
            raise InputError(f"{source.name} holds {kind} values; frames must be dense and real")
        if len(axes) != len(source.shape):
            raise InputError(f"{source.name} has shape {source.shape}, which does not fit {len(axes)} axes")
        if 0 in source.shape:
            raise InputError(f"{source.name} is empty: its shape is {source.shape}")
        return cls(source, axes, np.arange(source.shape[axes.index("f")] if "f" in axes else 1))

    def _along(self, sizes: tuple[int, ...]) -> list[int]:
        return [sizes[self.axes.index(axis)] if axis in self.axes else 1 for axis in "fyx"]

    @property
    def shape(self) -> tuple[int, int, int]:
        _, rows, columns = self._along(self.source.shape)
        return len(self.picks), rows, columns

    @property
    def chunks(self) -> list[int]:
        return self._along(self.source.chunks)

    def only(self, kept: Array) -> "Frames":
        return replace(self, picks=self.picks[kept])

    def batch(self, rows: int) -> int:
        """How many frames of that many rows one task reads."""
        fitting = max(1, BATCH_BYTES // (rows * self.shape[2] * self.source.dtype.itemsize))
        return fitting - fitting % self.chunks[0] or fitting

    def read(self, frames: slice, rows: slice) -> Array:
        picks = self.picks[frames]
        absent = [axis for axis in "fyx" if axis not in self.axes]
        order = [[*self.axes, *absent].index(axis) for axis in "fyx"]
        blocks = []
        for run in np.split(picks, np.flatnonzero(np.diff(picks) != 1) + 1):
            index = {"f": slice(int(run[0]), int(run[-1]) + 1), "y": rows, "x": slice(None)}
            block = self.source.read(*(index[axis] for axis in self.axes))
            blocks.append(block.reshape(*block.shape, *[1] * len(absent)).transpose(order))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def mean(self, rows: slice) -> Array:
        """The mean frame, over the values that are finite."""
        shape = (rows.stop - rows.start, self.shape[2])
        total, count, step = np.zeros(shape), np.zeros(shape, np.int32), self.batch(shape[0])
        for start in range(0, len(self.picks), step):
            for frame in self.read(slice(start, start + step), rows):
                finite = np.isfinite(frame)
                total += np.where(finite, frame, 0)
                count += finite
        return (total / np.where(count, count, math.nan)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Scan:
    """Everything that a reader finds.

    Attributes
    ----------
    angles : (views,)
        In degrees.
    pixel_size : (float, float) or None
        Height and width of a detector pixel, in millimetres.
    places : tuple of Location
        The files and stores that hold frames.
    stamp : str
        Changes when the data do.
    """

    name: str
    projections: Frames
    flats: Frames | None
    darks: Frames | None
    angles: Floats
    pixel_size: tuple[float, float] | None
    places: tuple[Location, ...]
    stamp: str
    notices: tuple[Notice, ...]

    @property
    def sources(self) -> list[Source]:
        stacks = (self.projections, self.flats, self.darks)
        return list(dict.fromkeys(stack.source for stack in stacks if stack is not None))
