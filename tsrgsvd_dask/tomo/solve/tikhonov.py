"""Slices under a quadratic penalty: a filtered back-projection, which the solver then finishes."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...dense.arrays import Array
from ...solver.repeated import SharedSolver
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
        return self._solved(
            self.shared.solve(b, _weights(model, masked), _start(model, sinograms, lam), slack)
        )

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


def _slack(model: Model, masked: Array, lam: float) -> float:
    """How many times larger an error may hide behind the same residual, once these rays are left out.

    With the hat matrix H, leaving them out weakens AᵀA + λ²LᵀL by no more than the least eigenvalue of
    I − H on them. H is largest on what all views share, where it is a filter along the detector.
    """
    counts = masked.sum(axis=1)
    if not counts.any():
        return 1.0
    if counts.max() > _MOST_MASKED:
        return math.inf
    geometry = model.A.geometry
    seen = np.maximum(coverage(geometry.angles, geometry.rays).max(axis=0), model.A.domain.n)
    penalty = lam**2 * _penalty(model, geometry.rays)
    kernel = scipy.fft.irfft(penalty / (seen + penalty), geometry.rays)
    crowded = np.lexsort((counts, (masked[:, 1:] & masked[:, :-1]).sum(axis=1)))[-_JUDGED_VIEWS:]
    rays = [np.flatnonzero(masked[view]) for view in crowded if counts[view]]
    least = min(float(np.linalg.eigvalsh(kernel[each[:, None] - each])[0]) for each in rays)
    return 1 / least if least > 0 else math.inf
