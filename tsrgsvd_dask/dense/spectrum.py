"""The residual, the seminorm and the degrees of freedom as functions of λ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import EPS, Array

#: Centring leaves rounding errors in place of a zero. They lie at least this far below the rest, in γ and β.
_GAP = 1e3
#: In −2 log likelihood: beyond this, data show noise.
_NOISY = 4.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A problem in its generalized singular basis, for r right-hand sides.

    Attributes
    ----------
    gamma : (k,)
        The finite, nonzero generalized singular values, ascending.
    power : (k, r)
        ``|uᵢᴴb|²``.
    outside : (r,)
        The squared residual that no λ removes.
    weights : (k,)
        How many degrees of freedom each γ stands for: ones, or a stochastic quadrature rule.
    free : float
        The degrees of freedom that no λ fits.
    rows : int
        The number of data that count.
    smallest : float
        No λ below this is considered.
    unknowns : float
        The number of columns of A, if known.
    gain : (k,) or None
        ‖Ax‖ / ‖x‖ along each direction, if known.
    """

    gamma: Array
    power: Array
    outside: Array
    weights: Array
    free: float
    rows: int
    smallest: float = 0.0
    unknowns: float = np.nan
    gain: Array | None = None

    @property
    def columns(self) -> int:
        return len(self.outside)

    @property
    def total(self) -> Array:
        """The squared residual at an infinite λ."""
        return self.outside + self.power.sum(axis=0)

    def take(self, columns: Array | slice) -> "Spectrum":
        return replace(self, power=self.power[:, columns], outside=self.outside[columns])

    def directions(self, kept: slice) -> "Spectrum":
        """With the others fitted freely."""
        gamma, power, gain = (
            self.gamma[kept],
            self.power[kept],
            None if self.gain is None else self.gain[kept],
        )
        return replace(self, gamma=gamma, power=power, weights=self.weights[kept], gain=gain)

    def pooled(self) -> "Spectrum":
        """All columns as one problem, for a λ that they share."""
        return replace(self, power=self.power.sum(axis=1)[:, None], outside=self.outside.sum()[None])

    def counted(self) -> tuple["Spectrum", Array]:
        """The problem without the directions in which both A and b vanish, and the columns that have such.

        Centring, detrending and repeated rows leave them. Counted as data, they are data free of noise,
        and pull λ to 0. Where A has full column rank they are just that, and stay.
        """
        steps = self.gamma[1:] / self.gamma[:-1]
        gaps = np.flatnonzero(steps > (_GAP if self.rows <= self.unknowns else _GAP**2)) + 1
        for cut in (*gaps[2 * gaps <= len(self.gamma)][::-1], 0):
            lost = self.free + self.weights[:cut].sum()
            if not (lost >= 0.5 and 2 < self.rows - lost < self.unknowns):
                continue
            rows, nearest = self.rows - round(lost), slice(cut, cut + 4)
            level = self.power[nearest].sum(axis=0) / self.weights[nearest].sum()
            hollow = _GAP**2 * (self.outside + self.power[:cut].sum(axis=0)) < lost * level
            if not hollow.any():
                continue
            rest = replace(self.directions(slice(cut, None)), outside=0 * self.outside, free=0, rows=rows)
            if lost > rows / 2 or (cut and steps[cut - 1] < _GAP**2):
                # Exact data also leave so many zeros, if A is of low rank, or values as small as these.
                evidence = rest.on_grid(np.geomspace(*rest.bounds(_GAP), 64)).evidence()
                hollow &= evidence[0] - evidence.min(axis=0) > _NOISY
            return rest, hollow
        return self, np.zeros(self.columns, bool)

    def bounds(self, below: float = 1.0, above: float = 1.0) -> tuple[float, float]:
        """The range of γ above rounding, widened by the given factors."""
        top = float(self.gamma[-1])
        low = max(float(self.gamma[0]) / below, self.smallest or 16 * EPS * top)
        return low, max(top * above, low)

    def on_grid(self, lam: Array) -> "Curves":
        """The curves at g values of λ for every column, as (g, r) arrays."""
        return Curves(self, lam, paired=False)

    def at(self, lam: Array) -> "Curves":
        """The curves at one λ per column, as (r,) arrays."""
        return Curves(self, lam, paired=True)


class Curves:
    """Sums over the filter factors f = γ² / (γ² + λ²), each computed when first asked for."""

    def __init__(self, spectrum: Spectrum, lam: Array, paired: bool) -> None:
        self._spectrum, self._paired = spectrum, paired
        self._quotient = np.outer(1 / lam**2, spectrum.gamma**2).T
        self._rest = 1 + self._quotient
        np.reciprocal(self._rest, out=self._rest)  # 1 − f, without cancellation

    def _data_sum(self, factors: Array) -> Array:
        power = self._spectrum.power
        return np.einsum("kr,kr->r", factors, power) if self._paired else factors.T @ power

    def _trace(self, factors: Array) -> Array:
        total = self._spectrum.weights @ factors
        return total if self._paired else total[:, None]

    @cached_property
    def residual(self) -> Array:
        """‖Ax − b‖²."""
        return self._spectrum.outside + self._data_sum(self._rest**2)

    @cached_property
    def penalty(self) -> Array:
        """λ²‖Lx‖²."""
        return self._data_sum(self._quotient * self._rest**2)

    @cached_property
    def slope(self) -> Array:
        """The derivative of ‖Ax − b‖² by log λ."""
        return 4 * self._data_sum(self._quotient * self._rest**2 * self._rest)

    @cached_property
    def freedom(self) -> Array:
        """m − trace H, where H maps b to Ax."""
        return self._spectrum.free + self._trace(self._rest)

    @property
    def left_over(self) -> Array:
        """trace (I − H)²: what white noise of variance 1 leaves in ‖Ax − b‖²."""
        return self._spectrum.free + self._trace(self._rest**2)

    @cached_property
    def fitted(self) -> Array:
        """trace H."""
        return np.maximum(self._spectrum.rows - self.freedom, 0)

    def gcv(self) -> Array:
        return self.residual / self.freedom**2

    def guarded_gcv(self) -> Array:
        """GCV with the trace weighted by 1.4, to first order in trace / m.

        Weighting the trace itself puts a pole at trace = m / 1.4, which would forbid the close fits
        that precise or scarce data call for.
        """
        return self.gcv() * (1 + 0.8 * self.fitted / self._spectrum.rows)

    def evidence(self) -> Array:
        """−2 log of the marginal likelihood, with the noise variance profiled out."""
        count = self._spectrum.free + self._spectrum.weights.sum()
        objective = self._spectrum.outside + self._data_sum(self._rest)
        return count * np.log(objective) + self._trace(np.log1p(self._quotient))

    def flatness(self) -> Array:
        """Minus the signed curvature of (log ‖Ax − b‖, log ‖Lx‖)."""
        q, a = self.penalty / self.residual, self.slope / self.residual
        return -2 * q * (2 * q - a - a * q) / (a * (1 + q * q) ** 1.5)
