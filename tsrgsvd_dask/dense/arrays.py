"""Checks and small helpers for arrays held in this process."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..errors import InputError

Array = NDArray[Any]
Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix

EPS = float(np.finfo(np.float64).eps)
#: The decades either side of 1 within which data must lie. Matrices enter in higher powers, and get half.
DATA_DIGITS = 100


def adjoint(X: Array) -> Array:
    """The conjugate transpose; a view when X is real."""
    return X.conj().T if np.iscomplexobj(X) else X.T


def power(X: Array) -> Array:
    """|X|², entry by entry."""
    return X.real**2 + X.imag**2 if np.iscomplexobj(X) else X * X


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """numerator / denominator, and 0 where the denominator is not positive."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1), 0)


def floating(given: DTypeLike, name: str) -> np.dtype[Any]:
    """The BLAS type in which numbers of ``dtype`` are multiplied."""
    dtype = np.dtype(given)
    if dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but its type is {dtype}")
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def double(*dtypes: DTypeLike) -> np.dtype[Any]:
    """float64, or complex128 if any of the types is complex."""
    return np.dtype(np.complex128 if any(np.dtype(d).kind == "c" for d in dtypes) else np.float64)


def first_non_finite(matrix: Array | Sparse) -> tuple[tuple[int, ...], complex] | None:
    """Index and value of a NaN or Inf in a dense or sparse array, if it has one."""
    if isinstance(matrix, Sparse):
        entries = matrix.tocoo()
        found = first_non_finite(entries.data)
        return found and (tuple(int(axis[found[0]]) for axis in entries.coords), found[1])
    finite = np.isfinite(matrix)
    if finite.all():
        return None
    index = tuple(map(int, np.unravel_index(np.argmin(finite), finite.shape)))
    return index, matrix[index]


def require_finite(matrix: Array | Sparse, name: str) -> None:
    if found := first_non_finite(matrix):
        raise InputError(f"{name} holds {found[1]} at index {list(found[0])}; NaN and Inf cannot be used")


def require_moderate(sizes: ArrayLike, name: str, digits: int = DATA_DIGITS // 2) -> None:
    """Refuse sizes whose powers could leave double precision, where an underflow would pass for zero."""
    sizes = np.ravel(sizes).astype(np.float64)
    if (extreme := sizes[(sizes != 0) & ((sizes < 10.0**-digits) | (sizes > 10.0**digits))]).size:
        raise InputError(
            f"the size of {name}, {extreme[0]:.0e}, is outside 1e-{digits} to 1e+{digits}; change its units"
        )


def largest(matrix: Array | Sparse, axis: int | None = None) -> Array:
    """The largest modulus in a dense or sparse array, or along an axis of a dense one."""
    return np.abs(matrix.tocsr().data if isinstance(matrix, Sparse) else matrix).max(axis, initial=0)


def as_array(value: ArrayLike | Sparse, name: str) -> Array:
    """``value`` as a dense array of numbers."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in, and mask data with weights of 0")
    if isinstance(value, Sparse):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from error
    return array.astype(floating(array.dtype, name), copy=False)
