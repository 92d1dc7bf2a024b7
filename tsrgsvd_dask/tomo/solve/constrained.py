"""Slices under bounds or total variation, and the weight of total variation from views that are held out."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from ...dense.arrays import Array
from ..geometry.angles import sweep
from ..geometry.beams import Geometry
from .model import Model, Solved
from .primal_dual import PrimalDual

_MOST_STEPS = 4000
#: One view in so many is held out.
_HELD_OUT = 5
#: The ratio of neighbouring trial values of λ, and the most that are tried in one direction.
_RATIO, _MOST_TRIALS = 1.6, 8
#: Projection averages fine errors away, so the best image needs more than the λ that predicts best.
_MARGIN = 1.4
#: The gap at which a trial ends, and its most steps.
_TRIAL_RTOL, _TRIAL_STEPS = 0.02, 400


@dataclass(frozen=True, eq=False)
class Constrained:
    """``F`` is the model's `step_filter`. ``support`` gives the pixels that data allow, where it can."""

    model: Model
    F: Array
    lam: float
    rtol: float
    support: Callable[[Array, Geometry], Array | None] | None

    def solve(self, sinograms: Array, masked: Array) -> list[Solved]:
        """For (slices, views, rays) data, which hold a guess where they are ``masked``."""
        found = []
        for b in sinograms:
            support = self.support(b, self.model.A.geometry) if self.support else None
            model = self.model if support is None else replace(self.model, support=support)
            iteration = PrimalDual(model, self.F, b, masked)
            error = iteration.run(self.lam, self.rtol, _MOST_STEPS)
            found.append(
                Solved(iteration.image, error, iteration.steps, iteration.residual, support is not None)
            )
        return found


def held_out_lam(model: Model, F: Array, b: Array, masked: Array, noise: float) -> float:
    """λ from how well the other views predict every fifth. ``noise`` is that of one value."""
    # Noise alone gives a back-projection of about noise √views, which the penalty has to balance.
    first = math.sqrt(4 * max(noise, 1e-3 * float(np.abs(b).max())) * math.sqrt(len(b))) or 1.0
    held = np.zeros(len(b), bool)
    held[sweep(model.A.geometry.angles)[_HELD_OUT // 2 :: _HELD_OUT]] = True
    # Views inside a short arc say nothing of the missing wedge, where a larger weight bends the shapes.
    if model.short_arc or not held.any():
        return first / math.sqrt(2)

    def score(iteration: PrimalDual, place: int) -> float:
        iteration.run(first * _RATIO**place, _TRIAL_RTOL, _TRIAL_STEPS)
        misfit = ((iteration.fit - b) * model.profile * ~masked)[held]
        return float(np.sum(misfit**2, dtype=float))

    middle = PrimalDual(model, F, b, masked, ~held)
    scores = {0: score(middle, 0)}
    for side in (1, -1):
        iteration, place = deepcopy(middle, {id(model): model}), 0
        while abs(place) < _MOST_TRIALS and scores[place] == min(scores.values()):
            place += side
            scores[place] = score(iteration, place)
    best = min(scores, key=scores.__getitem__)
    below, at, above = (scores.get(best + side, math.inf) for side in (-1, 0, 1))
    bend = below - 2 * at + above
    return _MARGIN * first * _RATIO ** (best + ((below - above) / (2 * bend) if 0 < bend < math.inf else 0))
