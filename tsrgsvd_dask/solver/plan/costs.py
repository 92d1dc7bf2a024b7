"""A model of the work in each way of solving, in floating-point operations at the matrix-product rate.

It depends on the problem alone, never on a clock or on the number of workers, so that a seed fixes
the course of a solve.
"""

from dataclasses import dataclass

import numpy as np

from ...blocks.memory import Resources, Storage
from .widths import WIDEST_BLOCK, trace_probes

#: Work that is not worth weighing: about half a second.
NEGLIGIBLE = 2e10
#: Of one core.
_RATE = 4e10
#: The time to fetch a byte of A, from memory or from storage, and to schedule a pass.
_MEMORY_BYTE, _STORED_BYTE, _SCHEDULING = 8, 40, 4e9
#: The interpreter's share of one step.
_CALLS = 4e7
#: Sparse products and vector updates run at a fraction of the dense rate.
_SPARSE_SLOWDOWN, _VECTOR_WORK = 12, 1500
_UNRESOLVED_STEPS, _MOST_STEPS = 50, 120


def seconds(cost: float, resources: Resources) -> float:
    """A rough guess, for messages. No decision rests on it."""
    return cost / (_RATE * max(resources.workers * resources.threads, 2))


@dataclass(frozen=True)
class Costs:
    storage: Storage
    reads_per_step: int

    def reading(self, reads: int, more_bytes: int = 0) -> float:
        """Of so many reads of A, and of moving more bytes to or from storage."""
        storage = self.storage
        if storage.local:
            return reads * (_MEMORY_BYTE * storage.nbytes + _CALLS)
        return reads * (_STORED_BYTE * storage.nbytes + _SCHEDULING) + _STORED_BYTE * more_bytes

    @property
    def _read(self) -> float:
        return self.reading(1 if self.storage.local else self.reads_per_step)

    @property
    def _column(self) -> float:
        return 4.0 * self.storage.entries * (_SPARSE_SLOWDOWN if self.storage.sparse else 1)

    @property
    def free_columns(self) -> int:
        """How many more columns in a pass cost as much as reading A for it."""
        return int((self._read - _CALLS) / (self._column + _VECTOR_WORK * self.storage.shape[1]))

    @property
    def reads_dominate(self) -> bool:
        return self.free_columns >= 10

    def sketch(self, old: int, new: int, sweeps: int = 1) -> float:
        """Growing a sketch, then projecting and decomposing it."""
        m, n = self.storage.shape
        return sweeps * self._read + (new - old) * self._column + (16 * m + 50 * n + 150 * new) * new**2

    def step(self, rank: int, columns: int) -> float:
        """One iteration, with its preconditioner."""
        n = self.storage.shape[1]
        return self._read + columns * (self._column + _VECTOR_WORK * n) + n * rank * (250 + 16 * columns)

    def bare_step(self, columns: int) -> float:
        """One iteration in memory with no sketch. Reading A and multiplying by it overlap."""
        products = max(_MEMORY_BYTE * self.storage.nbytes, columns * self._column)
        return _CALLS / 8 + products + columns * _VECTOR_WORK * self.storage.shape[1] / 2

    def iteration(self, rank: int, steps: float, columns: int, searched: int) -> float:
        """Refining ``columns`` columns, after a search for λ on ``searched`` of them."""
        total = steps * self.step(rank, columns + 1)
        if searched:
            width = searched + trace_probes(self.storage.shape[0])
            total += (steps / 2 + 8) * self.step(rank, max(width, min(self.free_columns, WIDEST_BLOCK)))
        return total


def expected_steps(missed: float, rank: int, rtol: float, resolved: bool) -> float:
    """Of conjugate gradients, given the degrees of freedom that a sketch misses at its own λ."""
    # For a spectrum that decays like a power, the largest missed term is a few times their sum / rank.
    spread = min(missed, 4 * missed / rank + 1)
    steps = 2 + min(missed, 2) + 0.5 * np.sqrt(spread) * np.log(20 / rtol)
    # A λ that is not resolved is too large, and the true one harder by an unknown amount.
    return float(np.clip(steps, 0 if resolved else _UNRESOLVED_STEPS, _MOST_STEPS))
