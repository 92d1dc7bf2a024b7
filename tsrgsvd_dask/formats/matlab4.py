"""MATLAB v4 files (``save -v4``), which SciPy reads one whole variable at a time."""

import math
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np
import scipy.io
from scipy import sparse

from ..errors import InputError
from .access import limits
from .access.assembly import Assembler
from .access.catalog import Entry
from .access.compressed import sparse_dtype
from .access.source import Array


def has_header(head: bytes) -> bool:
    """The format has no signature: a file starts with the type, shape and name of its first variable."""
    for machine, order in enumerate("<>" if len(head) > 20 else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
        known = code // 100 == 10 * machine and code % 100 // 10 <= 5 and code % 10 <= 2
        if known and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < len(head) - 19:
            return head[19 + length] == 0 and head[20:21].isalpha()
    return False


def list_variables(
    file: IO[bytes], name: str, assembler: Assembler, selection: str | None
) -> Iterator[Entry]:
    size = file.seek(0, 2)
    file.seek(0)
    try:
        variables = scipy.io.whosmat(file)
    except (TypeError, ValueError, KeyError, scipy.io.matlab.MatReadError):
        raise _damaged(name) from None
    for key, shape, kind in variables:
        if kind != "sparse" and math.prod(map(int, shape)) > size:
            raise _damaged(name)
        if kind != "char":
            load = partial(_load, file, name, key, size, assembler)
            yield Entry(key, tuple(map(int, shape)), load, "sparse" * (kind == "sparse"))


def _load(file: IO[bytes], name: str, key: str, size: int, assembler: Assembler) -> Array:
    limits.check_loadable(name, size, "save it again with -v7.3")
    file.seek(0)
    try:
        values = scipy.io.loadmat(file, variable_names=[key], spmatrix=False)[key]
    except (TypeError, ValueError):
        raise _damaged(name) from None
    if not sparse.issparse(values):
        return np.asarray(values, values.dtype.newbyteorder("="))
    entries = sparse.coo_array(values)
    batches = [(entries.row, entries.col, entries.data)]
    return assembler.sparse(f"{name}:{key}", batches, entries.shape, sparse_dtype(entries.dtype), entries.nnz)


def _damaged(name: str) -> InputError:
    return InputError(f"{name} is truncated or damaged: it is not a valid MATLAB v4 file")
