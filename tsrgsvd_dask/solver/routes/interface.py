"""What the driver asks of a route."""

from dataclasses import dataclass
from typing import Protocol

from ...dense.arrays import Array
from ...dense.rules import Rule
from ..compress.projection import Projection
from ..compress.tall_side import TallSide
from ..compress.wide_side import WideSide
from ..job import Answer, Batch
from ..plan.decision import Move

#: While a sketch misses no more than this many times its rank, M̃⁻¹ itself is the better preconditioner.
_NEARLY_RESOLVED = 100.0


@dataclass(frozen=True)
class Request:
    """A batch to solve. ``columns`` counts the right-hand sides still to be solved, these included."""

    batch: Batch
    rule: Rule
    columns: int


@dataclass
class Known:
    """What the routes of one job have learned of A. It outlasts a batch.

    A ``stale`` projection was made with slightly different weights, and so serves only as a preconditioner.
    """

    projection: Projection | None = None
    stale: bool = False
    side: TallSide | WideSide | None = None

    @property
    def rank(self) -> int:
        return self.projection.sketch.rank if self.projection else 0

    def nearly_resolves(self, lam: Array) -> bool:
        if self.projection is None or self.stale:
            return False
        return bool(self.projection.accuracy.missed(lam).max() <= _NEARLY_RESOLVED * self.rank)


class Route(Protocol):
    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        """Make the move, and give the best answer that it allows. ``previous`` is the batch's last one."""
        ...
