"""First and second differences on a grid."""

from functools import lru_cache, reduce
from math import prod

import numpy as np
import scipy.fft
import scipy.sparse

from ..dense.arrays import Array, double, ratio
from ..errors import InputError
from .base import Description, InverseCost, Minorant, Penalty, Regularizer, grid_shape

#: A longer curve gets no dense eigenbasis for its second differences.
_LONGEST_DENSE_CURVE = 512
#: Along an axis up to this long, a product with the matrix of cosines is faster than the FFT.
_LONGEST_DENSE_COSINES = 128
#: Columns are transformed in groups of about this many numbers, which stay in the processor's cache.
_CACHED = 1 << 19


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


@lru_cache(maxsize=8)
def _cosine_basis(length: int) -> Array:
    return scipy.fft.dct(np.eye(length), axis=0, norm="ortho")


class Differences(Penalty):
    """K is a Kronecker sum, so the eigenbases of the axes diagonalise it: cosines, for order 1."""

    def __init__(self, grid: tuple[int, ...], order: int) -> None:
        self.grid, self.order = grid, order
        size = prod(grid)
        self._axes = [axis for axis, side in enumerate(grid) if side > order]
        self._is_curve = max(grid) == size > order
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
        rows = X.T
        for axis, side in enumerate(self.grid):
            rows = rows.reshape(X.shape[1] * prod(self.grid[:axis]), side, prod(self.grid[axis + 1 :]))
            if self._cosines and side > _LONGEST_DENSE_COSINES:
                rows = (scipy.fft.idct if back else scipy.fft.dct)(rows, axis=1, norm="ortho")
                continue
            modes = _cosine_basis(side) if self._cosines else _second_difference_basis(side)[1]
            modes = (modes.T if back else modes).astype(np.result_type(X, np.float32), copy=False)
            rows = rows[:, :, 0] @ modes.T if rows.shape[2] == 1 else modes @ rows
        return rows.reshape(X.shape[::-1]).T

    def inverse_cost(self) -> InverseCost:
        sides = [] if self._is_curve else self.grid
        dense = [side for side in sides if not self._cosines or side <= _LONGEST_DENSE_COSINES]
        per_cell = 200 + 2 * sum(dense) + 300 * (len(self.grid) - len(dense))
        nbytes = 8 * (self.shape[1] * (1 + self.nullity()) + sum(side**2 for side in dense))
        return InverseCost(nbytes, 30.0 * sum(side**3 for side in dense), float(per_cell * self.shape[1]))

    def half_inverse(self, Y: Array) -> Array:
        if not self._is_curve:
            return self.transform(Y * self._reciprocals(Y), back=True)
        # Running sums undo L. They are taken in double precision, since their errors add up.
        X = Y[: -self.order].astype(double(Y.dtype))
        for _ in range(self.order):
            X = np.concatenate([np.zeros_like(X[:1]), np.cumsum(X, axis=0)])
        return self._without_null_space(X).astype(np.result_type(Y, np.float32), copy=False)

    def half_inverse_adjoint(self, X: Array) -> Array:
        Y, step = np.zeros(X.shape, np.result_type(X, np.float32), order="F"), max(_CACHED // len(X), 1)
        reciprocals = 1 if self._is_curve else self._reciprocals(X)
        for group in (slice(start, start + step) for start in range(0, X.shape[1], step)):
            if self._is_curve:
                sums = self._without_null_space(X[:, group])
                for _ in range(self.order):
                    sums = -np.cumsum(sums[:-1], axis=0)
                Y[: -self.order, group] = sums
            else:
                np.multiply(self.transform(X[:, group]), reciprocals, out=Y[:, group])
        return Y

    def minorant(self, factored: bool) -> Minorant:
        # On a long curve the cosines' eigenvalues lie below those of second differences, as a bound must.
        eigenvalues = self.diagonal()
        least = eigenvalues[eigenvalues > 0].min(initial=np.inf)
        return Minorant(self.half_inverse_adjoint, self.null_space(), float(1 / least))

    def _reciprocals(self, like: Array) -> Array:
        """1 / σ for each mode of L, and 0 for the null ones."""
        return ratio(1, np.sqrt(self.diagonal())).astype(np.result_type(like.real, np.float32))[:, None]

    def _without_null_space(self, X: Array) -> Array:
        null = self.soft_modes()
        return X - null @ (null.T @ X)

    def smooth(self, profile: Array, probes: int = 8) -> Array:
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
