"""Saving a growing sketch after each pass, and taking it up again."""

from dataclasses import replace

import numpy as np

from ...blocks.random import Stream, uniform
from ...dense.arrays import double
from ...errors import InputError
from ...formats.access.locations import PathLike, StorageOptions
from ...results.solution import Settings
from ...stores.solution import intact
from ...stores.staging import StoredGroup, check_writable, open_group, staged_group, stored_kind
from ..compress.range_finder import Sketch
from ..inputs import check_reach
from ..job import Job
from .factorization import read_sketch, write_sketch

KIND = "checkpoint"
#: The settings that shape a sketch. L does not: one checkpoint serves for any regularizer.
_MUST_MATCH = ("shape", "dtype", "weighted", "rank", "tol", "seed")


class Checkpoint:
    def __init__(self, path: PathLike, storage_options: StorageOptions | None, inputs: list[object]) -> None:
        self._path, self._options, self._inputs = path, storage_options, inputs
        found = stored_kind(path, storage_options=storage_options) == KIND
        # Only a checkpoint is ever replaced.
        check_writable(path, overwrite=found, storage_options=storage_options, inputs=inputs)
        self._found = self._open() if found else None

    def _open(self) -> StoredGroup:
        return open_group(self._path, kind=KIND, storage_options=self._options)

    @property
    def seed(self) -> int | None:
        if self._found is None:
            return None
        with intact(self._found):
            return int(self._found.attrs["settings"]["seed"])

    def resume(self, job: Job, settings: Settings) -> Sketch | None:
        """The saved sketch, once one read has shown that it is a sketch of this very WA."""
        group = self._found
        if group is None:
            return None
        advice = "delete it or give another path to start anew"
        with intact(group):
            for name in _MUST_MATCH:
                if (saved := group.attrs["settings"][name]) != settings[name]:
                    raise InputError(
                        f"{group.name} was made with {name} = {saved}, not {settings[name]}; {advice}"
                    )
            sketch = self._read(job, group)
        # Both kinds of sketch have PᴴA Bᴴ = BBᴴ, but only B = PᴴA holds on every vector.
        mix = uniform(job.seed, Stream.DOT_TEST, range(sketch.rank), range(2))
        X = job.A.random_columns(job.seed, Stream.DOT_TEST, range(2))
        X = sketch.Bt.times(mix) if sketch.oblique else X
        job.begin("checking the checkpoint")
        AX = job.A.forward(X)
        found, expected, size = job.A.engine.fetch(sketch.P.inner(AX), sketch.Bt.inner(X), AX.squared_norms())
        job.record("sketch", sketch.rank)
        scale = np.linalg.norm(expected)
        beyond = np.sqrt(max(size.sum() - scale**2, 0))
        room = 3 * sketch.residual_bound * (np.linalg.norm(mix) * sketch.sigma[0] if sketch.oblique else 1)
        differs = np.linalg.norm(found - expected) > 1e3 * job.A.eps * scale
        if differs or beyond > room + 30 * job.A.eps**0.5 * scale:
            raise InputError(f"{group.name} is a checkpoint of another A, or of other weights; {advice}")
        return sketch

    def save(self, job: Job, sketch: Sketch, settings: Settings) -> Sketch:
        """Write the sketch, and go on from the written copy: a lost worker then costs no read of A."""
        with staged_group(
            self._path, kind=KIND, overwrite=True, storage_options=self._options, inputs=self._inputs
        ) as group:
            if job.A.engine.client is not None:
                check_reach(job.A.engine.client, [], [group])
            write_sketch(group, sketch, double(job.A.dtype))
            group.attrs["settings"] = settings
        return self._read(job, self._open())

    @staticmethod
    def _read(job: Job, group: StoredGroup) -> Sketch:
        sketch = read_sketch(group, job.A.engine, job.A.row_edges, job.A.column_edges)
        return replace(sketch, P=sketch.P.kept(), Bt=sketch.Bt.kept(), tail=sketch.tail.kept())
