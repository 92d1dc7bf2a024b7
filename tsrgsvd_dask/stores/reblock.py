"""Read a dense array in other blocks, or in another shape, than it is stored in."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..formats.access.assembly import DiskAssembler, append
from ..formats.access.grid import block_ranges, pieces
from ..formats.access.locations import locate
from ..formats.access.raw import MappedSource, Order, raw_source
from ..formats.access.source import Array, Source, take
from ..formats.access.views import View
from ..stream.engine import Engine

Block = tuple[slice, ...]

#: A strided read is efficient if its contiguous runs are this long.
_RUN_BYTES = 8 << 10


def grid(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Block]:
    return (piece.in_block for piece in pieces(block_ranges((), shape), chunks))


def reads_well(array: Source, chunks: Sequence[int]) -> bool:
    """Whether reading blocks of this shape decodes each stored byte about once."""
    waste = [
        1 if wanted >= size else (wanted + stored - math.gcd(wanted, stored)) / wanted
        for wanted, stored, size in zip(chunks, array.chunks, array.shape, strict=True)
    ]
    if isinstance(array, MappedSource):
        waste = [
            1 if c * array.dtype.itemsize >= _RUN_BYTES else w for w, c in zip(waste, chunks, strict=True)
        ]
    return math.prod(waste) <= 2.5


class Tiles(View):
    """A copy of a source in uncompressed scratch files, any part of which is cheap to read.

    It reads the source once, in blocks of about ``tile_bytes`` made of whole stored chunks.
    """

    def __init__(self, source: Source, scratch: DiskAssembler, engine: Engine, tile_bytes: int, order: Order):
        super().__init__(source.name, source.shape, source.dtype, [source])
        scratch.reserve(source.name, 2 * source.nbytes)
        tile = [min(c, n) for c, n in zip(source.chunks, source.shape, strict=True)]
        for axis in reversed(range(len(tile))):
            copies = max(1, tile_bytes // (math.prod(tile) * self.dtype.itemsize))
            tile[axis] = min(self.shape[axis], tile[axis] * copies)
        self.chunks, self._order, self._stem = tuple(tile), order, scratch.new_path()
        shared = engine.put(self)
        engine.fetch(*[engine.work(Tiles._copy, shared, block) for block in grid(self.shape, tile)])

    def _path(self, coords: Sequence[int]) -> str:
        return ".".join([self._stem, *map(str, coords)])

    def _copy(self, block: Block) -> None:
        values = take(self.parts[0], *block)
        path = self._path([part.start // size for part, size in zip(block, self.chunks, strict=True)])
        append(path, np.ascontiguousarray(values if self._order == "C" else values.T), replace=True)

    def read(self, *index: slice) -> np.ndarray:
        ranges = block_ranges(index, self.shape)
        block = np.empty([len(span) for span in ranges], self.dtype)
        for piece in pieces(ranges, self.chunks):
            sizes = zip(piece.coords, self.chunks, self.shape, strict=True)
            shape = tuple(min(step, size - i * step) for i, step, size in sizes)
            tile = raw_source(locate(self._path(piece.coords)), self.name, 0, shape, self.dtype, self._order)
            block[piece.in_block] = tile.read(*piece.in_chunk)
        return block


class Reshaped(View):
    """An array as a vector or a matrix with the same values in C order."""

    def __init__(self, array: Array, name: str, shape: tuple[int, ...]) -> None:
        super().__init__(name, shape, array.dtype, [array])

    def read(self, *index: slice) -> np.ndarray:
        array, ranges = self.parts[0], block_ranges(index, self.shape)
        block = np.empty([len(span) for span in ranges], self.dtype)
        rows, width = ranges[0], math.prod(self.shape[1:])
        columns = ranges[1] if len(ranges) == 2 else range(1)
        if len(columns) == width:
            _fill(block.reshape(1, -1), array, (), 0, range(rows.start * width, rows.stop * width))
        elif array.shape[0] == self.shape[0]:
            _fill(block, array, (slice(rows.start, rows.stop),), 1, columns)
        else:
            for i, row in enumerate(rows):
                start = row * width + columns.start
                _fill(block[i : i + 1], array, (), 0, range(start, start + len(columns)))
        return block


def _fill(out: np.ndarray, array: Array, leading: Block, axis: int, span: range) -> None:
    """Fill the columns of ``out`` with a stretch of the axes from ``axis`` on, flattened."""
    done = 0
    for box in _boxes(array.shape[axis:], span.start, span.stop):
        values = take(array, *leading, *box).reshape(len(out), -1)
        out[:, done : done + values.shape[1]] = values
        done += values.shape[1]


def _boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Block]:
    """The few rectangular blocks that together are ``array.ravel()[start:stop]``."""
    stride = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, stride)
        if not offset and (count := (stop - start) // stride):
            yield (slice(row, row + count),) if shape else ()
            start += count * stride
        else:
            end = min(stride, offset + stop - start)
            yield from ((slice(row, row + 1), *box) for box in _boxes(shape[1:], offset, end))
            start += end - offset
