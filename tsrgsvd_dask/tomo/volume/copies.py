"""Working copies of the frames, in bands of rows, so that each frame of the scan is read once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...stores.staging import StagedGroup
from ...stores.targets import ArrayTarget
from ...stream.engine import Engine, Ref
from ..correct.recipe import FEWEST_FRAMES, Recipe, Stack
from ..geometry.domain import Array
from ..scan.frames import Frames, MemorySource

_CHUNK_BYTES, _BLOCK_BYTES = 256 << 10, 16 << 20

#: The values of a block of views and rows, and how many zingers they had.
Maker = Callable[..., tuple[Array, int]]


@dataclass(frozen=True)
class Copier:
    """Copies go to the scratch space of ``group``, or stay in memory. A slab takes ``slab_rows`` rows."""

    engine: Engine
    group: StagedGroup | None
    slab_rows: int

    def banded(self, frames: Frames, rows: range, whole: bool) -> tuple[Ref, int]:
        """Frames that can be read by slab and, with ``whole``, by frame, and their first detector row."""
        held, (views, _, columns), dtype = self.engine.put(frames), frames.shape, frames.source.dtype
        batch = min(frames.batch(len(rows)), views)
        if frames.chunks[1] > 2 * self.slab_rows:
            block = batch, len(rows)
        elif whole and frames.chunks[0] > 2 * batch:  # Stored by sinogram.
            block = views, max(1, _BLOCK_BYTES // (views * columns * dtype.itemsize))
        else:
            return held, 0
        self.engine.label = "reordering"
        return self._copy("frames", (views, len(rows), columns), dtype, block, _raw, held, rows)[
            0
        ], rows.start

    def corrected(self, stack: Ref, recipe: Recipe, rows: range, columns: int) -> tuple[Ref, int]:
        """The frames after all that mixes their rows, and the number of their zingers."""
        shape = len(recipe.views), len(rows), columns
        # A block is mostly its own rows and views, and not those that it borrows from around it.
        height = min(max(8 * recipe.warp.halo(columns), _BLOCK_BYTES // (4 * 64 * columns), 1), len(rows))
        block = min(max(FEWEST_FRAMES, _BLOCK_BYTES // (4 * height * columns)), shape[0]), height
        self.engine.label = "correcting"
        held = self.engine.put(recipe)
        return self._copy("corrected", shape, np.dtype(np.float32), block, _corrected, stack, held, rows)

    def _copy(
        self,
        name: str,
        shape: tuple[int, int, int],
        dtype: np.dtype[np.generic],
        block: tuple[int, int],
        make: Maker,
        *args: object,
    ) -> tuple[Ref, int]:
        """Each task makes a ``block`` of views and rows."""
        line = block[0] * self.slab_rows * shape[2] * dtype.itemsize
        band = self.slab_rows * max(1, min(_CHUNK_BYTES // line, block[1] // self.slab_rows))
        engine, block = self.engine, (block[0], math.ceil(block[1] / band) * band)
        grid = tuple(math.ceil(size / step) for size, step in zip(shape, block, strict=False))

        def index(cell: tuple[int, ...]) -> tuple[slice, ...]:
            return tuple(
                slice(i * b, min((i + 1) * b, n)) for i, b, n in zip(cell, block, shape, strict=False)
            )

        if self.group is None:
            parts = [engine.work(make, *args, *index(cell)) for cell in np.ndindex(grid)]
            frames, zingers = engine.call(_joined, parts, grid[1]), engine.call(_zingers, parts)
            del parts
            return frames, engine.fetch(zingers)[0]
        # Without a checksum, a task reads only its own part of a chunk.
        copy, source = self.group.scratch_array(
            name, shape, dtype, (block[0], band, shape[2]), checksum=False
        )
        ledger, counts = self.group.scratch_array(f"{name}-zingers", grid, int, (1, 1))
        cells = {(i, j * band // block[1]) for i, j, _ in copy.missing()} | set(ledger.missing())
        engine.fetch(
            *[engine.work(_write, copy, ledger, cell, index(cell), make, *args) for cell in sorted(cells)]
        )
        return engine.put(Frames.of(source, "fyx")), int(counts.read().sum())


def _raw(frames: Frames, rows: range, views: slice, part: slice) -> tuple[Array, int]:
    return frames.read(views, slice(rows[part].start, rows[part].stop)), 0


def _corrected(stack: Stack, recipe: Recipe, rows: range, views: slice, part: slice) -> tuple[Array, int]:
    return recipe.frames(stack, np.arange(views.start, views.stop), rows[part])


def _joined(parts: list[tuple[Array, int]], across: int) -> Frames:
    blocks = [[[values] for values, _ in parts[at : at + across]] for at in range(0, len(parts), across)]
    return Frames.of(MemorySource(np.block(blocks), "a copy"), "fyx")


def _zingers(parts: list[tuple[Array, int]]) -> int:
    return sum(count for _, count in parts)


def _write(
    copy: ArrayTarget,
    ledger: ArrayTarget,
    cell: tuple[int, int],
    index: tuple[slice, ...],
    make: Maker,
    *args: object,
) -> None:
    values, zingers = make(*args, *index)
    copy.write(index, values)
    ledger.write(tuple(slice(i, i + 1) for i in cell), np.array([[zingers]]))
