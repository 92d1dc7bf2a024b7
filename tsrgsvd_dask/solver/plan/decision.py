"""What a solve does next, as a pure function of plain facts."""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from ..options import Options
from .costs import NEGLIGIBLE, Costs, expected_steps
from .widths import Room

#: Unless the user sets a limit on passes, a batch is given up after this many products with AᴴA.
_MOST_STEPS = 2000
#: Iterating with bounds or total variation, or for error bars, takes about so many times the products.
EFFORT = 30.0


class Way(Enum):
    """A route, as the plan names it."""

    PAPER = auto()
    SKETCH = auto()
    ITERATE = auto()


class Limit(Enum):
    """What stands in the way of more accuracy."""

    RANK = auto()
    PASSES = auto()
    PRECISION = auto()
    METHOD = auto()
    STEPS = auto()


@dataclass(frozen=True)
class Move:
    """Take a route: to a sketch of this ``rank``, or for at most so many ``steps``.

    Without a rank, the sketch route makes the first sketch, or completes one that was made from the right.
    """

    way: Way
    rank: int | None = None
    steps: float = inf


@dataclass(frozen=True)
class Stop:
    """Keep the last answer. ``limit`` replaces the answer's own reason for falling short."""

    limit: Limit | None = None


@dataclass(frozen=True)
class SketchFacts:
    """What a sketch has shown of A.

    Attributes
    ----------
    sigma : descending singular values
    missed : the degrees of freedom that it overlooks at the chosen λ
    nearly_resolved : whether those are few enough for it to precondition exactly
    oblique : whether it was made from the right
    may_grow : whether the solver is free to widen it, and could gain by that
    """

    sigma: tuple[float, ...]
    missed: float
    nearly_resolved: bool = True
    oblique: bool = False
    may_grow: bool = True


@dataclass(frozen=True)
class Outcome:
    """How the last move ended. ``resolved`` says that its λ is the one that the rule gives for A itself."""

    way: Way
    settled: bool
    resolved: bool = True
    limit: Limit = Limit.RANK


@dataclass(frozen=True)
class Facts:
    """Attributes
    ----------
    batch, columns, searched : int
        The right-hand sides in hand; those still to be solved; and those that a search for λ would take.
    passes_left, steps_left : float
        What the limit on passes allows: reads of A, and products with AᴴA.
    preconditioned : bool
        Whether there is a preconditioner, and no sketch to solve with.
    """

    options: Options
    costs: Costs
    room: Room
    batch: int = 1
    columns: int = 1
    searched: int = 1
    passes_left: float = inf
    steps_left: float = inf
    preconditioned: bool = False
    sketch: SketchFacts | None = None
    last: Outcome | None = None
    effort: float = 1.0

    @property
    def most_steps(self) -> float:
        return _MOST_STEPS if self.options.max_passes is None else inf

    def growth_cost(self, rank: int) -> float:
        """Of widening the sketch to this rank; infinite if that is not allowed."""
        sketch, sweeps = self.sketch, self.room.sweeps(rank)
        if sketch is None or not sketch.may_grow or rank > self.room.limit or sweeps > self.steps_left:
            return inf
        return self.costs.sketch(len(sketch.sigma), rank, sweeps)


def decide(facts: Facts) -> Move | Stop:
    last, sketch = facts.last, facts.sketch
    if last is None:
        return _first_move(facts)
    if last.settled or last.way is Way.PAPER or sketch is None or facts.preconditioned:
        return Stop()
    if last.way is Way.ITERATE:
        return Move(Way.SKETCH, facts.room.full) if facts.growth_cost(facts.room.full) < inf else Stop()
    if sketch.oblique and facts.passes_left > 0:
        return Move(Way.SKETCH)
    if facts.steps_left < 1:
        return Stop(Limit.PASSES)
    if last.limit is Limit.PRECISION and not sketch.nearly_resolved:
        # All that the sketch misses is rounding error, so λ is below what A can tell apart.
        return Stop()
    return _cheapest(facts, sketch, last.resolved)


def _first_move(facts: Facts) -> Move:
    if facts.options.method == "paper":
        return Move(Way.PAPER)
    return Move(Way.ITERATE, steps=facts.most_steps) if facts.preconditioned else Move(Way.SKETCH)


def _cheapest(facts: Facts, sketch: SketchFacts, resolved: bool) -> Move:
    """Grow the sketch fourfold, factor A completely, or iterate."""
    costs, room, sigma, rank = facts.costs, facts.room, sketch.sigma, len(sketch.sigma)
    steps = facts.effort * expected_steps(sketch.missed, rank, facts.options.rtol, resolved)
    searched = 0 if resolved else facts.searched
    iterating = costs.iteration(rank, steps, facts.columns, searched)

    wider = min(4 * rank, room.limit)
    whole, growing = facts.growth_cost(room.full), facts.growth_cost(wider)
    affordable = whole <= max(iterating, NEGLIGIBLE)
    if affordable and whole <= 6 * growing:
        return Move(Way.SKETCH, room.full)
    # The steps fall with the largest singular value that is left out. It is expected to fall again
    # as it did over the last widening by the same factor.
    decay = sigma[-1] / (sigma[min(rank**2 // wider, rank - 1)] or 1.0)
    if growing + decay * costs.iteration(wider, steps, facts.columns, searched) < iterating:
        return Move(Way.SKETCH, wider)
    if affordable:
        return Move(Way.SKETCH, room.full)
    # Never iterate for longer than it would take to factor A completely.
    patience = max(2 * whole / costs.step(rank, facts.batch), 8)
    return Move(Way.ITERATE, steps=min(facts.most_steps, patience))
