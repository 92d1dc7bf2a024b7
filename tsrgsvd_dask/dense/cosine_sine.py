"""The CS decomposition of a matrix with orthonormal columns, accurate at both ends."""

import numpy as np
import scipy.linalg

from .arrays import Array, adjoint, power


def svd(matrix: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """The SVD, by the slower QR iteration in the rare case that divide and conquer fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


def padded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ, W with ``matrix @ W = U * σ`` and W square. Beyond the row count, U and σ are zero."""
    rows, columns = matrix.shape
    U, sigma, Wh = svd(matrix, full=rows < columns)
    if missing := columns - len(sigma):
        U, sigma = np.pad(U, ((0, 0), (0, missing))), np.pad(sigma, (0, missing))
    return U, sigma, adjoint(Wh)


def cosine_sine(Q1: Array, Q2: Array) -> tuple[Array, Array, Array, Array, Array]:
    """U, V, W, c, s with ``Q1 W = U c`` and ``Q2 W = V s``, c ascending.

    An SVD of Q1 separates small cosines well, but cannot tell apart cosines near 1, whose sines are
    small. Those directions are taken again from an SVD of their part of Q2 (Van Loan's method), so
    nothing is ever squared. The shorter block goes first, which keeps that second SVD small.
    """
    if power(Q1).sum() <= power(Q2).sum():
        return _van_loan(Q1, Q2)
    V, U, W, s, c = (factor[..., ::-1] for factor in _van_loan(Q2, Q1))
    return U, V, np.ascontiguousarray(W), c, s


def _van_loan(Q1: Array, Q2: Array) -> tuple[Array, Array, Array, Array, Array]:
    U, c, W = (factor[..., ::-1].copy() for factor in padded_svd(Q1))
    low = int(np.searchsorted(c, np.sqrt(0.5)))

    # The first `low` columns of Q2 W are long and orthogonal already.
    V = Q2 @ W
    s = np.linalg.norm(V, axis=0)
    V[:, :low] /= s[:low]
    if low == len(c):
        return U, V, W, c, s
    basis = _basis_beyond(V[:, :low], V[:, low:])
    V_high, s[low:], turn = padded_svd(adjoint(basis) @ V[:, low:])
    V[:, low:] = basis @ V_high

    W[:, low:] = W[:, low:] @ turn
    U_high = (U[:, low:] * c[low:]) @ turn
    c[low:] = np.linalg.norm(U_high, axis=0)
    U[:, low:] = U_high / c[low:]
    return U, V, W, c, s


def _basis_beyond(V: Array, Y: Array) -> Array:
    """Orthonormal columns, at right angles to the orthonormal V, that span Y with V. Y may be deficient."""
    (rows, known), room = V.shape, len(V) - V.shape[1]
    if room > Y.shape[1] or 4 * room > rows:
        return np.linalg.qr(np.hstack([V, Y]))[0][:, known:]
    # All the room that is left is wanted, so any vectors will do.
    basis = np.random.default_rng(0).standard_normal((rows, room)).astype(V.dtype)
    for _ in range(2):
        basis = np.linalg.qr(basis - V @ (adjoint(V) @ basis))[0]
    return basis
