"""The interface to an array that stays in its file until a task reads a block of it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...errors import Notice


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
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    sparse: bool = False

    @abstractmethod
    def read(self, *index: slice) -> Any:
        """Return one block, given one slice per leading axis. It may be read-only or strided."""

    @property
    def nbytes(self) -> int:
        """Bytes of the whole array once decoded."""
        return int(np.prod(self.shape, dtype=object)) * self.dtype.itemsize

    def block_bytes(self, *index: slice) -> int:
        """Bytes of the block that ``read`` would return."""
        shape = [len(range(*s.indices(n))) for s, n in zip(index, self.shape, strict=False)]
        return int(np.prod([*shape, *self.shape[len(index) :]], dtype=object)) * self.dtype.itemsize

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
