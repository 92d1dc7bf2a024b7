"""How far the solution of the sketched problem can be from the exact one. Small matrices only.

With WA = PB + E, M = AᴴW²A + λ²LᴴL and M̃ = BᴴB + λ²LᴴL, the identity PᴴE = 0 gives M = M̃ + EᴴE and

    x_λ − x̃ = M̃⁻¹Eᴴ (I + E M̃⁻¹Eᴴ)⁻¹ (b⊥ − E x̃).

The middle factor has norm at most 1, and the probes of the sketch estimate the other two.
"""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import EPS, Array, power
from ...dense.gsvd import GSVD, stiffness
from ...dense.spectrum import Spectrum
from .range_finder import SAFETY

#: For more values of λ than this, norms are interpolated in log λ.
_MOST_EVALUATIONS = 48
#: Columns must stand this far above the rounding errors of outsized ones for a rule to see them.
_LEAST_SHARE = 300.0


@dataclass(frozen=True, eq=False)
class Reach:
    """M̃⁻¹G for a fixed G and every λ: it is X D⁻¹ ``inside`` + C / λ², with D = diag(c² + λ²s²).

    ``outside`` is ‖C‖_F and ``energy`` is trace GᴴC. Both are infinite where C is unknown.
    """

    inside: Array
    outside: float
    energy: float


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The error model of a projected pair.

    Attributes
    ----------
    pair : GSVD
        Of {BQ, LQ}.
    tail, white : Reach
        For the sketch's probes of Eᴴ, and for probes of the identity, which stand for rounding errors.
    defect : (k,)
        How far each column of X is from being a generalized singular vector of {B, L} itself.
    grain : float
        The rounding error in an entry of B.
    scale : float
        The λ at which B and λL are of one size.
    eps : float
        The precision of products with A.
    rows : int
        The number of data that are not masked.
    share : float
        The ``ordinary_share`` of A's norm. ``scale`` is that of those columns.
    """

    pair: GSVD
    tail: Reach
    white: Reach
    defect: Array
    grain: float
    scale: float
    eps: float
    rows: int
    oblique: bool
    share: float = 1.0

    @property
    def smallest(self) -> float:
        """Below this λ rounding errors in A take over, so the rules do not look there."""
        return self.eps ** (2 / 3) * self.scale

    def positive(self, lam: Array) -> Array:
        """λ, with 0 taken as the limit from above."""
        return np.maximum(lam, EPS**2 * self.scale)

    def norm(self, reach: Reach, lam: Array) -> Array:
        """‖M̃⁻¹G‖_F for each λ."""
        lam = self.positive(lam)
        nodes = np.unique(lam)
        if len(nodes) > _MOST_EVALUATIONS:
            nodes = np.geomspace(nodes[0], nodes[-1], _MOST_EVALUATIONS)
        scaled = reach.inside[:, None, :] / stiffness(self.pair, nodes)[:, :, None]
        images = self.pair.X @ scaled.reshape(len(scaled), len(nodes) * scaled.shape[2])
        norms = np.sqrt(power(images).reshape(len(images), len(nodes), -1).sum(axis=(0, 2)))
        inside = np.exp(np.interp(np.log(lam), np.log(nodes), np.log(norms + np.finfo(float).tiny)))
        return inside * norms.any() + reach.outside / lam**2

    def missed(self, lam: Array) -> Array:
        """trace E M̃⁻¹Eᴴ, which bounds the degrees of freedom that the sketch overlooks."""
        lam = self.positive(lam)
        return (
            power(self.tail.inside).sum(axis=1) @ (1 / stiffness(self.pair, lam)) + self.tail.energy / lam**2
        )

    def resolves(self, spectrum: Spectrum, lam: Array) -> Array:
        """Whether a rule sees the same problem in the sketch as in A, around each λ.

        Signal that the sketch misses looks like noise and drives λ up, past every γ if need be, where
        nothing is missed any more. So the test is made no higher than the largest γ.
        """
        if self.share < 1:
            # Outsized columns say nothing of the rest, which their rounding errors may even hide.
            lam = np.minimum(lam, self.scale)
            if self.share < _LEAST_SHARE * self.eps:
                return np.zeros(len(lam), bool)
        if not len(spectrum.gamma):
            return self.missed(np.minimum(lam, self.scale)) <= 1
        lam = self.positive(np.minimum(lam, spectrum.gamma[-1]))
        return self.missed(lam) <= np.maximum(1, 0.05 * spectrum.at(lam).fitted)

    def truncation(self, lam: Array, unseen: Array, unfitted: Array) -> Array:
        """The error due to E, where ``unseen`` is ‖Ex‖.

        ``unfitted`` is the part of the residual that x takes no account of: ‖b⊥‖, or 0 once x has
        been corrected by M̃⁻¹Eᴴb; the whole residual if the sketch is oblique.
        """
        load = unfitted if self.oblique else unseen + unfitted
        error = np.where(load > 0, self.norm(self.tail, lam), 0) * load
        if self.oblique:
            # x_λ − x̃ = M⁻¹(Eᴴr − AᴴEx̃), and M is close to M̃ only while E is small beside it.
            error = np.where(self.missed(lam) < 0.01, error + self._gain(lam) * unseen, np.inf)
        return SAFETY * error

    def rounding(self, lam: Array, beta: Array, outside: Array, size: Array) -> Array:
        """The effect of independent errors in the entries of B, and of an inexact basis Q."""
        D = stiffness(self.pair, self.positive(lam))
        misfit = np.sqrt(power(np.outer(self.pair.s, self.positive(lam)) ** 2 / D * beta).sum(axis=0))
        through_residual = self.residual_rounding(lam, misfit + 3 * np.sqrt(outside / self.rows))
        through_basis = SAFETY * np.sqrt(self.defect**2 @ power(beta / D))
        return through_residual + self.product_rounding(lam, size) + through_basis

    def product_rounding(self, lam: Array, size: Array) -> Array:
        """The effect of errors in Ax, and of rounding x itself."""
        return (self.grain * self._gain(lam) + self.eps) * size

    def residual_rounding(self, lam: Array, residual: Array) -> Array:
        return self.grain * np.where(residual > 0, self.norm(self.white, lam), 0) * residual

    def _gain(self, lam: Array) -> Array:
        """‖M̃⁻¹Bᴴ‖_F."""
        filtered = self.pair.c[:, None] / stiffness(self.pair, self.positive(lam))
        return np.sqrt(power(self.pair.X).sum(axis=0) @ filtered**2)
