"""A user's Dask array, run as Dask itself would run it. Dask is loaded by the time that there is one."""

import sys
import uuid
from bisect import bisect_left, bisect_right
from itertools import accumulate, pairwise, starmap
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ..blocks.panel import Block
from ..errors import InputError
from ..formats.access.source import Source
from ..stream.engine import Engine, Foreign, Ref
from .containers import as_block

if TYPE_CHECKING:
    import dask.array as da


def _annotated(array: "da.Array") -> bool:
    """Dask's optimizer drops annotations, such as retries or the workers to run on."""
    return any(layer.annotations for layer in array.dask.layers.values())


def is_portable(array: "Source | da.Array") -> bool:
    """Whether other processes can read it. A copy of a store that is open for writing may even empty it."""
    from ..formats import objects

    return array.portable if isinstance(array, Source) else objects.is_portable(array)


def computed(array: "da.Array") -> Any:
    """On the cluster that holds its blocks, if one does; else where Dask would, if that is safe."""
    scheduler = None
    if "distributed" in sys.modules:
        held = sys.modules["distributed"].futures_of(array)
        scheduler = "threads" if not is_portable(array) else held[0].client if held else None
    return array.compute(optimize_graph=not _annotated(array), scheduler=scheduler)


def with_known_chunks(array: "da.Array") -> "da.Array":
    """Unknown sizes, as a selection by a lazy mask leaves them, take a computation of the whole array."""
    if not np.isnan(array.shape).any():
        return array
    # Dask's own compute_chunk_sizes changes the user's array, and optimizes its annotations away.
    ndim = array.ndim
    shapes = computed(array.map_blocks(_shape_of, dtype=int, new_axis=ndim, chunks=(1,) * ndim + (ndim,)))
    chunks = [
        np.moveaxis(shapes[..., axis], axis, 0).reshape(count, -1)[:, 0]
        for axis, count in enumerate(array.numblocks)
    ]
    return type(array)(array.dask, array.name, tuple(tuple(c.tolist()) for c in chunks), meta=array)


def _shape_of(block: Block) -> Block:
    return np.array(block.shape, ndmin=block.ndim + 1)


def as_dask(source: Source, edges: list[tuple[int, ...] | range]) -> "da.Array":
    """The file as an array with these chunks, each of which a pass reads once however many tasks use it."""
    import dask.array as da
    from dask.task_spec import Task

    name, (rows, columns) = f"read-{uuid.uuid4().hex}", (list(starmap(slice, pairwise(e))) for e in edges)
    graph = {
        (name, i, j): Task((name, i, j), source.read, down, across)
        for i, down in enumerate(rows)
        for j, across in enumerate(columns)
    }
    return da.Array(graph, name, tuple(tuple(np.diff(e).tolist()) for e in edges), source.dtype)


def narrowed(array: "da.Array", width: int) -> "da.Array":
    """The array with its chunks cut into pieces of at most ``width`` columns, each a copy."""
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    before: Any = array
    name = f"narrow-{uuid.uuid4().hex}"
    cuts = [
        (j, slice(start, min(start + width, size)))
        for j, size in enumerate(map(int, array.chunks[1]))
        for start in range(0, size, width)
    ]
    tasks: dict[Any, Task] = {
        (name, i, k): Task((name, i, k), _columns_of, TaskRef((array.name, i, j)), cut)
        for i in range(array.numblocks[0])
        for k, (j, cut) in enumerate(cuts)
    }
    chunks = array.chunks[0], tuple(cut.stop - cut.start for _, cut in cuts)
    return type(array)(HighLevelGraph.from_collections(name, tasks, [before]), name, chunks, meta=array)


def _columns_of(chunk: object, columns: slice) -> Block:
    return as_block(chunk, "A")[:, columns].copy()


class DaskBlocks:
    """Any rectangle of a 2-D Dask array, as the argument of a task."""

    def __init__(self, array: "da.Array", name: str) -> None:
        import dask
        from dask.array.utils import meta_from_array

        self.whole, self.is_masked = array, np.ma.isMaskedArray(meta_from_array(array))
        if all(array.shape) and not all(map(all, array.chunks)):
            array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
        self.edges = [tuple(accumulate(sizes, initial=0)) for sizes in array.chunks]
        if _annotated(array):
            layers = [(dict(layer), layer.annotations) for layer in array.dask.layers.values()]
        else:
            (array,) = dask.optimize(array)
            layers = [(dict(array.__dask_graph__()), None)]
        self._array, self._name, self._graph = array, name, Foreign(layers)

    def block(self, engine: Engine, rows: range, columns: range) -> Ref:
        down, across = starmap(_parts, zip(self.edges, (rows, columns), strict=True))
        chunks = [[engine.adopt(self._graph, (self._array.name, i, j)) for j in across] for i in down]
        crops = tuple(down.values()), tuple(across.values())
        return engine.defer(_assemble, chunks, *crops, self._array.dtype, self._name)


def _parts(edges: tuple[int, ...], wanted: range) -> dict[int, slice]:
    """The chunks that hold the wanted indices, and where in each they are."""
    chunks = range(bisect_right(edges, wanted.start) - 1, bisect_left(edges, wanted.stop))
    return {
        i: slice(max(wanted.start - edges[i], 0), min(wanted.stop, edges[i + 1]) - edges[i]) for i in chunks
    }


def _assemble(
    chunks: list[list[object]],
    down: tuple[slice, ...],
    across: tuple[slice, ...],
    dtype: DTypeLike,
    name: str,
) -> Block:
    parts = [
        [as_block(chunk, name)[rows, columns] for chunk, columns in zip(line, across, strict=True)]
        for line, rows in zip(chunks, down, strict=True)
    ]
    if len(down) == len(across) == 1:
        block = parts[0][0]
    elif any(scipy.sparse.issparse(part) for line in parts for part in line):
        block = scipy.sparse.block_array(parts, format="csr")
    else:
        block = np.block(parts)
    if np.iscomplexobj(block) and np.dtype(dtype).kind != "c":
        raise InputError(
            f"{name} declares the type {dtype}, but its blocks are complex; give the step that makes them, "
            "such as map_blocks, dtype=complex"
        )
    return block
