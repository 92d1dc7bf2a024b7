"""The inverse of K = LᴴL for a user's matrix, and what it would cost.

Let S hold, for each pinned vertex of a Cholesky factor C₀, the x of least ‖Lx‖ that is 1 there and 0 at
the others. Then SᴴKC₀ = 0, so K⁻¹ = C₀C₀ᴴ + S(SᴴKS)⁻¹Sᴴ. The second term comes from an SVD of LS, which
squares nothing and so tells null modes from nearly null ones.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ..blocks.qr import triangle
from ..blocks.random import Stream, uniform
from ..dense.arrays import Array, adjoint, ratio
from ..dense.cosine_sine import padded_svd
from .base import InverseCost
from .cholesky import Cholesky
from .dissection import front_sizes

Matrix: TypeAlias = Array | csr_array

#: Relative to ‖L‖, the singular value below which a mode is null.
_NULL = 1e-13
#: The most numbers in S, and in a sparse K.
_LARGEST_SOFT, _LARGEST_GRAM = 2**25, 6e8
#: Past this condition number, with K scaled to a unit diagonal, the pivots have missed a soft mode.
_WORST_CONDITION, _ATTEMPTS = 1e12, 4
#: In flops at the matrix-product rate: the interpreter's share of a front, and moving one number.
_FRONT, _MOVE = 1e7, 100
_OUT_OF_REACH = InverseCost(2**62, 1e30, 1e30)


def gram_matrix(L: Matrix) -> Matrix:
    if isinstance(L, np.ndarray):
        return adjoint(L) @ L
    return csr_array(L.T.conj(copy=False).tocsr() @ L)


def has_sparse_gram(L: csr_array) -> bool:
    return bool(min(np.sum(np.diff(L.indptr).astype(float) ** 2), L.shape[1] ** 2) <= _LARGEST_GRAM)


def forecast(L: Matrix) -> InverseCost:
    (p, n), size, work = L.shape, L.dtype.itemsize, 4 if L.dtype.kind == "c" else 1
    if (n - p) * n > _LARGEST_SOFT or not (isinstance(L, np.ndarray) or has_sparse_gram(L)):
        return _OUT_OF_REACH
    soft = 3 * size * (n + p) * max(n - p, 1)
    if isinstance(L, np.ndarray):
        return InverseCost(4 * size * n * n + soft, work * (p + n) * float(n) ** 2, work * 2.0 * n * n)
    K = csr_array(gram_matrix(L))
    held = 4 * (size + 4) * K.nnz + soft
    if np.count_nonzero(K.diagonal()) == K.nnz:
        return InverseCost(held, 10.0 * _MOVE * n, float(_MOVE * n))
    own, boundary, weight = front_sizes(K)
    width = own + boundary
    entries = weight @ (own * width)
    flops = work * own * (own**2 + 4 * own * boundary + boundary**2) + 2 * _MOVE * width**2 + _FRONT
    per_column = 2 * work * entries + _MOVE * (n + weight @ width)
    nbytes = int(size * (entries + 2 * width.max() ** 2)) + held
    return InverseCost(nbytes, float(weight @ flops), float(per_column))


@dataclass(frozen=True, eq=False)
class Factor:
    """C₀, and the orthonormal ``soft`` modes with 1 / ‖Lx‖ for each, or 0 where it is null.

    ``softness`` estimates ‖K⁺‖, and ``condition`` is that of the scaled matrix behind C₀.
    """

    firm: Cholesky
    soft: Array
    reciprocals: Array
    softness: float
    condition: float

    @classmethod
    def of(cls, L: Matrix, norm: float) -> "Factor | None":
        """None if the soft modes are too many to hold."""
        K, n = gram_matrix(L), L.shape[1]
        pinned = np.zeros(n, bool)
        for _ in range(_ATTEMPTS):
            firm = Cholesky.of(K, pinned)
            if len(firm.vacant) * n > _LARGEST_SOFT:
                break
            (condition, modes), (softness, _) = _dominant(firm, np.sqrt(K.diagonal().real), np.ones(n))
            if condition <= _WORST_CONDITION:
                soft, sigma = _soft_modes(L, firm)
                reciprocals = ratio(1, np.where(sigma > _NULL * norm, sigma, 0))
                softness = max(softness, reciprocals.max(initial=0) ** 2)
                return cls(firm, soft, reciprocals, softness, condition)
            pinned[np.abs(modes).argmax(axis=0)] = True
            del firm
        return None

    @property
    def null_space(self) -> Array:
        return self.soft[:, self.reciprocals == 0]

    def adjoint_times(self, X: Array) -> Array:
        Y = self.firm.adjoint_times(X)
        if self.reciprocals.any():
            Y[self.firm.vacant] = adjoint(self.soft * self.reciprocals).astype(Y.dtype) @ X
        return Y

    def times(self, Y: Array) -> Array:
        X = self.firm.times(Y)
        if self.reciprocals.any():
            X += (self.soft * self.reciprocals).astype(X.dtype) @ Y[self.firm.vacant]
        return X


def _dominant(firm: Cholesky, *diagonals: Array) -> list[tuple[float, Array]]:
    """For each diagonal D, the largest eigenvalue of D C₀C₀ᴴ D, and vectors near its mode."""
    blocks = [uniform(0, Stream.PENALTY, range(len(firm.place)), range(4))] * len(diagonals)
    for _ in range(2):
        bases = [D[:, None] * np.linalg.qr(block)[0] for D, block in zip(diagonals, blocks, strict=True)]
        images = np.hsplit(firm.times(firm.adjoint_times(np.hstack(bases))), len(bases))
        blocks = [D[:, None] * image for D, image in zip(diagonals, images, strict=True)]
    return [(float(np.linalg.norm(block, 2)), block) for block in blocks]


def _soft_modes(L: Matrix, firm: Cholesky) -> tuple[Array, Array]:
    """An orthonormal basis of S on which L is diagonal, and those singular values."""
    count = len(firm.vacant)
    S = np.zeros((L.shape[1], count), L.dtype)
    if not count:
        return S, np.zeros(0)
    S[np.argsort(firm.place)[firm.vacant], np.arange(count)] = 1
    # The residual is taken through L, so each round wins back digits that K has lost.
    for last in (False, False, True):
        S -= firm.times(firm.adjoint_times((L.T @ (L @ S).conj()).conj()))
        S = S if last else np.linalg.qr(S)[0]
    S = np.linalg.qr(S)[0]
    _, sigma, turn = padded_svd(triangle(L @ S))
    return S @ turn, sigma
