"""The right-hand sides, the weights and the prior: checked, and served in batches of columns."""

from itertools import pairwise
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
from ..errors import InputError, Notice
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..stream.engine import Engine
from ..stream.tall import Tall
from .matrix import DaskBlocks
from .opening import is_dask, is_stored, open_stored, origin
from .types import DataLike, WeightsLike

#: Data up to this size are read by the client at once; larger ones by the tasks that use them.
_EAGER_BYTES = 32 * MB


class Columns:
    """An array of ``length`` rows and ``count`` columns, in memory, in a file or in a Dask graph.

    ``vector`` says that the user gave it with one axis, or as the only row or column of a file.
    """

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
        array = open_stored(value, storage_options, "vector" if name == "weights" else None, self.length)
        self.source = array if isinstance(array, Source) else None
        self.origin = origin(value)
        self.stored = self.source or (value if self.origin else None)
        self.name = name if self.origin is None else f"{name} ({self.origin})"
        self.notices: list[Notice] = self.source.notices() if self.source else []
        if not (self.source or is_dask(array) or scipy.sparse.issparse(array)):
            array = as_array(array, self.name)
        self.dtype = floating(array.dtype, self.name)
        self._check_shape(tuple(array.shape), shape, axis)
        single = prod(array.shape) == self.length
        self.count = 1 if single else int(array.shape[1])
        self.vector = single and (len(array.shape) == 1 or array.shape[1] > 1 or from_file)
        self.step = 1
        self._array: Block | Source | DaskBlocks
        if single or self.length * self.count * self.dtype.itemsize <= _EAGER_BYTES:
            whole = self.source.read() if self.source else array.compute() if is_dask(array) else array
            whole = np.array(as_array(whole, self.name), copy=bool(self.source) or None)
            self._array = whole.reshape(self.length, self.count)
        elif self.source:
            self._array, self.step = self.source, self.source.chunks[1]
        elif is_dask(array):
            self._array, self.step = DaskBlocks(array, self.name), int(array.chunksize[1])
        else:
            self._array = scipy.sparse.csc_array(array) if scipy.sparse.issparse(array) else array

    def _check_shape(self, found: tuple[int, ...], shape: tuple[int, int], axis: int) -> None:
        if not all(found):
            raise InputError(f"{self.name} is empty: its shape is {found}")
        if len(found) in (1, 2) and (found[0] == self.length or found == (1, self.length)):
            return
        message = f"{self.name} has shape {found}, but A has {self.length} {('rows', 'columns')[axis]}"
        if len(found) == 2 and found[1] == self.length:
            message += ": it fits once transposed, with one vector in each column"
        elif axis == 0 and found and shape[1] in (found[0], prod(found)):
            message += f": it fits the transpose of A, which is {shape[0]} × {shape[1]}"
        elif prod(found) == self.length:
            message += ": flatten it"
        raise InputError(message)

    @property
    def lazy(self) -> bool:
        return isinstance(self._array, Source | DaskBlocks)

    def tall(self, engine: Engine, edges: Edges, columns: range, weights: Array | None = None) -> Tall:
        """Those columns times the weights, in double precision, with masked entries set to zero."""
        blocks = []
        for rows in (range(a, b) for a, b in pairwise(edges)):
            index = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            part = None if weights is None else weights[index[0]]
            if not isinstance(self._array, Source | DaskBlocks):
                blocks.append(_prepare(self._array[index], part, rows, columns, self.name, self.vector))
                continue
            if isinstance(self._array, Source):
                block = engine.defer(self._array.read, *index)
            else:
                block = self._array.block(engine, rows, columns)
            blocks.append(engine.work(_prepare, block, part, rows, columns, self.name, self.vector))
        if self.lazy:
            sizes = engine.fetch(*(engine.call(largest, block, 0) for block in blocks))
        else:
            sizes = [largest(block, 0) for block in blocks]
            blocks = [engine.defer(np.asarray, block) for block in blocks]
        require_moderate(
            np.max(sizes, axis=0), self.name if self.count == 1 else f"a column of {self.name}", DATA_DIGITS
        )
        return Tall(engine, edges, blocks, len(columns))

    def to_vector(self) -> Array:
        if self.count > 1:
            raise InputError(f"{self.name} must be one vector, but it has {self.count} columns")
        assert isinstance(self._array, np.ndarray)
        return self._array[:, 0]


def _prepare(
    block: Block, weights: Array | None, rows: range, columns: range, name: str, vector: bool
) -> Array:
    block = as_array(block, name)
    block = block.astype(double(block.dtype), copy=not block.flags.writeable)
    if weights is not None:
        block = np.where(weights[:, None] > 0, block, 0)
    if found := first_non_finite(block):
        (i, j), value = found
        where = f"[{rows[i]}]" if vector else f"[{rows[i]}, {columns[j]}]"
        hint = "; a weight of 0 masks a datum" if name.startswith("b") else ""
        raise InputError(f"{name} holds {value} at {where}{hint}")
    return block if weights is None else block * weights[:, None]


def as_weights(
    weights: WeightsLike, shape: tuple[int, int], storage_options: StorageOptions | None = None
) -> Array | None:
    """The diagonal of W, checked."""
    if weights is None:
        return None
    columns = Columns(weights, "weights", shape, 0, storage_options)
    values = columns.to_vector()
    require_finite(values, columns.name)
    if np.iscomplexobj(values) or values.min() < 0:
        raise InputError(f"{columns.name} must be real and not negative; the least is {values.min()}")
    if not values.any():
        raise InputError(f"{columns.name} are all zero, which masks every datum")
    return values.astype(np.float64)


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
