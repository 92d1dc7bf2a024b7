"""A slice under bounds or total variation, by the primal–dual method of Chambolle and Pock.

It minimises half the objective, with a dual variable y for the misfit and q for the slopes of x. The steps
of y are filtered along the detector, which turns AᵀA into nearly a projection: each step is then as good as
a filtered back-projection, whichever angles are missing.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ...dense.arrays import Array
from ...regularizers.total_variation import lengths
from ..geometry.filters import coverage, filtered
from .model import Model

#: Each step is overdone by this factor. The limit is 2.
_RELAXATION = 1.8
#: The fewest steps between two checks, and their number as a share of the steps so far.
_FEWEST_STEPS, _GROWTH = 8, 0.2
#: The checks back to the image whose distance stands in for that of the minimiser.
_LOOK_BACK = 4
#: The share of the data's step length that the unknown values of masked rays take.
_MASK_SHARE = 0.15
#: The first steps of total variation move a pixel by about this share of the largest value.
_FIRST_STEP = 0.01
_POWER_STEPS = 12


class _Gap(NamedTuple):
    """Fenchel's inequality splits the objective's gap into ``data`` + ``slopes`` + gᵀ(x − x_λ), for the
    amount g by which the dual variables miss their constraint."""

    objective: float
    data: float
    slopes: float
    g: Array


def step_filter(model: Model) -> Array:
    """The filter F, scaled so that ‖AᵀWFWA‖ ≤ 1.

    Where the views' lines in the spectrum no longer overlap, the gain of each is the length of a ray.
    """
    A, inside = model.A, model.A.domain.inside
    gain = 1 / np.hypot(coverage(A.geometry.angles, A.geometry.rays), np.float32(A.domain.n))
    x = np.random.default_rng(0).standard_normal(inside.shape, np.float32) * inside
    for _ in range(_POWER_STEPS):
        views = A.project(x / _norm(x)) * model.profile
        x = A.backproject(filtered(views, gain) * model.profile) * inside
    return gain / np.float32(1.05 * _norm(x))


class PrimalDual:
    """The iteration for the (views, rays) data b, which may go on with another λ.

    The values of b where ``masked`` are only a first guess. They are unknowns too, so they end with no
    misfit. Views that are not ``kept`` have no weight.

    Attributes
    ----------
    image, fit : Array
        The latest x within the bounds, and Ax.
    steps : int
        Products with AᵀA so far.
    """

    def __init__(self, model: Model, F: Array, b: Array, masked: Array, kept: Array | None = None) -> None:
        self._model, self._filter, self._b, self._masked = model, F, b.copy(), np.nonzero(masked)
        self._weights = model.profile if kept is None else model.profile * kept[:, None]
        start = model.A.backproject(self._weights * filtered(self._weights * b, F))
        self.image = np.clip(start, *model.box).astype(np.float32)
        self.fit, self.steps = model.A.project(self.image).astype(np.float32), 1
        self._x, self._Ax = self.image.copy(), self.fit.copy()
        self._y, self._q = np.zeros_like(b), np.zeros_like(model.slopes(self.image))
        # The step length of x, and the share of what remains that goes to y rather than q.
        self._tau, self._share, self._weight = 0.3 * float(F.max()), 0.3, 0.0
        self._least_tau = 0.0

    @property
    def residual(self) -> float:
        """‖W(Ax − b)‖."""
        return _norm(self._misfit())

    def run(self, lam: float, rtol: float, most_steps: int) -> float:
        """Iterate until the estimated error is within ``rtol``, and return it.

        For total variation that is the objective's relative gap, and otherwise the relative error of x.
        """
        edges = self._model.reg == "tv"
        self._weight = lam**2 / 2 if edges else lam**2
        if edges and self.steps == 1 and self.image.any():
            self._tau = _FIRST_STEP * float(np.abs(self.image).max()) / self._weight
            if self._model.short_arc:  # Only the penalty fills the missing wedge, across the whole image.
                self._tau *= max(1, len(self.image) / 64)
                self._least_tau = self._tau / 2
        done, error = 0, math.inf
        images, sizes = deque([self.image], _LOOK_BACK), deque([math.inf], _LOOK_BACK - 1)
        while error > rtol and done < most_steps:
            count = max(_FEWEST_STEPS, math.ceil(_GROWTH * done))
            gap, done = self._gap(*self._advance(count)), done + count
            # x has as far to go as it has lately come, or further if g has not fallen to a third meanwhile.
            way, size = images[0] - self.image, _norm(gap.g)
            rate = min(size / (sizes[0] or math.inf), 0.9)
            further = max(1, 2 * rate / (1 - rate))
            unmet = further * max(abs(_dot(gap.g, way)), size * _norm(way) / 2)
            if edges:
                error = (gap.data + gap.slopes + unmet) / (gap.objective or 1)
            else:
                error = further * _norm(way) / (_norm(self.image) or 1)
            self._rebalance(gap, unmet)
            images.append(self.image)
            sizes.append(size)
        return error

    def _advance(self, count: int) -> tuple[Array, Array]:
        """Take steps, and return the dual variables that go with ``image``."""
        model, weights, masked, weight = self._model, self._weights, self._masked, self._weight
        x, Ax, y, q, tau = self._x, self._Ax, self._y, self._q, self._tau
        data_step = (1 - _MASK_SHARE * bool(masked[0].size)) * self._share / tau * self._filter
        slope_step = (1 - self._share) / tau / model.slope_norm**2
        fill_step, gain = _MASK_SHARE / float(data_step.max()), data_step / (1 + data_step)
        for _ in range(count):
            image = model.A.backproject(weights * y).astype(np.float32, copy=False)
            image += model.slopes_adjoint(q)
            image *= -tau
            image += x
            np.minimum(np.maximum(image, model.box[0], out=image), model.box[1], out=image)
            fit, fill = (
                model.A.project(image).astype(np.float32, copy=False),
                fill_step * (weights * y)[masked],
            )

            ahead = 2 * fit - Ax - self._b
            ahead[masked] -= 2 * fill
            y_new = y + filtered(weights * ahead - y, gain)
            q_new = model.slopes(slope_step * (2 * image - x))
            q_new += q
            q_new *= weight / (
                np.maximum(lengths(q_new), weight) if model.reg == "tv" else weight + slope_step
            )

            self._b[masked] += _RELAXATION * fill
            for old, new in ((x, image), (Ax, fit), (y, y_new), (q, q_new)):
                old -= new
                old *= 1 - _RELAXATION
                old += new
        x[np.abs(x) < 1e-30] = 0  # At a bound of 0 it would decay into subnormal numbers, which are slow.
        self.image, self.fit, self.steps = image, fit, self.steps + count
        return y_new, q_new

    def _rebalance(self, gap: _Gap, unmet: float) -> None:
        """Give longer steps to the variables whose part of the gap is largest."""
        if not (gap.data > 0 and gap.slopes > 0):
            return
        if self.steps > 3 * _FEWEST_STEPS:
            self._tau *= min(max((unmet / (gap.data + gap.slopes) / 2) ** 0.4, 0.5), 2.5)
            self._tau = max(self._tau, self._least_tau)
        odds = self._share / (1 - self._share) * min(max((3 * gap.data / gap.slopes) ** 0.25, 0.5), 2)
        self._share = min(max(odds / (1 + odds), 0.1), 0.9)

    def _misfit(self) -> Array:
        misfit = self._weights * (self.fit - self._b)
        misfit[self._masked] = 0
        return misfit

    def _gap(self, y: Array, q: Array) -> _Gap:
        model, x, misfit, weight = self._model, self.image, self._misfit(), self._weight
        y[self._masked], slopes = 0, model.slopes(x)
        if model.reg == "tv":
            sizes = weight * lengths(slopes)
            penalty, excess = sizes.sum(dtype=float), (sizes - (q * slopes).sum(axis=0)).sum(dtype=float)
        else:
            penalty, excess = (
                weight * _dot(slopes, slopes) / 2,
                _norm(q - weight * slopes) ** 2 / (2 * weight),
            )
        g = model.A.backproject(self._weights * y) + model.slopes_adjoint(q)
        g = np.clip(g, (x - model.box[1]) / self._tau, (x - model.box[0]) / self._tau)
        return _Gap(_dot(misfit, misfit) / 2 + penalty, _norm(misfit - y) ** 2 / 2, max(float(excess), 0), g)


def _dot(u: Array, v: Array) -> float:
    """Row by row, since one long sum in single precision loses digits."""
    return float(np.vecdot(u, v).sum(dtype=float))


def _norm(u: Array) -> float:
    return math.sqrt(_dot(u, u))
