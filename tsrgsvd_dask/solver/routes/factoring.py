"""The course of ``factorize``, which has no data to aim at and so leaves out only rounding errors."""

from dataclasses import replace

from ...stream.scratch import open_scratch, scratch_room
from ..compress.projection import Projection, project
from ..compress.sketcher import DEFAULT_RANK_LIMIT, Sketcher
from ..compress.slabs import slabs_of
from ..compress.stored_basis import sketch_on_disk
from ..job import Job
from ..options import Options
from ..plan.short_side import ShortSide, allowed, with_stored_basis
from ..plan.widths import rank_to_exhaust
from .short_side import is_shared


def factor(job: Job, options: Options, sketcher: Sketcher, may_store: bool) -> Projection:
    """With P multiplied out, since every later solve uses it: on the workers, or else in scratch."""
    first = sketcher.start()
    too_wide = not first.saturated and rank_to_exhaust(first.sigma, job.A.eps) > sketcher.limit
    if may_store and too_wide and sketcher.limit < sketcher.full and (plan := _on_disk(job, options)):
        scratch = job.cleanup.enter_context(open_scratch())
        if is_shared(job, scratch):
            job.record("sketch", first.rank)
            sketcher.sketch = None
            del first
            projection = project(job, sketch_on_disk(job, slabs_of(job.A, plan.cuts, scratch), scratch))
            job.record("short-side", projection.sketch.rank)
            return projection
    return multiplied_out(project(job, sketcher.exhaust()))


def multiplied_out(projection: Projection) -> Projection:
    return replace(projection, sketch=replace(projection.sketch, P=projection.sketch.P.kept()))


def _on_disk(job: Job, options: Options) -> ShortSide | None:
    storage = job.A.matrix.storage
    if job.resources is None or not allowed(
        storage, replace(options, max_rank=options.max_rank or DEFAULT_RANK_LIMIT)
    ):
        return None
    return with_stored_basis(storage, job.resources, scratch_room())
