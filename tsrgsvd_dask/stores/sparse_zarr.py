"""Write a sparse matrix to Zarr, one task for each block of rows."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..errors import InputError
from ..formats.access.compressed import index_dtype
from ..formats.access.locations import Place, StorageOptions
from ..formats.access.source import Source
from ..formats.sparse_zarr import KIND, SparseZarrSource
from ..stream.engine import Engine
from ..stream.preflight import check_cluster
from .staging import staged_group
from .targets import ArrayTarget


def write_sparse(
    location: Place,
    shape: tuple[int, int],
    dtype: DTypeLike,
    block_rows: int,
    make_block: Callable[[int, int], sparse.sparray],
    engine: Engine,
    *,
    compression: str | None = None,
    attrs: Mapping[str, object] | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    inputs: Iterable[object] = (),
) -> SparseZarrSource:
    """Write the matrix whose rows ``start:stop`` are ``make_block(start, stop)``, one task per block."""
    m, n = map(int, shape)
    dtype, inputs = np.dtype(dtype).newbyteorder("="), list(inputs)
    if m < 1 or n < 1 or block_rows < 1:
        raise InputError(f"cannot store a sparse matrix of shape {(m, n)} in blocks of {block_rows} rows")
    with staged_group(
        location, kind=KIND, overwrite=overwrite, storage_options=storage_options, inputs=inputs
    ) as group:
        row_nnz = group.create_array("row_nnz", (m,), np.int64, (block_rows,), compression=compression)
        if engine.client is not None:
            check_cluster(engine.client, [item for item in inputs if isinstance(item, Source)], [group])
        maker = engine.put(make_block)
        blocks = range(-(-m // row_nnz.chunks[0]))
        counts = engine.fetch(*[engine.work(_write_block, row_nnz, maker, i, n, dtype) for i in blocks])
        group.write_array("block_nnz", np.array(counts, np.int64))
        for name in ("data", "indices"):
            group.folder.put_group(name)
        group.attrs.update(attrs or {}, shape=[m, n], dtype=dtype.name, block_rows=row_nnz.chunks[0])
    return SparseZarrSource(location, storage_options=storage_options)


def _write_block(
    row_nnz: ArrayTarget, make_block: Callable[[int, int], sparse.sparray], i: int, n: int, dtype: np.dtype
) -> int:
    start = i * row_nnz.chunks[0]
    stop = min(start + row_nnz.chunks[0], row_nnz.shape[0])
    block = sparse.csr_array(make_block(start, stop))
    if block.shape != (stop - start, n):
        raise InputError(f"rows {start}:{stop} should have shape {(stop - start, n)}, not {block.shape}")
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    size = (block.nnz,)
    for name, values, stored in (("data", block.data, dtype), ("indices", block.indices, index_dtype(n))):
        target = ArrayTarget(row_nnz.folder, f"{name}/{i}", size, stored, size, row_nnz.compression)
        target.write((), values[: block.nnz])
        target.write_metadata()
    row_nnz.write((slice(start, stop),), np.diff(block.indptr))
    return int(block.nnz)
