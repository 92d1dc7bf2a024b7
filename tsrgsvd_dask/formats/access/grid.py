"""Blocks of an array, and how they lie on a grid of chunks."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Piece(NamedTuple):
    """The part of one chunk that lies in a block, as slices of the chunk and of the block."""

    coords: tuple[int, ...]
    in_chunk: tuple[slice, ...]
    in_block: tuple[slice, ...]


def block_ranges(index: Sequence[slice], shape: Sequence[int]) -> list[range]:
    """One range per axis, from slices of the leading axes."""
    if len(index) > len(shape):
        raise IndexError(f"{len(index)} slices for {len(shape)} axes")
    padded = [*index, *[slice(None)] * (len(shape) - len(index))]
    return [range(*part.indices(size)) for part, size in zip(padded, shape, strict=True)]


def pieces(ranges: Sequence[range], chunks: Sequence[int]) -> Iterator[Piece]:
    """Cut a block, given by ranges of step 1, along the chunk grid."""
    axes = []
    for span, size in zip(ranges, chunks, strict=True):
        axis = []
        for i in range(span.start // size, -(-span.stop // size)) if span else ():
            low, high = max(span.start, i * size), min(span.stop, (i + 1) * size)
            axis.append(
                (i, slice(low - i * size, high - i * size), slice(low - span.start, high - span.start))
            )
        axes.append(axis)
    for parts in itertools.product(*axes):
        yield Piece(tuple(p[0] for p in parts), tuple(p[1] for p in parts), tuple(p[2] for p in parts))


def as_slices(ranges: Sequence[range]) -> tuple[slice, ...]:
    """The index of a block, given ascending ranges."""
    return tuple(slice(span.start, span.stop, span.step) for span in ranges)


def chunk_counts(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    return [-(-size // step) for size, step in zip(shape, chunks, strict=True)]
