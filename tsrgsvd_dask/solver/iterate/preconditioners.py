"""Approximate inverses of M = AᴴW²A + λ²LᴴL, for columns that each have their own λ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...dense.arrays import Array, power, ratio
from ...regularizers.base import Penalty
from ...stream.tall import Tall
from ..compress.projection import Projection
from ..job import Job


class Preconditioner(ABC):
    """``single`` says that the iteration's vectors may stay in single precision."""

    single = False

    @abstractmethod
    def apply(self, R: Tall, lam: Array) -> Tall: ...

    def without_null_space(self, X: Tall) -> Tall:
        """X less its part in the null space that A and L are known to share."""
        return X


class SketchInverse(Preconditioner):
    """M̃⁻¹ exactly. Since M = M̃ + EᴴE, the error of an iterate has a bound: see ``accuracy``."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection

    def apply(self, R: Tall, lam: Array) -> Tall:
        return self.projection.space.solve(R, self.projection.accuracy.positive(lam))


class DampedSketchInverse(Preconditioner):
    """M̃⁻¹ within Q, and beyond it the inverse of the diagonal of λ²LᴴL + EᴴE.

    When the sketch leaves much of A out, λ²LᴴL alone is far too small there. The diagonal is taken in
    the regularizer's own basis, cosines on a grid, where blurs and projections are nearly diagonal too.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, L = projection, projection.space.L
        # ‖Exᵢ‖², without which a direction that B hardly sees would be blown up by 1 / λ².
        self._space = replace(
            projection.space, damping=power(projection.accuracy.tail.inside).sum(axis=1)[:, None]
        )
        tail = projection.sketch.tail
        profile = tail.by_columns(tail.edges, _transform, L.ref).map(_row_energies, width=1)
        spatial = tail.map(_row_energies, width=1)
        self._profile = tail.engine.step(_smooth, *(X.rows(0, X.length) for X in (profile, spatial)), L.ref)
        null = projection.space.pair.shared_null_space
        known = null.shape[1] and np.isfinite(projection.accuracy.tail.outside)
        self._null = projection.space.Q.times(null) if known else None

    def apply(self, R: Tall, lam: Array) -> Tall:
        space, L, lam = self._space, self._space.L.ref, self._projection.accuracy.positive(lam)
        within, beyond = space.solve_beyond(
            self.without_null_space(R), lam, lambda X: X.by_columns(X.edges, _divide, L, self._profile, lam)
        )
        return self.without_null_space(within + beyond)

    def without_null_space(self, X: Tall) -> Tall:
        return X if self._null is None else X - self._null.times(self._null.inner(X), X.width)


def _transform(X: Array, columns: slice, L: Penalty) -> Array:
    return L.transform(X)


def _row_energies(X: Array) -> Array:
    return power(X).sum(axis=1, keepdims=True)


def _smooth(profile: Array, spatial: Array, L: Penalty) -> tuple[Array, Array]:
    """The diagonals of EᴴE and of LᴴL."""
    # Cosines spread E evenly over x. If it lies in a small part, as near the surface in a survey, the
    # level that suits most of x is the median.
    typical = 1.0 if np.array_equal(profile, spatial) else float(ratio(np.median(spatial), spatial.mean()))
    return max(typical, 1e-4) * L.smooth(profile[:, 0]), L.diagonal()


def _divide(X: Array, columns: slice, L: Penalty, profile: tuple[Array, Array], lam: Array) -> Array:
    diagonal = profile[0][:, None] + np.outer(profile[1], lam[columns] ** 2)
    # Where both vanish, the direction is in null(L), which Q has dealt with.
    diagonal = np.where(diagonal > 1e-14 * diagonal.max(axis=0), diagonal, diagonal.max(axis=0))
    return L.transform(L.transform(X) / np.where(diagonal > 0, diagonal, 1), back=True)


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
