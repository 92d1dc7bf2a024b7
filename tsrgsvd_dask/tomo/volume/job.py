"""The stages of a reconstruction as tasks: reorder, examine, correct, survey, and one task for each slab."""

import io
import json
import math
from collections.abc import Callable
from dataclasses import asdict
from operator import attrgetter
from typing import Any

import numpy as np
from dask.utils import format_bytes

from ...errors import InputError
from ...formats.access.locations import Location
from ...stores.solution import save_solution
from ...stores.staging import StagedGroup
from ...stores.targets import ArrayTarget, Folder
from ...stream.engine import Engine, Ref
from ..correct import motion
from ..correct.fields import Field
from ..correct.recipe import Recipe, Stack
from ..correct.warp import Warp
from ..geometry.domain import Array
from ..scan.frames import Scan
from . import evidence, ome
from .copies import Copier
from .findings import Findings, examine
from .settings import Settings
from .slabs import RECORD_WIDTH, SliceSolver
from .survey import Survey, survey

#: The working memory of a slab, unless one slice needs more. Slabs are also small enough to be at least
#: eight. Neither depends on the cluster, so an interrupted job can go on elsewhere.
_SLAB_BYTES, _FEWEST_SLABS = 64 << 20, 8
#: Working memory for each unknown and ray of a slice, for the operator, and more for that of a fan.
_SLICE_BYTES, _OPERATOR_BYTES, _FAN_BYTES = 24, 130, 70
_PICTURES = "pictures.npz"


class Job:
    """``memory`` is what one task may use. The sources are read only by tasks.

    Attributes
    ----------
    raw, stack : Ref
        The `Stack` as it was measured, and the one to which ``recipe`` applies.
    zingers : int
        Those found so far in the projections.
    misfit : float
        See `evidence.misfit_within`.
    """

    def __init__(self, scan: Scan, settings: Settings, seed: int, engine: Engine, memory: int) -> None:
        self.scan, self.settings, self.seed, self.engine, self.memory = scan, settings, seed, engine, memory
        views, _, columns = scan.projections.shape
        width = columns // settings.binning
        working = _SLICE_BYTES * width * (width + views)
        raw = views * columns * settings.rows_per_slice * (scan.projections.source.dtype.itemsize + 4)
        self.slab = max(1, min(_SLAB_BYTES // (working + raw), math.ceil(settings.depth / _FEWEST_SLABS)))
        self.slabs = [(z, min(z + self.slab, settings.depth)) for z in range(0, settings.depth, self.slab)]
        self.resumed, self.zingers, self.field_zingers, self.misfit = 0, 0, 0, 0.0
        self.lam = settings.lam
        self.scratch: Folder | None = None

    def in_memory(self) -> tuple[Array, Array]:
        """The volume and the records of its slices."""
        self._correct(None)
        solver = self._prepare()
        self._check(solver)
        self.engine.label = "reconstructing"
        tasks = [self.engine.work(_solve, solver, *self._slab(*slab)) for slab in self.slabs]
        images, records = zip(*self.engine.fetch(*tasks), strict=True)
        return np.concatenate(images), self._counted(np.concatenate(records))

    def into(self, group: StagedGroup) -> tuple[ArrayTarget, Array]:
        """Write the slabs that ``group`` lacks. Returns the volume and the records of all slices."""
        engine, depth, solver = self.engine, self.settings.depth, None
        shape, chunks = (depth, RECORD_WIDTH + 1), (self.slab, RECORD_WIDTH + 1)
        ledger, records = group.scratch_array("records", shape, float, chunks)
        self.scratch = scratch = ledger.folder

        def set_up() -> dict[str, Any]:
            nonlocal solver
            solver, archive = self._prepare(), io.BytesIO()
            engine.fetch(engine.call(_save_sample, solver, group.folder.location / "sample"))
            np.savez(archive, allow_pickle=False, **self._check(solver))
            scratch.put(_PICTURES, archive.getvalue())
            return {"lam": self.lam, "seed": self.seed, "misfit": self.misfit}

        try:
            self._correct(group)
            setup = self._once("setup", set_up)
        except InputError:
            if len(ledger.missing()) == len(self.slabs):
                group.discard()  # The next attempt will have other input or settings.
            raise
        self.lam, self.seed, self.misfit = setup["lam"], setup["seed"], setup["misfit"]
        with np.load(io.BytesIO((scratch.location / _PICTURES).read_bytes() or b"")) as pictures:
            for name, values in pictures.items():
                group.write_array(f"checks/{name}", values)

        size = self.survey.layout.size
        volume = ome.create_level(group, 0, (depth, size, size))
        missing = {z // self.slab for z, _, _ in volume.missing()} | {slab for slab, _ in ledger.missing()}
        slabs = [self.slabs[index] for index in sorted(missing)]
        self.resumed = depth - sum(stop - start for start, stop in slabs)
        if slabs:
            solver = solver or self._prepare()
            engine.label = "reconstructing"
            engine.fetch(*[engine.work(_write_slab, volume, ledger, solver, *self._slab(*s)) for s in slabs])
        volume.write_metadata()
        return volume, self._counted(records.read())

    def suspects(self) -> str:
        """What to check when the volume does not fit the data."""
        facts = self.raw, self.findings.recipe, self.settings, self.survey.layout.truncated
        task = self.engine.call(evidence.suspects, *facts)
        return str(self.engine.fetch(task)[0])

    def wrong_arc(self) -> str | None:
        sample = self.engine.call(_first, self.samples)
        (advice,) = self.engine.fetch(
            self.engine.call(evidence.wrong_arc, sample, self.angles, self.survey.layout.center)
        )
        return advice and str(advice)

    def _once(self, name: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """JSON values that a job which goes on after an interruption must find unchanged."""
        saved = self.scratch and (self.scratch.location / f"{name}.json").read_bytes()
        if not saved:
            saved = json.dumps(make()).encode()
            if self.scratch is not None:
                self.scratch.put(f"{name}.json", saved)
        return dict(json.loads(saved))

    def _correct(self, group: StagedGroup | None) -> None:
        engine, scan, settings = self.engine, self.scan, self.settings
        copier, band = Copier(engine, group, self.slab * settings.rows_per_slice), self._band()
        whole = bool(settings.delta_beta or settings.tilt or scan.motions)
        frames, top = copier.banded(scan.projections, band, whole)
        despeckle = "zingers" not in settings.no_correct
        fields = [each and engine.call(Field.of, each, band, despeckle) for each in (scan.flats, scan.darks)]
        self.raw = self.stack = engine.call(Stack, frames, band, top, *fields)
        (self.field_zingers,) = engine.fetch(engine.call(_field_zingers, self.raw))

        def run(label: str, function: Callable[..., object], *args: object) -> dict[str, Any]:
            engine.label = label
            return asdict(engine.fetch(engine.work(function, *args))[0])

        found = self._once("findings", lambda: run("examining", examine, self.raw, scan, settings))
        self.findings = Findings.from_json(found)
        recipe, rows = self.findings.recipe, range(*settings.slices)
        flat_noise = (
            math.sqrt(max(float(np.mean(recipe.gains)), 1) / scan.flats.shape[0]) if scan.flats else 0.0
        )
        if recipe.warp:
            if not whole and top == 0 and scan.projections.chunks[1] <= 2 * copier.slab_rows:
                frames, top = copier.banded(scan.projections, band, True)
                self.raw = engine.call(Stack, frames, band, top, *fields)
            frames, self.zingers = copier.corrected(self.raw, recipe, rows, scan.projections.shape[2])
            self.stack, recipe = engine.call(Stack, frames, rows, rows.start), recipe.remainder()
        self.recipe, self.angles = engine.put(recipe), recipe.degrees
        facts = self.stack, self.recipe, settings, flat_noise, scan.projections.shape[1]
        self.survey = Survey.from_json(
            self._once("survey", lambda: run("finding the centre", survey, *facts))
        )
        sample_rows = [settings.rows(index, index + 1) for index in self.survey.samples]
        self.samples = engine.call(_samples, self.stack, self.recipe, sample_rows)

    def _band(self) -> range:
        """The rows of the slices, and those around them that a correction may draw on."""
        settings, (_, rows, columns) = self.settings, self.scan.projections.shape
        start, stop = settings.slices
        pixel = settings.pixel_at_axis and settings.pixel_at_axis[0]
        moves = [
            np.abs(each).max() for record in self.scan.motions for each in motion.readings(record, pixel)
        ]
        slope = math.tan(math.radians(settings.tilt or 0))
        halo = Warp(settings.blur, slope, down=(min(max(moves, default=0), rows),)).halo(columns)
        if settings.tilt is None:  # Enough for 2°, unless there are too few rows to show a tilt.
            halo += min((stop - start) // 4, columns // 56)
        return range(max(start - halo, 0), min(stop + halo, rows))

    def _slab(self, start: int, stop: int) -> tuple[Ref, Ref, range, int]:
        return self.stack, self.recipe, self.settings.rows(start, stop), start

    def _counted(self, records: Array) -> Array:
        self.zingers += int(records[:, RECORD_WIDTH].sum())
        return records[:, :RECORD_WIDTH]

    def _prepare(self) -> Ref:
        engine = self.engine
        self._check_memory()
        engine.label = "choosing λ" if isinstance(self.lam, str) else "preparing"
        facts = self.samples, self.survey, self.angles, self.settings, self.lam, self.seed, self.memory
        solver = engine.work(SliceSolver.prepare, *facts)
        self.lam = float(engine.fetch(engine.call(attrgetter("lam"), solver))[0])
        return solver

    def _check(self, solver: Ref) -> dict[str, Array]:
        """Compare the best sample slice with its data. Returns the pictures, if there is a store for them."""
        engine, best = self.engine, self.survey.samples[0]
        if not self.survey.layout.truncated and self.scratch is None:
            return {}
        sample, fit = engine.call(_first, self.samples), engine.call(SliceSolver.fit, solver)
        if self.survey.layout.truncated:
            (self.misfit,) = engine.fetch(engine.call(evidence.misfit_within, sample, fit))
        if self.scratch is None:
            return {}
        facts = self.raw, self.findings.recipe, self.settings.rows(best, best + 1), self.scan.views
        (pictures,) = engine.fetch(engine.call(evidence.pictures, *facts, sample, fit))
        centers = self.findings.centers
        return pictures | ({"centers": np.array(centers)} if centers else {})

    def _check_memory(self) -> None:
        layout = self.survey.layout
        domain, geometry = layout.domain, layout.geometry(self.angles, self.settings.source_pixels)
        values = math.pi / 4 * domain.n**2 + geometry.shape[0]
        needed = (_OPERATOR_BYTES + _SLICE_BYTES * self.slab) * values
        if math.isfinite(geometry.source_distance):
            needed += _FAN_BYTES * values
        if needed > self.memory:
            raise InputError(
                f"a slice of {domain.n} × {domain.n} from {len(geometry.angles)} views needs about "
                f"{format_bytes(int(needed))}, and a task has {format_bytes(self.memory)}: give the workers "
                "more memory or fewer threads, or use --bin (binning=)"
            )
        if self.engine.client is None:  # Threads share this process's memory.
            self.engine.slots = max(1, min(self.engine.slots, int(self.memory // needed)))


def _field_zingers(stack: Stack) -> int:
    return sum(field.zingers for field in (stack.flat, stack.dark) if field is not None)


def _samples(stack: Stack, recipe: Recipe, rows: list[range]) -> Array:
    return np.concatenate([recipe.sinograms(stack, own)[0] for own in rows])


def _first(samples: Array) -> Array:
    return samples[0]


def _save_sample(solver: SliceSolver, location: Location) -> None:
    if solver.sample is not None:
        save_solution(solver.sample, location, True, None)


def _solve(solver: SliceSolver, stack: Stack, recipe: Recipe, rows: range, start: int) -> tuple[Array, Array]:
    """The images of a slab, and their records with one more column, whose sum counts the zingers."""
    sinograms, zingers = recipe.sinograms(stack, rows)
    images, records = solver.solve(sinograms, start)
    return images, np.column_stack([records, zingers * (np.arange(len(records)) == 0)])


def _write_slab(
    volume: ArrayTarget,
    ledger: ArrayTarget,
    solver: SliceSolver,
    stack: Stack,
    recipe: Recipe,
    rows: range,
    start: int,
) -> None:
    images, records = _solve(solver, stack, recipe, rows, start)
    volume.write((slice(start, start + len(images)),), images)
    ledger.write((slice(start, start + len(images)),), records)  # Last: it marks the slab as done.
