"""Arrays of other libraries as those that the solver knows: NumPy, masked, SciPy sparse or Dask.

The libraries are recognised by name, so that none has to be installed. Their types are ``Any`` here.
"""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from ..blocks.memory import MB
from ..blocks.panel import Block
from ..dense.arrays import as_array, floating
from ..errors import InputError

#: A variable of xarray that is still in its file and is larger than this is read in chunks.
_LOADED_BYTES = 256 * MB


def is_a(value: object, module: str, *names: str) -> bool:
    """``isinstance``, for classes of a module that need not be loaded."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def marks_missing_by_nan(value: object) -> bool:
    return (
        is_a(value, "pandas", "Series", "DataFrame")
        or is_a(value, "dask.dataframe", "Series", "DataFrame")
        or is_a(value, "xarray", "DataArray", "Dataset", "Variable")
    )


def unwrap(value: Any, name: str) -> Any:
    """The array inside a container; anything else as it is. What the container calls missing is NaN."""
    if is_a(value, "xarray", "Dataset", "DataArray", "Variable"):
        value = only_variable(value, name)
        if value.chunks is None and "source" in value.encoding and value.nbytes > _LOADED_BYTES:
            value = value.chunk(dict.fromkeys(value.dims[:1], "auto"))
        # A shallow copy, or xarray would keep in the user's object what it loads.
        value = value.copy(deep=False).data
    if is_a(value, "dask.dataframe", "Series", "DataFrame"):
        return value.astype(_table_dtype(value, name)).to_dask_array()
    if is_a(value, "pandas", "Series", "DataFrame", "Index"):
        value = value.infer_objects()
        return value.to_numpy(_table_dtype(value, name), na_value=np.nan)
    if is_a(value, "pandas.api.extensions", "ExtensionArray"):
        return np.ma.array(value.to_numpy(_table_dtype(value, name), na_value=np.nan), mask=value.isna())
    if is_a(value, "netCDF4", "Variable"):
        return value[...]  # Decoded and masked, where numpy.asarray would lose the mask.
    if is_a(value, "sparse", "SparseArray"):
        if value.ndim == 2 and value.fill_value == 0:
            return scipy.sparse.csr_array(value.asformat("coo").to_scipy_sparse())
        return value.todense()
    if type(value) is np.ndarray and value.dtype == object:  # As the values of a table of mixed types are.
        with suppress(ValueError):
            return np.array(value.tolist())
    return value


def only_variable(value: Any, name: str) -> Any:
    if not is_a(value, "xarray", "Dataset"):
        return value
    if len(names := list(value.data_vars)) != 1:
        raise InputError(f"{name} is a Dataset with the variables {names}; pass one of them")
    return value[names[0]]


def _table_dtype(table: Any, name: str) -> np.dtype[np.inexact]:
    """The floating type that holds every column."""
    columns = table.dtypes.items() if table.ndim == 2 else [(None, table.dtype)]
    found = []
    for label, dtype in columns:
        plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # Nullable, or sparse.
        if not isinstance(plain, np.dtype) or plain.kind not in "biufc":
            where = name if label is None else f"the column {label!r} of {name}"
            raise InputError(f"{where} must hold numbers, but its type is {dtype}; convert or drop it")
        found.append(floating(plain, name))
    return np.result_type(np.float32, *found)


def as_block(value: object, name: str) -> Block:
    """A dense or sparse array of floating point numbers, with NaN for masked entries.

    A sparse one is canonical. SciPy would otherwise make it so in place, in the user's own arrays.
    """
    array = unwrap(value, name)
    if scipy.sparse.issparse(array):
        array = scipy.sparse.csr_array(array)
        if not array.has_canonical_format:
            array = array.copy()
            array.sum_duplicates()
        return array.astype(floating(array.dtype, name), copy=False)
    if np.ma.is_masked(array):
        return np.where(array.mask, np.nan, as_array(array.data, name))
    return as_array(array, name)
