"""Growing a sketch within the limits on rank, memory and passes."""

from collections.abc import Callable

import numpy as np

from ...stream.tall import Tall
from ..job import Job
from ..options import Options
from ..plan.widths import FIRST_RANK, PROBES, Room, first_rank, rank_to_exhaust
from .range_finder import Sketch, Truncation, extend, from_the_right

#: Without a limit from the user, a factorization that has no data to aim at stops here.
DEFAULT_RANK_LIMIT = 4096


class Sketcher:
    """Holds the current sketch. ``after_pass`` may replace it, as a checkpoint does."""

    def __init__(self, job: Job, options: Options) -> None:
        self._job, self._options = job, options
        self.sketch: Sketch | None = None
        self.after_pass: Callable[[Sketch], Sketch] = lambda sketch: sketch
        self.full = min(job.A.matrix.rank_bound, job.A.rows)
        self.limit = min(self.full, job.A.layout.max_rank, options.max_rank or self.full)

    @property
    def may_grow(self) -> bool:
        """Whether the solver is free to widen the sketch, and could gain by it."""
        sketch = self.sketch
        free = self._options.rank is None and self._options.tol is None
        return free and sketch is not None and not sketch.saturated and sketch.rank < self.limit

    def room(self, b: Tall | None = None) -> Room:
        """For sweeps in which b rides along."""
        A = self._job.A
        per_sweep = A.layout.pass_width - PROBES - (b.width if b else 0)
        return Room(A.shape[0], self.full, self.limit, per_sweep, self._rank)

    @property
    def _rank(self) -> int:
        """Of the part that a further sweep can build on."""
        return self.sketch.rank if self.sketch and self.sketch.has_basis else 0

    def _can_spare_basis(self, b: Tall | None) -> bool:
        """Whether the first sketch should let go of P, the one factor that grows with the rows of A.

        Only a wider sketch would need it, and that can start afresh in the same one read.
        """
        A, options = self._job.A, self._options
        tall = A.layout.variant == "rows" and A.shape[0] >= 4 * A.shape[1]
        free = options.rank is None and options.tol is None
        room = self.room(b)
        return (
            b is not None and tall and free and room.per_sweep >= min(4 * FIRST_RANK, room.width(self.limit))
        )

    def start(self, b: Tall | None = None, keep_basis: bool = False) -> Sketch:
        """The first sketch: of the user's ``rank``, within the user's ``tol``, or of the default width."""
        job, options = self._job, self._options
        width = self.room().width(first_rank(job.A.shape, options))
        if self.sketch is None and job.A.flipped and width < job.A.shape[0]:
            count = min(width, self.room().per_sweep)
            self.sketch = self.after_pass(from_the_right(job, count, self._cut()))
        if self.sketch is None and not keep_basis and self._can_spare_basis(b):
            self.sketch = extend(job, None, width, self._cut(), b, keep_basis=False)
        if self.sketch is None or self._rank < min(options.rank or 0, self.full):
            self.grow(width, b)
        assert self.sketch is not None
        tol = np.inf if options.tol is None else options.tol
        while self.sketch.residual_bound > tol and self._widen(self.limit, b):
            pass
        return self.sketch

    def exhaust(self) -> Sketch:
        """Unless told a rank or a tolerance, grow until nothing of A is left above rounding."""
        limit = min(self.limit, self._options.max_rank or DEFAULT_RANK_LIMIT)
        self.start()
        while self.may_grow and self._widen(limit, None):
            pass
        assert self.sketch is not None
        return self.sketch

    def _widen(self, limit: int, b: Tall | None) -> bool:
        before = self.sketch
        assert before is not None
        if before.saturated or before.rank >= limit:
            return False
        self._job.record("sketch", before.rank)
        # Growing by steps to a large share of the limit would only cost reads.
        needed = 2 * before.rank if self._options.tol else rank_to_exhaust(before.sigma, self._job.A.eps)
        return (
            self.grow(limit if limit <= 3 * max(needed, 2 * before.rank) else 4 * before.rank, b).rank
            > before.rank
        )

    def grow(self, rank: int, b: Tall | None = None) -> Sketch:
        """Widen the sketch to ``rank``, or as far as A's rank and the limit on passes allow."""
        job, width = self._job, self.room().width(rank)
        if self.sketch and self.sketch.oblique and job.A.passes < job.pass_limit:
            self.square_up(b)
        if self.sketch and not self.sketch.has_basis:
            self.sketch = None
        while self.sketch is None or (self._rank < min(width, self.full) and job.steps_left >= 1):
            before = self._rank
            count = min(width - before, self.room(b).per_sweep)
            cut = self._cut() if before + count == width else Truncation(rank=width)
            self.sketch = self.after_pass(extend(job, self.sketch, count, cut, b))
            if before + count == width or self.sketch.saturated:
                break
        return self.sketch

    def square_up(self, b: Tall | None) -> Sketch:
        """Turn a sketch from the right into one with B = PᴴA, by one read."""
        assert self.sketch is not None
        P = self.sketch.P
        self.sketch = self.after_pass(extend(self._job, None, P.width, self._cut(), b, start=P))
        return self.sketch

    def _cut(self) -> Truncation:
        return Truncation(self._options.rank, self._options.tol)
