"""A scan as lazily read stacks of frames, whatever file it came from."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from distributed import futures_of
from scipy import sparse

from ...errors import InputError, Notice
from ...formats.access.locations import Location
from ...formats.access.source import Source
from ...formats.objects import is_portable, stores_within
from ...operators.containers import unwrap
from ...operators.dask_blocks import computed, with_known_chunks
from ..geometry.beams import Floats
from ..geometry.domain import Array
from .angles import Angles

#: Bytes of raw frames that one task holds.
BATCH_BYTES = 32 << 20


class MemorySource(Source):
    """A NumPy or Dask array behind the interface of a file."""

    def __init__(self, array: Array | da.Array, name: str) -> None:
        self.array, self.name = array, name
        self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        self.chunks = tuple(getattr(array, "chunksize", (1,) * array.ndim))
        # Blocks that a cluster holds can be fetched by its client only.
        self.portable = isinstance(array, np.ndarray) or (is_portable(array) and not futures_of(array))

    def files(self) -> list[Location]:
        return [] if isinstance(self.array, np.ndarray) else stores_within(self.array)

    def read(self, *index: slice) -> Array:
        block = self.array[index]
        if isinstance(block, np.ndarray):
            return block
        block = block.compute(scheduler="synchronous") if self.portable else computed(block)
        if np.iscomplexobj(block) or (np.ma.is_masked(block) and self.dtype.kind != "f"):
            raise InputError(f"{self.name} declares {self.dtype}, but has complex or masked blocks")
        return np.ma.filled(block, np.nan) if np.ma.is_masked(block) else np.asarray(block)


def as_source(array: object, name: str) -> Source:
    if isinstance(array, Source):
        return array
    array = unwrap(array, name)
    if isinstance(array, da.Array):
        masked = np.ma.isMaskedArray(da.utils.meta_from_array(array))
        return MemorySource(with_known_chunks(array.astype(np.float32) if masked else array), name)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float32), np.nan)
    elif isinstance(array, sparse.sparray | sparse.spmatrix):
        array = array.toarray()
    return MemorySource(np.asarray(array), name)


class Joined(Source):
    """The frames of several sources, each of which is one frame or a stack."""

    def __init__(self, parts: list[Source], name: str) -> None:
        self.parts, self.name, frame = parts, name, parts[0].shape[-2:]
        for part in parts:
            if len(part.shape) not in (2, 3) or part.shape[-2:] != frame or part.sparse:
                raise InputError(f"{part.name} has shape {part.shape}, but the first frame has {frame}")
        self.ends = np.cumsum([part.shape[0] if len(part.shape) == 3 else 1 for part in parts])
        self.shape, self.chunks = (int(self.ends[-1]), *frame), (1, *parts[0].chunks[-2:])
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def read(self, *index: slice) -> Array:
        numbers = np.arange(self.shape[0])[index[:1]]
        block = np.empty((len(numbers), *np.broadcast_to(0, self.shape[1:])[index[1:]].shape), self.dtype)
        owners = np.searchsorted(self.ends, numbers, side="right")
        for owner in np.unique(owners):
            part, mine = self.parts[owner], owners == owner
            own = numbers[mine] - self.ends[owner] + part.shape[0]
            frames = [slice(int(own[0]), int(own[-1]) + 1)] if len(part.shape) == 3 else []
            block[mine] = part.read(*frames, *index[1:])
        return block

    def files(self) -> list[Location]:
        return [place for part in self.parts for place in part.files()]

    def probe(self) -> None:
        self.parts[-1].probe()

    def notices(self) -> list[Notice]:
        return [notice for part in self.parts for notice in part.notices()][:3]


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of a source, read as (frame, row, column).

    Attributes
    ----------
    axes : str
        The source's axes in order: ``f`` for frames, ``y`` and ``x``. One that is absent has length 1.
    picks : (frames,) of int
        Ascending positions along the source's frame axis.
    columns : range
        The columns that are read.
    """

    source: Source
    axes: str
    picks: Array
    columns: range

    @classmethod
    def of(cls, source: Source, axes: str) -> "Frames":
        if source.dtype.kind not in "iuf" or source.sparse:
            kind = "sparse" if source.sparse else source.dtype
            raise InputError(f"{source.name} holds {kind} values; frames must be dense and real")
        if len(axes) != len(source.shape):
            raise InputError(f"{source.name} has shape {source.shape}, which does not fit {len(axes)} axes")
        if 0 in source.shape:
            raise InputError(f"{source.name} is empty: its shape is {source.shape}")
        count = source.shape[axes.index("f")] if "f" in axes else 1
        return cls(source, axes, np.arange(count), range(source.shape[axes.index("x")]))

    def _along(self, sizes: tuple[int, ...]) -> list[int]:
        return [sizes[self.axes.index(axis)] if axis in self.axes else 1 for axis in "fyx"]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.picks), self._along(self.source.shape)[1], len(self.columns)

    @property
    def chunks(self) -> list[int]:
        return self._along(self.source.chunks)

    def only(self, kept: Array) -> "Frames":
        return replace(self, picks=self.picks[kept])

    def batch(self, rows: int) -> int:
        """How many frames of that many rows one task reads."""
        fitting = max(1, BATCH_BYTES // (rows * self.shape[2] * self.source.dtype.itemsize))
        return fitting - fitting % self.chunks[0] or fitting

    def read(self, frames: slice | Array, rows: slice) -> Array:
        picks = self.picks[frames]
        absent = [axis for axis in "fyx" if axis not in self.axes]
        order = [[*self.axes, *absent].index(axis) for axis in "fyx"]
        blocks, columns = [], slice(self.columns.start, self.columns.stop)
        for run in np.split(picks, np.flatnonzero(np.diff(picks) != 1) + 1):
            index = {"f": slice(int(run[0]), int(run[-1]) + 1), "y": rows, "x": columns}
            block = self.source.read(*(index[axis] for axis in self.axes))
            blocks.append(block.reshape(*block.shape, *[1] * len(absent)).transpose(order))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


@dataclass(frozen=True, eq=False)
class Motion:
    """A translation of the sample that the file records for each projection, in ``units``."""

    name: str
    values: Floats
    units: str | None


@dataclass(frozen=True, eq=False)
class Scan:
    """Everything that a reader finds.

    Attributes
    ----------
    plan : Angles
    views : (views,) of int
        The number of each projection, counting those that the user has excluded.
    exposures : (views,) or None
        Of each projection, as a multiple of the flats', where the file records that they differ.
    corrections : tuple of Notice
        What was put right in reading.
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
    plan: Angles
    views: Array
    pixel_size: tuple[float, float] | None
    places: tuple[Location, ...]
    stamp: str
    notices: tuple[Notice, ...]
    corrections: tuple[Notice, ...]
    exposures: Floats | None
    motions: tuple[Motion, ...]

    @property
    def excluded(self) -> Array:
        return np.setdiff1d(np.arange(len(self.plan.places)), self.views)

    @property
    def angles(self) -> Floats | None:
        """In degrees. None if there are too few, until the frames show which of them are no views."""
        angles = self.plan.of(self.views)
        return self.plan.of(self.views, self.excluded) if angles is None else angles

    @property
    def annotations(self) -> dict[str, object]:
        """What the user's Dask arrays ask of the tasks that compute them, such as retries."""
        arrays = [source.array for source in self.sources if isinstance(source, MemorySource)]
        layers = [
            layer for each in arrays if isinstance(each, da.Array) for layer in each.dask.layers.values()
        ]
        found = (layer.annotations or {} for layer in layers)
        return {name: value for each in found for name, value in each.items() if not callable(value)}

    @property
    def sources(self) -> list[Source]:
        stacks = (self.projections, self.flats, self.darks)
        return list(dict.fromkeys(stack.source for stack in stacks if stack is not None))
