"""Starts for many columns with one λ, by Douglas–Rachford splitting: a step is one matrix product for all."""

import numpy as np

from ...dense.arrays import Array
from .bounds import Bounds

_RELAXATION = 1.8
#: A column is done once ``_FORESIGHT`` more rounds at its present pace would leave the same bounds held.
_ROUND, _MOST_ROUNDS, _FORESIGHT = 20, 14, 5
_CACHED_ENTRIES = 1 << 15


def guesses(H: Array, loads: Array, bounds: Bounds, rho: float) -> Array:
    """For each row c of ``loads``, a feasible x near the minimiser of ½xᵀHx − cᵀx within the bounds."""
    inverse = np.linalg.inv(H + rho * np.eye(len(H)))
    base = loads @ inverse
    # Single precision is twice as fast, and enough for a guess.
    scale = np.abs(bounds.clip(base)).max() or 1.0
    with np.errstate(over="ignore"):
        box = Bounds(*((end / scale).astype(np.float32) for end in (bounds.lower, bounds.upper)))
    # With v = 2x − s, the step s ← s + α(ρ·inverse·v + base − x) is s ← (1 − α/2)s + turn·v + α·base.
    turn = (_RELAXATION * (rho * inverse - np.eye(len(H)) / 2)).astype(np.float32)
    parts = np.array_split((base / scale).astype(np.float32), 1 + base.size // _CACHED_ENTRIES)
    found = np.vstack([_iterate(part, turn, box) for part in parts])
    return bounds.clip(np.nan_to_num(found).astype(float) * scale)


def _iterate(base: Array, turn: Array, box: Bounds) -> Array:
    state, found, active, push = base.copy(), base.copy(), np.arange(len(base)), _RELAXATION * base
    for _ in range(_MOST_ROUNDS):
        before = state.copy()
        for _ in range(_ROUND):
            v = box.clip(state)
            v += v
            v -= state
            state *= 1 - _RELAXATION / 2
            state += push
            state += v @ turn
        found[active], ahead = state, state + _FORESIGHT * (state - before)
        moving = ((box.clip(ahead) == ahead) != (box.clip(state) == state)).any(axis=1)
        state, push, active = state[moving], push[moving], active[moving]
        if not len(active):
            break
    return found
