"""Total variation as second-order cones, one for each cell, under Nesterov and Todd's scaling.

A cell's slack is s = (t, Dx) and its multiplier z = (w, q). Vectors of the cones are (1 + d, n) arrays.
"""

import numpy as np
import scipy.sparse

from ...dense.arrays import Array
from ...regularizers.total_variation import TotalVariation, lengths


def _dot(u: Array, v: Array) -> Array:
    return np.einsum("ij,ij->j", u, v)


def _radius(u: Array) -> Array:
    """√(u₀² − ‖u₁‖²), which is 0 on the boundary of the cone."""
    length = lengths(u[1:])
    return np.sqrt(np.maximum(u[0] - length, 1e-17 * u[0]) * (u[0] + length))


def _boost(w: Array, u: Array, sign: float = 1.0) -> Array:
    """The hyperbolic rotation that takes (1, 0) to w, applied to u; with ``sign`` −1, its inverse."""
    along = sign * _dot(w[1:], u[1:])
    return np.vstack([w[0] * u[0] + along, u[1:] + sign * (u[0] + along / (1 + w[0])) * w[1:]])


def _room(u: Array, du: Array) -> float:
    """The length of the step du at which u leaves its cone."""
    radius = _radius(u)
    turned = _boost(u / radius, du / radius, -1)
    return 1 / max((lengths(turned[1:]) - turned[0]).max(), 1e-300)


class Cells:
    """The cones of ``weight`` · TV(x − x₀), starting ``slack`` inside them at x − x₀ = ``change``."""

    def __init__(self, tv: TotalVariation, weight: float, change: Array, slack: float) -> None:
        self._tv, self.count = tv, tv.size
        slopes = tv.slopes(change)
        self.s = np.vstack([np.hypot(lengths(slopes), slack) + slack, slopes])
        self.z = weight * np.vstack([np.ones(tv.size), -slopes / self.s[0]])
        self._ds = self._dz = np.zeros_like(self.s)
        self._rescale()

    def _rescale(self) -> None:
        """W = η · boost(w) takes z to the same point v as its inverse takes s."""
        of_s, of_z = _radius(self.s), _radius(self.z)
        s, z = self.s / of_s, self.z / of_z
        self._w = np.vstack([s[0] + z[0], s[1:] - z[1:]]) / np.sqrt(2 + 2 * np.maximum(_dot(s, z), 1))
        self._eta, self._v_squared = np.sqrt(of_s / of_z), of_s * of_z
        length = lengths(self._w[1:])
        self._axis, self._give = self._w[1:] / np.maximum(length, 1e-150), 1 / (1 + 2 * length**2)
        self._v = self._eta * _boost(self._w, self.z)

    def _stiffen(self, slopes: Array) -> Array:
        """The inverse of W²'s block for q, η²(I + 2w₁w₁ᵀ), times ``slopes``."""
        # Across and along w₁ apart, since at a jump the second is lost if it is taken as a difference.
        along = _dot(self._axis, slopes)
        return (slopes - self._axis * along + self._axis * (along * self._give)) / self._eta**2

    def stiffness(self) -> scipy.sparse.csr_array:
        d, n = self._w[1:].shape
        blocks = np.stack([self._stiffen(np.broadcast_to(unit[:, None], (d, n))) for unit in np.eye(d)], 2)
        columns = np.broadcast_to(np.arange(n)[:, None] + n * np.arange(d), (d, n, d))
        middle = scipy.sparse.csr_array((blocks.ravel(), columns.ravel(), d * np.arange(d * n + 1)))
        return self._tv.transposed @ (middle @ self._tv.matrix)

    def force(self) -> Array:
        return -self._tv.slopes_adjoint(self.z[1:])

    def aim(self, target: float | None) -> Array:
        self._wanted = -self.s
        if target is not None:
            v, a = self._v, _boost(self._w, self._ds, -1) / self._eta
            b = _boost(self._w, self._dz) * self._eta
            # Solve v∘e = target − a∘b, where u∘v = (uᵀv, u₀v₁ + v₀u₁).
            head, rest = target - _dot(a, b), -a[0] * b[1:] - b[0] * a[1:]
            first = (v[0] * head - _dot(v[1:], rest)) / self._v_squared
            e = np.vstack([first, (rest - first * v[1:]) / v[0]])
            self._wanted = self._wanted + self._eta * _boost(self._w, e)
        return self._tv.slopes_adjoint(self._stiffen(self._wanted[1:]))

    def follow(self, dx: Array) -> float:
        slopes = self._tv.slopes(dx)
        dq = self._stiffen(lag := self._wanted[1:] - slopes)
        dt = self._wanted[0] - 2 * self._w[0] * self._give * _dot(self._w[1:], lag)
        self._ds, self._dz = np.vstack([dt, slopes]), np.vstack([np.zeros_like(dt), dq])
        return min(_room(self.s, self._ds), _room(self.z, self._dz))

    def gap(self, length: float = 0.0) -> float:
        return float(np.vdot(self.s + length * self._ds, self.z + length * self._dz))

    def advance(self, length: float) -> None:
        self.s, self.z = self.s + length * self._ds, self.z + length * self._dz
        self._rescale()
