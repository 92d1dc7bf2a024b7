"""What the workers do with sinograms: settle λ on the samples, then solve one slab at a time."""

from dataclasses import dataclass

import numpy as np

from ...dense.arrays import Array
from ...dense.choice import RuleName
from ...solver.solution import Solution
from ...stream.heap import reused_memory
from ..correct.outline import round_support
from ..correct.preprocess import Shadow, filled
from ..geometry.beams import Floats
from ..solve.constrained import Constrained, held_out_lam
from ..solve.model import Model, Solved
from ..solve.primal_dual import step_filter
from ..solve.spectrum import choose_lam, lam_range, wave_spectrum, with_curves
from ..solve.tikhonov import Tikhonov
from .layout import Layout, projector_for
from .settings import Settings
from .survey import Survey

#: What is recorded of each slice, as the columns of a table.
ERROR, PASSES, RESIDUAL, SIGNAL, NOISE, MASKED, OVERFLOW, OUTLINED = range(8)
RECORD_WIDTH = 8


@dataclass(frozen=True, eq=False)
class SliceSolver:
    """``first`` is the best sample slice, and ``sample`` the solver's account of it, if there is one."""

    method: Tikhonov | Constrained
    survey: Survey
    lam: float
    first: Solved
    sample: Solution | None

    @classmethod
    @reused_memory(32)
    def prepare(
        cls,
        samples: Array,
        survey: Survey,
        angles: Floats,
        settings: Settings,
        lam: RuleName | float,
        seed: int,
        memory: int,
    ) -> "SliceSolver":
        """``samples`` are the (slices, views, columns) sinograms of ``survey.samples``, NaN where masked."""
        layout, spectrum = survey.layout, None
        geometry = layout.geometry(angles, settings.source_pixels)
        A = projector_for(geometry, layout.domain, settings.rtol)
        model = Model(A, layout.weights(geometry.rays), settings.reg, settings.bounds)
        b, masked = _widened(samples[:1], layout, geometry.rays)
        if isinstance(lam, str) and model.reg != "tv":
            whole = np.stack([filled(each) for each in samples])
            spectrum = wave_spectrum(model, whole, layout.measured(geometry.rays), seed)
            lam = choose_lam(spectrum, lam, lam_range(model))

        if isinstance(lam, str) or model.reg == "tv" or model.bounds:
            F = step_filter(model)
            if isinstance(lam, str):
                lam = held_out_lam(model, F, b[0], masked, Shadow.of(samples[0]).noise)
            outlines = model.takes_an_outline and "outline" not in settings.no_correct
            constrained = Constrained(model, F, lam, settings.rtol, round_support if outlines else None)
            return cls(constrained, survey, lam, constrained.solve(b, masked)[0], None)

        tikhonov = Tikhonov.prepare(model, b[0], lam, settings.rtol, settings.depth, seed, memory)
        sample = tikhonov.shared.sample
        if spectrum is not None:
            sample = with_curves(sample, spectrum, lam_range(model))
        return cls(
            tikhonov, survey, lam, tikhonov.solve(b, masked)[0] if masked.any() else tikhonov.first, sample
        )

    def fit(self) -> Array:
        """The (views, columns) projections of the best sample slice."""
        A = self.method.model.A
        return A.project(self.first.image)[:, self.survey.layout.measured(A.geometry.rays)].astype(np.float32)

    @reused_memory(32)
    def solve(self, sinograms: Array, start: int) -> tuple[Array, Array]:
        """The images of the slices from ``start`` on, and their records."""
        layout, rays = self.survey.layout, self.method.model.A.geometry.rays
        images = np.zeros((len(sinograms), layout.size, layout.size), np.float32)
        records = np.zeros((len(sinograms), RECORD_WIDTH))

        def keep(index: int, solved: Solved) -> None:
            images[index] = layout.image(solved.image)
            records[index, [ERROR, PASSES, RESIDUAL]] = solved.error, solved.passes, solved.residual**2
            records[index, OUTLINED] = solved.outlined

        groups: dict[bytes, list[int]] = {}
        for index, sinogram in enumerate(sinograms):
            masked, shadow = np.isnan(sinogram), Shadow.of(sinogram)
            records[index, MASKED] = np.count_nonzero(masked) / masked.size
            records[index, NOISE] = shadow.noise**2 * np.count_nonzero(~masked)
            records[index, SIGNAL] = np.square(sinogram).sum(axis=1, where=~masked).sum(dtype=float)
            edges = (shadow.left and layout.left == "air") or (shadow.right and layout.right == "air")
            records[index, OVERFLOW] = edges and shadow.edge > 0.05 * self.survey.contrast
            if start + index == self.survey.samples[0]:
                keep(index, self.first)
            elif not masked.all():
                groups.setdefault(np.packbits(masked).tobytes(), []).append(index)

        for members in groups.values():
            found = self.method.solve(*_widened(sinograms[members], layout, rays))
            for index, solved in zip(members, found, strict=True):
                keep(index, solved)
        return images, records


def _widened(sinograms: Array, layout: Layout, rays: int) -> tuple[Array, Array]:
    """Sinograms with one mask on the widened detector, with the masked values interpolated; and that mask."""
    masked = np.zeros((sinograms.shape[1], rays), bool)
    masked[:, layout.measured(rays)] = np.isnan(sinograms[0])
    return np.stack(
        [layout.widen(filled(each) if masked.any() else each, rays) for each in sinograms]
    ), masked
