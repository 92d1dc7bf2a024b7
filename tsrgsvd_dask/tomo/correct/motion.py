"""Which way the translations that a file records move the sample on the detector.

Beamlines differ in which axis is which and in its sign, so the frames decide.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.beams import Floats
from ..geometry.domain import Array
from ..scan.conventions import millimetres
from ..scan.frames import Motion
from .warp import shifted

#: Translations of fewer pixels are ignored.
SMALLEST = 0.1
#: How badly the views agree once these shifts are undone.
Misfit = Callable[[Floats], float]


def readings(motion: Motion, pixel: float | None) -> list[Floats]:
    """What the translation may amount to in pixels of that many millimetres, but for its sign."""
    values = motion.values
    if not np.isfinite(values).all():
        return []
    if not values.min() <= 0 <= values.max():  # A position of the stage, not a displacement.
        values = values - values.mean()
    if (motion.units or "").lower().startswith(("px", "pix")):
        return [values]
    factor = millimetres(motion.units)
    scales = [] if pixel is None else [(factor or 1.0) / pixel]
    return [values * scale for scale in scales + [1.0] * (motion.units is None)]


def best_shifts(
    motions: Sequence[Motion], pixel: float | None, size: int, misfit: Misfit
) -> tuple[Motion, Floats] | None:
    """The translation and the shifts with which the views fit together clearly better than without."""
    options = [
        (motion, sign * shifts)
        for motion in motions
        for shifts in readings(motion, pixel)
        for sign in (1, -1)
        if SMALLEST < np.ptp(shifts) < size
    ]
    if not options:
        return None
    scores = [misfit(shifts) for _, shifts in options]
    return options[int(np.argmin(scores))] if min(scores) < 0.8 * misfit(0 * options[0][1]) else None


def unsteadiness(profiles: Array, shifts: Floats) -> float:
    """How much (views, rows) sums over the rows differ, which turning alone leaves the same."""
    margin = min(int(np.abs(shifts).max()) + 1, profiles.shape[1] // 4)
    moved = shifted(profiles, shifts)[:, margin : profiles.shape[1] - margin]
    moved = moved - moved.mean(axis=1, keepdims=True)
    return float(np.mean((moved - moved.mean(axis=0)) ** 2))
