"""First and second differences on a grid."""

from functools import lru_cache, reduce
from math import prod

import numpy as np
import scipy.sparse

from ..dense.arrays import Array
from ..errors import InputError
from .base import Description, Penalty, Regularizer, grid_shape

#: A longer curve gets no dense eigenbasis for its second differences.
_LONGEST_DENSE_CURVE = 512


def _add_adjoint(Y: Array, axis: int, total: Array) -> Array:
    """Add the adjoint of first differences along an axis, applied to Y, to ``total``."""
    total.swapaxes(0, axis)[1:] += Y.swapaxes(0, axis)
    total.swapaxes(0, axis)[:-1] -= Y.swapaxes(0, axis)
    return total


@lru_cache(maxsize=8)
def _second_difference_basis(length: int) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors as rows. By an SVD of L, since K is too ill-conditioned."""
    _, sigma, modes = np.linalg.svd(np.diff(np.eye(length), 2, axis=0))
    return np.pad(sigma**2, (0, length - len(sigma)))[::-1], np.ascontiguousarray(modes[::-1])


class Differences(Penalty):
    """K is a Kronecker sum, so the eigenbases of the axes diagonalise it: cosines, for order 1."""

    def __init__(self, grid: tuple[int, ...], order: int) -> None:
        self.grid, self.order = grid, order
        size = prod(grid)
        self._axes = [axis for axis, side in enumerate(grid) if side > order]
        self._cosines = order == 1 or max(grid) == size > _LONGEST_DENSE_CURVE
        super().__init__(np.float64, (sum(prod(self._part(axis, order)) for axis in self._axes), size))

    def __repr__(self) -> str:
        return f"derivative({self.grid}, order={self.order})"

    def _part(self, axis: int, order: int) -> list[int]:
        return [side - order * (other == axis) for other, side in enumerate(self.grid)]

    def _matmat(self, X: Array) -> Array:
        r = X.shape[1]
        field = np.asarray(X).reshape(*self.grid, r)
        parts = [np.diff(field, self.order, axis).reshape(-1, r) for axis in self._axes]
        return parts[0] if len(parts) == 1 else np.concatenate([X[:0], *parts])

    def _rmatmat(self, Y: Array) -> Array:
        r, start = Y.shape[1], 0
        total = np.zeros((*self.grid, r), Y.dtype)
        for axis in self._axes:
            shape = self._part(axis, self.order)
            part = Y[start : (start := start + prod(shape))].reshape(*shape, r)
            if self.order == 2:
                part = _add_adjoint(part, axis, np.zeros((*self._part(axis, 1), r), Y.dtype))
            _add_adjoint(part, axis, total)
        return total.reshape(-1, r)

    def tocsr(self) -> scipy.sparse.csr_array:
        parts = [scipy.sparse.csr_array((0, self.shape[1]))]
        for axis in self._axes:
            factors = [scipy.sparse.eye_array(side, format="csr") for side in self.grid]
            for _ in range(self.order):
                factors[axis] = factors[axis][1:] - factors[axis][:-1]
            parts.append(reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors))
        return scipy.sparse.vstack(parts, format="csr")

    def describe(self) -> Description:
        return {"kind": "derivative", "grid": list(self.grid), "order": self.order}

    def nullity(self) -> int:
        return prod(min(self.order, side) for side in self.grid)

    def soft_modes(self) -> Array:
        polynomials = (np.linspace(-1, 1, n)[:, None] ** np.arange(min(self.order, n)) for n in self.grid)
        return reduce(np.kron, (P / np.linalg.norm(P, axis=0) for P in polynomials))

    def norm(self) -> float:
        return 2.0**self.order * len(self._axes) ** 0.5

    def condition(self) -> float:
        return float(max(self.grid)) ** (2 * self.order)

    def diagonal(self) -> Array:
        def eigenvalues(side: int) -> Array:
            if self._cosines:
                return (2 * np.sin(np.pi * np.arange(side) / (2 * side))) ** (2 * self.order)
            return _second_difference_basis(side)[0]

        return reduce(np.add.outer, map(eigenvalues, self.grid)).ravel()

    def transform(self, X: Array, back: bool = False) -> Array:
        from scipy.fft import dctn, idctn

        field = X.reshape(*self.grid, X.shape[1])
        if self._cosines:
            field = (idctn if back else dctn)(field, axes=range(len(self.grid)), norm="ortho")
        else:
            for axis, side in enumerate(self.grid):
                modes = _second_difference_basis(side)[1]
                field = np.moveaxis(np.tensordot(modes.T if back else modes, field, (1, axis)), 0, axis)
        return field.reshape(X.shape)

    def inverse(self, X: Array) -> Array:
        if max(self.grid) == len(X) > self.order:
            return self._integrate(X)
        eigenvalues = self.diagonal()
        scale = np.divide(1, eigenvalues, out=np.zeros_like(eigenvalues), where=eigenvalues > 0)
        return self.transform(self.transform(X) * scale[:, None], back=True)

    def _integrate(self, X: Array) -> Array:
        """K⁺X on a curve: running sums undo Lᴴ, then L."""
        null = self.soft_modes()
        X = X - null @ (null.T @ X)
        for _ in range(self.order):
            X = -np.cumsum(X[:-1], axis=0)
        for _ in range(self.order):
            X = np.concatenate([np.zeros_like(X[:1]), np.cumsum(X, axis=0)])
        return X - null @ (null.T @ X)

    def smooth(self, profile: Array) -> Array:
        from scipy.ndimage import uniform_filter

        return np.abs(uniform_filter(profile.reshape(self.grid), 9 if len(self._axes) == 1 else 3)).ravel()


def derivative(shape: int | tuple[int, ...], order: int = 1) -> Regularizer:
    """Differences of x along every axis of a grid, not scaled by the mesh width.

    Parameters
    ----------
    shape : int or tuple of int
        The length of x, or its 1-D, 2-D or 3-D grid in C order.
    order : 1 or 2
        Rows (−1, 1) or (1, −2, 1). The blocks of the axes are stacked, the first axis on top. Nothing
        is assumed beyond the border, so constants, or multilinear functions, are not penalised.
    """
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2; got {order!r}")
    return Differences(grid_shape(shape), int(order))
