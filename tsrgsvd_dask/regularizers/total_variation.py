"""Total variation on a grid, and the kernels that its solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ..dense.arrays import Array, power
from ..errors import InputError
from .base import Description, Penalty, grid_shape
from .differences import Differences


def gradient(field: Array, axes: Sequence[int]) -> Array:
    """Forward differences along ``axes``, stacked on a new first axis. One past the edge is 0."""
    slopes = np.zeros((len(axes), *field.shape), field.dtype)
    for slope, axis in zip(slopes, axes, strict=True):
        along = field.swapaxes(0, axis)
        np.subtract(along[1:], along[:-1], out=slope.swapaxes(0, axis)[:-1])
    return slopes


def gradient_adjoint(slopes: Array, axes: Sequence[int]) -> Array:
    """The transpose of ``gradient``, which is minus the divergence."""
    field = np.zeros(slopes.shape[1:], slopes.dtype)
    for slope, axis in zip(slopes, axes, strict=True):
        along, inner = field.swapaxes(0, axis), slope.swapaxes(0, axis)[:-1]
        along[1:] += inner
        along[:-1] -= inner
    return field


def lengths(slopes: Array) -> Array:
    """The Euclidean length of each cell's differences. Their sum is the total variation."""
    return np.sqrt(power(slopes).sum(axis=0))


def shrink(slopes: Array, threshold: Array | float) -> Array:
    """The z that minimises ``threshold · Σ lengths(z) + ½‖z − slopes‖²``."""
    length = lengths(slopes)
    return slopes * (np.maximum(length - threshold, 0) / np.maximum(length, np.finfo(length.dtype).tiny))


@dataclass(frozen=True)
class TotalVariation:
    """The penalty TV(x), for x flattened in C order from ``grid``."""

    grid: tuple[int, ...]

    def __repr__(self) -> str:
        return f"total_variation({self.grid})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        raise InputError("total variation is not a matrix: it can only be the whole L of solve or factorize")

    def __call__(self, x: Array) -> float:
        return float(lengths(self.slopes(x)).sum())

    @property
    def size(self) -> int:
        return prod(self.grid)

    @property
    def _axes(self) -> list[int]:
        return [axis for axis, side in enumerate(self.grid) if side > 1] or [0]

    def slopes(self, x: Array) -> Array:
        """Dx as (axes, n), for a flat x."""
        return gradient(x.reshape(self.grid), self._axes).reshape(-1, self.size)

    def slopes_adjoint(self, q: Array) -> Array:
        return gradient_adjoint(q.reshape(-1, *self.grid), self._axes).ravel()

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """D, with a row for each entry of ``slopes``."""
        parts = []
        for axis in self._axes:
            stride = prod(self.grid[axis + 1 :])
            inner = (np.arange(self.size) // stride % self.grid[axis] < self.grid[axis] - 1).astype(float)
            parts.append(scipy.sparse.diags_array([-inner, inner[:-stride]], offsets=[0, stride]))
        return scipy.sparse.vstack(parts, format="csr")

    @cached_property
    def transposed(self) -> scipy.sparse.csr_array:
        return self.matrix.T.tocsr()

    def quadratic(self) -> Penalty:
        """The same differences under a sum of squares, with which A is compressed."""
        return _Compressing(self)


class _Compressing(Differences):
    """First differences that stand in for total variation in a job, and in a stored factorization."""

    def __init__(self, variation: TotalVariation) -> None:
        super().__init__(variation.grid, 1)
        self.variation = variation

    def __repr__(self) -> str:
        return repr(self.variation)

    def describe(self) -> Description:
        return {"kind": "total_variation", "grid": list(self.grid)}


def variation_behind(L: Penalty) -> TotalVariation | None:
    return L.variation if isinstance(L, _Compressing) else None


def total_variation(shape: int | tuple[int, ...]) -> TotalVariation:
    """A penalty that keeps edges: given as L, it makes the objective ``‖W(Ax − b)‖² + λ² TV(x − x₀)``.

    TV sums, over the cells, the Euclidean norm of the forward differences along all axes. A difference
    past the edge is 0. The solution's ``seminorm`` is √TV, and ``rtol`` bounds the objective's relative gap.

    Parameters
    ----------
    shape : int or tuple of int
        The length of x, or its 1-D, 2-D or 3-D grid in C order.
    """
    return TotalVariation(grid_shape(shape))
