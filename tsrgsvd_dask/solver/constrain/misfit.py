"""The term ‖Bx − beta‖² as the constrained solvers see it, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ...dense.arrays import Array, adjoint, power, ratio
from ..plan.decision import Limit
from ..small_problem import SmallProblem
from .bounds import Bounds

#: The directions of BᴴB that a preconditioner is given, where B is an operator or sparse, and where dense.
_LEADING, _LEADING_DENSE = 64, 256
#: Products that are kept back, to measure the x of a run that stops short.
_RESERVE = 1
_PROBES = 32


class OutOfReads(Exception):
    """The limit on passes allows no further product with A."""


class Curvature:
    """G = BᴴB, and the forms of it that Newton systems need. One serves every column and every λ."""

    def __init__(self, problem: SmallProblem, seed: int) -> None:
        self.problem, self.seed = problem, seed
        self.rows, self.size = problem.B.shape
        self.is_dense = isinstance(problem.B, np.ndarray)
        self.is_operator = isinstance(problem.B, LinearOperator)
        self.dtype = np.result_type(problem.B.dtype, np.float64)

    def random(self, stream: int, *shape: int) -> Array:
        """Random signs. They are the same for every λ, so that estimates vary smoothly with it."""
        return np.random.default_rng([self.seed, stream]).integers(2, size=shape) * 2.0 - 1

    def _allow(self) -> None:
        if self.problem.reads_left() < 1 + _RESERVE:
            raise OutOfReads

    def times(self, X: Array) -> Array:
        """GX, for one vector or a block."""
        self._allow()
        return self.problem.gram_times(X.reshape(len(X), -1)).reshape(X.shape)

    def forward(self, x: Array) -> Array:
        self._allow()
        return self.problem.B @ x

    def back(self, Y: Array) -> Array:
        self._allow()
        return self.problem.back(Y.reshape(len(Y), -1)).reshape(-1, *Y.shape[1:])

    @cached_property
    def sparse(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.problem.B)

    @cached_property
    def gram(self) -> Array:
        """G as a dense matrix. Not for an operator."""
        B, gram = self.problem.B, self.problem.gram
        return gram if gram is not None else adjoint(B) @ B if self.is_dense else self.sparse_gram.toarray()

    @cached_property
    def sparse_gram(self) -> scipy.sparse.csr_array:
        return (self.sparse.conj().T @ self.sparse).tocsr()

    @cached_property
    def diagonal(self) -> Array:
        """Of G. For an operator it is an estimate, good to about a fifth."""
        B = self.problem.B
        if self.is_operator:
            return power(self.echoes).sum(axis=1)
        if self.is_dense:
            return np.einsum("ij,ij->j", B.conj(), B).real
        return np.asarray((abs(B) ** 2).sum(axis=0)).ravel()

    @cached_property
    def echoes(self) -> Array:
        """BᴴZ for a random Z, whose outer product is G on average."""
        return self.back(self.random(0, self.rows, _PROBES) / np.sqrt(_PROBES))

    @cached_property
    def leading(self) -> Array:
        """V with VVᴴ ⪯ G, from a Nyström sketch: the directions of G that stand well above the rest."""
        width = min(_LEADING_DENSE if self.is_dense else _LEADING, self.size, self.rows)
        Q = np.linalg.qr(self.times(self.random(1, self.size, width)))[0]
        image = self.times(Q)
        values, vectors = np.linalg.eigh(adjoint(Q) @ image)
        kept = values > max(4 * values[0], 100 * self.problem.eps * values[-1], 0)
        return image @ (vectors[:, kept] / np.sqrt(values[kept]))

    @cached_property
    def rest(self) -> Array:
        """The diagonal of G − VVᴴ, roughly, and above zero wherever G's is."""
        V = self.leading
        if self.is_operator:
            U = np.linalg.qr(V)[0]
            share = ratio(power(self.echoes - U @ (adjoint(U) @ self.echoes)).sum(), self.diagonal.sum())
            return self.diagonal * max(float(share), 1e-9)
        return np.maximum(self.diagonal - power(V).sum(axis=1), 1e-9 * self.diagonal)


@dataclass(frozen=True, eq=False)
class Column:
    """One right-hand side, with its prior and its bounds. ``pull`` is Bᴴbeta."""

    G: Curvature
    beta: Array
    pull: Array
    outside: float
    leak: Array | None
    prior: Array
    bounds: Bounds

    def slope(self, x: Array) -> Array:
        """Bᴴ(Bx − beta): half the gradient of the compressed misfit."""
        if self.G.is_operator:
            return self.G.times(x) - self.pull
        B = self.G.problem.B
        return ((B @ x - self.beta).conj() @ B).conj()

    def compressed_misfit(self, x: Array, slope: Array) -> float:
        """‖Bx − beta‖², with no read. For an operator it is only as precise as ‖beta‖²."""
        if self.G.is_operator:
            return max(float(np.vdot(x, slope - self.pull).real + power(self.beta).sum()), 0.0)
        return float(power(self.G.problem.B @ x - self.beta).sum())

    def reach(self, g: Array) -> float:
        """The largest change in an unknown, in a step of steepest descent along the slope g."""
        bend = np.vdot(g, self.G.times(g)).real
        return float(np.abs(g).max() * power(g).sum() / bend) if bend > 0 else 0.0

    def unseen(self, x: Array) -> float:
        """‖Ex‖."""
        tail = self.G.problem.tail
        return 0.0 if tail is None else float(np.linalg.norm(x.conj() @ tail))

    def misfit(self, x: Array) -> float:
        """‖WAx − Wb‖². NaN if it takes a read and none is left."""
        if self.G.problem.reads_left() < 1:
            return np.nan
        beyond = self.outside + self.unseen(x) ** 2
        if self.leak is not None:
            beyond -= 2 * np.vdot(self.leak, x).real
        return float(power(self.G.problem.B @ x - self.beta).sum() + max(beyond, 0))


def unknown() -> float:
    return np.nan


@dataclass(frozen=True, eq=False)
class Fit:
    """A feasible x for one column and one λ.

    ``error`` is relative: of x, or of the objective for TV. ``penalty`` is the squared seminorm.
    ``freedom`` computes the trace of the derivative of Ax by b.
    """

    x: Array
    misfit: float
    penalty: float
    error: float = np.inf
    limit: Limit = Limit.PASSES
    freedom: Callable[[], float] = unknown
