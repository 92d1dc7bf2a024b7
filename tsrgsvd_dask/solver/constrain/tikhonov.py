"""The inverse of G + ρLᴴL + τI by Woodbury's identity, in a basis in which LᴴL is diagonal or nearly so."""

import numpy as np
import scipy.linalg

from ...dense.arrays import EPS, Array, adjoint, power
from ...regularizers.base import Penalty
from .misfit import Curvature


class Tikhonov:
    """Exact if B is dense and L is the identity or first differences; else rough, as a preconditioner.

    The directions that the rest of the sum leaves free are given the stiffness ``anchor``.
    """

    def __init__(self, G: Curvature, L: Penalty) -> None:
        self._L, self._stiffness = L, L.diagonal()
        self._V = L.transform(adjoint(G.problem.B) if G.is_dense else G.leading)
        self._rest = np.zeros(G.size)
        if not G.is_dense:
            U, echoes = np.linalg.qr(self._V)[0], L.transform(G.echoes)
            self._rest = L.smooth(power(echoes - U @ (adjoint(U) @ echoes)).sum(axis=1))
        self.anchor = 1e-6 * (G.diagonal.sum() or 1.0)
        self._shifts = (np.nan, np.nan)

    def _prepare(self, rho: float, tau: float) -> None:
        self._shifts, stiffness = (rho, tau), rho * self._stiffness
        self._inverse = 1 / (stiffness + tau + self._rest + self.anchor * (stiffness == 0))[:, None]
        scaled = self._V * np.sqrt(self._inverse)
        core = adjoint(scaled) @ scaled
        core[np.diag_indices_from(core)] += 1 + EPS * np.trace(core).real
        self._core = scipy.linalg.cho_factor(core, check_finite=False)

    def apply(self, R: Array, rho: float, tau: float = 0.0) -> Array:
        if (rho, tau) != self._shifts:
            self._prepare(rho, tau)
        Y = self._L.transform(R.reshape(len(R), -1)) * self._inverse
        small = scipy.linalg.cho_solve(self._core, adjoint(adjoint(Y) @ self._V), check_finite=False)
        return self._L.transform(Y - self._inverse * (self._V @ small), back=True).reshape(R.shape)
