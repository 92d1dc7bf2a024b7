"""NumPy's .npy files, and the file behind a ``numpy.memmap``."""

import math
import mmap
import os
import tokenize
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..errors import InputError
from .access import limits
from .access.assembly import Assembler
from .access.locations import Location, locate
from .access.raw import EAGER_BYTES, SAMPLE_BYTES, MappedSource, Order, raw_source, read_pieces
from .access.source import Array, nbytes_of


def read_npy(
    stream: IO[bytes],
    name: str,
    assembler: Assembler,
    at: tuple[Location, int] | None,
    size: int | None = None,
) -> Array:
    """The array in ``stream``, an archive's member of ``size`` bytes or else a whole file.

    ``at`` is where it lies uncompressed, if anywhere.
    """
    shape, order, dtype = read_header(stream, name)
    if dtype.kind not in "biufc":
        raise InputError(not_numbers(name, dtype))
    nbytes, start = nbytes_of(shape, dtype), stream.tell()
    if size is not None and start + nbytes > size:
        limits.check_declared(name, shape, nbytes)
        raise InputError(f"{name} is truncated: shape {shape} needs {start + nbytes:,} bytes, not {size:,}")
    if at is not None and (nbytes > EAGER_BYTES or (size is None and at[0].local)):
        return raw_source(at[0], name, at[1] + start, shape, dtype, order)
    array = assembler.dense(name, read_pieces(stream, name, math.prod(shape), dtype), shape, dtype, order)
    stream.read(1)  # Reaching the end makes zip and gzip check their checksum.
    return array


def not_numbers(name: str, dtype: np.dtype) -> str:
    if dtype.hasobject:
        return (
            f"{name} holds Python objects, not numbers; save a numeric array, or a sparse matrix with "
            "scipy.sparse.save_npz"
        )
    return f"{name} holds {dtype} values, not numbers"


def open_memmap(array: np.memmap) -> Array:
    """A source that workers map for themselves, if reading the file gives the same array; else the array.

    A slice of a memmap keeps the ``offset`` of the whole, and copy-on-write changes never reach the file.
    """
    if not array.filename or array.mode == "c" or array.dtype.kind not in "biufc":
        return array
    whole: np.ndarray = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    contiguous = array.flags.c_contiguous or array.flags.f_contiguous
    if not (contiguous and isinstance(whole.base, mmap.mmap) and os.path.isfile(array.filename)):
        return array
    offset = array.offset + array.ctypes.data - whole.ctypes.data
    # The name may by now belong to another file than the one that is mapped.
    with open(array.filename, "rb") as file:
        if os.fstat(file.fileno()).st_size < offset + array.nbytes:
            return array
        mapped = np.asarray(array).ravel("K").view(np.uint8)
        for start in (0, max(0, mapped.size - SAMPLE_BYTES)):
            sample = mapped[start : start + SAMPLE_BYTES].tobytes()
            file.seek(offset + start)
            if file.read(len(sample)) != sample:
                return array
    array.flush()
    place = locate(array.filename)
    order: Order = "C" if array.flags.c_contiguous else "F"
    return MappedSource(place, place.name, offset, array.shape, array.dtype, order)


def read_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], Order, np.dtype]:
    try:
        version = npy.read_magic(file)
        # NumPy reads a header of the declared length, up to 4 GiB, before it applies its own limit.
        length = int.from_bytes(file.read(2 if version == (1, 0) else 4), "little")
        if version[0] not in (1, 2, 3) or length > 10_000:
            raise ValueError
        file.seek(npy.MAGIC_LEN)
        header = npy.read_array_header_1_0(file) if version == (1, 0) else npy.read_array_header_2_0(file)
        if any(size < 0 for size in header[0]):
            raise ValueError
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError(f"{name} is not a .npy file, or its header is truncated or damaged") from None
    return header[0], "F" if header[1] else "C", header[2]
