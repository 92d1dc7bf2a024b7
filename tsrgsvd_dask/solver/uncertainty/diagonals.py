"""The diagonals at one λ, from a B that is held in this process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...dense.arrays import EPS, Array, adjoint, power, ratio
from ...regularizers.base import Identity, Penalty
from ..constrain.misfit import Curvature

#: The part of the variance that the data do not reach is averaged over so many draws, in blocks. That
#: leaves at most 1/√(2 · 1024), or 2.2%, of rms error in the standard deviation.
_DRAWS, _BLOCK = 1024, 128


@dataclass(frozen=True, eq=False)
class Diagonals:
    variance: Array
    resolution: Array
    error: float


def rows_dot(X: Array, Y: Array) -> Array:
    """The real part of the diagonal of XYᴴ."""
    return np.einsum("ij,ij->i", X, Y.conj()).real


def _checked(
    G: Curvature, variance: Array, resolution: Array, inverse: Callable[[Array], Array]
) -> Diagonals:
    """With twice the first-order change that the sketch's tail would make, and that of rounding."""
    problem, known = G.problem, np.isfinite(variance)
    error = max(problem.gram_eps, problem.eps**2) * float(G.diagonal[known] @ variance[known])
    if problem.tail is not None:
        moved = inverse(problem.tail)
        of_std = np.sqrt(np.mean(ratio(power(moved).sum(axis=1), variance) ** 2)) / 2
        of_resolution = np.sqrt(ratio(power(rows_dot(moved, problem.tail)).sum(), power(resolution).sum()))
        error += problem.oblique * np.sqrt(abs(np.vdot(problem.tail, moved)))
        # Where the sketch says nothing of x, A may yet.
        blind = power(problem.tail[~known]).sum() > (100 * problem.eps) ** 2 * G.diagonal.sum()
        error += np.inf if blind else 2 * max(of_std, of_resolution)
    return Diagonals(variance, resolution, float(error))


def factored(G: Curvature, L: Penalty, lam: float) -> Diagonals:
    """From H⁻¹ = CCᴴ. The variance is infinite in the unknowns that neither A nor L determines."""
    penalty = L.tocsr()
    H = G.gram + lam**2 * (penalty.conj().T @ penalty).toarray()
    cholesky, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (H,))
    R, failed = cholesky(H)
    C, undetermined = R if failed else invert(R)[0], np.zeros(G.size, bool)
    if not failed and EPS * np.diagonal(H).real @ power(C).sum(axis=1) < 1e-4:
        seen = G.gram @ C
    else:
        # H has lost too many digits, so work with its square root.
        root = G.problem.B if G.is_dense else G.sparse.toarray()
        stacked = np.vstack([root, lam * penalty.toarray(), np.zeros((max(G.size - G.rows, 0), G.size))])
        U, sigma, modes = np.linalg.svd(stacked, full_matrices=False)
        kept = sigma > 100 * EPS * sigma[0]
        C, seen = adjoint(modes[kept]) / sigma[kept], adjoint(root) @ U[: G.rows, kept]
        undetermined = power(modes[~kept]).sum(axis=0) > 1e-12
    variance = np.where(undetermined, np.inf, power(C).sum(axis=1))
    return _checked(G, variance, rows_dot(C, seen), lambda X: C @ (adjoint(C) @ X))


class StandardForm:
    """For a B with few rows, and every λ from ``least`` up.

    The null space of L fits what it can without penalty, which gives H⁻¹ the term FFᴴ. The other x are
    Cy, with ‖Lx‖ = ‖y‖ and BC = WΓVᴴ, so that nothing cancels in

        H⁻¹ = FFᴴ + CV (Γ² + λ²)⁻¹ VᴴCᴴ + C (I − VVᴴ) Cᴴ / λ².
    """

    def __init__(self, G: Curvature, L: Penalty, least: float) -> None:
        self._G, self._L = G, L
        B, null = G.problem.B, L.null_space()
        U, sigma, turn = np.linalg.svd(B @ null, full_matrices=False)
        kept = sigma > 100 * G.problem.eps * np.sqrt(G.diagonal.sum())
        self._F, self._fitted = null @ adjoint(turn[kept]) / sigma[kept], adjoint(U[:, kept]) @ B
        self._undetermined = (
            power(null).sum(axis=1) - power(self._F * sigma[kept]).sum(axis=1) > 1e-9 / G.size
        )
        rest = B - U[:, kept] @ self._fitted if kept.any() else B
        self._V, self._gamma, W = _singular(L.half_inverse_adjoint(adjoint(rest)), least)
        self._X = self._C(self._V)
        self._overlaps = (self._X * (adjoint(W) @ rest).T).real
        self._unreached = self._beyond_the_data()

    def _C(self, Y: Array) -> Array:
        X = self._L.half_inverse(Y)
        return X - self._F @ (self._fitted @ X) if self._F.size else X

    def _beyond_the_data(self) -> Array:
        """The diagonal of C (I − VVᴴ) Cᴴ."""
        n, V = self._G.size, self._V
        if isinstance(self._L, Identity):
            return np.maximum(1 - power(V).sum(axis=1), 0)
        total = np.zeros(n)
        for start in range(0, min(n, _DRAWS), _BLOCK):
            Y = (
                np.eye(n, _BLOCK, -start)
                if n <= _DRAWS
                else self._G.random(8 + start, n, _BLOCK) / _DRAWS**0.5
            )
            total += power(self._C(Y - V @ (adjoint(V) @ Y))).sum(axis=1)
        return total

    def at(self, lam: float) -> Diagonals:
        F, V, gamma = self._F, self._V, self._gamma
        weight = max(lam**2, (100 * EPS * gamma.max(initial=0)) ** 2, 1e-200)
        variance = (
            power(F).sum(axis=1) + power(self._X) @ (1 / (gamma**2 + weight)) + self._unreached / weight
        )
        resolution = rows_dot(F, adjoint(self._fitted)) + self._overlaps @ (gamma / (gamma**2 + weight))

        def inverse(R: Array) -> Array:
            level = adjoint(F) @ R
            Y = self._L.half_inverse_adjoint(R - adjoint(self._fitted) @ level)
            inside = adjoint(V) @ Y
            return (
                F @ level
                + self._X @ (inside / (gamma**2 + weight)[:, None])
                + self._C(Y - V @ inside) / weight
            )

        endless = self._undetermined | (not lam) & (self._unreached > 1e-12 * self._unreached.max())
        return _checked(self._G, np.where(endless, np.inf, variance), resolution, inverse)


def _singular(T: Array, least: float) -> tuple[Array, Array, Array]:
    """T = VΓWᴴ, but for what is far below ``least``. By TᴴT, if that keeps enough digits."""
    if least**2 < 1e-10 * power(T).sum():
        V, gamma, turn = np.linalg.svd(T, full_matrices=False)
        return V, gamma, adjoint(turn)
    squares, W = np.linalg.eigh(adjoint(T) @ T)
    kept = squares > 1e-14 * squares[-1]
    gamma = np.sqrt(squares[kept])
    return T @ (W[:, kept] / gamma), gamma, W[:, kept]
