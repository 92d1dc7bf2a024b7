"""Write a solution as one .npy, .mat or .csv file, which is either complete or absent."""

import itertools
import math
import os
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, TypeAlias

import dask
import numpy as np
from numpy.lib import format as npy

from ..errors import InputError, require
from ..formats.access.addresses import contains
from ..formats.access.locations import Location, Place, StorageOptions, locate
from ..formats.access.source import nbytes_of, take
from ..formats.open import open_array
from .guard import overlapped_input

if TYPE_CHECKING:
    import dask.array

Values: TypeAlias = "np.ndarray | dask.array.Array"
Block = tuple[tuple[slice, ...], np.ndarray]

_BATCH_BYTES = 64 << 20
_CSV_VALUES = 1 << 18
#: MATLAB reads no larger variable from a v5 file.
_MATLAB5_BYTES = 2**31 - 1024


def is_export_path(path: Place) -> bool:
    return _suffix(locate(path)) in _WRITERS


def check_exportable(
    path: Place,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    inputs: Iterable[object] = (),
) -> None:
    """Raise ``InputError`` now if ``export`` could not write here, or would replace one of ``inputs``."""
    place = locate(path, storage_options)
    if (other := overlapped_input(place, inputs)) is not None and contains(place, other):
        raise InputError(f"the output {place} is also an input: choose another output")
    _writer(place)
    with _scratch_folder(place, overwrite):
        pass


def export(
    array: Values, path: Place, *, overwrite: bool = False, storage_options: StorageOptions | None = None
) -> None:
    """Write a NumPy or Dask array in the format that the extension names, a few blocks at a time."""
    place = locate(path, storage_options)
    array = array if hasattr(array, "dask") else np.asarray(array)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufc" or not math.prod(array.shape) > 0:
        raise InputError(f"cannot write {place}: a vector or matrix of numbers is needed, not {array.shape}")
    write = _writer(place)
    with replacing(place, overwrite=overwrite) as file:
        write(array, file)


@contextmanager
def replacing(place: Location, *, overwrite: bool = False) -> Iterator[IO[bytes]]:
    """A file that appears at ``place`` only if the block ends without an error."""
    with _scratch_folder(place, overwrite) as folder:
        temporary = os.path.join(folder, "partial")
        try:
            with open(temporary, "w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(f"cannot write {place}: {error.strerror}") from error
        _check_destination(place, overwrite)  # Another job may have got there first.
        if place.local:
            os.replace(temporary, os.path.realpath(place.path))
        else:
            with place.failing("write", OSError):
                filesystem, remote = place.filesystem()
                filesystem.put_file(temporary, remote)


def _suffix(place: Location) -> str:
    return os.path.splitext(place.name)[1].lower()


def _writer(place: Location) -> Callable[[Values, IO[bytes]], None]:
    if _suffix(place) not in _WRITERS:
        raise InputError(f"cannot write {place}: the extension must be .npy, .mat or .csv")
    return _WRITERS[_suffix(place)]


def _check_destination(place: Location, overwrite: bool) -> None:
    if place.local and os.path.exists(place.path) and not os.path.isfile(place.path):
        raise InputError(f"{place} exists and is not a file, so it is never overwritten")
    if place.entries() is None and not overwrite:
        raise InputError(f"{place} exists: pass --overwrite (overwrite=True) to replace it")


@contextmanager
def _scratch_folder(place: Location, overwrite: bool) -> Iterator[str]:
    """A folder on the output's file system, so that the finished file moves into place in one step."""
    parent = os.path.dirname(os.path.realpath(place.path)) if place.local else None
    with place.failing("write"):
        if parent is not None:
            os.makedirs(parent, exist_ok=True)
        _check_destination(place, overwrite)
        folder = tempfile.TemporaryDirectory(prefix=".tsrgsvd-scratch-", dir=parent)
    with folder:
        yield folder.name


def _blocks(array: Values) -> Iterator[Block]:
    """The blocks of a matrix with their places, computed a few at a time."""
    if isinstance(array, np.ndarray):
        rows = max(1, _BATCH_BYTES // nbytes_of(array.shape[1:], array.dtype))
        for start in range(0, len(array), rows):
            block = array[start : start + rows]
            yield (slice(start, start + len(block)), slice(0, array.shape[1])), block
        return
    edges = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in array.chunks)
    places = list(itertools.product(*([slice(*edge) for edge in axis] for axis in edges)))
    delayed = array.to_delayed().ravel()
    step = max(1, _BATCH_BYTES // nbytes_of(array.chunksize, array.dtype))
    for start in range(0, len(places), step):
        batch = slice(start, start + step)
        yield from zip(places[batch], dask.compute(*delayed[batch]), strict=True)


def _as_matrix(array: Values) -> Values:
    return array[:, None] if array.ndim == 1 else array


def _put_rows(file: IO[bytes], offset: int, width: int, corner: tuple[int, int], block: np.ndarray) -> None:
    """Write a block into the C-ordered matrix that starts at ``offset``."""
    block = np.ascontiguousarray(block)
    for i, run in enumerate([block] if block.shape[1] == width else block, corner[0]):
        file.seek(offset + (i * width + corner[1]) * block.itemsize)
        file.write(run.reshape(-1).view(np.uint8).data)


def _write_npy(array: Values, file: IO[bytes]) -> None:
    matrix = _as_matrix(array)
    # Blocks of whole columns, as a streamed solve makes them, are contiguous in Fortran order.
    fortran = not isinstance(matrix, np.ndarray) and matrix.numblocks[1] > matrix.numblocks[0]
    header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": fortran, "shape": array.shape}
    npy.write_array_header_1_0(file, header)
    offset = file.tell()
    for (rows, columns), block in _blocks(matrix):
        block = np.asarray(block, array.dtype)
        if fortran:
            _put_rows(file, offset, matrix.shape[0], (columns.start, rows.start), block.T)
        else:
            _put_rows(file, offset, matrix.shape[1], (rows.start, columns.start), block)


def _write_csv(array: Values, file: IO[bytes]) -> None:
    """Rows with no header. Each number has the fewest digits that read back to the same float64."""
    matrix = _as_matrix(array)
    if not isinstance(matrix, np.ndarray):
        with open(spill := f"{file.name}.npy", "wb") as scratch:
            _write_npy(matrix, scratch)
    table = matrix if isinstance(matrix, np.ndarray) else open_array(spill)
    is_complex = matrix.dtype.kind == "c"
    spell: Callable[[complex], str] = "{0.real}{0.imag:+}j".format if is_complex else repr
    step = max(1, _CSV_VALUES // matrix.shape[1])
    for start in range(0, matrix.shape[0], step):
        rows = take(table, slice(start, start + step)).astype(complex if is_complex else float).tolist()
        file.write("".join(",".join(map(spell, row)) + "\n" for row in rows).encode())


def _write_mat(array: Values, file: IO[bytes]) -> None:
    """The variable ``x``, a vector as a column: v5 if it fits, else v7.3."""
    matrix = _as_matrix(array)
    real = np.dtype("<f4" if matrix.dtype.char in "fF" else "<f8")
    planes = 2 if matrix.dtype.kind == "c" else 1
    fits = planes * nbytes_of(matrix.shape, real) <= _MATLAB5_BYTES
    (_write_matlab5 if fits else _write_matlab73)(matrix, file, real, planes)
    file.seek(0)
    text = f"MATLAB {'5.0' if fits else '7.3'} MAT-file, written by tsrgsvd-dask".ljust(116)
    file.write(text.encode() + struct.pack("<8xH2s", 0x0100 if fits else 0x0200, b"IM"))


def _write_matlab5(matrix: Values, file: IO[bytes], real: np.dtype, planes: int) -> None:
    size = nbytes_of(matrix.shape, real)
    plane = 8 + size + -size % 8
    matlab_class, stored_type = (7, 7) if real.itemsize == 4 else (6, 9)
    header = (
        struct.pack("<4I", 6, 8, matlab_class | (0x800 if planes == 2 else 0), 0)  # Class and complex flag.
        + struct.pack("<4I", 5, 8, *matrix.shape)
        + struct.pack("<2H4s", 1, 1, b"x")
    )
    file.seek(128)
    file.write(struct.pack("<2I", 14, len(header) + planes * plane) + header)
    starts = [file.tell() + i * plane for i in range(planes)]
    file.truncate(starts[-1] + plane)
    for start in starts:
        file.seek(start)
        file.write(struct.pack("<2I", stored_type, size))
    for (rows, columns), block in _blocks(matrix):
        for start, part in zip(starts, (np.real, np.imag), strict=False):
            _put_rows(
                file, start + 8, matrix.shape[0], (columns.start, rows.start), part(block).T.astype(real)
            )


def _write_matlab73(matrix: Values, file: IO[bytes], real: np.dtype, planes: int) -> None:
    values = np.result_type(real, np.complex64) if planes == 2 else real
    stored = np.dtype([("real", real), ("imag", real)]) if planes == 2 else real
    with require("h5py", "tomo").File(file, "w", userblock_size=512) as hdf5:
        dataset = hdf5.create_dataset("x", matrix.shape[::-1], stored)
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if real.itemsize == 4 else "double")
        for (rows, columns), block in _blocks(matrix):
            dataset[columns, rows] = np.ascontiguousarray(block.T, values).view(stored)


_WRITERS = {".npy": _write_npy, ".mat": _write_mat, ".csv": _write_csv}
