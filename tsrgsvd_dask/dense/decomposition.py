"""The factors of a GSVD: a basis of the stacked pair, and then its CS decomposition."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .arrays import EPS, Array, adjoint, ratio
from .cosine_sine import cosine_sine, padded_svd
from .outsized import ordinary_share

#: The most by which L is given less weight in the stack, for the sake of the columns that are not outsized.
_MOST_SHIFT = 1e6
#: A triangle of this order is left to LAPACK.
_SMALL_TRIANGLE = 96
#: From this order on, QR is done in blocks so wide: the gain outweighs a change to SciPy's BLAS and back.
_LARGE, _BLOCK = 1000, 128


class Factors(NamedTuple):
    """As the fields of ``GSVD``."""

    U: Array
    V: Array
    X: Array
    c: Array
    s: Array
    null: Array


def of_pair(A: Array, L: Array, eps: float = EPS, by_column: bool = False) -> Factors:
    """A is good to ``eps`` of its norm; or, ``by_column``, each of its columns to ``eps`` of its own."""
    m, lengths = len(A), np.linalg.norm(A, axis=0)
    # Without balancing, the smaller matrix would drown in the rounding errors of the larger.
    size_A, size_L = float(np.linalg.norm(lengths)) or 1.0, float(np.linalg.norm(L)) or 1.0
    share = ordinary_share(lengths) if by_column else 1.0
    # Half way between the two scales of A, neither of them loses more than half of the digits at stake.
    size_A *= max(np.sqrt(share), 1 / _MOST_SHIFT)
    units = np.maximum(lengths / size_A, 1) if share < 1 else np.ones(len(lengths))
    stack = np.vstack([A / (size_A * units), L / (size_L * units)])

    noise = 4 * np.sqrt(max(stack.shape)) * EPS
    least = max(noise, 2 * eps)
    Q, R = _qr(stack)
    del stack
    if _is_well_conditioned(R, least):
        U, V, turn, c, s = cosine_sine(Q[:m], Q[m:])
        X, null = _back_substitute(R, turn), R[:, :0]
    else:
        P, sigma, W = padded_svd(R)
        k = int(np.count_nonzero(sigma > least))
        Q = Q @ P[:, :k]
        U, V, turn, c, s = cosine_sine(Q[:m], Q[m:])
        X, null = (W[:, :k] / sigma[:k]) @ turn, W[:, k:]

    s[np.argsort(s, kind="stable")[: _nullity(X, s, noise)]] = 0
    c[c < EPS] = 0
    if share < 1:
        X, null = X / units[:, None], np.linalg.qr(null / units[:, None])[0]
        X -= null @ (adjoint(null) @ X)
    return _normalised(U, V, X, size_A * c, size_L * s, null)


def with_identity(A: Array, by_column: bool = False) -> Factors:
    """The GSVD of {A, I}, which is an SVD."""
    graded = by_column and ordinary_share(np.linalg.norm(A, axis=0)) < 1
    U, sigma, W = (factor[..., ::-1] for factor in (_graded_svd(A) if graded else padded_svd(A)))
    return _normalised(U, W, W, sigma, np.ones(len(sigma)), W[:, :0])


def _graded_svd(A: Array) -> tuple[Array, Array, Array]:
    """As ``padded_svd``. Pivoting and QR iteration keep small values that divide and conquer would lose."""
    Q, R, order = scipy.linalg.qr(A, mode="economic", pivoting=True)
    W, sigma, Uh = scipy.linalg.svd(adjoint(R), lapack_driver="gesvd")
    missing = A.shape[1] - len(sigma)
    return np.pad(Q @ adjoint(Uh), ((0, 0), (0, missing))), np.pad(sigma, (0, missing)), W[np.argsort(order)]


def _qr(Y: Array) -> tuple[Array, Array]:
    """As NumPy's, whose narrow blocks leave much of a large factorization to products with vectors."""
    m, n = Y.shape
    if not _LARGE <= n <= m:
        return np.linalg.qr(Y)
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (Y,))
    (packed, T, _), Q = geqrt(_BLOCK, Y), np.eye(m, n, dtype=Y.dtype)
    for start in reversed(range(0, n, _BLOCK)):
        block, rest = slice(start, start + _BLOCK), Q[start:, start:]
        V = np.tril(packed[start:, block], -1)
        np.fill_diagonal(V, 1)
        rest -= V @ (np.triu(T[: V.shape[1], block]) @ (adjoint(V) @ rest))
    return Q, np.triu(packed[:n])


def _is_well_conditioned(R: Array, least: float) -> bool:
    """Whether every singular value of the triangle is far above ``least``, by a few probes of its inverse."""
    if len(R) < R.shape[1] or not np.all(np.abs(np.diagonal(R)) > least):
        return False
    probes = np.random.default_rng(0).standard_normal((len(R), 8)).astype(R.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(10 * least * np.linalg.norm(_back_substitute(R, probes)) < 1)


def _back_substitute(R: Array, B: Array) -> Array:
    """R⁻¹B in NumPy's BLAS, whose threads take turns badly with those of SciPy's."""
    if len(R) <= _SMALL_TRIANGLE:
        return np.linalg.solve(R, B)
    half = len(R) // 2
    lower = _back_substitute(R[half:, half:], B[half:])
    return np.vstack([_back_substitute(R[:half, :half], B[:half] - R[:half, half:] @ lower), lower])


def _nullity(X: Array, s: Array, noise: float) -> int:
    """How many singular values of L, on the range of X, are below ``noise``.

    They are the reciprocals of those of X / s, to which only the columns with a small s contribute.
    """
    lengths = np.linalg.norm(X, axis=0)
    small = s < 10 * noise * np.linalg.norm(lengths)
    stretched = X[:, small] / np.maximum(s[small], 1e-6 * noise * lengths[small])
    return int(np.count_nonzero(noise * np.linalg.svd(stretched, compute_uv=False) >= 1))


def _normalised(U: Array, V: Array, X: Array, c: Array, s: Array, null: Array) -> Factors:
    length = np.hypot(c, s)
    order = np.argsort(np.where(s > 0, ratio(c, s), np.inf), kind="stable")
    U, V, X, c, s = (np.take(M, order, axis=-1) for M in (U, V, X / length, c / length, s / length))
    return Factors(U, V, X, c, s, null)
