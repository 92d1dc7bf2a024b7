"""Small problems, and their answers from the covariance of the noise."""

import numpy as np
import scipy.sparse

from tests.planted import exact, gaussian

M, N, LAM = 60, 12, 0.3


def problem(seed=0, complex_=False, m=M, n=N):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, n), complex_)
    return A, A @ rng.standard_normal(n) + gaussian(rng, m, complex_)


def autoregressive(m, rho=0.8):
    """Whitens AR(1) noise."""
    first = np.append(np.sqrt(1 - rho**2), np.ones(m - 1))
    return scipy.sparse.diags_array([first, np.full(m - 1, -rho)], offsets=[0, -1], format="csr")


def minimiser(A, b, W=None, kept=None, real=False, L=None, lam=LAM, x0=None):
    """x and ‖W(Ax − b)‖, for the noise of covariance (WᴴW)⁻¹ on the data that are kept."""
    W = np.eye(len(A)) if W is None else np.diag(W) if W.ndim == 1 else W @ np.eye(len(A))
    if kept is not None:
        covariance = np.linalg.inv(W.conj().T @ W)[np.ix_(kept, kept)]
        A, b, W = A[kept], b[kept], np.linalg.inv(np.linalg.cholesky(covariance))
    A, b = W @ A, W @ b
    if real:
        A, b = np.concatenate([A.real, A.imag]), np.concatenate([b.real, b.imag])
    x = exact(A, b, L, lam, x0=x0)
    return x, np.linalg.norm(A @ x - b, axis=0)


WEIGHTS = {
    "none": lambda rng: None,
    "diagonal": lambda rng: rng.uniform(0.5, 2, M),
    "banded": lambda rng: autoregressive(M),
    "blocks": lambda rng: scipy.sparse.block_diag(
        [np.eye(3) + rng.random((3, 3)) / 2 for _ in range(M // 3)]
    ),
    "scattered": lambda rng: autoregressive(M)[rng.permutation(M)],
    "dense": lambda rng: np.eye(M) + gaussian(rng, (M, M)) / 30,
    "complex": lambda rng: np.eye(M) + gaussian(rng, (M, M), True) / 30,
}
