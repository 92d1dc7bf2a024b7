"""Approximate inverses of M = AᴴW²A + λ²LᴴL, for columns that each have their own λ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...blocks.random import Stream
from ...dense.arrays import Array, power, ratio
from ...operators.penalty import TallPenalty
from ...regularizers.base import Penalty
from ...stream.tall import Tall
from ..compress.projection import Projection
from ..job import Job

#: Random vectors that estimate the diagonal of AᴴA where there is no sketch.
_PROBES = 4
#: Columns of A count as badly scaled if the logarithms of their squared norms deviate by this much.
_BADLY_SCALED = 2.0
#: The share of ‖EᴴE‖²_F on its diagonal from which that diagonal is a useful model of it.
_MOSTLY_DIAGONAL = 0.35


class Preconditioner(ABC):
    """``single`` says that the iteration's vectors may stay in single precision."""

    single = False

    @abstractmethod
    def apply(self, R: Tall, lam: Array) -> Tall: ...

    def least(self, lam: Array) -> Array | None:
        """A lower bound on the eigenvalues of the preconditioned M, if one is known."""
        return None

    def without_null_space(self, X: Tall) -> Tall:
        """X less its part in the null space that A and L are known to share."""
        return X


class SketchInverse(Preconditioner):
    """M̃⁻¹ exactly. Since M = M̃ + EᴴE, the error of an iterate has a bound: see ``accuracy``."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection

    def apply(self, R: Tall, lam: Array) -> Tall:
        return self.projection.space.solve(R, self.projection.accuracy.positive(lam))


class Plain(Preconditioner):
    """None, for L = I. That keeps the cluster of eigenvalues at λ², and one Krylov space for every λ."""

    def apply(self, R: Tall, lam: Array) -> Tall:
        return R

    def least(self, lam: Array) -> Array:
        return lam**2


class Diagonal(Preconditioner):
    """The inverse of the diagonal of λ²LᴴL + GGᴴ, for probes G of Aᴴ or of what a sketch leaves of it.

    It is taken in the regularizer's own basis, cosines on a grid, where blurs and projections are nearly
    diagonal too.
    """

    def __init__(self, L: TallPenalty, G: Tall) -> None:
        spatial = G.map(_row_energies, width=1).rows(0, G.length)
        profile = G.by_columns(G.edges, _transform, L.ref).map(_row_energies, width=1).rows(0, G.length)
        self._L, self._profile = L, G.engine.step(_smooth, profile, spatial, L.ref, G.width)

    def apply(self, R: Tall, lam: Array) -> Tall:
        return R.by_columns(R.edges, _divide, self._L.ref, self._profile, lam)


def needs_damping(projection: Projection) -> bool:
    """Whether the damped inverse is the better one, for a sketch that misses much of A.

    Where E is far from diagonal, as in a survey, M̃⁻¹ leaves a cluster at 1 that any damping would spread.
    """
    tail, L, pair = projection.sketch.tail, projection.space.L, projection.space.pair
    if pair.shared_null_space.size or not np.isfinite(projection.accuracy.tail.outside):
        return True
    G, k = tail.by_columns(tail.edges, _transform, L.ref), tail.width
    gram, diagonal = G.engine.fetch(G.inner(G), G.map(_row_energies, width=1).squared_norms())
    whole = power(gram - np.diag(gram.diagonal())).sum() * k / (k - 1)
    return bool(diagonal[0] / (1 + 2 / k) >= _MOSTLY_DIAGONAL * whole)


def unsketched(job: Job) -> Preconditioner:
    """The preconditioner for an A of which nothing is known yet. It may take one product with Aᴴ."""
    A, (m, n) = job.A, job.A.shape
    if A.matrix.preconditioner:
        return OperatorsOwn(job)
    if job.L.is_identity and m < n:
        return Plain()
    # AᴴA of a wide A is a few large eigenvalues, which cost a step each and are not worth a diagonal.
    G = A.backward(A.random_rows(job.seed, Stream.PROBE, range(_PROBES)))
    G = G.map(np.multiply, min(m / n, 1) / _PROBES**0.5)
    if job.L.is_identity:
        energies = G.map(_row_energies, width=1).to_numpy()
        if not energies.any() or np.log(energies[energies > 0]).std() < _BADLY_SCALED:
            return Plain()
    return Diagonal(job.L, G)


class DampedSketchInverse(Preconditioner):
    """M̃⁻¹ within Q, and beyond it the inverse of the diagonal of λ²LᴴL + EᴴE.

    When the sketch leaves much of A out, λ²LᴴL alone is far too small there.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection = projection
        # ‖Exᵢ‖², without which a direction that B hardly sees would be blown up by 1 / λ².
        self._space = replace(
            projection.space, damping=power(projection.accuracy.tail.inside).sum(axis=1)[:, None]
        )
        self._diagonal = Diagonal(projection.space.L, projection.sketch.tail)
        null = projection.space.pair.shared_null_space
        known = null.shape[1] and np.isfinite(projection.accuracy.tail.outside)
        self._null = projection.space.Q.times(null) if known else None

    def apply(self, R: Tall, lam: Array) -> Tall:
        space, lam = self._space, self._projection.accuracy.positive(lam)
        smoother = partial(self._diagonal.apply, lam=lam)
        within, beyond = space.solve_beyond(self.without_null_space(R), lam, smoother)
        return self.without_null_space(within + beyond)

    def without_null_space(self, X: Tall) -> Tall:
        return X if self._null is None else X - self._null.times(self._null.inner(X), X.width)


def _transform(X: Array, columns: slice, L: Penalty) -> Array:
    return L.transform(X)


def _row_energies(X: Array) -> Array:
    return power(X).sum(axis=1, keepdims=True)


def _smooth(profile: Array, spatial: Array, L: Penalty, probes: int) -> tuple[Array, Array]:
    """The diagonals of EᴴE and of LᴴL."""
    # Cosines spread E evenly over x. If it lies in a small part, as near the surface in a survey, the
    # level that suits most of x is the median.
    typical = 1.0 if np.array_equal(profile, spatial) else float(ratio(np.median(spatial), spatial.mean()))
    return max(typical, 1e-4) * L.smooth(profile[:, 0], probes), L.diagonal()


def _divide(X: Array, columns: slice, L: Penalty, profile: tuple[Array, Array], lam: Array) -> Array:
    lam = lam[columns]
    diagonal = np.outer(lam[:1] ** 2 if np.ptp(lam) == 0 else lam**2, profile[1]).T
    diagonal += profile[0][:, None]
    # Where both vanish, the direction is in null(L) and unseen by the probes.
    if np.any(diagonal.min(axis=0) <= 1e-14 * (top := diagonal.max(axis=0))):
        diagonal = np.where(diagonal > 1e-14 * top, diagonal, top + (top == 0))
    return L.transform(L.transform(X) / diagonal, back=True)


class OperatorsOwn(Preconditioner):
    """The one that a matrix-free operator supplies."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._made: dict[float, Callable[[Array], Array]] = {}
        self.single = job.A.eps > 1e-10

    def apply(self, R: Tall, lam: Array) -> Tall:
        values = np.unique(lam).tolist()
        make, L, weights = self._job.A.matrix.preconditioner, self._job.L.L, self._job.A.weights
        assert make is not None
        self._made = {value: self._made.get(value) or make(value, L, weights) for value in values}
        return R.map(self._apply, lam)

    def _apply(self, R: Array, lam: Array) -> Array:
        if len(self._made) == 1:
            return np.asarray(self._made[lam[0]](R), R.dtype)
        Z = np.empty_like(R)
        for value, inverse in self._made.items():
            Z[:, lam == value] = inverse(R[:, lam == value])
        return Z
