"""The errors of cross-validation, from one decomposition and with no refit of A.

With H the matrix that maps b to Ax, the rows g, predicted from all the others, are missed by
(I − H)_gg⁻¹ (b − Ax)_g. Rows come as [U | b]: the left vectors of the pair, beside the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import EPS, Array, adjoint, power, ratio
from .decomposition import of_pair
from .spectrum import Spectrum

#: The most numbers in a temporary array.
_ENTRIES = 1 << 21
#: A row of U with a squared length below this is a masked one.
_MASKED = 1e-10
#: A GSVD of order k takes about this many times k³ operations, at the speed of a matrix product.
_GSVD_COST = 40


@dataclass(frozen=True, eq=False)
class Moments:
    """UᴴU, Uᴴe and ‖e‖² over the rows of a large group, where e = b − Uβ."""

    gram: Array
    cross: Array
    energy: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.cross + other.cross, self.energy + other.energy)


@dataclass(frozen=True, eq=False)
class Validation:
    """Sums of squared errors, (g, r), at g values ``lam``, for a pair with values ``c``, ``s`` and β = Uᴴb.

    If ``complete``, U spans all the data that count.
    """

    c: Array
    s: Array
    beta: Array
    lam: Array
    complete: bool

    @classmethod
    def of(cls, c: Array, s: Array, beta: Array, spectrum: Spectrum, lam: Array) -> "Validation":
        """Directions that ``spectrum`` does not count are fitted freely, as an intercept is."""
        complete = not spectrum.free
        uncounted = complete & (c < spectrum.gamma[0] * s * (1 - 1e-9))
        return cls(np.where(uncounted, 1, c), np.where(uncounted, 0, s), beta, lam, complete)

    def is_large(self, sizes: Array) -> Array:
        """Whether a group of so many rows costs less by its ``Moments``."""
        k, rows = len(self.c), sizes.astype(float)
        return (len(self.lam) * rows**2 * (k + rows / 3) > _GSVD_COST * k**3 + 1e7) & (not self.complete)

    def zeros(self) -> Array:
        return np.zeros((len(self.lam), self.beta.shape[1]))

    def errors(self, rows: Array, groups: Array | None) -> Array:
        """For whole groups, labelled from 0 up; or with each row held out alone."""
        if groups is None:
            return self._of_equal_groups(rows[:, None])
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        starts, total = np.cumsum(sizes) - sizes, self.zeros()
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            if self.is_large(size):
                total += sum(self.of_moments(self.moments(rows[group])) for group in members)
            else:
                total += self._of_equal_groups(rows[members])
        return total

    def moments(self, rows: Array) -> Moments:
        U, e = self._split(rows)
        return Moments(adjoint(U) @ U, adjoint(U) @ e, power(e).sum(axis=0))

    def of_moments(self, group: Moments) -> Array:
        """The other rows have the Gram matrix I − UᴴU, so they make a small pair of their own."""
        share, V = np.linalg.eigh(np.eye(len(self.c)) - group.gram)
        root = np.sqrt(np.where(share > 100 * len(share) * EPS, share, 0))[:, None]
        data = root * (adjoint(V) @ self.beta) - ratio(adjoint(V) @ group.cross, root)
        U, _, X, c, s, _ = of_pair(root * adjoint(V) * self.c, np.diag(self.s).astype(V.dtype))
        fits, beta, errors = self.c[:, None] * X, adjoint(U) @ data, []
        step = max(1, _ENTRIES // beta.size)
        for lam in np.split(self.lam, range(step, len(self.lam), step)):
            y = ratio(c[:, None], (c**2)[:, None] + np.outer(s, lam) ** 2)[:, :, None] * beta[:, None]
            missed = np.tile(self.beta, len(lam)) - fits @ y.reshape(len(y), -1)
            terms = missed.conj() * (group.gram @ missed + 2 * np.tile(group.cross, len(lam)))
            errors.append(group.energy + terms.real.sum(axis=0).reshape(len(lam), -1))
        return np.concatenate(errors)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        U, b = rows[..., : len(self.c)], rows[..., len(self.c) :]
        return U, np.zeros_like(b) if self.complete else b - U @ self.beta

    def _of_equal_groups(self, rows: Array) -> Array:
        """``rows`` is (groups, size, k + r)."""
        (count, size, width), r = rows.shape, self.beta.shape[1]
        step = max(1, _ENTRIES // (size * (width + size + len(self.lam) * r)))
        if count > step:
            parts = (self._of_equal_groups(rows[start : start + step]) for start in range(0, count, step))
            return sum(parts, self.zeros())
        if len(self.lam) > 1 and len(self.lam) * self.beta.size > 4 * _ENTRIES:
            return np.concatenate(
                [replace(self, lam=lam)._of_equal_groups(rows) for lam in np.array_split(self.lam, 2)]
            )

        U, e = self._split(rows)
        damped = np.outer(self.s, self.lam) ** 2
        rest = ratio(damped, (self.c**2)[:, None] + damped)
        flat, identity = U.reshape(count * size, -1), np.eye(size)
        residuals = flat @ (rest[:, :, None] * self.beta[:, None]).reshape(len(rest), -1)
        residuals = residuals.reshape(count, size, -1, r) + e[:, :, None]
        if self.complete:
            beyond = identity * (power(U).sum(axis=2, keepdims=True) < _MASKED)
        else:
            beyond = (1 + 64 * EPS) * identity - U @ U.conj().mT
        if size == 1:
            return power(ratio(residuals[:, 0], (beyond[:, 0].real + power(flat) @ rest)[:, :, None])).sum(
                axis=0
            )
        errors = []
        for j, factors in enumerate(np.sqrt(rest.T)):
            scaled = U * factors
            block = beyond + scaled @ scaled.conj().mT
            # A group that alone fixes a direction which L leaves free cannot be predicted along it.
            block += identity * 16 * EPS * np.abs(block).max(axis=(1, 2), keepdims=True) + identity * 1e-300
            errors.append(power(np.linalg.solve(block, residuals[:, :, j])).sum(axis=(0, 1)))
        return np.array(errors)
