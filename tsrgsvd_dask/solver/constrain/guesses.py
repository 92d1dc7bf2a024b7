"""Starts for many columns with one λ, by Douglas–Rachford splitting: a step is one matrix product for all."""

import numpy as np

from ...dense.arrays import Array
from .bounds import Bounds

_RELAXATION = 1.8
#: A column is done once ``_FORESIGHT`` more rounds at its present pace would leave the same bounds held.
_ROUND, _MOST_ROUNDS, _FORESIGHT = 20, 25, 8


def guesses(H: Array, loads: Array, bounds: Bounds, rho: float) -> Array:
    """For each row c of ``loads``, a feasible x near the minimiser of ½xᵀHx − cᵀx within the bounds."""
    inverse = np.linalg.inv(H + rho * np.eye(len(H)))
    base = loads @ inverse
    # Single precision is twice as fast, and enough for a guess.
    scale = np.abs(bounds.clip(base)).max() or 1.0
    with np.errstate(over="ignore"):
        lower, upper, base, turn = (
            part.astype(np.float32)
            for part in (bounds.lower / scale, bounds.upper / scale, base / scale, rho * inverse)
        )
    box = Bounds(lower, upper)
    state, found, active = base.copy(), base.copy(), np.arange(len(base))
    for _ in range(_MOST_ROUNDS):
        before = state.copy()
        for _ in range(_ROUND):
            x = box.clip(state)
            state += np.float32(_RELAXATION) * ((2 * x - state) @ turn + base - x)
        found[active], ahead = state, state + _FORESIGHT * (state - before)
        moving = (box.clip(ahead) == ahead) != (box.clip(state) == state)
        moving = moving.any(axis=1)
        state, base, active = state[moving], base[moving], active[moving]
        if not len(active):
            break
    return bounds.clip(np.nan_to_num(found).astype(float) * scale)
