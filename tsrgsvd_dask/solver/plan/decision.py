"""What a solve does next, as a pure function of plain facts."""

from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf

from ..options import Options
from .costs import NEGLIGIBLE, Costs, expected_steps
from .iteration import bare_steps, iterates_first
from .widths import FIRST_RANK, Room

#: Unless the user sets a limit on passes, a batch is given up after this many products with AᴴA.
_MOST_STEPS = 2000
#: Iterating with bounds or total variation, or for error bars, takes about so many times the products.
EFFORT = 30.0
#: A sketch that is likely to fail is made all the same if the short side costs this many times more.
_WASTED = 15
#: A spectrum is steep if it falls by this factor while the index grows fourfold.
_STEEP = 0.1
#: About a tenth of a second.
_INSTANT = 4e9


class Way(Enum):
    """A route, as the plan names it."""

    PAPER = auto()
    SKETCH = auto()
    SHORT_SIDE = auto()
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
    ``cost`` and ``reads`` are what the move is expected to take.
    """

    way: Way
    rank: int | None = None
    steps: float = inf
    cost: float = field(default=0.0, compare=False)
    reads: float = field(default=1, compare=False)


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
    error: float = inf


@dataclass(frozen=True)
class Offer:
    """The short side in the next form that fits: its cost, and its reads of A."""

    cost: float
    reads: int = 1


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
    short : Offer or None
    sketched, shortened : bool
        Whether an earlier batch has left a sketch, or A on its short side.
    slow : bool
        Whether a free look at A has shown that a first sketch is unlikely to do.
    reads : int
        Of A, by the first sketch and since.
    chosen : bool
        Whether a rule is to choose λ.
    factoring : float
        The cost of a factor of LᴴL; infinite if the job may not make one.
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
    short: Offer | None = None
    sketched: bool = False
    shortened: bool = False
    slow: bool = False
    reads: int = 1
    chosen: bool = False
    factoring: float = 0.0

    @property
    def most_steps(self) -> float:
        return _MOST_STEPS if self.options.max_passes is None else inf

    @property
    def short_cost(self) -> float:
        """Infinite where it does not fit, or where the sketch, which squares nothing, is whole at once."""
        storage, full = self.costs.storage, self.room.full
        # Unlike a sketch, a Gram matrix keeps the columns that outsized ones would drown.
        drowned = self.last and self.last.limit is Limit.PRECISION and not self.last.resolved
        if (
            storage.local
            and full <= self.room.limit
            and self.costs.sketch(0, full) <= _INSTANT
            and not drowned
        ):
            return inf
        return self.short.cost if self.short and self.short.reads <= self.passes_left else inf

    def shorten(self) -> Move:
        assert self.short is not None
        return Move(Way.SHORT_SIDE, cost=self.short.cost, reads=self.short.reads)

    def grow(self, rank: int) -> Move:
        reads = self.room.sweeps(rank) * self.costs.reads_per_step
        return Move(Way.SKETCH, rank, cost=self.growth_cost(rank), reads=reads)

    def growth_cost(self, rank: int) -> float:
        """Of widening the sketch to this rank; infinite if that is not allowed."""
        sketch, sweeps = self.sketch, self.room.sweeps(rank)
        if sketch is None or not sketch.may_grow or rank > self.room.limit or sweeps > self.steps_left:
            return inf
        return self.costs.sketch(len(sketch.sigma), rank, sweeps)


def decide(facts: Facts) -> Move | Stop:
    last, sketch, short = facts.last, facts.sketch, facts.short_cost < inf
    if last is None:
        return _first_move(facts)
    if last.settled or last.way is Way.PAPER or facts.preconditioned:
        return Stop()
    # A Gram matrix fails on a spectrum that decays fast, which is where a sketch does best.
    promising = last.way is Way.SHORT_SIDE and sketch is None and facts.costs.storage.local and not facts.slow
    if last.way is not Way.SKETCH and short and not (promising and facts.steps_left >= 1):
        return facts.shorten()
    if sketch is None:
        return Move(Way.SKETCH) if facts.steps_left >= (1 if last.way is Way.SHORT_SIDE else 8) else Stop()
    if last.way is Way.ITERATE or (last.way is Way.SHORT_SIDE and last.limit is Limit.PRECISION):
        if facts.growth_cost(facts.room.full) < inf:
            return facts.grow(facts.room.full)
        if last.way is Way.ITERATE or not (sketch.nearly_resolved and last.resolved):
            return Stop()
    if last.limit is Limit.PRECISION and not sketch.nearly_resolved:
        # All that the sketch misses is rounding error, so λ is below what A can tell apart.
        return facts.shorten() if short else Stop()
    if sketch.oblique and facts.passes_left > 0 and (not short or sketch.missed < 1):
        return Move(Way.SKETCH)
    if facts.steps_left < 1 and not short:
        return Stop(Limit.PASSES)
    return _cheapest(facts, sketch, last)


def _first_move(facts: Facts) -> Move:
    if facts.options.method == "paper":
        return Move(Way.PAPER)
    if facts.preconditioned:
        return Move(Way.ITERATE, steps=facts.most_steps)
    if facts.shortened:
        return Move(Way.SHORT_SIDE)
    costs, full = facts.costs, facts.room.full
    whole = min(
        facts.short_cost, costs.sketch(0, full) + facts.factoring if full <= facts.room.limit else inf
    )
    if (
        facts.effort == 1
        and not facts.sketched
        and facts.steps_left >= bare_steps(facts.chosen)
        and iterates_first(costs, facts.options, facts.columns, facts.chosen, whole, facts.factoring)
    ):
        reads, step = bare_steps(facts.chosen), costs.bare_step(facts.columns)
        return Move(
            Way.ITERATE, steps=min(facts.most_steps, 2 * whole / step), cost=reads * step, reads=reads
        )
    sketching = facts.costs.sketch(0, min(FIRST_RANK, facts.room.full))
    if facts.costs.storage.local:
        # The sketch is the cheap way to learn of A, unless it is not cheap beside the short side.
        spare = facts.short_cost < sketching * (_WASTED if facts.slow else sketching > NEGLIGIBLE / 10)
    else:
        spare = facts.reads > 2 and facts.short_cost < 2 * sketching
    return facts.shorten() if spare and not facts.sketched else Move(Way.SKETCH)


def _cheapest(facts: Facts, sketch: SketchFacts, last: Outcome) -> Move:
    """Grow the sketch fourfold, take A whole, or iterate. Only the second is sure to answer at its price."""
    costs, room, sigma, rank = facts.costs, facts.room, sketch.sigma, len(sketch.sigma)
    wider = min(4 * rank, room.limit)
    growing, whole = facts.growth_cost(wider), min(facts.short_cost, facts.growth_cost(room.full))
    # The largest singular value that is left out is expected to fall again as it did over the last
    # widening by the same factor. The steps fall with it, and what the sketch misses with its square.
    decay = sigma[-1] / (sigma[min(rank**2 // wider, rank - 1)] or 1.0)
    # An unresolved λ will fall by an unknown amount, which matters little only if the spectrum is steep.
    foreseen = last.resolved or (sigma[-1] <= _STEEP * sigma[rank // 4] and sketch.missed <= rank)
    steps = facts.effort * expected_steps(sketch.missed, rank, facts.options.rtol, foreseen)
    searched = 0 if last.resolved else facts.searched
    iterating = costs.iteration(rank, steps, facts.columns, searched)
    afterwards = decay * costs.iteration(wider, steps, facts.columns, searched)

    # What a guess must save to be preferred. Out of core it also gives up a known few reads.
    margin = (1 if costs.storage.local else 2) * (1.5 if foreseen else 5)
    hopeful = foreseen and sketch.missed * decay**2 <= 1
    if growing + afterwards < iterating and growing * (1.5 * margin if hopeful else 2 * margin) < whole:
        return facts.grow(wider)
    if whole <= max(margin * iterating, _INSTANT):
        return facts.shorten() if facts.short_cost < inf else facts.grow(room.full)
    # Never iterate for longer than it would take to have A whole.
    patience = max(steps * whole / iterating, 8)
    reads = steps * costs.reads_per_step
    return Move(Way.ITERATE, steps=min(facts.most_steps, patience), cost=iterating, reads=reads)
