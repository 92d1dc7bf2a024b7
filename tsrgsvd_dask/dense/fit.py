"""What the rules may ask about single rows, beyond the spectrum."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .arrays import Array, ratio
from .held_out import Validation
from .spectrum import Spectrum

#: So many consecutive rows show a correlation of 0.2 beyond doubt.
SAMPLE_ROWS = 1024


class Fit(Protocol):
    """Either answer is None where a route cannot give it."""

    def residual(self, lam: Array) -> Array | None:
        """W(b − Ax) on a run of consecutive rows, at one λ per column, with no read of A."""

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array | None:
        """The (g, r) errors of a ``Validation`` at g values of λ."""


def fitted(c: Array, s: Array, beta: Array, lam: Array) -> Array:
    """UᴴAx, for one λ per column."""
    return ratio((c**2)[:, None], (c**2)[:, None] + np.outer(s, lam) ** 2) * beta


@dataclass(frozen=True, eq=False)
class DenseFit:
    """Where all of the pair's left vectors ``U`` and the data ``b``, less Ax₀, are in this process."""

    U: Array
    c: Array
    s: Array
    beta: Array
    b: Array

    def residual(self, lam: Array) -> Array:
        rows = slice(SAMPLE_ROWS)
        return self.b[rows] - self.U[rows] @ fitted(self.c, self.s, self.beta, lam)

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array:
        validation = Validation.of(self.c, self.s, self.beta, spectrum, lam)
        return validation.errors(np.hstack([self.U, self.b]), groups)
