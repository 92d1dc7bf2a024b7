"""What the workers do with sinograms: prepare the shared solver, then solve one slab at a time."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...dense.rules import Lam
from ...solver.repeated import SharedSolver
from ...solver.solution import Solution
from ...stream.heap import reused_memory
from ..correct.preprocess import Shadow, filled
from ..geometry.angles import Arc
from ..geometry.beams import Floats
from ..geometry.domain import Array
from ..geometry.penalty import DiscDifferences
from ..geometry.projector import Projector
from .layout import projector_for
from .settings import Settings
from .survey import Survey

#: What is recorded of each slice, as the columns of a table.
ERROR, PASSES, RESIDUAL, SIGNAL, NOISE, MASKED, OVERFLOW = range(7)
RECORD_WIDTH = 7
#: Sample pixels that are enough to choose λ.
_SAMPLE_PIXELS = 600_000


@dataclass(frozen=True, eq=False)
class SliceSolver:
    """``rays`` is the widened detector's width. ``solved`` maps slices to their columns in the sample."""

    solver: SharedSolver
    survey: Survey
    rays: int
    solved: dict[int, int]
    projector: Projector

    @property
    def lam(self) -> float:
        return float(self.solver.lam)

    @property
    def sample(self) -> Solution | None:
        return self.solver.sample

    def fit(self) -> Array:
        """The (views, columns) projections of the first sample slice."""
        x = np.asarray(self.solver.sample.x).reshape(self.projector.shape[1], -1)[:, :1]
        return self.projector.matmat(x).reshape(-1, self.rays)[:, self.survey.layout.measured(self.rays)]

    @classmethod
    @reused_memory(32)
    def prepare(
        cls,
        samples: Array,
        survey: Survey,
        angles: Floats,
        settings: Settings,
        lam: Lam,
        seed: int,
        memory: int,
    ) -> "SliceSolver":
        layout = survey.layout
        domain, geometry = layout.domain, layout.geometry(angles, settings.source_pixels)
        A, L = projector_for(geometry, domain), DiscDifferences(domain) if settings.reg == "d1" else None
        indices = survey.samples[: max(1, _SAMPLE_PIXELS // domain.size)]
        sinograms = samples[: len(indices)]
        # Slices differ in their dead pixels. Those are filled in here, for the choice of λ only.
        b = np.stack([layout.widen(filled(each), geometry.rays).ravel() for each in sinograms], axis=1)
        weights, least = _take_mask(b, layout.weights(geometry.rays)), _least_lam(angles)
        within = least, most_lam(domain.n, len(angles))
        shared = partial(SharedSolver.prepare, A, L, within=within, weights=weights, rng=seed, memory=memory)
        solved = {z: column for column, z in enumerate(indices) if not np.isnan(sinograms[column]).any()}
        if layout.truncated and isinstance(lam, str):
            solved = {}
            pilot = shared(b, lam=2 * least, rtol=0.03, columns=b.shape[1]).sample.x.reshape(domain.size, -1)
            b = _without_misfit(b, A.matmat(pilot), len(angles), layout.measured(geometry.rays))
        solver = shared(b, lam=lam, rtol=settings.rtol, columns=settings.depth)
        return cls(solver, survey, geometry.rays, solved, A)

    @reused_memory(32)
    def solve(self, sinograms: Array, start: int) -> tuple[Array, Array]:
        """The images of these slices, and their records."""
        layout = self.survey.layout
        images = np.zeros((len(sinograms), layout.size, layout.size), np.float32)
        records = np.zeros((len(sinograms), RECORD_WIDTH))

        def keep(index: int, solution: Solution, column: int) -> None:
            images[index] = layout.image(solution.x[:, column])
            records[index, ERROR], records[index, PASSES] = (
                np.take(solution.error_estimate, column),
                solution.passes,
            )
            records[index, RESIDUAL] = np.take(solution.residual_norm, column) ** 2

        groups: dict[bytes, list[int]] = {}
        for index, sinogram in enumerate(sinograms):
            masked, shadow = np.isnan(sinogram), Shadow.of(sinogram)
            records[index, MASKED] = masked.mean()
            records[index, NOISE] = shadow.noise**2 * np.count_nonzero(~masked)
            records[index, SIGNAL] = np.nansum(np.square(sinogram), dtype=np.float64)
            edges = (shadow.left and layout.left == "air") or (shadow.right and layout.right == "air")
            records[index, OVERFLOW] = edges and shadow.edge > 0.05 * self.survey.contrast
            if start + index in self.solved:
                keep(index, self.solver.sample, self.solved[start + index])
            elif not masked.all():
                groups.setdefault(np.packbits(masked).tobytes(), []).append(index)

        for members in groups.values():
            b = np.stack([layout.widen(sinograms[i], self.rays).ravel() for i in members]).T
            solution = self.solver.solve(b, _take_mask(b, layout.weights(self.rays)))
            for column, index in enumerate(members):
                keep(index, solution, column)
        return images, records


def _least_lam(angles: Floats) -> float:
    """Below this λ the image no longer improves, while the iterations grow like 1 / λ.

    With v views to a half turn, AᵀA is about v / π at the highest frequency and LᵀL is 4. This λ damps
    that frequency by a fifth, which is less than the error of sampling an object on pixels.
    """
    return max(1.0, 0.15 * math.sqrt(len(angles) * max(1.0, 180 / max(Arc.of(angles).span, 10))))


def most_lam(n: int, views: int) -> float:
    """This λ blurs a tenth of the image or more. A rule goes beyond it only if it sees just noise."""
    return 30 * math.sqrt(n * views)


def _take_mask(b: Array, profile: Array) -> Array | None:
    """Zero the NaN rows, which all columns share. Return weights that leave them out, or None for ones."""
    mask = np.isnan(b[:, 0])
    b[mask] = 0
    weights = (~mask.reshape(-1, len(profile)) * profile).ravel()
    return None if np.all(weights == 1) else weights


def _without_misfit(b: Array, fit: Array, views: int, measured: slice) -> Array:
    """Sample data for the choice of λ when the views were continued beyond the detector.

    No image has exactly the continued views, and a rule for λ would take that smooth misfit for noise and
    blur the image. So it is shown a pilot fit, plus the fine part of the misfit on the measured rays.
    """
    result = fit.reshape(views, -1, b.shape[1]).copy()
    misfit = (b.reshape(result.shape) - result)[:, measured]
    result[:, measured] += misfit - gaussian_filter1d(misfit, 3, axis=1)
    return result.reshape(b.shape)
