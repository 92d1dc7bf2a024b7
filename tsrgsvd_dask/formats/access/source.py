"""The interface to an array that stays in its file until a task reads a block of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from ...errors import InputError, Notice
from .grid import block_ranges
from .locations import Location


class Source(ABC):
    """A lazily read array. It pickles small, holds no open handle, and names its file absolutely.

    Attributes
    ----------
    name : str
        The location for messages and stored settings, free of credentials.
    shape, dtype
        Of the array. Blocks come in native byte order.
    chunks : tuple of int
        The smallest block that reads without waste; reads should be aligned to it.
    sparse : bool
        Whether ``read`` gives ``scipy.sparse.csr_array`` blocks.
    masked : bool
        Whether the file marks missing data, which read as NaN.
    portable : bool
        Whether other processes can read it. If not, it must not be pickled.
    attributes : mapping
        Those of the file's attributes that say how to decode the values; see ``cf.decode``.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    sparse: bool = False
    masked: bool = False
    portable: bool = True
    attributes: Mapping[str, object] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    @abstractmethod
    def read(self, *index: slice) -> Any:
        """Return one block, given one slice per leading axis. It may be read-only or strided."""

    @property
    def nbytes(self) -> int:
        """Bytes of the whole array once decoded."""
        return nbytes_of(self.shape, self.dtype)

    def block_bytes(self, *index: slice) -> int:
        """Bytes of the block that ``read`` would return."""
        return nbytes_of(tuple(map(len, block_ranges(index, self.shape))), self.dtype)

    @property
    def read_copies(self) -> float:
        """Peak memory of ``read``, as a multiple of the block it returns."""
        return 2.0

    def probe(self) -> None:
        """Raise ``InputError`` unless this process sees the same array. Reads metadata only."""
        self.read(*(slice(0, 0) for _ in self.shape))

    def notices(self) -> list[Notice]:
        """What the user should know about the file, such as chunks that are absent."""
        return []

    def files(self) -> list[Location]:
        """Every file or store that the values come from."""
        return []


#: What a reader gives: values in memory, or still in their file.
Array: TypeAlias = np.ndarray | csr_array | Source


class RangedSource(Source):
    """A source that need only read a non-empty, ascending range of each axis."""

    #: Whether ``_read`` takes steps above 1. If not, what lies between is read and dropped.
    strided = False

    @abstractmethod
    def _read(self, ranges: list[range]) -> np.ndarray | csr_array: ...

    def read(self, *index: slice) -> Any:
        ranges = block_ranges(index, self.shape)
        if not all(ranges):
            return (csr_array if self.sparse else np.empty)(tuple(map(len, ranges)), dtype=self.dtype)
        if all(span.step == 1 for span in ranges):
            return self._read(ranges)
        ascending = [span if span.step > 0 else span[::-1] for span in ranges]
        hull = [range(span[0], span[-1] + 1, span.step if self.strided else 1) for span in ascending]
        rest = (slice(None, None, span.step // read.step) for span, read in zip(ranges, hull, strict=True))
        return self._read(hull)[tuple(rest)]

    def _rewritten(self, what: str = "array") -> InputError:
        return InputError(
            f"{self.name} is not the {what} that was opened: it was rewritten, or is another one here"
        )


def take(array: Array, *index: slice) -> np.ndarray:
    """One block of a dense source, or of an array in memory."""
    return array.read(*index) if isinstance(array, Source) else np.asarray(array[index])


def nbytes_of(shape: Sequence[float], dtype: DTypeLike) -> int:
    return math.prod(map(int, shape)) * np.dtype(dtype).itemsize
