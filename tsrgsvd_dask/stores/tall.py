"""Tall matrices to and from the arrays of a store. The workers do the reading and writing."""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from ..blocks.memory import MB, Edges
from ..dense.arrays import Array
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine
from ..stream.tall import Tall
from .staging import StagedGroup, StoredGroup
from .targets import ArrayTarget

_CHUNK_BYTES = 16 * MB


def chunk_rows(rows: int, width: int, dtype: DTypeLike) -> int:
    return max(1, min(rows, _CHUNK_BYTES // (max(width, 1) * np.dtype(dtype).itemsize)))


def write_columns(target: ArrayTarget, matrix: Tall, first: int = 0) -> None:
    """Write ``matrix`` from column ``first`` on, one task to a chunk. The target may be a vector."""
    engine, edges = matrix.engine, (*range(0, matrix.length, target.chunks[0]), matrix.length)
    engine.label = "writing"
    columns = slice(first, first + matrix.width)
    engine.fetch(
        *(engine.work(_write, target, slice(a, b), columns, matrix.rows(a, b)) for a, b in pairwise(edges))
    )


def _write(target: ArrayTarget, rows: slice, columns: slice, block: Array) -> None:
    block = block.astype(target.dtype, copy=False)
    target.write(*(((rows,), block[:, 0]) if len(target.shape) == 1 else ((rows, columns), block)))


def write_tall(group: StagedGroup, name: str, matrix: Tall, dtype: DTypeLike) -> None:
    chunks = chunk_rows(matrix.length, matrix.width, dtype), max(matrix.width, 1)
    target = group.create_array(name, (matrix.length, matrix.width), dtype, chunks)
    if matrix.width:
        write_columns(target, matrix)


def open_tall(source: Source, engine: Engine, edges: Edges | None = None) -> Tall:
    """Read by each task that uses it, so it may be larger than the workers' memory."""
    rows, width = source.shape
    edges = edges or (*range(0, rows, source.chunks[0]), rows)
    return Tall(engine, edges, [engine.defer(_read, source, slice(a, b)) for a, b in pairwise(edges)], width)


def _read(source: Source, rows: slice) -> Array:
    # A copy, since a mapped block would change or vanish with its file.
    return np.require(source.read(rows), requirements="W")


def read_small(group: StoredGroup, name: str, *shape: int | None) -> Array:
    return np.array(checked(group, name, *shape).read())


def checked(group: StoredGroup, name: str, *shape: int | None) -> Source:
    """An array whose shape is checked along every axis that is not None."""
    source = group[name]
    found = source.shape
    if len(found) != len(shape) or any(n not in (None, m) for n, m in zip(shape, found, strict=True)):
        raise InputError(f"{group.name} is damaged: its array {name!r} has the shape {found}")
    return source
