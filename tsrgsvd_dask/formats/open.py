"""Open an array in any supported file. The format is told from the content, not from the extension."""

import gzip
import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, cast

import numpy as np
import zarr

from ..errors import InputError, MissingExtraError, announce
from . import cf, matlab4, matlab5, matlab73, netcdf3
from .access import limits
from .access.assembly import Assembler, ScratchError
from .access.catalog import choose
from .access.handles import writer_notices
from .access.locations import Location, PathLike, Place, StorageOptions, locate
from .access.source import Array, Source, nbytes_of
from .hdf5.source import file_on_disk, list_datasets
from .hdf5.tree import Node, open_hdf5
from .npy import read_npy
from .npz import NpzFile
from .objects import is_hdf5, open_object
from .resolve import resolve
from .text.dialect import Expect
from .text.lines import detect_encoding
from .text.matrix_market import has_banner, read_matrix_market
from .text.table import read_table
from .zarr_group import read_zarr

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = {".npy": "NumPy", ".npz": "NumPy", ".mtx": "Matrix Market"}
_SUFFIXES |= dict.fromkeys([".h5", ".hdf5", ".nxs"], "HDF5")
_SUFFIXES |= dict.fromkeys([".nc", ".nc4"], "netCDF")
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, struct.error)


@dataclass(frozen=True, eq=False, repr=False)
class Opened(os.PathLike[str]):
    """A location whose array is open already. It serves as that path, without a second parse of the file."""

    location: str
    array: Array

    @classmethod
    def at(cls, location: PathLike, storage_options: StorageOptions | None, expect: Expect) -> "Opened":
        return cls(os.fspath(location), open_array(location, storage_options=storage_options, expect=expect))

    def __fspath__(self) -> str:
        return self.location


def open_array(
    location: "Place | zarr.Array | zarr.Group | Node",
    *,
    storage_options: StorageOptions | None = None,
    expect: Expect = None,
    length: int | None = None,
    assembler: Assembler | None = None,
    raw: bool = False,
) -> Array:
    """Open the array at a path or URL, optionally followed by ``:NAME``, or a Zarr or h5py object.

    Parameters
    ----------
    expect : "matrix", "vector" or None
    length : int or None
        What the array is for, and how many rows it should have. They only settle text that reads two
        ways, and are not checked.
    assembler : Assembler or None
        Where to decode a format that cannot be read in blocks. By default, into memory.
    raw : bool
        Whether to leave the packed and missing values of a file as they are stored.

    Returns
    -------
    numpy.ndarray, scipy.sparse.csr_array or Source
        Text, MATLAB and Matrix Market files have no vectors, so they give at least two axes.
    """
    if isinstance(location, Opened):
        return location.array
    if is_hdf5(location) and hasattr(location, "keys") and (home := file_on_disk(location)) is not None:
        location = f"{home.path}:{getattr(location, 'name', '')}"
    if isinstance(location, zarr.Array | zarr.Group) or is_hdf5(location):
        return open_object(location)
    place, selection, metadata = resolve(location, storage_options)
    if metadata is not None:
        array = read_zarr(place, metadata, _path_within(selection))
    else:
        before = _version(place)
        with _reading(place) as file:
            array = _read_file(file, place, selection, assembler or Assembler(), expect, length)
        if not (isinstance(array, Source) and place in array.files()):  # A source watches its own file.
            if _version(place) != before:
                raise InputError(f"{place} is still being written: it changed while it was read")
            announce(writer_notices(place))
    return cf.decode(array) if isinstance(array, Source) and not raw else array


def read_array(
    location: Place,
    *,
    storage_options: StorageOptions | None = None,
    expect: Expect = None,
    length: int | None = None,
) -> np.ndarray:
    """Like `open_array`, but dense and in memory."""
    array = open_array(location, storage_options=storage_options, expect=expect, length=length)
    return _in_memory(array, name_of(array, location, storage_options))


def read_vector(
    location: Place, *, storage_options: StorageOptions | None = None, length: int | None = None
) -> np.ndarray:
    """The row or column at ``location``, with one axis."""
    array = open_array(location, storage_options=storage_options, expect="vector", length=length)
    name = name_of(array, location, storage_options)
    if math.prod(array.shape) != max(array.shape, default=1):
        raise InputError(
            f"{name} is {limits.describe_shape(array.shape)}, but one row or one column is needed; in a text "
            "table, pick a column by appending its name or number to the file name, as in :2"
        )
    return _in_memory(array, name).reshape(-1)


def name_of(array: Array, location: Place, storage_options: StorageOptions | None) -> str:
    return array.name if isinstance(array, Source) else locate(location, storage_options).name


def _in_memory(array: Array, name: str) -> np.ndarray:
    limits.check_loadable(name, nbytes_of(array.shape, array.dtype), "this input has to fit in memory")
    if isinstance(array, Source):
        announce(array.notices())
    values = array.read() if isinstance(array, Source) else array
    # A block may be a read-only map of the file, which must not change with the file later.
    return np.require(values, requirements="W") if isinstance(values, np.ndarray) else values.toarray()


def _version(place: Location) -> tuple[int, int] | None:
    with place.failing("read"):
        status = os.stat(place.path) if place.local else None
    return status and (status.st_size, status.st_mtime_ns)


def _path_within(selection: str | None) -> str | None:
    return "/".join(filter(None, (selection or "").split("/"))) or None


def _matlab_name(selection: str | None) -> str | None:
    return (selection and (_path_within(selection) or "").replace("/", ".")) or None


@contextmanager
def _reading(place: Location) -> Iterator[IO[bytes]]:
    try:
        with place.open() as file:
            yield file
    except (InputError, MissingExtraError, ScratchError, MemoryError):
        raise
    except _DAMAGE as error:
        cause = "it ends too early" if isinstance(error, EOFError) else place.describe(error)
        raise InputError(f"{place} is truncated or damaged: {cause}") from None
    except Exception as error:
        raise InputError(f"cannot read {place}: {place.describe(error)}") from None


def _read_file(
    file: IO[bytes],
    place: Location,
    selection: str | None,
    assembler: Assembler,
    expect: Expect,
    length: int | None,
) -> Array:
    name, head = place.name, _head(file)
    gzipped = head.startswith(b"\x1f\x8b")
    if gzipped:
        file = cast(IO[bytes], gzip.GzipFile(fileobj=file))
        head = _head(file)
    kind = _detect(head, name)
    if gzipped and kind in ("npz", "hdf5", "matlab73", "netcdf3"):
        raise InputError(f"{name} is a gzipped binary file; unpack it first")
    if selection is not None and kind in ("npy", "matrix market"):
        raise InputError(f"{name} holds a single array, so leave out ':{selection}'")

    if kind == "npy":
        return read_npy(file, name, assembler, None if gzipped else (place, 0))
    if kind == "npz":
        return NpzFile(file, place, assembler).choose(selection and selection.removesuffix(".npy"))
    if kind == "matlab5":
        variables = matlab5.Matlab5File(file, place, assembler, mappable=not gzipped)
        return choose(name, _matlab_name(selection), variables.list_variables)
    if kind == "matlab4":
        return choose(name, selection, partial(matlab4.list_variables, file, name, assembler))
    if kind == "netcdf3":
        return choose(name, _path_within(selection), netcdf3.Netcdf3File(file, place).list_variables)
    if kind == "matrix market":
        return read_matrix_market(file, name, assembler)
    if kind == "table":
        return read_table(file, name, assembler, selection=selection, expect=expect, length=length)
    with open_hdf5(place) as hdf5:
        if kind == "matlab73" or matlab73.has_matlab_variables(hdf5):
            listing = partial(matlab73.list_variables, hdf5, place, assembler.bounded)
            return choose(name, _matlab_name(selection), listing)
        return choose(name, _path_within(selection), partial(list_datasets, hdf5, place))


def _head(file: IO[bytes]) -> bytes:
    head = file.read(8192 + len(_HDF5_SIGNATURE))
    file.seek(0)
    return head


def _detect(head: bytes, name: str) -> str:
    if not head:
        raise InputError(f"{name} is empty")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head.startswith(netcdf3.SIGNATURES):
        return "netcdf3"
    if head.startswith(b"MATLAB 7.3 MAT-file") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return "matlab73"
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096, 8192)):
        return "hdf5"
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "matlab5"
    if matlab4.has_header(head):
        return "matlab4"
    if re.match(rb"\s*<(!doctype html|html)", head, re.IGNORECASE):
        raise InputError(f"{name} is a web page, not the data; give the address of the file itself")
    if re.match(rb"MATLAB \d\.\d MAT-file", head):
        raise InputError(f"{name} is truncated or damaged: its MATLAB header is incomplete")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data; fetch it with `git lfs pull`")
    encoding = detect_encoding(head)
    if encoding is not None and has_banner(head.decode(encoding, "replace")):
        return "matrix market"
    suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]
    if suffix in _SUFFIXES:
        raise InputError(f"{name} is truncated, damaged or misnamed: it has no {_SUFFIXES[suffix]} header")
    if encoding is None and suffix == ".mat":
        raise InputError(f"{name} is truncated, damaged or misnamed: it has no MATLAB header")
    if encoding is None:
        raise InputError(
            f"{name} is not in a known format: Zarr, .npy, .npz, HDF5, netCDF, MATLAB, Matrix Market or a "
            "text table"
        )
    return "table"
