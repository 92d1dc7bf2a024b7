"""What every stage of one job shares, and what the stages hand to each other."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ..blocks.memory import Resources
from ..dense.arrays import Array
from ..dense.fit import Fit
from ..dense.rules import Choice
from ..dense.spectrum import Spectrum
from ..errors import Notice
from ..operators.operator import Operator
from ..operators.penalty import TallPenalty
from ..results.solution import RouteName, Step
from ..stream.tall import Tall
from .plan.decision import Limit


@dataclass
class Job:
    """WA, L and the seed, with a log of the reads of A. ``pass_limit`` bounds their total.

    Without ``resources`` there is no plan for the short side. ``inverts`` says that LᴴL may be factored for
    a sketch. ``cleanup`` is closed when the job ends.
    """

    A: Operator
    L: TallPenalty
    seed: int
    pass_limit: float
    resources: Resources | None = None
    inverts: bool = True
    cleanup: ExitStack = field(default_factory=ExitStack)
    notices: list[Notice] = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    _logged: int = 0
    _since: float = field(default_factory=time.perf_counter)

    @property
    def steps_left(self) -> float:
        """How many more sweeps, or products with AᴴA, the limit on passes allows. Always finite."""
        return (min(self.pass_limit, 2.0**50) - self.A.passes) // self.A.reads_per_step

    def begin(self, activity: str) -> None:
        """Title the progress bar of the next pass."""
        self.A.engine.begin(f"pass {self.A.passes + 1}: {activity}")

    def record(self, kind: str, rank: int, error: float = np.nan) -> None:
        """Log the reads since the last entry."""
        if passes := self.A.passes - self._logged:
            now, size = time.perf_counter(), passes * self.A.matrix.storage.nbytes
            self.history.append(Step(kind, passes, now - self._since, size, rank, float(error)))
            self._logged, self._since = self.A.passes, now


@dataclass(frozen=True, eq=False)
class Batch:
    """Some columns of Wb, and their priors."""

    b: Tall
    x0: Tall | None = None

    def take(self, columns: Array | slice) -> "Batch":
        return Batch(self.b.take(columns), self.x0 and self.x0.take(columns))


@dataclass(frozen=True, eq=False)
class Spread:
    """The standard deviation and the resolution of x, both (n, r), and their worst relative rms error."""

    std: Array
    resolution: Array
    error: float


@dataclass(frozen=True, eq=False)
class Whole:
    """What a compression shows of A: its rank, the singular values that it knows, a bound on the Frobenius
    norm of what it leaves out, and the dimension of the null space that A shares with L."""

    rank: int
    sigma: Array
    shared_nullity: int = 0
    residual_bound: float = 0.0
    #: The spectrum and the fit for another batch.
    spectrum_of: Callable[[Batch], Spectrum] | None = None
    fit_of: Callable[[Batch], Fit] | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """x for a batch, with one entry per column in each array.

    Attributes
    ----------
    error : (r,)
        Relative to the exact minimiser at the chosen λ.
    spectrum, lambdas
        The model behind the choice of λ, and a grid of λ on which it stands for the full problem.
    resolved : bool
        Whether λ is the one that the rule gives for the full problem.
    rough_residual : bool
        Whether ``residual_norm`` suffers from the part of A that the sketch leaves out.
    curves : (4, g)
        With bounds or TV, in place of a spectrum: the λ that were tried, with both norms and GCV at each.
    whole
        None where the job's sketch tells of A.
    """

    x: Tall
    choice: Choice
    residual_norm: Array
    seminorm: Array
    error: Array
    spectrum: Spectrum | None
    lambdas: Array
    resolved: bool
    limit: Limit
    rough_residual: bool = False
    curves: Array | None = None
    spread: Spread | None = None
    whole: Whole | None = None
    route: RouteName = "sketch"

    def meets(self, rtol: float) -> bool:
        return self.resolved and bool(np.all(self.error <= rtol))


def unmeasured(job: Job, batch: Batch) -> Answer:
    """The prior, of which nothing is known."""
    count = batch.b.width
    x, unknown = batch.x0 or Tall.zeros(job.A.engine, job.A.column_edges, count), np.full(count, np.inf)
    choice = Choice("fixed", np.ones(count), np.zeros(count, int))
    return Answer(x, choice, unknown, unknown, unknown, None, np.zeros(0), True, Limit.PASSES)


def relative(error: Array, size: Array) -> Array:
    """An absolute error over the least norm that the exact answer can have, given x's norm ``size``."""
    least = size - error
    return np.where(error == 0, 0, np.where(least > 0, error / np.where(least > 0, least, 1), np.inf))
