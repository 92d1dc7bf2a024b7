"""The sketched pair {B, L} restricted to a basis Q, and the inverse of M̃ = BᴴB + λ²LᴴL that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dense.arrays import Array, adjoint
from ...dense.gsvd import GSVD, stiffness
from ...operators.penalty import TallPenalty
from ...stream.engine import Ref
from ...stream.tall import Tall


@dataclass(frozen=True, eq=False)
class Subspace:
    """``pair`` is the GSVD of {BQ, LQ}. In every method, ``lam`` holds one positive λ per column.

    ``scale`` is the λ at which B and λL are of one size. ``damping`` is added to the diagonal of XᴴM̃X,
    in a preconditioner.
    """

    Bt: Tall
    Q: Tall
    L: TallPenalty
    pair: GSVD
    scale: float
    damping: Array | float = 0.0

    @cached_property
    def _X(self) -> Ref:
        return self.Q.engine.put(self.pair.X)

    @property
    def is_whole(self) -> bool:
        """Whether the pair covers every direction of x."""
        return len(self.pair.c) + self.pair.shared_null_space.shape[1] == self.Q.length

    def solve_within(self, R: Tall, lam: Array) -> Tall:
        """The Galerkin solution of M̃Y = R in the range of Q."""
        D = stiffness(self.pair, lam) + self.damping
        small = self.Q.engine.step(_filter, self._X, self.Q.inner(R), D)
        return self.Q.times(small, R.width)

    def multiply(self, Y: Tall, lam: Array) -> Tall:
        """M̃Y."""
        return self.Bt.times(self.Bt.inner(Y), Y.width).plus(self.L.gram(Y), lam**2)

    def solve_beyond(self, R: Tall, lam: Array, smoother: Callable[[Tall], Tall]) -> tuple[Tall, Tall]:
        """The two parts of M̃⁻¹R: within Q, and in its M̃-orthogonal complement.

        If Q spans null(L) and (LᴴL)⁺Bᴴ, then B vanishes on that complement, and the smoother
        (λ²LᴴL)⁺ makes the sum exact. Any other positive definite smoother makes it a preconditioner.
        """
        within = self.solve_within(R, lam)
        smooth = smoother(R - self.multiply(within, lam))
        return within, smooth - self.solve_within(self.multiply(smooth, lam), lam)

    def complement(self, R: Tall) -> Tall:
        """λ² times the part of M̃⁻¹R beyond Q.

        That is the same for every λ, so it is computed at the one where rounding does the least harm.
        """
        return self.solve_beyond(R, np.full(R.width, self.scale), self.L.inverse)[1]

    def solve(self, R: Tall, lam: Array) -> Tall:
        """M̃⁻¹R.

        The complement is a difference of long vectors, which leaves rounding errors in the range of Q.
        Solving there last, for what the complement leaves of R, takes them out again.
        """
        if self.is_whole:
            return self.solve_within(R, lam)
        beyond = self.complement(R).view(np.multiply, lam**-2.0)
        return beyond + self.solve_within(R - self.multiply(beyond, lam), lam)


def _filter(X: Array, coordinates: Array, D: Array) -> Array:
    return X @ (adjoint(X) @ coordinates / D)
