"""Copy an array from any readable format to Zarr, chunked for the solver, in bounded memory."""

import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from scipy import sparse

from ..errors import InputError, Notice
from ..formats.access.assembly import DiskAssembler, check_space
from ..formats.access.compressed import CompressedSource, Triplets, sparse_bytes, sparse_dtype
from ..formats.access.limits import describe_shape
from ..formats.access.locations import Location, Place, StorageOptions, locate
from ..formats.access.raw import MappedSource, Order
from ..formats.access.source import Array, Source, nbytes_of, take
from ..formats.access.views import Transposed
from ..formats.open import name_of, open_array
from ..stream.dask_engine import open_engine
from ..stream.engine import Engine
from ..stream.preflight import check_cluster
from .reblock import Block, Reshaped, Tiles, grid, reads_well
from .sparse_zarr import write_sparse
from .staging import check_writable, staged_array
from .targets import ArrayTarget

if TYPE_CHECKING:
    from distributed import Client

CHUNK_BYTES = 64 << 20
#: A panel thinner than this would make a pass bound by memory traffic, so tiles are used instead.
_THINNEST_PANEL = 32


@dataclass(frozen=True)
class Conversion:
    """What was written. ``nnz`` is None for a dense array."""

    output: str
    shape: tuple[int, ...]
    dtype: str
    chunks: tuple[int, ...]
    nnz: int | None
    notices: tuple[Notice, ...]


def choose_chunks(shape: tuple[int, ...], itemsize: int, chunk_bytes: int = CHUNK_BYTES) -> tuple[int, ...]:
    """Row panels of a tall matrix, column panels of a wide one, tiles if it is vast both ways."""
    room = max(1, chunk_bytes // itemsize)
    if len(shape) == 2 and shape[0] < shape[1]:
        return choose_chunks(shape[::-1], itemsize, chunk_bytes)[::-1]
    if len(shape) == 2 and room // shape[1] < min(_THINNEST_PANEL, shape[1]):
        return tuple(_even(size, math.isqrt(room)) for size in shape)
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, _even(size, room // math.prod(chunks)))
    return tuple(chunks)


def _even(size: int, most: int) -> int:
    """Zarr pads the last chunk, so the chunks are made as equal as their number allows."""
    return math.ceil(size / math.ceil(size / max(most, 1)))


def convert(
    location: Place,
    output: Place,
    *,
    reshape: tuple[int, ...] | None = None,
    transpose: bool = False,
    raw: bool = False,
    compression: str | None = None,
    chunk_bytes: int = CHUNK_BYTES,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> Conversion:
    """Write the array at ``location`` to a Zarr store: reshaped in C order first, then transposed."""
    destination = locate(output, storage_options)
    check_writable(destination, overwrite=overwrite)
    # Scratch files lie beside the output: that disk has room, and the workers see it.
    parents = Path(os.path.realpath(destination.path)).parents if destination.local else ()
    parent = next(filter(os.path.isdir, parents), None)
    with (
        tempfile.TemporaryDirectory(prefix=".tsrgsvd-scratch-", dir=parent) as folder,
        open_engine(client, progress=progress) as engine,
    ):
        engine.label = "converting"
        scratch = DiskAssembler(folder)
        array = open_array(location, storage_options=storage_options, assembler=scratch, raw=raw)
        name = name_of(array, location, storage_options)
        shape = _new_shape(name, array.shape, reshape, transpose)
        inputs = [array] if isinstance(array, Source) else []
        notices = tuple(notice for source in inputs for notice in source.notices())
        attrs = {"source": name, "masked": any(source.masked for source in inputs)}
        store = _Store(compression=compression, overwrite=overwrite, inputs=inputs, attrs=attrs)
        job = _Job(name, destination, store, scratch, engine, chunk_bytes)
        is_sparse = array.sparse if isinstance(array, Source) else sparse.issparse(array)
        written = (job.copy_sparse if is_sparse else job.copy_dense)(array, shape, transpose)
    nnz = getattr(written, "nnz", None)
    return Conversion(destination.name, written.shape, written.dtype.name, written.chunks, nnz, notices)


def _new_shape(
    name: str, old: tuple[int, ...], new: tuple[int, ...] | None, transpose: bool
) -> tuple[int, ...]:
    if 0 in old:
        raise InputError(f"{name} is empty: its shape is {describe_shape(old)}")
    if new is not None and len(new) not in (1, 2):
        raise InputError(f"--reshape makes a vector or a matrix, not {describe_shape(new)}")
    if new is not None and math.prod(new) != math.prod(old):
        raise InputError(
            f"{name} is {describe_shape(old)}: its {math.prod(old):,} entries cannot be reshaped to "
            f"{describe_shape(new)}, which has {math.prod(new):,}"
        )
    shape = tuple(new or old or (1,))
    if transpose and len(shape) != 2:
        raise InputError(f"--transpose needs a matrix, and {name} is {describe_shape(shape)}")
    return shape


class _Store(TypedDict):
    compression: str | None
    overwrite: bool
    inputs: list[Source]
    attrs: dict[str, object]


@dataclass(frozen=True)
class _Job:
    name: str
    destination: Location
    store: _Store
    scratch: DiskAssembler
    engine: Engine
    chunk_bytes: int

    def _check_space(self, nbytes: int) -> None:
        if self.destination.local and self.store["compression"] is None:
            check_space(self.name, nbytes, os.path.dirname(self.scratch.folder))

    def copy_dense(self, array: Array, shape: tuple[int, ...], transpose: bool) -> ArrayTarget:
        # Zarr has no extended precision, and the solver would round it anyway.
        dtype = {"g": np.dtype(float), "G": np.dtype(complex)}.get(array.dtype.char, array.dtype)
        self._check_space(nbytes_of(shape, dtype))
        final = shape[::-1] if transpose else shape
        chunks = choose_chunks(final, dtype.itemsize, self.chunk_bytes)
        with staged_array(self.destination, final, dtype, chunks, **self.store) as target:
            if self.engine.client is not None:
                check_cluster(self.engine.client, self.store["inputs"], [target])
            array = self._prepare(array, shape, chunks[::-1] if transpose else chunks)
            if transpose:
                array = Transposed(array) if isinstance(array, Source) else array.T
            shared = self.engine.put(array)
            self.engine.fetch(*[self.engine.work(_copy, shared, target, b) for b in grid(final, chunks)])
        return target

    def _prepare(self, array: Array, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Array:
        """The array in ``shape``, such that blocks of ``chunks`` are read with no byte decoded many times."""
        if array.shape == shape:
            if not isinstance(array, Source) or reads_well(array, chunks):
                return array
            order: Order = "F" if chunks[0] == shape[0] else "C"
            return Tiles(array, self.scratch, self.engine, self.chunk_bytes, order)
        mapped = isinstance(array, MappedSource) and array.chunks[:1] == (1,)
        if isinstance(array, Source) and not mapped:
            whole = array.nbytes <= self.chunk_bytes
            array = array.read() if whole else Tiles(array, self.scratch, self.engine, self.chunk_bytes, "C")
        return Reshaped(array, self.name, shape)

    def copy_sparse(
        self, matrix: Source | sparse.csr_array, shape: tuple[int, ...], transpose: bool
    ) -> Source:
        if len(shape) != 2:
            raise InputError(
                f"{self.name} is sparse, so --reshape needs rows and columns, such as {shape[0]}x1"
            )
        if not isinstance(matrix, Source):
            parts = [matrix.indptr, matrix.indices, matrix.data]
            matrix = CompressedSource(self.name, matrix.shape, parts, by_column=False)
        m, n = shape[::-1] if transpose else shape
        self._check_space(matrix.nbytes + sparse_bytes(m, 0, matrix.dtype))
        if transpose or shape != matrix.shape or matrix.chunks[1] < matrix.shape[1]:
            moved = (_move(batch, matrix.shape[1], shape[1], transpose) for batch in self._entries(matrix))
            nnz = matrix.nbytes // sparse_bytes(-1, 1, matrix.dtype)
            matrix = self.scratch.sparse(self.name, moved, (m, n), sparse_dtype(matrix.dtype), nnz)
            assert isinstance(matrix, Source)
        rows = _rows_per_block(matrix, self.chunk_bytes // 2)
        self.store["inputs"].append(matrix)
        read, dtype = matrix.read, matrix.dtype
        return write_sparse(
            self.destination, (m, n), dtype, rows, lambda a, b: read(slice(a, b)), self.engine, **self.store
        )

    def _entries(self, matrix: Source) -> Iterator[Triplets]:
        if isinstance(matrix, CompressedSource):
            yield from matrix.triplets()
            return
        rows = max(matrix.chunks[0], _rows_per_block(matrix, self.chunk_bytes // 8))
        for start in range(0, matrix.shape[0], rows):
            block = matrix.read(slice(start, start + rows)).tocoo()
            yield block.row.astype(np.int64) + start, block.col, block.data


def _copy(array: Array, target: ArrayTarget, block: Block) -> None:
    target.write(block, take(array, *block).astype(target.dtype, copy=False))


def _move(batch: Triplets, old_width: int, new_width: int, transpose: bool) -> Triplets:
    rows, columns, values = batch
    if new_width != old_width:
        if (int(rows.max(initial=0)) + 1) * old_width >= 2**63:
            raise InputError("this sparse matrix is too large to reshape")
        rows, columns = np.divmod(rows.astype(np.int64) * old_width + columns, new_width)
    return (columns, rows, values) if transpose else (rows, columns, values)


def _rows_per_block(matrix: Source, block_bytes: int) -> int:
    """Rows that hold about ``block_bytes``, fewer if entries crowd into some rows."""
    m = matrix.shape[0]
    rows = _even(m, m * block_bytes // max(matrix.nbytes, 1))
    while rows > 1 and any(
        matrix.block_bytes(slice(i, i + rows)) > 2 * block_bytes for i in range(0, m, rows)
    ):
        rows = _even(m, rows // 2)
    return rows
