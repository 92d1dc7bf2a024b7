"""What can be read off the rows of a sparse L, with nothing factored.

Leaving rows out of L, or scaling them down, can only lower LᴴL. Rows with one entry leave a diagonal. Rows
(−w, w) that join all neighbours of a grid leave first differences on it, times the least w of each axis.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import prod

import numpy as np
from scipy.sparse import csr_array

from ..dense.arrays import Array, power, ratio
from .base import Minorant
from .differences import Differences

#: Cosines stand for the modes of LᴴL if they miss no more than this factor of any entry of its diagonal.
_EVEN = 4.0


@dataclass(frozen=True, eq=False)
class Evident:
    """K̃ ≤ LᴴL by its ``eigenvalues``: in the cosines of a ``grid``, or in cells if there is none.

    ``close`` says that K̃ is within a small factor of LᴴL.
    """

    grid: Differences | None
    eigenvalues: Array
    close: bool

    @classmethod
    def of(cls, L: csr_array, diagonal: Array) -> "Evident | None":
        """``diagonal`` is that of LᴴL."""
        starts, counts, n = L.indptr[:-1], np.diff(L.indptr), L.shape[1]
        single = starts[counts == 1]
        smallness = np.bincount(L.indices[single], power(L.data[single]), n)
        cells = cls(None, smallness, False) if smallness.min() > 0 else None
        if cells and diagonal.max() > 2 * _EVEN * diagonal.min():
            return cells
        pairs = starts[counts == 2]
        pairs = pairs[L.data[pairs] == -L.data[pairs + 1]]
        axes = _axes(L.indices[pairs], L.indices[pairs + 1], power(L.data[pairs]), n)
        if not axes:
            return cells
        spectra = (weight * Differences((side,), 1).diagonal() for side, weight in axes)
        eigenvalues = reduce(np.add.outer, spectra).ravel() + smallness.min()
        close = diagonal.max() <= _EVEN * eigenvalues.mean()
        return cls(Differences(tuple(side for side, _ in axes), 1), eigenvalues, bool(close))

    def minorant(self) -> Minorant:
        grid, scale = self.grid, ratio(1, np.sqrt(self.eigenvalues))[:, None]
        null = np.zeros((len(scale), 0)) if grid is None or scale.all() else grid.null_space()
        return Minorant(lambda X: (X if grid is None else grid.transform(X)) * scale, null, scale.max() ** 2)


def _axes(first: Array, second: Array, weights: Array, n: int) -> list[tuple[int, float]]:
    """The side and the least weight of each axis of a grid whose edges are all among (first, second)."""
    gaps = second - first
    strides = [n, *np.flatnonzero(np.bincount(gaps, minlength=1) >= n / 2)[::-1].tolist()]
    grid = tuple(outer // inner for outer, inner in pairwise(strides))
    if not 1 <= len(grid) <= 3 or prod(grid) != n or min(grid) < 2:
        return []
    axes = []
    for axis, stride in enumerate(strides[1:]):
        edges = np.zeros(n)
        edges[first[gaps == stride]] = weights[gaps == stride]
        axes.append((grid[axis], float(edges.reshape(grid).swapaxes(0, axis)[:-1].min())))
    return axes if all(weight for _, weight in axes) else []
