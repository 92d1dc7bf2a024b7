"""`reconstruct`: from a scan's file to a volume."""

import hashlib
import json
import time
import uuid
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client

from ..._version import __version__
from ...dense.rules import Lam
from ...errors import Notice, announce, require
from ...formats.access.locations import PathLike, StorageOptions, locate
from ...results.display import html_table
from ...solver.options import as_seed
from ...stores.staging import staged_group
from ...stream.dask_engine import open_engine
from ...stream.engine import Engine
from ...stream.preflight import check_cluster
from ...stream.resources import cluster_resources, machine_memory
from ..geometry.domain import Array
from ..scan.frames import MemorySource, Scan
from ..scan.readers import Part, open_scan
from . import ome, slabs
from .job import Job
from .settings import Settings

KIND = "volume"


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A volume, and how far to trust it.

    Attributes
    ----------
    volume : (z, y, x) float32
        Attenuation per voxel. A NumPy array; a lazy Dask array when it was written to ``out``.
    center : float
        The detector column of the rotation axis, before binning.
    lam : float
        The λ of all slices.
    pixel_size : float or None
        The width of a voxel in millimetres, where known.
    relative_residual : float
        ``‖W(Ax − b)‖ / ‖b‖`` over all slices. For a wide object it includes the continued rays.
    masked_fraction : float
        The share of the (binned) values that were left out.
    passes : int
        Products with AᵀA that the median slice took; those of a sample slice include the search for λ.
    error_estimate : float
        The largest estimate of ``‖x − x_λ‖ / ‖x_λ‖`` among the slices.
    converged : bool
        Whether every slice met ``rtol``.
    resumed_slices : int
        Slices that an interrupted run had finished.
    settings : dict
        The input and the options as JSON values.
    """

    volume: Array | da.Array = field(repr=False)
    center: float
    lam: float
    pixel_size: float | None
    relative_residual: float
    masked_fraction: float
    passes: int
    error_estimate: float
    converged: bool
    resumed_slices: int
    seconds: float
    warnings: tuple[Notice, ...]
    settings: dict[str, Any] = field(repr=False)

    def _summary(self) -> list[tuple[str, str]]:
        voxel = "" if self.pixel_size is None else f", voxels of {1000 * self.pixel_size:.4g} µm"
        earlier = f", after {self.resumed_slices} slices done earlier" if self.resumed_slices else ""
        masked = f"{100 * self.masked_fraction:.2g}% masked"
        return [
            ("shape", " × ".join(map(str, self.volume.shape)) + voxel),
            ("center", f"{self.center:g}"),
            ("lambda", f"{self.lam:.4g}"),
            ("residual", f"{self.relative_residual:.2%} of the data; {masked}"),
            ("converged", f"{'yes' if self.converged else 'NO'} (error estimate {self.error_estimate:.2g})"),
            ("time", f"{self.seconds:.1f} s{earlier}"),
        ]

    def _repr_html_(self) -> str:
        return html_table("Reconstruction", self._summary(), self.warnings)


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
    center: float | str = "auto",
    size: int | None = None,
    binning: int = 1,
    log: bool | None = None,
    remove_stripes: bool = False,
    pixel_size: float | str | None = None,
    source_distance: float | str | None = None,
    detector_distance: float | str | None = None,
    source_below: bool = False,
    reg: str = "d1",
    lam: Lam = "auto",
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
        Data Exchange, NeXus or other HDF5, Zarr, TIFF files, or any array file; (angles, rows, columns),
        or one sinogram (angles, columns).
    out : path or URL, optional
        Write OME-Zarr there, slab by slab. The same call after an interruption does only the missing
        slabs. Without it the volume is returned in memory.
    data : str, optional
        The path of the projections within the file.
    flats, darks, angles, image_key : optional
        An array, a file, or a path within the scan's file. ``angles`` may also be ``"0:180"`` (the end
        is left out) or ``"0..180"`` (it is included).
    angle_units : "degrees" or "radians", optional
        By default they are judged from the file's label and the span of the angles.
    axes : str, optional
        The order of the projections' axes, such as ``"y:theta:x"``.
    slices : slice or "A:B", optional
        The detector rows to reconstruct.
    center : float or "auto"
        The detector column of the rotation axis, counted from 0.
    size : int, optional
        The side of the images. By default the detector's width, or more for an axis near its edge.
    binning : int
        Average this many rows and columns.
    log : bool, optional
        Whether to take the negative logarithm. By default, if there are flats or the air looks bright.
    remove_stripes : bool
        Remove the offsets of single columns, which become rings.
    pixel_size : float or str, optional
        Of the detector. Lengths are millimetres, or text such as ``"0.65um"``.
    source_distance, detector_distance : float or str, optional
        For a fan beam: from the source to the axis, and from the source to the flat detector.
    source_below : bool
        Whether the fan's source is below the image at angle 0, not above it.
    reg : "d1" or "identity"
        L: first differences within a slice, or the identity.
    lam, rtol, rng, overwrite, storage_options, client, progress
        As for `solve`. The rules for λ are "auto", "gcv" and "lcurve".
    """
    given, started = dict(locals()), time.perf_counter()
    require("finufft", "tomo")
    opened = open_scan(scan, **{name: given[name] for name in open_scan.__kwdefaults__ or ()})
    settings = Settings.checked(opened, **{each.name: given[each.name] for each in fields(Settings)})
    files = [source for source in opened.sources if not isinstance(source, MemorySource)]
    volume: Array | da.Array
    with open_engine(client, progress=progress) as engine:
        if engine.client is not None:
            check_cluster(engine.client, files)
        job = Job(opened, settings, as_seed(rng), engine, task_memory(engine))
        if out is None:
            volume, records = job.in_memory()
            summary = _summary(job, records, False, started)
        else:
            place, resume = locate(out, storage_options), _fingerprint(opened, settings, rng)
            stage = staged_group(place, kind=KIND, resume=resume, overwrite=overwrite, inputs=opened.places)
            with stage as group:
                if engine.client is not None:
                    check_cluster(engine.client, targets=[group])
                summary = _summary(job, job.into(group), group.restarted, started)
                group.root_attrs["ome"] = ome.multiscales(settings)
                group.attrs.update(summary, warnings=[asdict(notice) for notice in summary["warnings"]])
            # A name of its own, or Dask could serve blocks of a volume that this one has replaced.
            options, name = None if place.local else place.fsspec_options(), f"volume-{uuid.uuid4().hex}"
            volume = da.from_zarr((place / "0").path, storage_options=options, name=name)
    announce(summary["warnings"])
    return Reconstruction(volume, **summary)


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
    parts = [__version__, scan.stamp, stacks, scan.angles.tolist(), asdict(settings), repr(rng)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _summary(job: Job, records: Array, restarted: bool, started: float) -> dict[str, Any]:
    scan, settings, survey = job.scan, job.settings, job.survey
    signal = records[:, slabs.SIGNAL].sum()
    most = slabs.most_lam(survey.layout.domain.n, len(scan.angles))
    notices = []
    if restarted:
        cause = "The unfinished work on this output was not used: the input or the settings have changed."
        notices.append(Notice("restarted", cause, "All slices were computed anew."))
    if isinstance(settings.lam, str) and float(job.lam) > 0.98 * most:
        cause = "The sample slices show only noise, so λ is at its upper bound and the volume is blurred."
        notices.append(Notice("no-signal", cause, "Choose rows with the object by --slices, or give --lam."))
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
        "warnings": (*notices, *scan.notices, *survey.notices, *slabs.review(records, survey, settings.rtol)),
        "settings": {
            "scan": scan.name,
            "flats": scan.flats and scan.flats.source.name,
            "darks": scan.darks and scan.darks.source.name,
            "shape": list(scan.projections.shape),
            "angles": [float(scan.angles[0]), float(scan.angles[-1])],
            **json.loads(json.dumps(asdict(settings))),
            "center": "auto" if settings.center is None else settings.center,
            "size": survey.layout.size,
            "log": survey.correction.log,
            "seed": job.seed,
        },
    }
