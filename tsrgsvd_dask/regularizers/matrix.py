"""A penalty matrix that the user supplies."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..blocks.panel import in_precision
from ..blocks.qr import triangle
from ..blocks.random import Stream, uniform
from ..dense import arrays
from ..dense.arrays import EPS, Array, adjoint, power
from ..dense.cosine_sine import padded_svd
from ..errors import InputError
from .base import Description, Identity, Penalty

#: Up to this many columns, L is inverted by an SVD whatever its null space; beyond the first size,
#: only when a sparse factorization finds too many soft modes.
_SVD_FIRST, _SVD_AT_MOST = 256, 4096
_MOST_SOFT_MODES = 256
#: Relative to ‖K‖: the shift that makes K factorable, and the eigenvalue below which a mode is soft.
_SHIFT, _SOFT = 16 * EPS, 1e-11
#: Limits on the fill of a sparse factorization: entries inside the envelope, and columns when K is dense.
_LARGEST_ENVELOPE, _WIDEST_DENSE = 6e8, 8192

Matrix: TypeAlias = Array | scipy.sparse.csr_array
Solver = Callable[[Array], Array]
Inverse = tuple[Array, Solver]


class MatrixPenalty(Penalty):
    """K⁺ comes from an SVD or a shifted factorization, made once in each process that needs it."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.grid = matrix, (matrix.shape[1],)
        super().__init__(matrix.dtype, matrix.shape)
        self._lock = threading.Lock()
        self._inverse: list[Inverse | None] = []

    def __reduce__(self) -> tuple[type["MatrixPenalty"], tuple[Matrix]]:
        return type(self), (self.matrix,)

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} penalty matrix>"

    def _matmat(self, X: Array) -> Array:
        return self.matrix @ X

    def _rmatmat(self, Y: Array) -> Array:
        return (self.matrix.T @ Y.conj()).conj()

    def tocsr(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.matrix)

    def describe(self) -> Description:
        return {"kind": "matrix", "shape": list(self.shape)}

    def diagonal(self) -> Array:
        return np.asarray((abs(self.matrix) ** 2).sum(axis=0))

    def norm(self) -> float:
        size = abs(self.matrix)
        return float(np.sqrt(size.sum(axis=0).max(initial=0) * size.sum(axis=1).max(initial=0)))

    def nullity(self) -> int | None:
        return parts[0].shape[1] if (parts := self._parts()) else None

    def soft_modes(self) -> Array:
        return parts[0] if (parts := self._parts()) else super().soft_modes()

    def inverse(self, X: Array) -> Array:
        parts = self._parts()
        assert parts is not None
        return parts[1](X)

    def _parts(self) -> Inverse | None:
        with self._lock:
            if not self._inverse:
                n = self.shape[1]
                parts = self._by_factorization() if n > _SVD_FIRST else None
                self._inverse.append(parts or (self._by_svd() if n <= _SVD_AT_MOST else None))
        return self._inverse[0]

    def _by_svd(self) -> Inverse:
        _, sigma, modes = padded_svd(triangle(self.toarray()))
        rank = np.count_nonzero(sigma**2 > _SOFT * sigma[0] ** 2)
        half = modes[:, :rank] / sigma[:rank]
        return modes[:, rank:], lambda X: half @ (adjoint(half) @ X)

    def _by_factorization(self) -> Inverse | None:
        p, n = self.shape
        scale = self.norm() ** 2
        if n - p > _MOST_SOFT_MODES or not scale:
            return None
        shifted = _shifted_solver(self.matrix, _SHIFT * scale)
        soft = None if shifted is None else self._find_soft_modes(shifted, _SOFT * scale)
        if shifted is None or soft is None:
            return None

        def deflated(X: Array) -> Array:
            X = shifted(X - soft @ (adjoint(soft) @ X))
            return X - soft @ (adjoint(soft) @ X)

        def inverse(X: Array) -> Array:
            # One step of refinement takes the shift out again.
            Y = deflated(X)
            return Y + deflated(X - self.gram(Y))

        return soft, inverse

    def _find_soft_modes(self, shifted: Solver, level: float) -> Array | None:
        """Inverse iteration on ever wider blocks, until some of the block is not soft."""
        n = self.shape[1]
        for width in (8, 48, _MOST_SOFT_MODES + 8):
            block = uniform(0, Stream.PENALTY, range(n), range(min(width, n)))
            for _ in range(3):
                block = np.linalg.qr(shifted(block))[0]
            _, sigma, turn = padded_svd(triangle(self.matrix @ block))
            soft = power(sigma) <= level
            if np.count_nonzero(soft) <= len(soft) - 4:
                return block @ turn[:, soft]
        return None


def _shifted_solver(L: Matrix, shift: float) -> Solver | None:
    """X ↦ (LᴴL + shift)⁻¹X, or None if the factors would be too large."""
    n = L.shape[1]
    if isinstance(L, np.ndarray):
        if n > _WIDEST_DENSE:
            return None
        factors = scipy.linalg.lu_factor(adjoint(L) @ L + shift * np.eye(n))
        return lambda X: scipy.linalg.lu_solve(factors, X)

    if np.sum(np.diff(L.indptr).astype(np.float64) ** 2) > _LARGEST_ENVELOPE:
        return None
    K = scipy.sparse.csr_array(L.conj().T @ L + shift * scipy.sparse.eye_array(n))
    order = reverse_cuthill_mckee(K, symmetric_mode=True)
    banded = K[order][:, order]
    if np.sum(np.arange(n) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])) > _LARGEST_ENVELOPE:
        return None
    solve = splu(K.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    return lambda X: in_precision(solve, X, K.dtype)


def as_penalty(L: object, n: int) -> Penalty:
    """Check the user's L against the n columns of A."""
    if L is None:
        return Identity((n,))
    if not isinstance(L, Penalty):
        if hasattr(L, "matvec"):
            if not hasattr(L, "tosparse"):
                raise InputError(
                    "L must be a matrix or a regularizers object, not a matrix-free operator; "
                    "to scale or stack regularizers, use their tocsr()"
                )
            L = L.tosparse()
        matrix: Matrix = L if scipy.sparse.issparse(L) else arrays.as_array(L, "L")
        if matrix.ndim != 2:
            raise InputError(f"L must be a matrix, but its shape is {matrix.shape}")
        matrix = matrix.astype(arrays.double(arrays.floating(matrix.dtype, "L")))
        arrays.require_finite(matrix, "L")
        arrays.require_moderate(arrays.largest(matrix), "L")
        if scipy.sparse.issparse(matrix) or np.count_nonzero(matrix) <= 0.05 * matrix.size:
            matrix = scipy.sparse.csr_array(matrix)
        L = MatrixPenalty(matrix)
    if L.shape[1] != n:
        raise InputError(f"L has {L.shape[1]} columns, but A has {n}")
    return L
