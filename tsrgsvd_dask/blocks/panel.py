"""One block of WA in memory, and its two products."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ..dense.arrays import Array, adjoint, first_non_finite, power
from ..errors import InputError

Block: TypeAlias = Array | scipy.sparse.sparray


def is_sparse(block: object) -> TypeGuard[scipy.sparse.csr_array]:
    return bool(scipy.sparse.issparse(block))


@dataclass(frozen=True, eq=False)
class Panel:
    """The block of A at ``rows`` × ``columns``, times its ``weights``; the adjoint of that if ``flipped``.

    Products run in the block's own precision, and come back in that of the other factor.
    """

    matrix: Block
    name: str
    rows: range
    columns: range
    weights: Array | None = None
    flipped: bool = False

    @property
    def height(self) -> int:
        return len(self.columns if self.flipped else self.rows)

    def times(self, X: Array) -> Array:
        return self._backward(X) if self.flipped else self._forward(X)

    def adjoint_times(self, Y: Array) -> Array:
        return self._forward(Y) if self.flipped else self._backward(Y)

    def normal(self, X: Array) -> Array:
        return self.adjoint_times(self.times(X))

    def values(self, dtype: DTypeLike | None = None) -> Block:
        """The entries that ``times`` multiplies by: ``height`` rows, by default in the block's own precision.

        They are not checked, and may be the user's own array, so they must not be written to.
        """
        values = self._entries()
        wanted: np.dtype[Any] = np.dtype(values.dtype if dtype is None else dtype)
        if self.weights is not None:
            weights = self.weights.astype(np.finfo(wanted).dtype)
            sparse = is_sparse(values)
            values = scipy.sparse.diags_array(weights) @ values if sparse else values * weights[:, None]
        values = values.astype(wanted, copy=False)
        return adjoint(values) if self.flipped else values

    def plain(self) -> "Panel":
        """The same panel, with its entries written out."""
        return Panel(self._entries(), self.name, self.rows, self.columns, self.weights, self.flipped)

    def energy(self) -> float:
        """The squared Frobenius norm."""
        block = self._entries()
        if is_sparse(block):
            by_row = (abs(block).astype(np.float64) ** 2).sum(axis=1)
        else:
            step = max(1, 2**16 // len(self.columns))
            slabs = (block[i : i + step] for i in range(0, len(self.rows), step))
            by_row = np.concatenate([power(s.astype(np.result_type(s, float))).sum(axis=1) for s in slabs])
        return float(by_row.sum() if self.weights is None else by_row @ self.weights**2)

    def _entries(self) -> Block:
        return self.matrix

    def _forward(self, X: Array) -> Array:
        return self._weigh(self._checked(self._apply, X))

    def _backward(self, Y: Array) -> Array:
        return self._checked(self._apply_adjoint, self._weigh(Y))

    def _weigh(self, Y: Array) -> Array:
        return Y if self.weights is None else Y * self.weights[:, None].astype(Y.real.dtype)

    def _apply(self, X: Array) -> Array:
        if is_sparse(self.matrix):
            return _sparse_times(self.matrix, X)
        if self.matrix.dtype != np.float64:
            return self.matrix @ X
        # OpenBLAS multiplies doubles a fifth faster with the large factor on the right.
        return (X.T @ self.matrix.T).T

    def _apply_adjoint(self, Y: Array) -> Array:
        if is_sparse(self.matrix):
            return _sparse_times(self._transposed, Y.conj()).conj()
        return (Y.conj().T @ self.matrix).conj().T

    @cached_property
    def _transposed(self) -> Block:
        """SciPy takes as long to make this view as to multiply by a small matrix."""
        return self.matrix.T

    def _checked(self, product: Callable[[Array], Array], X: Array) -> Array:
        with np.errstate(all="ignore"):
            result = in_precision(product, X, np.dtype(self.matrix.dtype))
        # A NaN or Inf in the block spoils the product, which is far smaller to search.
        if not np.isfinite(result).all():
            self.explain_non_finite()
        return result

    def explain_non_finite(self) -> NoReturn:
        """Raise the reason why something computed from this panel is NaN or Inf."""
        rows, columns = self.rows, self.columns
        block = f"the block [{rows.start}:{rows.stop}, {columns.start}:{columns.stop}]"
        if found := first_non_finite(self.matrix):
            (i, j), value = found
            hint = "; a row with a missing value needs a weight of 0" if np.isnan(value) else ""
            raise InputError(
                f"{self.name} holds {value} in {block}, first at [{rows[i]}, {columns[j]}]{hint}"
            )
        raise InputError(
            f"products with {block} of {self.name} overflow {self.matrix.dtype}; rescale A and b"
        )


def _sparse_times(matrix: Block, X: Array) -> Array:
    """SciPy's loop for several columns costs about as much as four single products, however few they are."""
    return np.stack([matrix @ x for x in X.T]).T if 1 < X.shape[1] <= 3 else matrix @ X


def in_precision(product: Callable[[Array], Array], X: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a linear map of type ``dtype`` to X without letting NumPy promote the large factor."""
    if X.dtype == dtype:
        return np.asarray(product(X))
    if np.iscomplexobj(X) and dtype.kind != "c":
        parts = in_precision(product, np.hstack([X.real, X.imag]), dtype)
        return parts[:, : X.shape[1]] + 1j * parts[:, X.shape[1] :]
    if np.finfo(X.dtype).bits <= np.finfo(dtype).bits:
        return np.asarray(product(X.astype(dtype, copy=False)))
    # Columns are scaled by powers of two, exactly, to fit single precision's range.
    scale = np.ldexp(1.0, np.frexp(np.abs(X).max(axis=0))[1])
    return np.asarray(product((X / scale).astype(dtype))) * scale
