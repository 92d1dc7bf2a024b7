"""A look at a small sample of a matrix in memory, to tell whether a sketch stands a chance."""

import numpy as np

from ...operators.matrix import InMemory
from ...operators.operator import Operator
from ..plan.widths import FIRST_RANK

#: A first sketch seldom suffices if it leaves out more than this share of ‖A‖_F².
_TOO_MUCH = 1e-7


def decays_slowly(A: Operator) -> bool:
    """False where that cannot be seen for free. The sample depends on A's shape alone."""
    if not isinstance(A.matrix, InMemory) or A.matrix.storage.sparse or min(A.shape) <= 2 * FIRST_RANK:
        return False
    rng = np.random.default_rng(0)
    rows, columns = (np.sort(rng.choice(side, min(side, 3 * FIRST_RANK), replace=False)) for side in A.shape)
    sample = A.matrix.array[np.ix_(rows, columns)] * (1.0 if A.weights is None else A.weights[rows, None])
    if not (np.isfinite(sample).all() and sample.any()):
        return False
    sample = sample.astype(np.result_type(sample, np.float64)) / np.abs(sample).max()
    energies = np.linalg.eigvalsh(sample.conj().T @ sample)[::-1]
    return bool(energies[FIRST_RANK:].sum() > _TOO_MUCH * energies.sum())
