"""A bound on the error of x from its residual alone, whatever the spectrum of A.

Let K̃ ≤ LᴴL have the null space N, and let W = AᴴAN. Then M ≥ M̃ = W(NᴴW)⁻¹Wᴴ + λ²K̃, and

    M̃⁻¹ = N(NᴴW)⁻¹Nᴴ + TK̃⁺Tᴴ / λ²,  with T = I − N(NᴴW)⁻¹Wᴴ,

so that ‖M⁻¹r‖² ≤ ‖M̃⁻¹‖ rᴴM̃⁻¹r can be evaluated.
"""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array, adjoint, power
from ...regularizers.base import Penalty
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..compress.projection import Projection
from ..job import Job


@dataclass(frozen=True, eq=False)
class LowerBound:
    """``free`` is N(NᴴW)^-½ and ``image`` is W(NᴴW)^-½. ‖M̃⁻¹‖ is at most ``fixed`` + ``soft`` / λ²."""

    job: Job
    factored: bool
    free: Tall
    image: Tall
    fixed: float
    soft: float

    @classmethod
    def find(cls, job: Job, projection: Projection | None) -> "LowerBound | None":
        """None if L has no minorant or shares a null space with A. Without a sketch, W takes a read."""
        factored = projection is not None and bool(np.isfinite(projection.accuracy.tail.outside))
        minorant, A = job.L.L.minorant(factored), job.A
        if minorant is None:
            return None
        N = W = Tall.of(A.engine, A.column_edges, minorant.null_space)
        if not N.width:
            return cls(job, factored, N, W, 0.0, minorant.softness)
        if projection is not None:
            # BᴴB ≤ AᴴA serves as well, if B was made from the left.
            Bt = projection.sketch.Bt
            W = Bt.times(Bt.inner(N), N.width) if not projection.sketch.oblique else A.normal(N)
        else:
            W = A.normal(N)
        seen, gram = A.engine.fetch(N.inner(W), W.inner(W))
        values, turn = np.linalg.eigh(seen)
        if not values[0] > 100 * A.eps * np.linalg.norm(gram, 2) ** 0.5:
            return None
        stretch = np.linalg.norm(adjoint(turn / values) @ gram @ (turn / values), 2)
        free, image = (X.times(turn / np.sqrt(values)) for X in (N, W))
        return cls(job, factored, free, image, 1 / values[0], float(stretch) * minorant.softness)

    def softness(self, lam: Array) -> Array:
        return self.fixed + self.soft / lam**2

    def energy(self, R: Tall, lam: Array) -> Ref:
        """rᴴM̃⁻¹r for each column."""
        inside = self.free.inner(R) if self.free.width else np.zeros((0, R.width))
        if self.free.width:
            R = R - self.image.times(inside, R.width)
        if not self.job.L.is_identity:
            R = R.by_columns(R.edges, _whiten, self.job.L.ref, self.factored)
        return R.engine.step(_total, inside, R.squared_norms(), lam)


def _whiten(R: Array, columns: slice, L: Penalty, factored: bool) -> Array:
    minorant = L.minorant(factored)
    assert minorant is not None
    return minorant.half_inverse_adjoint(R)


def _total(inside: Array, beyond: Array, lam: Array) -> Array:
    return power(inside).sum(axis=0) + beyond / lam**2
