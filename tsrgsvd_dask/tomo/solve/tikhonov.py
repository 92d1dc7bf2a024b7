"""Slices under a quadratic penalty: a filtered back-projection, which the solver then finishes."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...dense.arrays import Array
from ...solver.repeated import MOST_SLACK, SharedSolver
from ...solver.solution import Solution
from ..geometry.angles import Arc
from ..geometry.filters import coverage, filtered
from ..geometry.penalty import DiscDifferences
from .model import Model, Solved

#: A mask is judged by its most crowded views, if those have no more than so many masked rays.
_JUDGED_VIEWS, _MOST_MASKED = 4, 256


@dataclass(frozen=True, eq=False)
class Tikhonov:
    model: Model
    shared: SharedSolver

    @classmethod
    def prepare(
        cls, model: Model, sample: Array, lam: float, rtol: float, slices: int, seed: int, memory: int
    ) -> "Tikhonov":
        """Solve the (views, rays) ``sample``, which has no mask, and keep what that shows of the model."""
        A, L = model.A, DiscDifferences(model.A.domain) if model.reg == "d1" else None
        start, weights = _start(model, sample[None], lam), _weights(model, np.zeros(sample.shape, bool))
        shared = SharedSolver.prepare(
            A, L, sample.reshape(-1, 1), lam, weights, start, rtol, slices, seed, memory
        )
        return cls(model, shared)

    @property
    def first(self) -> Solved:
        return self._solved(self.shared.sample)[0]

    def solve(self, sinograms: Array, masked: Array) -> list[Solved]:
        """For (slices, views, rays) data, which hold a guess where they are ``masked``."""
        model, lam = self.model, self.shared.lam
        b, slack = sinograms.reshape(len(sinograms), -1).T, _slack(model, masked, lam)
        guessed = _predicted(model, sinograms, masked, lam) if 1 < slack <= MOST_SLACK else sinograms
        return self._solved(self.shared.solve(b, _weights(model, masked), _start(model, guessed, lam), slack))

    def _solved(self, solution: Solution) -> list[Solved]:
        columns = zip(
            np.asarray(solution.x).T,
            *np.atleast_1d(solution.error_estimate, solution.residual_norm),
            strict=True,
        )
        return [
            Solved(self.model.A.domain.image(x), error, solution.passes, norm) for x, error, norm in columns
        ]


def _weights(model: Model, masked: Array) -> Array | None:
    return (~masked * model.profile).ravel() if masked.any() or model.profile.min() < 1 else None


def _penalty(model: Model, size: int) -> Array:
    """LᵀL at the frequencies of a view, averaged over the directions."""
    half = np.pi * scipy.fft.rfftfreq(size).astype(np.float32)
    return 2 * np.sin(half) ** 2 + 4 * np.sin(half / 2**0.5) ** 2 if model.reg == "d1" else np.ones_like(half)


def _start(model: Model, sinograms: Array, lam: float) -> Array | None:
    """Back-projections through the filter that gives the minimiser if the views are dense and complete."""
    A, geometry = model.A, model.A.geometry
    if model.profile.min() < 1 or not Arc.of(geometry.angles).covers(180):
        return None
    size = scipy.fft.next_fast_len(2 * geometry.rays, real=True)
    gain = 1 / (coverage(geometry.angles, size) + lam**2 * _penalty(model, size))
    return np.stack([A.domain.vector(A.backproject(filtered(b, gain, size))) for b in sinograms]).T


def _unfitted(model: Model, lam: float) -> Array:
    """I − H for the hat matrix H, on what all views share. There H is largest, and a filter."""
    geometry = model.A.geometry
    seen = np.maximum(coverage(geometry.angles, geometry.rays).max(axis=0), model.A.domain.n)
    penalty = lam**2 * _penalty(model, geometry.rays)
    return penalty / (seen + penalty)


def _predicted(model: Model, sinograms: Array, masked: Array, lam: float) -> Array:
    """The data, with masked values that the fit to each view passes through."""
    gain, predicted = _unfitted(model, lam), sinograms.copy()
    kernel = scipy.fft.irfft(gain, masked.shape[1])
    alike: dict[bytes, list[int]] = {}
    for view in np.flatnonzero(masked.any(axis=1)).tolist():
        alike.setdefault(masked[view].tobytes(), []).append(view)
    for sinogram in predicted:
        misfit = filtered(sinogram, gain)
        for views in alike.values():
            rays = np.flatnonzero(masked[views[0]])
            where = np.ix_(np.array(views), rays)
            sinogram[where] -= np.linalg.lstsq(kernel[rays[:, None] - rays], misfit[where].T, 1e-3)[0].T
    return predicted


def _slack(model: Model, masked: Array, lam: float) -> float:
    """How many times larger an error may hide behind the same residual, once these rays are left out.

    Leaving them out weakens AᵀA + λ²LᵀL by no more than the least eigenvalue of I − H on them.
    """
    counts = masked.sum(axis=1)
    if not counts.any():
        return 1.0
    if counts.max() > _MOST_MASKED:
        return math.inf
    kernel = scipy.fft.irfft(_unfitted(model, lam), masked.shape[1])
    crowded = np.lexsort((counts, (masked[:, 1:] & masked[:, :-1]).sum(axis=1)))[-_JUDGED_VIEWS:]
    rays = [np.flatnonzero(masked[view]) for view in crowded if counts[view]]
    least = min(float(np.linalg.eigvalsh(kernel[each[:, None] - each])[0]) for each in rays)
    return 1 / least if least > 0 else math.inf
