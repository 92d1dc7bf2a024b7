"""`reconstruct`: from a scan's file to a volume."""

import hashlib
import json
import math
import time
import uuid
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, fields
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client

from ..._version import __version__
from ...dense.choice import RuleName
from ...errors import announce, require
from ...formats.access.locations import Location, PathLike, StorageOptions, locate
from ...solver.options import as_seed
from ...stores.staging import StagedGroup, staged_group
from ...stream.dask_engine import ThreadEngine, new_engine
from ...stream.engine import Engine
from ...stream.preflight import check_cluster
from ...stream.progress import wanted
from ...stream.resources import cluster_resources, machine_memory
from ..geometry.domain import Array
from ..scan.frames import MemorySource, Scan
from ..scan.readers import Part, open_scan
from . import ome, slabs
from .job import Job
from .result import Reconstruction
from .review import corrections, review
from .settings import Settings, switched_off
from .tiff_output import TiffOutput

KIND = "volume"


def reconstruct(
    scan: Part,
    out: PathLike | None = None,
    *,
    data: str | None = None,
    flats: Part | None = None,
    darks: Part | None = None,
    angles: Part | None = None,
    image_key: Part | None = None,
    angle_units: str | None = None,
    axes: str | None = None,
    slices: slice | str | None = None,
    columns: slice | str | None = None,
    exclude: str | int | slice | Iterable[int | slice] | None = None,
    center: float | str = "auto",
    tilt: float | str = "auto",
    size: int | None = None,
    binning: int = 1,
    log: bool | None = None,
    remove_stripes: bool = False,
    no_correct: str | Iterable[str] = (),
    beam_hardening: float | Sequence[float] | None = None,
    delta_beta: float | None = None,
    energy: float | None = None,
    propagation: float | str | None = None,
    pixel_size: float | str | None = None,
    source_distance: float | str | None = None,
    detector_distance: float | str | None = None,
    source_below: bool = False,
    reg: str = "d1",
    bounds: tuple[float | None, float | None] | None = None,
    lam: float | RuleName = "auto",
    rtol: float = 3e-3,
    rng: int | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    """Reconstruct each detector row of a scan by Tikhonov regularization, with one λ for all.

    Parameters
    ----------
    scan : path, URL or array
        Data Exchange, NeXus or other HDF5, Zarr, TIFF or MRC files, or any array file; (angles, rows,
        columns), or one sinogram (angles, columns).
    out : path or URL, optional
        Write OME-Zarr there; a TIFF stack if it ends in ``.tif``; a folder of TIFFs if it ends in ``/``.
        The same call after an interruption does only the missing slabs. Without it the volume is
        returned in memory.
    data : str, optional
        The path of the projections within the file.
    flats, darks, angles, image_key : optional
        An array, a file, a pattern such as ``"flat_*.tif"``, or a path within the scan's file. ``angles``
        may also be ``"0:180"`` (the end is left out) or ``"0..180"`` (it is included).
    angle_units : "degrees" or "radians", optional
        By default they are judged from the file's label and the span of the angles.
    axes : str, optional
        The order of the projections' axes, such as ``"y:theta:x"``.
    slices, columns : slice or "A:B", optional
        The detector rows to reconstruct, and the columns to use.
    exclude : optional
        Projections to leave out, counted from 0: numbers and slices, or text such as ``"80:84,170"``.
    center : float or "auto"
        The detector column of the rotation axis in the middle slice, counted from 0.
    tilt : float or "auto"
        The lean of the axis in degrees, positive if its column grows with the row.
    size : int, optional
        The side of the images. By default the detector's width, or more for an axis near its edge.
    binning : int
        Average this many rows and columns.
    log : bool, optional
        Whether to take the negative logarithm. By default, if there are flats or the air looks bright.
    remove_stripes : bool
        Remove the offsets of single columns, which become rings.
    no_correct : str or list of str
        Corrections that are not to be made unasked: "all", or some of "zingers", "lost-views",
        "stray-views", "drift", "exposure", "shifts", "tilt", "gaps", "order" and "outline".
    beam_hardening : float or list of float, optional
        Turn each line integral p into p + c₂p² + c₃p³ + … with these coefficients.
    delta_beta, energy, propagation : optional
        For Paganin's phase retrieval: δ/β, the energy in keV, and the length from sample to detector.
    pixel_size : float or str, optional
        Of the detector. Lengths are millimetres, or text such as ``"0.65um"``.
    source_distance, detector_distance : float or str, optional
        For a fan beam: from the source to the axis, and from the source to the flat detector.
    source_below : bool
        Whether the fan's source is below the image at angle 0, not above it.
    reg : "d1", "identity" or "tv"
        The penalty within a slice: first differences, the values themselves, or total variation.
    bounds : (float or None, float or None), optional
        The least and the greatest attenuation per voxel, such as ``(0, None)``.
    lam : float, "auto", "gcv" or "lcurve"
    rtol, rng, overwrite, storage_options, client, progress
        As for `solve`.
    """
    given, started = dict(locals()), time.perf_counter()
    require("finufft", "tomo")
    given["no_correct"] = switched_off(no_correct)
    opened = open_scan(scan, **{name: given[name] for name in open_scan.__kwdefaults__ or ()})
    settings = Settings.checked(opened, **{each.name: given[each.name] for each in fields(Settings)})
    opened = settings.select(opened)
    files = [source for source in opened.sources if not isinstance(source, MemorySource)]
    volume: Array | da.Array
    portable = all(source.portable for source in opened.sources)
    chosen = new_engine(client, progress=progress) if portable else ThreadEngine(wanted(progress))
    with closing(chosen) as engine, dask.annotate(**opened.annotations):
        if engine.client is not None:
            check_cluster(engine.client, files)
        job = Job(opened, settings, as_seed(rng), engine, task_memory(engine))
        if out is None:
            volume, records = job.in_memory()
            summary = _summary(job, records, False, started)
        else:
            place = locate(out, storage_options)
            tiff, resume = TiffOutput.at(out, place, overwrite), _fingerprint(opened, settings, rng)
            if tiff is not None:
                tiff.check(opened.places)
                place, overwrite = tiff.work, True
            stage = staged_group(place, kind=KIND, resume=resume, overwrite=overwrite, inputs=opened.places)
            with stage as group:
                summary = _write(job, group, tiff, started)
            volume = _lazy(place / "0") if tiff is None else tiff.finish(settings)
    announce(summary["warnings"])
    return Reconstruction(volume, **summary)


def _write(job: Job, group: StagedGroup, tiff: TiffOutput | None, started: float) -> dict[str, Any]:
    if job.engine.client is not None:
        check_cluster(job.engine.client, targets=[group])
    volume, records = job.into(group)
    if tiff is None:
        ome.finish(job.engine, group, volume, job.settings)
    summary = _summary(job, records, group.restarted, started)
    group.attrs.update(summary, warnings=[asdict(notice) for notice in summary["warnings"]])
    if tiff is not None:
        tiff.write(job.engine, volume, job.settings, group.attrs)
    return summary


def _lazy(place: Location) -> da.Array:
    # A name of its own, or Dask could serve blocks of a volume that this one has replaced.
    options = None if place.local else place.fsspec_options()
    return da.from_zarr(place.path, storage_options=options, name=f"volume-{uuid.uuid4().hex}")


def task_memory(engine: Engine) -> int:
    """A worker's share for each of its threads. `Job` fits the number of local threads to the memory."""
    if engine.client is None:
        return machine_memory()
    resources = cluster_resources(engine.client)
    return resources.memory // resources.threads


def _fingerprint(scan: Scan, settings: Settings, rng: int | None) -> str:
    stacks = [
        stack and [stack.source.name, stack.axes, stack.shape, stack.picks.tolist()]
        for stack in (scan.projections, scan.flats, scan.darks)
    ]
    given = scan.plan.given
    angles = [given.tolist() if isinstance(given, np.ndarray) else repr(given), scan.plan.places.tolist()]
    parts = [__version__, scan.stamp, stacks, angles, asdict(settings), repr(rng)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _summary(job: Job, records: Array, restarted: bool, started: float) -> dict[str, Any]:
    scan, settings, survey = job.scan, job.settings, job.survey
    signal = records[:, slabs.SIGNAL].sum()
    return {
        "center": round(settings.unbinned(survey.layout.center), 6),
        "lam": float(job.lam),
        "pixel_size": settings.voxel_size and settings.voxel_size[2],
        "relative_residual": float(np.sqrt(records[:, slabs.RESIDUAL].sum() / (signal or 1))),
        "masked_fraction": float(records[:, slabs.MASKED].mean()),
        "passes": int(np.median(records[:, slabs.PASSES])),
        "error_estimate": float(records[:, slabs.ERROR].max()),
        "converged": bool(np.all(records[:, slabs.ERROR] <= settings.rtol)),
        "resumed_slices": job.resumed,
        "seconds": time.perf_counter() - started,
        "warnings": review(job, records, restarted),
        "tilt": math.degrees(math.atan(job.findings.recipe.warp.slope)),
        "corrections": corrections(job, records),
        "settings": {
            "scan": scan.name,
            "flats": scan.flats and scan.flats.source.name,
            "darks": scan.darks and scan.darks.source.name,
            "shape": list(scan.projections.shape),
            "angles": job.angles[[0, -1]].tolist(),
            **json.loads(json.dumps(asdict(settings))),
            "center": "auto" if settings.center is None else settings.center,
            "tilt": "auto" if settings.tilt is None else settings.tilt,
            "size": survey.layout.size,
            "log": job.findings.recipe.log,
            "seed": job.seed,
        },
    }
