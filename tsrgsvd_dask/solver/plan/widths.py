"""How many columns each kind of pass carries."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ...dense.arrays import Array
from ..options import Options

#: Random vectors that measure what a sketch leaves out.
PROBES = 8
#: Columns drawn beyond a rank that is known beforehand.
OVERSAMPLING = 8
#: With its probes and one right-hand side, the first sweep is 64 columns wide: about as much arithmetic
#: as reading A costs.
FIRST_RANK = 55
#: Up to this many right-hand sides ride along in a sweep.
MOST_CARRIED = 16
#: When iterating, a λ that the columns share is chosen on this many of them.
SAMPLE = 8
#: The most columns in one read of an iteration that grows a space.
WIDEST_BLOCK = 32
#: When iterating, cross-validation deals the groups into at most this many folds.
MOST_FOLDS = 10
#: A matrix with a side this short is factored completely at once.
_SHORT_SIDE = 100
#: The paper leaves the block size open. It changes the result by rounding only.
PAPER_BLOCK_IN_MEMORY, PAPER_BLOCK_OUT_OF_CORE = 16, 64


def paper_block(local: bool) -> int:
    return PAPER_BLOCK_IN_MEMORY if local else PAPER_BLOCK_OUT_OF_CORE


def trace_probes(rows: int) -> int:
    """The variance of a stochastic trace falls with the size of the problem."""
    return 1 if rows > 10_000 else 2 if rows > 1_000 else 4


def first_rank(shape: tuple[int, int], options: Options) -> int:
    """The number of directions that the first sweep draws, if memory allows."""
    if options.rank is not None:
        return options.rank + OVERSAMPLING
    wanted = min(shape) + OVERSAMPLING if min(shape) <= _SHORT_SIDE else FIRST_RANK
    limit = options.max_rank
    return wanted if limit is None or limit >= min(shape) else min(wanted, limit)


def first_width(shape: tuple[int, int], options: Options, columns: int) -> int:
    """The narrowest sweep that a job must have room for."""
    drawn = min(first_rank(shape, options), FIRST_RANK, shape[0], shape[1] + OVERSAMPLING)
    return drawn + PROBES + min(columns, MOST_CARRIED)


@dataclass(frozen=True)
class Room:
    """How far a sketch of a matrix with ``rows`` rows may grow.

    ``full`` is the most that A's rank can be, and ``limit`` what memory and the options allow. Each sweep
    adds ``per_sweep`` directions to the ``base`` that can be built on.
    """

    rows: int
    full: int
    limit: int
    per_sweep: int
    base: int = 0

    def width(self, rank: int) -> int:
        """The directions to draw for a sketch of this rank."""
        return rank if rank < self.full else min(self.rows, self.full + OVERSAMPLING)

    def sweeps(self, rank: int) -> int:
        return ceil((self.width(rank) - self.base) / self.per_sweep)


def rank_to_exhaust(sigma: Array, eps: float) -> float:
    """Where singular values that go on as they began would reach rounding."""
    early, middle, late = (int(share * len(sigma)) for share in (0.2, 0.5, 0.8))  # The last are too small.
    if early < 2 or not sigma[late]:
        return len(sigma)
    first, second, left = np.log(sigma[[early, middle, late]] / [sigma[middle], sigma[late], eps * sigma[0]])
    if second >= 0.75 * first:
        return late + left / max(second, 1e-9) * (late - middle)
    # The decay is slowing down, as that of a power does.
    return late * (late / middle) ** min(left / max(second, 1e-9), 100)
