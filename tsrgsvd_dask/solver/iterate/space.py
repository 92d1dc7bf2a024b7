"""The problem projected onto one growing space, which serves every λ and every column. No reads of A."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...blocks.kernels import column_dots
from ...blocks.qr import thin_qr
from ...dense.arrays import EPS, Array, adjoint, double, power, ratio

#: On a restart, the solutions that are kept, most needed first: λ times 2 to this power, and whether it is
#: the one from a step earlier. Both together carry the recurrence of conjugate gradients on for that λ.
_KEPT = (
    *((shift, earlier) for shift in (0, -1) for earlier in (False, True)),
    *((1, False), (-2, False), (-2, True), (1, True), (2, False), (-3, False), (-3, True), (4, False)),
)
#: A relative error in the Gram matrices that no number of restarts will make matter.
_HARMLESS = 1e-11
#: The basis is turned in slabs of this many entries, so that it is never copied whole.
_SLAB = 1 << 19


class Pencil(NamedTuple):
    """Coordinates X with ‖AVX‖² = diag(``seen``) and ‖LVX‖² = diag(``penalised``)."""

    X: Array
    seen: Array
    penalised: Array


class Space:
    """A basis V, with AᴴAV and the Gram matrices of AV and LV.

    Each column of the data is known through one point of the space, its centre: by the ``gradient``
    Aᴴ(b − Ax) and the ``misfit`` ‖b − Ax‖² there. Nothing then cancels against ‖b‖².
    Vectors are stored as rows. ``eps`` is the precision of products with A.
    """

    def __init__(
        self, gram: Callable[[Array], Array], gradient: Array, misfit: Array, capacity: int, eps: float
    ) -> None:
        self._gram, self._eps, dtype = gram, eps, double(gradient.dtype)
        self._gradient, self.misfit = np.array(gradient.T, order="C"), misfit.copy()
        self._V, self._W = np.empty((2, capacity, len(gradient)), gradient.dtype)
        self._seen = self._penalised = self._white = np.zeros((0, 0), dtype)
        self._centre = self._pull = np.zeros((0, len(misfit)), dtype)
        self._lam, self._older, self._least_pivot = np.nan, 0, 1.0

    @property
    def size(self) -> int:
        return len(self._seen)

    @property
    def is_full(self) -> bool:
        return self.size + len(self.misfit) > len(self._V)

    @property
    def cancels(self) -> bool:
        """Whether new directions lie so near the space that their products' rounding errors would tell."""
        return self._eps > _HARMLESS * self._least_pivot

    def new_part(self, Z: Array) -> Array:
        """Orthonormal directions that span what Z adds, and are M-orthogonal to the space."""
        k, Z = self.size, Z.astype(self._V.dtype, copy=False)
        overlap = _inner(self._W[:k], Z.T) + self._lam**2 * _inner(
            self._V[:k], self._gram(Z).T.astype(Z.dtype)
        )
        Q, R = thin_qr(Z - self.vectors(self._white @ (adjoint(self._white) @ overlap)))
        # What is left of a direction that the space holds is rounding error, and may lie in a null space.
        return Q * (power(R.diagonal()) > np.finfo(Z.dtype).eps ** 1.5 * column_dots(Z, Z)[: len(R)])

    def extend(self, Z: Array, AAZ: Array, KZ: Array) -> None:
        """Add the directions Z, given with their products by AᴴA and LᴴL."""
        k, scale = (
            self.size,
            ratio(1, np.sqrt(np.abs(column_dots(Z, AAZ) + self._lam**2 * column_dots(Z, KZ)))),
        )
        new = slice(k, k + Z.shape[1])
        images = np.empty((2 * Z.shape[1], len(Z)), self._V.dtype)
        for rows, block in zip((self._V[new], *np.split(images, 2)), (Z, AAZ, KZ), strict=True):
            np.multiply(block.T, scale[:, None], out=rows)
        self._W[new] = images[: Z.shape[1]]
        seen, penalised = np.hsplit(_inner(self._V[: new.stop], images), 2)
        self._seen, self._penalised = _bordered(self._seen, seen), _bordered(self._penalised, penalised)
        self._pull = np.concatenate([self._pull, _inner(self._V[new], self._gradient)])
        self._centre = _lengthened(self._centre, new.stop)

        M = self._seen[:, new] + self._lam**2 * self._penalised[:, new]
        overlap = adjoint(self._white) @ M[:k]
        # A direction that leans on the space even after ``new_part`` is rounding error.
        sound = power(overlap).sum(axis=0) < (0.9 if self.cancels else np.inf)
        fresh, pivot = _whitener(
            (M[k:] - adjoint(overlap) @ overlap) * np.outer(sound, sound), self._eps**0.5
        )
        self._least_pivot = min(self._least_pivot, pivot)
        added = np.concatenate([-self._white @ (overlap @ fresh), fresh])
        self._older = self._white.shape[1]
        self._white = np.hstack([_lengthened(self._white, new.stop), added])

    def solve(self, lam: Array) -> Array:
        """The coordinates of each column's minimiser over the space."""
        if self._lam != lam.min():
            self._lam = lam.min()
            M = adjoint(self._white) @ (self._seen + self._lam**2 * self._penalised) @ self._white
            self._white = self._white @ _whitener(M, 30 * self._eps * np.abs(M).max(initial=0))[0]
        if lam.max() > self._lam:
            return self._minimisers(self._pencil(self._white), lam)
        return self._centre + self._white @ (adjoint(self._white) @ self._descent(lam))

    def vectors(self, y: Array) -> Array:
        return _combine(self._V, y).T

    def residuals(self, y: Array, lam: Array) -> Array:
        """Aᴴ(b − Ax) − λ²LᴴLx."""
        R = self._gradient - _combine(self._W, y - self._centre)
        R -= self._gram(self.vectors(y * lam**2)).T
        return R.T

    def gains(self, y: Array, before: Array, lam: Array) -> tuple[Array, Array, Array]:
        """What the objective has fallen by from ``before`` to the minimisers y; and its two terms there."""
        step = y - _lengthened(before, len(y))
        gain = column_dots(step, self._seen @ step + lam**2 * (self._penalised @ step))
        return np.abs(gain), self._misfit_at(y), lam**2 * np.abs(column_dots(y, self._penalised @ y))

    def recentre(self, y: Array, gradient: Array, misfit: Array) -> None:
        """Move the centres to y, where the gradient and the misfit have been measured."""
        self._gradient[:], self._centre, self.misfit = gradient.T, y, misfit
        self._pull = _inner(self._V[: self.size], self._gradient)

    def restart(self, lam: Array, final: bool) -> Array:
        """Shrink to what matters near these λ, or at them if ``final``. Gives the minimisers anew."""
        kept = _KEPT[: 2 if final else None]
        now, earlier = self._pencil(self._white), self._pencil(self._white[:, : self._older])
        wanted = [self._minimisers(earlier if old else now, lam * 2.0**shift) for shift, old in kept]
        y, M = wanted[0], self._seen + self._lam**2 * self._penalised
        # What room is left goes to the directions that A sees best, which slow an iteration most.
        basis = np.hstack([*wanted, now.X[:, ::-1]])[:, : len(self._V) // 2]
        Q, R = np.linalg.qr(adjoint(self._white) @ (M @ basis))
        turn, misfit = self._white @ Q, self._misfit_at(y)
        self._gradient -= _combine(self._W, y - self._centre)
        self._pull = adjoint(turn) @ (self._pull - self._seen @ (y - self._centre))
        self._centre, self.misfit = R[:, : len(lam)], misfit
        for start in range(0, self._V.shape[1], step := max(_SLAB // len(self._V), 1)):
            for rows in (self._V[:, start : start + step], self._W[:, start : start + step]):
                rows[: turn.shape[1]] = _combine(rows, turn)
        self._seen, self._penalised = (adjoint(turn) @ G @ turn for G in (self._seen, self._penalised))
        self._white = np.eye(self.size, dtype=turn.dtype)
        return self._centre

    def spectrum(self) -> tuple[Array, Array, Array]:
        """γ, ascending; each column's power along them; and the misfit that no λ removes.

        They hold for λ from a hundredth of the last one that was solved for.
        """
        X, seen, penalised = self._pencil(self._white)
        visible = seen > max(1e-9, 30 * self._eps)
        X, cosine, penalised = X[:, visible], np.sqrt(seen[visible, None]), penalised[visible]
        unfitted = adjoint(X) @ self._pull / cosine
        beta = unfitted + adjoint(X) @ (self._seen @ self._centre) / cosine
        finite = np.flatnonzero(penalised * self._lam**2 > 100 * EPS)
        gamma = cosine[finite, 0] / np.sqrt(penalised[finite])
        order = np.argsort(gamma)
        return (
            gamma[order],
            power(beta[finite[order]]),
            np.maximum(self.misfit - power(unfitted).sum(axis=0), 0),
        )

    def _descent(self, lam: Array) -> Array:
        return self._pull - lam**2 * (self._penalised @ self._centre)

    def _misfit_at(self, y: Array) -> Array:
        step = y - self._centre
        return self.misfit + column_dots(step, self._seen @ step - 2 * self._pull)

    def _minimisers(self, pencil: Pencil, lam: Array) -> Array:
        X, seen, penalised = pencil
        return self._centre + X @ ratio(
            adjoint(X) @ self._descent(lam), seen[:, None] + np.outer(penalised, lam**2)
        )

    def _pencil(self, white: Array) -> Pencil:
        seen, turn = np.linalg.eigh(adjoint(white) @ self._seen @ white)
        X = white @ turn
        return Pencil(X, np.maximum(seen, 0), np.maximum(column_dots(X, self._penalised @ X), 0))


def _whitener(M: Array, least: float) -> tuple[Array, float]:
    """T with TᴴMT = I, less the directions whose eigenvalue is below ``least``; and the least eigenvalue."""
    values, vectors = np.linalg.eigh(M)
    firm = values > least
    return vectors[:, firm] / np.sqrt(values[firm]), float(values.min(initial=1))


def _inner(rows: Array, others: Array) -> Array:
    return (rows @ adjoint(others)).conj().astype(double(rows.dtype), copy=False)


def _combine(rows: Array, y: Array) -> Array:
    return y.T.astype(rows.dtype) @ rows[: len(y)]


def _lengthened(y: Array, length: int) -> Array:
    return np.concatenate([y, np.zeros((length - len(y), y.shape[1]), y.dtype)])


def _bordered(G: Array, columns: Array) -> Array:
    """The Hermitian G with these further columns."""
    k, grown = len(G), np.empty((len(columns),) * 2, G.dtype)
    grown[:k, :k], grown[:k, k:], grown[k:, :k] = G, columns[:k], adjoint(columns[:k])
    grown[k:, k:] = (columns[k:] + adjoint(columns[k:])) / 2
    return grown
