"""Telling the error of an iterate from its preconditioned residual z.

A small residual is not a small error: the two differ by the inverse of the preconditioned matrix. Where
that inverse has no bound, it is measured, on extra columns whose exact solution is known.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ...blocks.random import Stream
from ...dense.arrays import Array, ratio
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..compress.projection import Projection
from ..compress.range_finder import SAFETY
from ..job import relative
from .conjugate_gradients import ConjugateGradients, System
from .lower_bound import LowerBound
from .preconditioners import Plain


class Gauge(ABC):
    @abstractmethod
    def read(self, cg: ConjugateGradients, count: int, *also: Ref) -> tuple[Array, list[Array]]:
        """The relative errors of the active columns, and the values of ``also`` from the same fetch.

        Columns from index ``count`` on are the gauge's own, and read 0 once it has no more need of them.
        """

    @abstractmethod
    def floor(self, lam: Array, residual: Array) -> Array:
        """For the last reading: the rounding errors that repeat at every check, which z cannot show."""

    def effect(self, R: Tall, lam: Array) -> Array:
        """A bound on ‖M⁻¹R‖ for each column."""
        return np.full(len(lam), np.inf)

    def extra_columns(self, lam: Array) -> tuple[Tall, Array] | None:
        """Starts and λ for columns to iterate on beside the user's, with b = 0."""
        return None

    @property
    def hopeless(self) -> bool:
        """Whether rounding errors rule out any further estimate."""
        return False


class Bound(Gauge):
    """For z = M̃⁻¹r, where M = M̃ + EᴴE."""

    def __init__(self, projection: Projection) -> None:
        self._projection, self._accuracy = projection, projection.accuracy

    def read(self, cg: ConjugateGradients, count: int, *also: Ref) -> tuple[Array, list[Array]]:
        accuracy, lam = self._accuracy, cg.lam
        wanted = cg.z.squared_norms(), cg.x.squared_norms(), self._projection.sketch.tail.inner(cg.z)
        z, size, unseen, self._energy, *rest = cg.x.engine.fetch(*wanted, cg.energy, *also)
        self._z, self._size, self._unseen = np.sqrt(z), np.sqrt(size), np.linalg.norm(unseen, axis=0)
        # Sharp when the sketch misses little: x_λ − x = z − M̃⁻¹Eᴴ(I + EM̃⁻¹Eᴴ)⁻¹Ez.
        self._second_order = SAFETY * accuracy.norm(accuracy.tail, lam) * self._unseen
        # Better when it misses much: M ≥ M̃, so ‖x_λ − x‖² ≤ ‖M̃⁻¹‖ rᴴM̃⁻¹r.
        softness = SAFETY * accuracy.norm(accuracy.white, lam)
        if self._projection.space.L.is_identity:
            softness = np.minimum(softness, accuracy.positive(lam) ** -2.0)
        by_energy = np.maximum(np.sqrt(softness * np.abs(self._energy)), self._z)
        return relative(np.minimum(self._z + self._second_order, by_energy), self._size), rest

    def floor(self, lam: Array, residual: Array) -> Array:
        accuracy = self._accuracy
        # The sums in Aᴴr lose a few times as much as their terms do.
        through_residual = accuracy.residual_rounding(lam, SAFETY * residual / np.sqrt(accuracy.rows))
        return ratio(through_residual + accuracy.eps * self._size, self._size)

    def ahead(self, lam: Array, residual: Array) -> tuple[Array, Array]:
        """For the last reading: the error of x + z, and how much lower its objective is.

        z is trusted to a twentieth, and carries the rounding errors of the product with A.
        """
        error = self._second_order + self._z / 20 + self._accuracy.product_rounding(lam, self._size)
        error = relative(error, self._size - self._z) + self.floor(lam, residual)
        return error, self._energy - self._unseen**2


class FromBelow(Gauge):
    """For any preconditioner, where M has a lower bound."""

    def __init__(self, bound: LowerBound) -> None:
        self._bound = bound

    def read(self, cg: ConjugateGradients, count: int, *also: Ref) -> tuple[Array, list[Array]]:
        bound, engine = self._bound, cg.x.engine
        energy = (
            bound.energy(cg.residual, cg.lam)
            if cg.radau is None
            else engine.step(np.multiply, cg.radau, cg.energy)
        )
        energy, self._size, *rest = engine.fetch(energy, cg.x.squared_norms(), *also)
        return relative(np.sqrt(bound.softness(cg.lam) * energy), np.sqrt(self._size)), rest

    def effect(self, R: Tall, lam: Array) -> Array:
        return np.sqrt(self._bound.softness(lam) * R.engine.fetch(self._bound.energy(R, lam))[0])

    def floor(self, lam: Array, residual: Array) -> Array:
        return self._bound.job.A.eps * (self._size[: len(lam)] > 0)


@dataclass
class Calibration:
    """The largest ‖error‖ / ‖z‖ seen on sentinels at these λ, and how much of their error is still left."""

    amplification: float = 1.0
    left: float = 1.0
    lam: Array = field(default_factory=lambda: np.zeros(0))

    def covers(self, lam: Array) -> bool:
        return not self.left and self.lam.min() <= 1.5 * lam.min() and lam.max() <= 3 * self.lam.max()


class Sentinels(Gauge):
    """A sentinel solves Mx = 0 from a random start, so its iterate is its error.

    It has a share in every direction, so once it has died out there is no direction in which the
    iteration is silently stuck.
    """

    def __init__(self, system: System, calibration: Calibration) -> None:
        self._system, self._calibration, A = system, calibration, system.job.A
        self._eps, self._unit = A.eps, 0.0 if isinstance(system.preconditioner, Plain) else 1.0
        # Well below the share 1/√n that a sentinel has in any one direction, if rounding allows.
        self._extinct = max(0.03 / np.sqrt(A.shape[1]), 2e-4 if A.eps > 1e-10 else 0)

    def extra_columns(self, lam: Array) -> tuple[Tall, Array] | None:
        """Unit vectors: half white, half where the preconditioner expects M to be weakest."""
        system, calibration, job = self._system, self._calibration, self._system.job
        if calibration.covers(lam):
            return None
        lam = np.unique([lam.min(), lam.max()] if lam.max() > 3 * lam.min() else [lam.min()])
        calibration.amplification, calibration.left, calibration.lam = self._unit, 1.0, lam
        white = _normalised(system.working(job.A.random_columns(job.seed, Stream.SENTINEL, range(len(lam)))))
        both = white + _normalised(system.preconditioner.apply(white, lam))
        return _normalised(system.preconditioner.without_null_space(both)), lam

    def read(self, cg: ConjugateGradients, count: int, *also: Ref) -> tuple[Array, list[Array]]:
        z, size, *rest = cg.x.engine.fetch(cg.z.squared_norms(), cg.x.squared_norms(), *also)
        z, size, calibration = np.sqrt(z), np.sqrt(size), self._calibration
        sentinel = cg.active >= count
        if sentinel.any():
            calibration.amplification = max(calibration.amplification, float(ratio(size, z)[sentinel].max()))
            # Without a preconditioner z has the units of A², so the first reading sets the scale.
            self._unit = self._unit or calibration.amplification
            left = float(size[sentinel].max())
            calibration.left = 0.0 if left <= self._extinct else left
        self._nonzero = size[~sentinel] > 0
        error = np.maximum(
            relative(calibration.amplification * z, size),
            min(calibration.left / self._extinct / 10, 1) * (z > 0),
        )
        return np.where(sentinel, size > self._extinct, error), rest

    def floor(self, lam: Array, residual: Array) -> Array:
        return self._eps * self._nonzero

    @property
    def hopeless(self) -> bool:
        return self._calibration.amplification * self._eps > self._unit > 0


class Better(Gauge):
    """A bound, and sentinels for as long as it does not vouch for every column."""

    def __init__(self, bound: FromBelow, sentinels: Sentinels) -> None:
        self._bound, self._sentinels = bound, sentinels

    def read(self, cg: ConjugateGradients, count: int, *also: Ref) -> tuple[Array, list[Array]]:
        (measured, rest), bounded = self._sentinels.read(cg, count, *also), self._bound.read(cg, count)[0]
        return np.where(cg.active < count, np.minimum(measured, bounded), measured), rest

    def effect(self, R: Tall, lam: Array) -> Array:
        return self._bound.effect(R, lam)

    def floor(self, lam: Array, residual: Array) -> Array:
        return self._sentinels.floor(lam, residual)

    def extra_columns(self, lam: Array) -> tuple[Tall, Array] | None:
        return self._sentinels.extra_columns(lam)

    @property
    def hopeless(self) -> bool:
        return self._sentinels.hopeless


def _normalised(X: Tall) -> Tall:
    return X.map(_scale_down, X.squared_norms())


def _scale_down(X: Array, squared_norms: Array) -> Array:
    return X * ratio(1, np.sqrt(squared_norms)).astype(X.real.dtype)
