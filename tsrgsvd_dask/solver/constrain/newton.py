"""Solving (G + S + diag d) y = r on a subset of the unknowns, where G = BᴴB and S is sparse."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dpbtrf, dpotrf, dpotrs, dtbtrs

from ...dense.arrays import EPS, Array, power
from .conjugate_gradients import conjugate_gradients
from .misfit import Curvature

#: Costs are in the flops of a large matrix product. One of a banded substitution counts so many times.
_SLOW_FLOP = 10
#: A factorization is taken if it costs no more than this, or than so many products with G.
_CHEAP, _WORTH_PRODUCTS = 3e9, 60
#: Entries of the largest dense or banded factor.
_LARGEST_FACTOR = 6000**2
#: A preconditioner keeps all of S if a substitution costs less than this many entries per unknown, or in all.
_NARROW, _SMALL_BAND = 8, 3e6
_MOST_ITERATIONS = 1000


class Factor(ABC):
    """The inverse of a Newton matrix on the unknowns ``free``. Vectors have all n entries."""

    #: Whether every solve so far reached its tolerance.
    reliable = True

    @abstractmethod
    def solve(self, R: Array, tolerance: float) -> Array:
        """For R of shape (n,) or (n, r). The result is 0 off the free unknowns."""

    @abstractmethod
    def freedom(self) -> float:
        """The trace of the inverse times G."""


class Newton:
    """Picks the cheapest way to solve such systems, for every S with the given pattern."""

    def __init__(self, G: Curvature, pattern: scipy.sparse.csr_array) -> None:
        self.G, n, k = G, G.size, G.rows
        costs = {"iterative": np.inf}
        if not G.is_operator and n * n <= max(_LARGEST_FACTOR, G.is_dense * n * k):
            costs["dense"] = n**3 / 3 + 50 * n * n
        # A sparse G joins the band; a dense B is added by Woodbury's identity.
        entries = k * n if G.is_dense else 0 if G.is_operator else G.sparse.nnz
        joined = not (G.is_dense or G.is_operator) and entries**2 / k <= _LARGEST_FACTOR
        self.order, width = _narrow_order(pattern)
        if joined:
            order, wider = _narrow_order(abs(pattern) + abs(G.sparse_gram))
            if n * wider <= _LARGEST_FACTOR:
                costs["sparse"] = 3 * n * wider**2 + 3e7
        elif G.is_dense and n * width <= _LARGEST_FACTOR:
            costs["low rank"] = 3 * n * width**2 + 2 * _SLOW_FLOP * n * (width + 4) * k + n * k * k + 3e7
        costs["iterative"] = max(_CHEAP, _WORTH_PRODUCTS * 50 * entries)
        self.kind = min(costs, key=costs.__getitem__)
        if self.kind == "sparse":
            self.order = order
        self.keeps_band = self.kind != "iterative" or width <= _NARROW or n * width <= _SMALL_BAND

    @property
    def is_direct(self) -> bool:
        return self.kind != "iterative"


def _narrow_order(pattern: scipy.sparse.csr_array) -> tuple[Array, int]:
    """An order of the unknowns, and the half-width of the band that it gives."""
    natural, (rows, columns) = np.arange(pattern.shape[0]), pattern.tocoo().coords
    width = int(np.abs(rows - columns).max(initial=0))
    if width <= 2:
        return natural, width
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    place = np.argsort(order)
    other = int(np.abs(place[rows] - place[columns]).max())
    return (order, other) if other < width else (natural, width)


class Hessian:
    """G + S."""

    def __init__(self, newton: Newton, S: scipy.sparse.csr_array) -> None:
        self.newton, self.G, self.S = newton, newton.G, S

    def factor(self, free: Array, diagonal: Array | None = None) -> Factor:
        """``free`` is a mask, and ``diagonal`` is added to the matrix."""
        if self.newton.kind == "dense" or not free.any():
            return _Cholesky(self, free, diagonal)
        return _Preconditioned(self, free, np.zeros(len(free)) if diagonal is None else diagonal)

    @cached_property
    def dense(self) -> Array:
        matrix = self.S.toarray()
        matrix += self.G.gram
        return matrix

    @cached_property
    def band(self) -> scipy.sparse.coo_array:
        """The part that a banded factor takes, with both triangles."""
        if self.newton.kind == "sparse":
            return (self.S + self.G.sparse_gram).tocoo()
        return (self.S if self.newton.keeps_band else scipy.sparse.diags_array(self.S.diagonal())).tocoo()


#: Shares of its diagonal that are added to a matrix, until rounding leaves it positive definite.
_SHIFTS = (0.0, *(EPS * 100.0**power for power in range(1, 9)))


def _raised(diagonal: Array, shift: float) -> Array:
    return np.where(diagonal > 0, diagonal * (1 + shift), diagonal.max() or 1.0)


class _Cholesky(Factor):
    def __init__(self, hessian: Hessian, free: Array, diagonal: Array | None) -> None:
        self._G, self._free = hessian.G, np.flatnonzero(free)
        for shift in _SHIFTS if len(self._free) else ():
            matrix = hessian.dense.take(self._free, 0).take(self._free, 1)
            on_diagonal = matrix.ravel()[:: len(matrix) + 1]
            if diagonal is not None:
                on_diagonal += diagonal[self._free]
            if shift:
                on_diagonal[:] = _raised(on_diagonal, shift)
            self._factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break

    def solve(self, R: Array, tolerance: float) -> Array:
        Y = np.zeros(R.shape)
        if len(self._free):
            Y[self._free] = dpotrs(self._factor, R[self._free], lower=True)[0]
        return Y

    def freedom(self) -> float:
        G = self._G
        if not len(self._free):
            return 0.0
        root = (G.echoes if G.rows > 512 else G.problem.B.T if G.is_dense else G.sparse.toarray().T)[
            self._free
        ]
        return float(
            power(scipy.linalg.solve_triangular(self._factor, root, lower=True, check_finite=False)).sum()
        )


class _Preconditioned(Factor):
    """Conjugate gradients, preconditioned by a banded matrix CCᵀ plus VVᵀ.

    Unless the kind is "iterative" that sum is the matrix itself, and the iteration only removes rounding.
    """

    def __init__(self, hessian: Hessian, free: Array, diagonal: Array) -> None:
        G, newton = hessian.G, hessian.newton
        self._hessian, self._mask, self._diagonal = hessian, free[:, None], diagonal[:, None]
        self._order = order = newton.order[free[newton.order]]
        if newton.kind == "iterative":
            V, rest = G.leading, G.rest
        else:
            # Woodbury's identity cancels where the band is far smaller than G.
            V = G.problem.B.T if newton.kind == "low rank" else np.zeros((G.size, 0))
            rest = 1e4 * EPS * G.diagonal * V.shape[1]
        self._band = _banded_cholesky(hessian.band, order, (diagonal + rest)[order])
        self._T = self._substitute(V[order], "N") if V.shape[1] else V[order]
        self._core = self._T.T @ self._T
        self._core[np.diag_indices_from(self._core)] += 1 + EPS * np.trace(self._core)
        self._core = scipy.linalg.cho_factor(self._core, check_finite=False)

    def _substitute(self, R: Array, transpose: str) -> Array:
        return R / self._band.T if len(self._band) == 1 else dtbtrs(self._band, R, "L", transpose)[0]

    def _precondition(self, R: Array) -> Array:
        half, Y = self._substitute(R[self._order], "N"), np.zeros(R.shape)
        if self._T.shape[1]:
            half -= self._T @ scipy.linalg.cho_solve(self._core, self._T.T @ half, check_finite=False)
        Y[self._order] = self._substitute(half, "T")
        return Y

    def _multiply(self, Y: Array) -> Array:
        return (self._hessian.G.times(Y) + self._hessian.S @ Y + self._diagonal * Y) * self._mask

    def solve(self, R: Array, tolerance: float) -> Array:
        direct = self._hessian.newton.is_direct
        Y, reached = conjugate_gradients(
            self._multiply,
            self._precondition,
            R.reshape(len(R), -1) * self._mask,
            min(tolerance, 1e-5) if direct else tolerance,
            40 if direct else _MOST_ITERATIONS,
        )
        self.reliable &= reached
        return Y.reshape(R.shape)

    def freedom(self) -> float:
        G, rank = self._hessian.G, self._T.shape[1]
        if self._hessian.newton.kind == "low rank":
            return rank - float(np.trace(scipy.linalg.cho_solve(self._core, np.eye(rank))))
        probes = G.echoes[:, : 2 if G.size > 5000 else 4 if G.size > 2000 else 16]
        return float(np.vdot(probes, self.solve(probes, 0.04))) * G.echoes.shape[1] / probes.shape[1]


def _banded_cholesky(matrix: scipy.sparse.coo_array, order: Array, diagonal: Array) -> Array:
    """The lower factor of ``matrix[order][:, order] + diag(diagonal)``, in LAPACK's band storage."""
    place = np.full(matrix.shape[0], -1)
    place[order] = np.arange(len(order))
    rows, columns = (place[index] for index in matrix.coords)
    kept = (rows >= columns) & (columns >= 0)
    below, columns = (rows - columns)[kept], columns[kept]
    for shift in _SHIFTS[1:]:
        band = np.zeros((below.max(initial=0) + 1, len(order)), order="F")
        band[below, columns] = matrix.data[kept]
        band[0] = _raised(band[0] + diagonal, shift)
        band, failed = dpbtrf(band, lower=True, overwrite_ab=True)
        if not failed:
            break
    return band
