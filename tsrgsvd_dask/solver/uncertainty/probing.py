"""The diagonals at one λ, from solves with H, where H is too large to factor.

The unknowns are given colours, and each probe is a random sign on all unknowns of one colour. An
estimate is then off only by the entries of its row that lie at other unknowns of the same colour. The
colours are spread evenly over the grid, and each round halves their classes, so the error falls fast where
those entries decay with distance, as one over the root of the probes where they do not, and to zero at
last. Unknowns that are solved for exactly measure it.
"""

import numpy as np

from ...dense.arrays import Array, ratio
from ...regularizers.base import Penalty
from ..constrain.conjugate_gradients import conjugate_gradients
from ..constrain.misfit import Curvature, OutOfReads
from ..constrain.tikhonov import Tikhonov
from ..plan.extras import probe_width
from .diagonals import Diagonals, rows_dot

_FIRST_COLOURS, _CHECKED = 64, 64
#: The relative rms error, as measured, at which probing stops.
_GOAL = 0.03
_MOST_ITERATIONS = 1000


def _labels(grid: tuple[int, ...]) -> Array:
    """Distinct integers, with the bits of the coordinates interleaved: equal low bits mean far apart."""
    labels, place = np.zeros(grid, np.int64), 0
    for bit in range(max(grid).bit_length()):
        for side, index in zip(grid, np.indices(grid, sparse=True), strict=True):
            if (side - 1) >> bit:
                labels, place = labels | ((index >> bit & 1) << place), place + 1
    return labels.ravel()


class Probing:
    def __init__(self, G: Curvature, L: Penalty, grid: tuple[int, ...]) -> None:
        self._G, self._L, self._labels = G, L, _labels(grid)
        self._signs = G.random(2, G.size)
        self._checked = np.random.default_rng([G.seed, 4]).permutation(G.size)[:_CHECKED]
        self._tikhonov: Tikhonov | None = None

    def at(self, lam: float) -> Diagonals:
        G, n = self._G, self._G.size
        found, error, self._reliable = np.full((2, n), np.nan), np.inf, True
        try:
            self._tikhonov = self._tikhonov or Tikhonov(G, self._L)
            alone = np.full(n, -1)
            alone[self._checked] = np.arange(len(self._checked))
            exact = self._measure(alone, lam)[:, self._checked]
            colours = _FIRST_COLOURS
            while error > _GOAL and self._reliable:
                classes = np.unique(self._labels % colours, return_inverse=True)[1]
                if 2 * classes.max() >= n:
                    found, error = self._measure(np.arange(n), lam), 0.0
                    break
                found = self._measure(classes, lam)
                off = found[:, self._checked] - exact
                of_std = np.sqrt(np.mean(ratio(np.abs(off[0]), exact[0]) ** 2)) / 2
                error = max(
                    of_std, float(ratio(np.sqrt(np.mean(off[1] ** 2)), np.sqrt(np.mean(exact[1] ** 2))))
                )
                colours *= 4 if error > 4 * _GOAL else 2
        except OutOfReads:
            pass
        return Diagonals(np.abs(found[0]), found[1], error if self._reliable else np.inf)

    def _measure(self, classes: Array, lam: float) -> Array:
        """Both diagonals, from one probe for each class. Unknowns of class −1 are left out."""
        G, L, tikhonov = self._G, self._L, self._tikhonov
        assert tikhonov is not None
        found, count = np.zeros((2, G.size)), classes.max() + 1
        for block in np.array_split(np.arange(count), -(-count // probe_width(G.size))):
            V = ((classes[:, None] == block) * self._signs[:, None]).astype(np.result_type(G.dtype, L.dtype))
            Y, reached = conjugate_gradients(
                lambda X: G.times(X) + lam**2 * L.gram(X),
                lambda R: tikhonov.apply(R, lam**2),
                V,
                2e-3,
                _MOST_ITERATIONS,
            )
            self._reliable &= reached
            found += rows_dot(V, Y), rows_dot(V, G.times(Y))
        return found
