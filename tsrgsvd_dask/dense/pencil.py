"""The generalized singular values of {A, L} from AᴴA and LᴴL, and how far rounding has blurred them."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .arrays import Array, adjoint, power

#: Columns of A whose lengths differ by more than this would drown each other in a plain eigenproblem.
_GRADED = 1e3


@dataclass(frozen=True, eq=False)
class Pencil:
    """``XᴴAᴴAX = diag(mu)`` and ``XᴴLᴴLX = diag(nu)``, with ``mu / nu`` ascending.

    Each ``mu`` may be wrong by its ``blur``, and each ``nu`` by ``nu_blur`` times that.
    """

    X: Array
    mu: Array
    nu: Array
    blur: Array
    nu_blur: float

    @property
    def seen(self) -> Array:
        """The directions in which A stands above rounding."""
        return self.mu > self.blur

    def stiffness(self, lam: Array) -> Array:
        return self.mu[:, None] + np.outer(self.nu, lam**2)

    def solve(self, R: Array, lam: Array) -> Array:
        """(AᴴA + λ²LᴴL)⁻¹R, with one λ for each column."""
        return self.X @ (self.coordinates(R) / np.maximum(self.stiffness(lam), self.blur[:, None]))

    def coordinates(self, R: Array) -> Array:
        return adjoint(adjoint(R) @ self.X)

    def doubt(self, lam: Array) -> Array:
        """The relative error of ``solve`` in the worst direction."""
        with np.errstate(divide="ignore"):
            return (self.blur[:, None] / self.stiffness(lam)).max(axis=0) * (1 + self.nu_blur * lam**2)


def decompose_gram(G: Array, K: scipy.sparse.sparray | None, grain: float) -> Pencil | None:
    """K is LᴴL, or None for the identity. An entry of G is good to ``grain`` times its columns' lengths.

    The result is None if G is zero or out of range, or if A and L come close to sharing a null space.
    """
    squares, limits = np.diagonal(G).real.astype(np.float64), np.finfo(G.dtype)
    if not (np.isfinite(squares).all() and limits.tiny**0.5 < squares.max() < limits.max**0.5):
        return None
    typical = float(np.median(squares[squares > 0]))
    if K is None and squares.max() <= _GRADED**2 * typical:
        mu, X = np.linalg.eigh(G)
        blur = np.full(len(G), 2 * grain * squares.sum() / np.sqrt(len(G)) + 4 * limits.eps * mu[-1])
        return Pencil(_widened(X), np.maximum(mu, 0).astype(np.float64), np.ones(len(G)), blur, 0.0)

    K = scipy.sparse.coo_array(scipy.sparse.eye_array(len(G)) if K is None else K)
    penalties = K.diagonal().real
    weight = typical / float(np.median(penalties[penalties > 0])) if penalties.any() else 1.0
    single = limits.bits == 32
    M = G.astype(np.result_type(G, np.complex64) if K.dtype.kind == "c" else G.dtype, order="F")
    np.add.at(M, K.coords, (weight * K.data).astype(M.dtype))
    try:
        # Cholesky's factor of G + weight · K is blind to the scale of the columns.
        mu, X = scipy.linalg.eigh(G, M, driver="gvd", overwrite_b=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    del M
    X, mu = _widened(X) if single else X, np.clip(mu, 0, 1).astype(np.float64)
    spread = np.sqrt((squares + weight * penalties) @ power(X))
    blur = 2 * grain * spread * np.linalg.norm(spread) + 4 * limits.eps
    return Pencil(X, mu, np.where(1 - mu > blur, 1 - mu, 0) / weight, blur, 1 / weight)


def _widened(X: Array) -> Array:
    return X.astype(np.result_type(X, np.float64), copy=False)
