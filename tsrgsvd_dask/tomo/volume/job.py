"""The stages of a reconstruction as tasks: reorder, survey, prepare, and one task for each slab."""

import json
import math
from dataclasses import asdict, replace
from operator import attrgetter

import numpy as np
from dask.utils import format_bytes

from ...errors import InputError
from ...formats.access.locations import Location
from ...formats.zarr_source import ZarrSource
from ...stores.solution import save_solution
from ...stores.staging import StagedGroup
from ...stores.targets import ArrayTarget
from ...stream.engine import Engine, Ref
from ..geometry.domain import Array
from ..scan.frames import Frames, Scan
from . import ome
from .settings import Settings
from .slabs import RECORD_WIDTH, SliceSolver
from .survey import Stack, Survey, survey

#: The working memory of a slab, unless one slice needs more. Slabs are also small enough to be at least
#: eight. Neither depends on the cluster, so an interrupted job can go on elsewhere.
_SLAB_BYTES, _FEWEST_SLABS = 64 << 20, 8
#: Working memory for each unknown and ray of a slice, for the operator, and more for that of a fan.
_SLICE_BYTES, _OPERATOR_BYTES, _FAN_BYTES = 24, 130, 70
_REORDERED_CHUNK_BYTES, _TILE = 256 << 10, 1024
_SETUP = "setup.json"


class Job:
    """``memory`` is what one task may use. The sources are read only by tasks."""

    def __init__(self, scan: Scan, settings: Settings, seed: int, engine: Engine, memory: int) -> None:
        self.scan, self.settings, self.seed, self.engine, self.memory = scan, settings, seed, engine, memory
        self.rows = slice(*settings.slices)
        views, _, columns = scan.projections.shape
        width = columns // settings.binning
        working = _SLICE_BYTES * width * (width + views)
        raw = views * columns * settings.rows_per_slice * scan.projections.source.dtype.itemsize
        self.slab = max(1, min(_SLAB_BYTES // (working + raw), math.ceil(settings.depth / _FEWEST_SLABS)))
        self.slabs = [(z, min(z + self.slab, settings.depth)) for z in range(0, settings.depth, self.slab)]
        self.resumed = 0
        self.lam = settings.lam
        self.survey: Survey

    def in_memory(self) -> tuple[Array, Array]:
        """The volume and the records of its slices."""
        stack = self._stack(self.engine.put(self.scan.projections), self.rows.start)
        solver = self._prepare(stack)
        self.engine.label = "reconstructing"
        tasks = [self.engine.work(SliceSolver.solve, solver, stack, *slab) for slab in self.slabs]
        images, records = zip(*self.engine.fetch(*tasks), strict=True)
        return np.concatenate(images), np.concatenate(records)

    def into(self, group: StagedGroup) -> Array:
        """Write the slabs that ``group`` lacks, and return the records of all slices."""
        engine, depth = self.engine, self.settings.depth
        shape, chunks = (depth, RECORD_WIDTH), (self.slab, RECORD_WIDTH)
        ledger, records = group.scratch_array("records", shape, float, chunks)
        if (saved := (ledger.folder.location / _SETUP).read_bytes()) is not None:
            setup = json.loads(saved)
            self.survey, self.lam, self.seed = Survey.from_json(setup["survey"]), setup["lam"], setup["seed"]
            stack, solver = self._reordered(group), None
        else:
            try:
                stack = self._reordered(group)
                solver = self._prepare(stack)
            except InputError:
                group.discard()  # The next attempt will have other input or settings.
                raise
            engine.fetch(engine.call(_save_sample, solver, group.folder.location / "sample"))
            setup = {"survey": asdict(self.survey), "lam": float(self.lam), "seed": self.seed}
            ledger.folder.put(_SETUP, json.dumps(setup).encode())

        size = self.survey.layout.size
        tile = math.ceil(size / math.ceil(size / _TILE))
        chunk = (1, tile, tile)
        volume = group.create_array("0", (depth, size, size), np.float32, chunk, dimension_names=ome.AXES)
        missing = {z // self.slab for z, _, _ in volume.missing()} | {slab for slab, _ in ledger.missing()}
        slabs = [self.slabs[index] for index in sorted(missing)]
        self.resumed = depth - sum(stop - start for start, stop in slabs)
        if slabs:
            solver = solver or self._prepare(stack)
            engine.label = "reconstructing"
            engine.fetch(*[engine.work(_write_slab, solver, stack, *slab, volume, ledger) for slab in slabs])
        volume.write_metadata()
        engine.fetch(engine.call(_write_preview, volume))
        return records.read()

    def _stack(self, frames: Ref, first: int) -> Ref:
        fields = [
            None if field is None else self.engine.call(Frames.mean, field, self.rows)
            for field in (self.scan.flats, self.scan.darks)
        ]
        return self.engine.call(Stack, frames, first, self.settings.rows_per_slice, *fields)

    def _reordered(self, group: StagedGroup) -> Ref:
        """Detectors store whole frames. Copy those once into bands of rows, or each slab would read all."""
        frames, engine = self.scan.projections, self.engine
        held, rows = engine.put(frames), self.rows.stop - self.rows.start
        slab_rows = self.slab * self.settings.rows_per_slice
        if frames.chunks[1] <= 2 * slab_rows:
            return self._stack(held, self.rows.start)
        views, _, columns = frames.shape
        batch, dtype = min(frames.batch(rows), views), frames.source.dtype
        band = slab_rows * max(1, _REORDERED_CHUNK_BYTES // (batch * slab_rows * columns * dtype.itemsize))
        # Without a checksum, a slab reads only its own rows of a band.
        copy, source = group.scratch_array(
            "frames", (views, rows, columns), dtype, (batch, band, columns), checksum=False
        )
        batches = sorted({index for index, _, _ in copy.missing()})
        engine.label = "reordering"
        engine.fetch(*[engine.work(_copy_frames, held, index, self.rows, copy) for index in batches])
        return self._stack(replace(frames, source=source, axes="fyx", picks=np.arange(views)), 0)

    def _prepare(self, stack: Ref) -> Ref:
        engine, angles = self.engine, self.scan.angles
        if not hasattr(self, "survey"):
            engine.label = "finding the centre"
            (self.survey,) = engine.fetch(engine.work(survey, stack, angles, self.settings))
        self._check_memory()
        engine.label = "choosing λ" if isinstance(self.lam, str) else "preparing"
        solver = engine.work(
            SliceSolver.prepare, stack, self.survey, angles, self.settings, self.lam, self.seed, self.memory
        )
        (self.lam,) = engine.fetch(engine.call(attrgetter("solver.lam"), solver))
        return solver

    def _check_memory(self) -> None:
        layout = self.survey.layout
        domain, geometry = layout.domain, layout.geometry(self.scan.angles, self.settings.source_pixels)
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


def _save_sample(solver: SliceSolver, location: Location) -> None:
    save_solution(solver.solver.sample, location, True, None)


def _copy_frames(frames: Frames, batch: int, rows: slice, copy: ArrayTarget) -> None:
    views = slice(batch * copy.chunks[0], min((batch + 1) * copy.chunks[0], copy.shape[0]))
    copy.write((views,), frames.read(views, rows))


def _write_slab(
    solver: SliceSolver, stack: Stack, start: int, stop: int, volume: ArrayTarget, ledger: ArrayTarget
) -> None:
    images, records = solver.solve(stack, start, stop)
    volume.write((slice(start, stop),), images)
    ledger.write((slice(start, stop),), records)  # Last: it marks the slab as done.


def _write_preview(volume: ArrayTarget) -> None:
    volume.folder.put("preview.png", ome.preview(ZarrSource(volume.folder.location / volume.path)))
