"""Limits on what a file may declare. They are checked before anything is allocated."""

import math
from collections.abc import Sequence

from ...errors import InputError

#: Entries along one axis of any array.
MAX_AXIS = 2**40
#: Bytes of any array once decoded.
MAX_BYTES = 2**53
#: Bytes of an array that is decoded into the memory of the process that opens it.
MAX_LOADED_BYTES = 2**34
#: Characters in one line of a text file.
MAX_LINE = 2**28
#: Groups, variables and struct fields visited while listing one file.
MAX_ENTRIES = 100_000
#: Depth of nested structs and cells.
MAX_DEPTH = 100

CONVERT_FIRST = "write it to Zarr with `tsrgsvd convert` first"


def describe_shape(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "scalar"


def check_declared(name: str, shape: Sequence[int], nbytes: int) -> None:
    """Refuse a shape that no real array has."""
    if any(size < 0 for size in shape):
        raise InputError(f"{name} is damaged: it declares the shape {describe_shape(shape)}")
    if max(shape, default=0) > MAX_AXIS or nbytes > MAX_BYTES:
        raise InputError(
            f"{name} declares {describe_shape(shape)} entries, above the limit of 2^40 along an axis "
            f"and {MAX_BYTES >> 50} PiB in all"
        )


def check_loadable(name: str, nbytes: int, advice: str = CONVERT_FIRST) -> None:
    """Refuse to decode more than `MAX_LOADED_BYTES` into this process."""
    if nbytes > MAX_LOADED_BYTES:
        raise InputError(
            f"{name} needs {math.ceil(nbytes / 2**30):,} GiB in memory, above the limit of "
            f"{MAX_LOADED_BYTES >> 30} GiB; {advice}"
        )
