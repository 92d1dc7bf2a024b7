"""The dense generalized SVD, and the classical solutions that it gives."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, Notice, announce
from . import decomposition
from .arrays import (
    DATA_DIGITS,
    EPS,
    Array,
    Sparse,
    adjoint,
    as_array,
    double,
    largest,
    power,
    ratio,
    require_finite,
    require_moderate,
)
from .fit import DenseFit
from .outsized import ordinary_share
from .rules import Lam, PerColumn, Rule
from .spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class DenseSolution:
    """A solution from a dense GSVD. ``lam`` is None for a truncated one."""

    x: Array = field(repr=False)
    lam: float | Array | None
    residual_norm: float | Array
    seminorm: float | Array


@dataclass(frozen=True, eq=False)
class GSVD:
    """``A X = U diag(c)`` and ``L X = V diag(s)``, with ``c² + s² = 1`` and ``c / s`` ascending.

    Attributes
    ----------
    U, V : (m, k), (p, k)
        With k the rank of [A; L]. The columns are orthonormal, except that U starts with k − m zero
        columns if k > m, and V ends with k − p if k > p.
    X : (n, k)
    c, s : (k,)
    shared_null_space : (n, n − k)
        An orthonormal basis of the vectors that both A and L annihilate. X is orthogonal to it, so
        solutions have the least norm.
    """

    U: Array = field(repr=False)
    V: Array = field(repr=False)
    X: Array = field(repr=False)
    c: Array
    s: Array
    shared_null_space: Array = field(repr=False)
    #: The ``ordinary_share`` of A's norm. Rounding hides only what is small beside that part.
    _share: float = field(default=1.0, repr=False)

    @property
    def gamma(self) -> Array:
        """The generalized singular values c / s, ascending; infinite on the null space of L."""
        return np.where(self.s > 0, ratio(self.c, self.s), np.inf)

    @property
    def Z(self) -> Array:
        """The (k, n) pseudo-inverse of X, so that ``A = U diag(c) Z`` and ``L = V diag(s) Z``."""
        lengths = np.linalg.norm(self.X, axis=0)
        return np.linalg.pinv(self.X / lengths, rtol=0) / lengths[:, None]

    def solve(
        self,
        b: ArrayLike,
        lam: Lam = "auto",
        *,
        noise: PerColumn | None = None,
        groups: ArrayLike | None = None,
    ) -> DenseSolution:
        """Minimise ``‖Ax − b‖² + λ²‖Lx‖²`` for b of shape (m,) or (m, r); ``lam`` as in ``solve``."""
        B = self._columns(b)
        rule = Rule.parse(lam, noise, B.shape[1]).grouped(groups, len(B))
        beta, outside = expand(self, B)
        found = spectrum(self, beta, outside, len(B), unknowns=len(self.X))
        found = replace(found, smallest=16 * EPS * self._share * found.gamma.max(initial=0))
        choice = rule.choose(found, fit=DenseFit(self.U, self.c, self.s, beta, B))
        announce(choice.notices())
        return self._solution(b, beta, outside, coefficients(self, beta, choice.lam), choice.lam)

    def truncated(self, b: ArrayLike, k: int) -> DenseSolution:
        """The TGSVD solution: the k largest finite γ, plus the part in the null space of L."""
        finite = np.flatnonzero((self.c > 0) & (self.s > 0))
        if not isinstance(k, int | np.integer) or not 0 <= k <= len(finite):
            count = len(finite)
            raise InputError(f"k must be an integer from 0 to {count}, the count of finite γ > 0: {k!r}")
        beta, outside = expand(self, self._columns(b))
        y = ratio(beta, self.c[:, None])
        y[finite[: len(finite) - k]] = 0
        return self._solution(b, beta, outside, y, None)

    def _columns(self, b: ArrayLike) -> Array:
        B = as_array(b, "b")
        if B.ndim not in (1, 2) or len(B) != len(self.U) or not B.size:
            raise InputError(f"b has shape {B.shape}, but A has {len(self.U)} rows")
        require_finite(B, "b")
        require_moderate(largest(B, 0), "b", DATA_DIGITS)
        return B.reshape(len(B), -1)

    def _solution(self, b: ArrayLike, beta: Array, rest: Array, y: Array, lam: Array | None) -> DenseSolution:
        residual, seminorm = norms(self, beta, rest, y)
        if np.ndim(b) == 2:
            return DenseSolution(self.X @ y, lam, residual, seminorm)
        one = None if lam is None else float(lam[0])
        return DenseSolution(self.X @ y[:, 0], one, float(residual[0]), float(seminorm[0]))


def expand(G: GSVD, B: Array) -> tuple[Array, Array]:
    """β = UᴴB, and the squared length of what is left of each column."""
    beta = adjoint(G.U) @ B
    if np.count_nonzero(G.U.any(axis=0)) == len(B):
        return beta, np.zeros(B.shape[1])
    return beta, power(B - G.U @ beta).sum(axis=0)


def spectrum(
    G: GSVD, beta: Array, outside: Array, rows: int, smallest: float = 0.0, unknowns: int | None = None
) -> Spectrum:
    """What the rules for λ need to know of a pair with ``rows`` data.

    Giving the number of ``unknowns`` also says that the columns of X are as long as the x they stand for.
    """
    finite = (G.c > 0) & (G.s > 0)
    gamma = G.gamma[finite]
    free = max(rows - int(np.count_nonzero(G.c)), 0)
    outside = outside + power(beta[G.c == 0]).sum(axis=0)
    found = Spectrum(gamma, power(beta[finite]), outside, np.ones(len(gamma)), free, rows, smallest)
    if unknowns is None:
        return found
    return replace(found, unknowns=unknowns, gain=(G.c / np.linalg.norm(G.X, axis=0))[finite])


def stiffness(G: GSVD, lam: Array) -> Array:
    """The (k, r) diagonals ``Xᴴ(AᴴA + λ²LᴴL)X``."""
    return (G.c**2)[:, None] + np.outer(G.s, lam) ** 2


def coefficients(G: GSVD, beta: Array, lam: Array) -> Array:
    """y such that X y is the Tikhonov solution, for one λ per column."""
    return ratio(G.c[:, None], stiffness(G, lam)) * beta


def norms(G: GSVD, beta: Array, outside: Array, y: Array) -> tuple[Array, Array]:
    """‖AXy − b‖ and ‖LXy‖."""
    return np.sqrt(outside + power(beta - G.c[:, None] * y).sum(axis=0)), np.sqrt(G.s**2 @ power(y))


def decompose(A: Array, L: Array, *, eps: float = EPS, by_column: bool = False) -> GSVD:
    """The GSVD of two checked matrices. A is good to a relative ``eps``, in norm or ``by_column``."""
    return GSVD(*decomposition.of_pair(A, L, eps, by_column))


def decompose_with_identity(A: Array, *, by_column: bool = False) -> GSVD:
    return GSVD(*decomposition.with_identity(A, by_column))


def shared_null_notice(dimension: int) -> Notice:
    return Notice(
        "shared-null-space",
        f"A and L share a null space of dimension {dimension}, so the minimiser is not unique.",
        "The one of least norm is returned; to choose another, use an L that penalises those directions.",
    )


def gsvd(A: ArrayLike | Sparse, L: ArrayLike | Sparse) -> GSVD:
    """The generalized SVD of two matrices in memory, of any shapes and ranks.

    Parameters
    ----------
    A : (m, n) array or sparse matrix
    L : (p, n) array, sparse matrix or ``regularizers`` object

    Warns
    -----
    SolverWarning
        If A and L share a null space.
    """
    A, L = as_array(A, "A"), as_array(L, "L")
    if A.ndim != 2 or L.ndim != 2 or A.shape[1] != L.shape[1]:
        raise InputError(f"A and L must be matrices with as many columns, not {A.shape} and {L.shape}")
    if not A.size:
        raise InputError(f"A is empty: its shape is {A.shape}")
    for name, matrix in (("A", A), ("L", L)):
        require_finite(matrix, name)
        require_moderate(largest(matrix), name)
    dtype = double(A.dtype, L.dtype)
    result = decompose(A.astype(dtype, copy=False), L.astype(dtype, copy=False), by_column=True)
    if dimension := result.shared_null_space.shape[1]:
        announce([shared_null_notice(dimension)])
    return replace(result, _share=ordinary_share(np.linalg.norm(A, axis=0)))
