"""The right-hand sides, the weights and the prior: checked, and served in batches of columns."""

from dataclasses import replace
from itertools import pairwise, starmap
from math import prod

import numpy as np
import scipy.sparse

from ..blocks.memory import MB, Edges
from ..blocks.panel import Block
from ..dense.arrays import (
    DATA_DIGITS,
    Array,
    as_array,
    double,
    first_non_finite,
    floating,
    largest,
    require_finite,
    require_moderate,
)
from ..errors import InputError, Notice, announce
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..regularizers.base import Regularizer
from ..stream.engine import Engine, InlineEngine
from ..stream.tall import Tall
from .containers import as_block, marks_missing_by_nan, unwrap
from .dask_blocks import DaskBlocks, is_portable
from .opening import is_dask, is_stored, open_input, origin, read_whole
from .types import DataLike, WeightsLike
from .weighting import RowMap, Weighting, reach

#: Data up to this size are read by the client at once; larger ones by the tasks that use them.
_EAGER_BYTES = 32 * MB


class Columns:
    """An array of ``length`` rows and ``count`` columns, in memory, in a file or in a Dask graph.

    ``vector`` says that the user gave it with one axis, or as the only row or column of a file. One number
    stands for a constant vector. It is ``lazy`` if tasks read it, and not this process.
    """

    weighting: Weighting | None = None

    def __init__(
        self,
        value: DataLike,
        name: str,
        shape: tuple[int, int],
        axis: int,
        storage_options: StorageOptions | None,
    ) -> None:
        self.length = shape[axis]
        from_file = is_stored(value)
        array = open_input(value, name, storage_options, "vector" if name == "weights" else None, self.length)
        self.source = array if isinstance(array, Source) else None
        self.origin = origin(value)
        self.stored = self.source or (value if self.origin else array if is_dask(array) else None)
        self.name = name if self.origin is None else f"{name} ({self.origin})"
        self.notices: list[Notice] = self.source.notices() if self.source else []
        self._nan_is_missing = marks_missing_by_nan(value) or bool(self.source and self.source.masked)
        if not (self.source or is_dask(array) or scipy.sparse.issparse(array) or np.ma.isMaskedArray(array)):
            array = as_array(array, self.name)
        if name != "b" and (not array.shape or (from_file and prod(array.shape) == 1)):
            array = np.ma.repeat(read_whole(array), self.length)
        self.dtype = floating(array.dtype, self.name)
        self._check_shape(tuple(array.shape), shape, axis)
        single = prod(array.shape) == self.length
        self.count = 1 if single else int(array.shape[1])
        self.vector = single and (len(array.shape) == 1 or array.shape[1] > 1 or from_file)
        self.step, self.lazy = 1, False
        self._array: Block | Source | DaskBlocks
        small = self.length * self.count * self.dtype.itemsize <= _EAGER_BYTES
        if single or (small and not scipy.sparse.issparse(array)):
            whole = unwrap(read_whole(array), self.name)
            whole = whole.toarray() if scipy.sparse.issparse(whole) else whole
            self._array = whole.reshape(self.length, self.count)
            self.dtype = np.result_type(self.dtype, floating(whole.dtype, self.name))
        elif self.source:
            self._array, self.step = self.source, self.source.chunks[1]
            self.lazy = is_portable(self.source)
        elif is_dask(array):
            self._array, self.step = DaskBlocks(array, self.name), int(array.chunksize[1])
            self.lazy = is_portable(array)
        else:
            self._array = scipy.sparse.csc_array(array) if scipy.sparse.issparse(array) else array

    def _check_shape(self, found: tuple[int, ...], shape: tuple[int, int], axis: int) -> None:
        if not all(found):
            raise InputError(f"{self.name} is empty: its shape is {found}")
        if len(found) in (1, 2) and (found[0] == self.length or found == (1, self.length)):
            return
        message = f"{self.name} has shape {found}, but A has {self.length} {('rows', 'columns')[axis]}"
        if len(found) == 2 and found[1] == self.length and self.name.startswith("weights"):
            message += ": a whitening matrix is square, and may have rows of zeros"
        elif len(found) == 2 and found[1] == self.length:
            message += ": it fits once transposed, with one vector in each column"
        elif axis == 0 and found and shape[1] in (found[0], prod(found)):
            message += f": it fits the transpose of A, which is {shape[0]} × {shape[1]}"
        elif prod(found) == self.length:
            message += ": flatten it"
        raise InputError(message)

    def missing(self) -> scipy.sparse.csc_array:
        """A mask of the entries that are masked, or that their file or library calls missing."""
        array = self._array
        if isinstance(array, DaskBlocks):
            if not (self._nan_is_missing or array.is_masked):
                return scipy.sparse.csc_array((self.length, self.count), dtype=bool)
            array = array.whole
        elif not (self._nan_is_missing or np.ma.is_masked(array)):
            return scipy.sparse.csc_array((self.length, self.count), dtype=bool)
        step = max(1, _EAGER_BYTES // (8 * self.length * self.step)) * self.step
        masks = []
        for start in range(0, self.count, step):
            index = slice(0, self.length), slice(start, min(start + step, self.count))
            block = array.read(*index) if isinstance(array, Source) else read_whole(array[index])
            mask = np.isnan(as_block(block, self.name)) if self._nan_is_missing else np.ma.getmaskarray(block)
            masks.append(scipy.sparse.csc_array(mask))
        return scipy.sparse.hstack(masks, format="csc")

    def tall(self, engine: Engine, edges: Edges, columns: range, weights: Array | None = None) -> Tall:
        """Those columns as they are solved, in double precision, with masked entries set to zero.

        ``edges`` and ``weights`` are those of the solved rows.
        """
        blocks, weighting = [], self.weighting or Weighting(self.length)
        reader = engine if self.lazy else InlineEngine()
        for solved in starmap(range, pairwise(edges)):
            row_map = weighting.part(solved) if weighting.mixes else None
            rows = row_map.support if row_map else solved
            index = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            part = None if weights is None else weights[solved.start : solved.stop]
            place = part, row_map, rows, columns, self.name, self.vector
            if isinstance(self._array, Source):
                block = reader.defer(self._array.read, *index)
            elif isinstance(self._array, DaskBlocks):
                block = self._array.block(reader, rows, columns)
            else:
                block = self._array[index]
            blocks.append(reader.work(_prepare, block, *place))
        if self.lazy:
            sizes = engine.fetch(*(engine.call(largest, block, 0) for block in blocks))
        else:
            sizes = [largest(block, 0) for block in blocks]
            blocks = [engine.defer(np.asarray, block) for block in blocks]
        require_moderate(
            np.max(sizes, axis=0), self.name if self.count == 1 else f"a column of {self.name}", DATA_DIGITS
        )
        return Tall(engine, edges, blocks, len(columns))

    def read(self, columns: Array) -> Array:
        """Those columns, in memory. What is missing is NaN."""
        array = self._array.whole if isinstance(self._array, DaskBlocks) else self._array
        if not isinstance(array, Source):
            return as_array(as_block(read_whole(array[:, columns]), self.name), self.name)
        blocks = []
        for part in np.split(columns, np.flatnonzero(np.diff(columns // max(self.step, 64))) + 1):
            block = array.read(slice(0, self.length), slice(int(part[0]), int(part[-1]) + 1))
            blocks.append(as_array(block[:, part - part[0]], self.name))
        return np.hstack(blocks)

    def to_vector(self) -> Array:
        if self.count > 1:
            raise InputError(f"{self.name} must be one vector, but it has {self.count} columns")
        return self.read(np.arange(1))[:, 0]

    def whole(self) -> Block:
        """In memory, with zeros for what is missing."""
        array = self._array.whole if isinstance(self._array, DaskBlocks) else self._array
        block, missing = as_block(read_whole(array), self.name), self.missing()
        return np.where(missing.toarray(), 0, block) if missing.nnz else block


def _prepare(
    block: Block,
    weights: Array | None,
    row_map: RowMap | None,
    rows: range,
    columns: range,
    name: str,
    vector: bool,
) -> Array:
    block = as_array(as_block(block, name), name)
    block = block.astype(double(block.dtype), copy=not block.flags.writeable)
    if (used := row_map.used if row_map else weights) is not None:
        block = np.where(used[:, None] > 0, block, 0)
    if found := first_non_finite(block):
        (i, j), value = found
        where = f"[{rows[i]}]" if vector else f"[{rows[i]}, {columns[j]}]"
        hint = "; a weight of 0 masks a datum" if name.startswith("b") else ""
        raise InputError(f"{name} holds {value} at {where}{hint}")
    block = row_map.apply(block) if row_map else block
    return block if weights is None else block * weights[:, None]


def open_weighting(
    weights: WeightsLike, shape: tuple[int, int], storage_options: StorageOptions | None = None
) -> Weighting:
    """W, checked: one number, a diagonal, or a matrix that whitens the noise."""
    m = shape[0]
    if weights is None:
        return Weighting(m)
    if hasattr(weights, "tosparse"):
        weights = weights.tosparse()
    if isinstance(weights, Regularizer):
        weights = weights.tocsr()
    if hasattr(weights, "matvec"):
        raise InputError("weights must be a number, a vector or a matrix, not a matrix-free operator")
    columns = Columns(weights, "weights", shape, 0, storage_options)
    if columns.count not in (1, m):
        raise InputError(
            f"{columns.name} must be one vector, or a whitening matrix of {m} × {m}, but it has "
            f"{columns.count} columns"
        )
    announce(columns.notices)
    W = columns.whole()
    require_finite(W[:, 0] if columns.count == 1 else W, columns.name)
    if not largest(W):
        raise InputError(f"{columns.name} are all zero, which masks every datum")
    W = W.astype(double(W.dtype))
    if columns.count == 1:
        if np.iscomplexobj(W) or W.min() < 0:
            raise InputError(f"{columns.name} must be real and not negative; the least is {W.min()}")
        return Weighting(m, W[:, 0])
    if not reach(W):
        return Weighting(m, np.abs(W.diagonal()))
    if scipy.sparse.issparse(W) or np.count_nonzero(W) <= 0.05 * W.size:
        W = scipy.sparse.csr_array(W)
        W.eliminate_zeros()
    return Weighting(m, whitener=W)


def as_weights(
    weights: WeightsLike, shape: tuple[int, int], storage_options: StorageOptions | None = None
) -> Array | None:
    """The diagonal of W, checked, where nothing else will do."""
    weighting = open_weighting(weights, shape, storage_options)
    if weighting.mixes:
        raise InputError("weights must be one vector here, not a whitening matrix")
    return weighting.diagonal


class Data:
    """b, and the prior x₀ if there is one: a single vector, or one for each column of b."""

    def __init__(
        self,
        b: DataLike,
        x0: DataLike | None,
        shape: tuple[int, int],
        storage_options: StorageOptions | None = None,
    ) -> None:
        self.b = Columns(b, "b", shape, 0, storage_options)
        self.x0 = None if x0 is None else Columns(x0, "x0", shape, 1, storage_options)
        self.count = self.b.count
        if self.x0 is not None and self.x0.count not in (1, self.count):
            raise InputError(f"{self.x0.name} has {self.x0.count} columns, but b has {self.count}")
        self.parts = [part for part in (self.b, self.x0) if part is not None]
        self.inputs = [part.stored for part in self.parts if part.stored is not None]

    def adapt(self, weighting: Weighting, real: bool) -> Weighting:
        """The weighting with what b adds to it, by which b is served from now on.

        It sets ``alike``: the columns, grouped by the rows that they miss. Only a single group can be served.
        """
        if real and self.x0 is not None and self.x0.dtype.kind == "c":
            raise InputError(f"{self.x0.name} is complex, but real=True asks for a real x")
        if real and self.b.dtype.kind == "c" and not weighting.split:
            weighting = replace(weighting, split=True)
        self._missing = missing = self.b.missing()
        alike: dict[bytes, list[int]] = {}
        for column, (start, stop) in enumerate(pairwise(missing.indptr if missing.nnz else ())):
            rows = missing.indices[start:stop]
            alike.setdefault(rows[weighting.used[rows]].tobytes(), []).append(column)
        self.alike = list(map(np.array, alike.values())) or [np.arange(self.count)]
        if missing.nnz and len(self.alike) == 1:
            weighting = weighting.without(missing[:, :1].toarray()[:, 0] & weighting.used)
        self.b.weighting = weighting
        if weighting.split:
            self.b.dtype = np.finfo(self.b.dtype).dtype
        return weighting

    def take(self, columns: Array) -> dict[str, Array | None]:
        """Those columns of b and x₀, in memory, as the arguments of another solve."""
        mask = self._missing[:, columns].toarray()
        if mask.all():
            raise InputError(f"column {columns[0]} of {self.b.name} has no datum: all are missing")
        x0 = None if self.x0 is None else self.x0.read(columns if self.x0.count > 1 else np.arange(1))
        return {"b": np.ma.array(self.b.read(columns), mask=mask), "x0": x0}

    @property
    def lazy_sources(self) -> list[Source]:
        """The files that tasks will read."""
        return [part.source for part in self.parts if part.lazy and part.source]

    def batches(self, most: int) -> list[range]:
        """Runs of at most ``most`` columns, of equal width but for the last, along b's chunks if possible."""
        step = most if self.b.step > most else most - most % self.b.step
        step = self.count if self.count <= most else step
        return [range(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def prior(self, engine: Engine, edges: Edges, columns: range) -> Tall | None:
        if self.x0 is None:
            return None
        if self.x0.count == 1:
            return self.x0.tall(engine, edges, range(1)).take(np.zeros(len(columns), int))
        return self.x0.tall(engine, edges, columns)
