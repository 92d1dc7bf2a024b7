"""Sparse matrices whose entries are the lengths of rays inside pixels."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike

from ...errors import InputError
from ...formats.access.locations import PathLike, StorageOptions
from ...stores.sparse_zarr import SparseZarrSource, write_sparse
from ...stream.dask_engine import open_engine
from .beams import Geometry, float_type, positive_number

if TYPE_CHECKING:
    from distributed import Client

#: Shorter pieces are rounding errors of a ray through a pixel's corner.
_SHORTEST_PIECE = 1e-10
#: Crossings traced at once; the temporaries then stay in the processor's cache.
_CROSSINGS = 2**16
#: Crossings in a stored block, which then holds about 30 MB.
_BLOCK_CROSSINGS = 2**21


def parallel_beam(
    n: int,
    angles: ArrayLike,
    rays: int,
    *,
    center: float | None = None,
    spacing: float = 1.0,
    dtype: DTypeLike = np.float64,
    out: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> sp.csr_array | SparseZarrSource:
    """The ray lengths of a parallel-beam scan of an n × n image of unit pixels.

    Ray j at angle θ is the line ``x cos θ + y sin θ = (j − center) · spacing``. A ray along a grid line
    belongs to the pixel to its right or above it.

    Parameters
    ----------
    n : int
    angles : (views,)
        In degrees, counter-clockwise.
    rays : int
        Detector columns.
    center : float, optional
        The column onto which the axis projects. The default is the middle, ``(rays − 1) / 2``.
    spacing : float
        Between rays, in pixels.
    dtype : float32 or float64
    out : path or URL, optional
        Build the matrix on the workers, one block of rows at a time, into a sparse Zarr store.
    overwrite, storage_options, client, progress
        As for `solve`; they apply to ``out``.

    Returns
    -------
    scipy.sparse.csr_array, (views · rays, n²)
        Row ``a · rays + j`` is ray j of view a. With ``out``, a lazy matrix that `solve` takes as A.
    """
    geometry = replace(Geometry.checked(n, angles, rays, center), spacing=positive_number("spacing", spacing))
    return _build(geometry, float_type(dtype), out, overwrite, storage_options, client, progress)


def fan_beam(
    n: int,
    angles: ArrayLike,
    rays: int,
    *,
    source_distance: float,
    detector_distance: float,
    center: float | None = None,
    spacing: float | None = None,
    dtype: DTypeLike = np.float64,
    out: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> sp.csr_array | SparseZarrSource:
    """The ray lengths of a fan-beam scan with a flat detector. Lengths are in pixels of the image.

    At angle 0 the source is above the image, at ``(0, source_distance)``, and the columns are numbered
    from left to right. Source and detector turn counter-clockwise.

    Parameters
    ----------
    source_distance : float
        From the source to the axis.
    detector_distance : float
        From the source to the detector.
    spacing : float, optional
        Between the detector's columns. The default is the magnification, which puts the rays one pixel
        apart at the axis.

    The other parameters and the result are those of `parallel_beam`.
    """
    zoom = magnification(source_distance, detector_distance)
    at_axis = 1.0 if spacing is None else positive_number("spacing", spacing) / zoom
    source = float(source_distance)
    geometry = replace(Geometry.checked(n, angles, rays, center), spacing=at_axis, source_distance=source)
    if source <= n / np.sqrt(2):
        raise InputError(f"the source, {source:g} pixels from the axis, passes through the {n} × {n} image")
    return _build(geometry, float_type(dtype), out, overwrite, storage_options, client, progress)


def magnification(source_distance: float, detector_distance: float) -> float:
    source = positive_number("the source distance", source_distance)
    detector = positive_number("the detector distance", detector_distance)
    if detector < source:
        raise InputError(
            f"the detector distance ({detector:g}) is measured from the source, so it cannot be less "
            f"than the distance from the source to the axis ({source:g})"
        )
    return detector / source


def _build(
    geometry: Geometry,
    dtype: DTypeLike,
    out: PathLike | None,
    overwrite: bool,
    storage_options: StorageOptions | None,
    client: "Client | None",
    progress: bool | None,
) -> sp.csr_array | SparseZarrSource:
    if out is None:
        return ray_rows(geometry, dtype, 0, geometry.shape[0])
    rows, block = max(1, _BLOCK_CROSSINGS // geometry.n), partial(ray_rows, geometry, dtype)
    with open_engine(client, progress=progress) as engine:
        engine.label, shape = "tracing rays", geometry.shape
        return write_sparse(
            out, shape, dtype, rows, block, engine, overwrite=overwrite, storage_options=storage_options
        )


def ray_rows(geometry: Geometry, dtype: DTypeLike, start: int, stop: int) -> sp.csr_array:
    """Rows ``start:stop`` of the matrix."""
    step = max(1, _CROSSINGS // geometry.n)
    blocks = [_trace(geometry, dtype, row, min(row + step, stop)) for row in range(start, stop, step)]
    return sp.vstack(blocks, format="csr")


def _trace(geometry: Geometry, dtype: DTypeLike, start: int, stop: int) -> sp.csr_array:
    """Follow each ray through the n strips of pixels that it crosses most squarely.

    Within a strip it then moves sideways by at most one pixel, so it meets at most two.
    """
    n = geometry.n
    a, b, s = (values[:, None] for values in geometry.lines(start, stop))
    steep = np.abs(a) >= np.abs(b)
    major, minor = np.where(steep, a, b), np.where(steep, b, a)
    sideways = (s - minor * (np.arange(n + 1) - n / 2)) / major + n / 2
    entry = np.minimum(sideways[:, :-1], sideways[:, 1:])
    first = np.floor(entry)
    with np.errstate(divide="ignore"):
        share = np.minimum(1.0, (first + 1 - entry) / np.abs(minor / major))
    lengths = np.stack([share, 1 - share], axis=-1) / np.abs(major)[..., None]
    cell = np.stack([first, first + 1], axis=-1)
    kept = (lengths > _SHORTEST_PIECE) & (cell >= 0) & (cell < n)

    # Strips and cells count up along x or y, while image rows count down.
    pixel = cell * np.where(steep, 1, -n)[..., None]
    pixel += (n * (n - 1) + np.arange(n) * np.where(steep, -n, 1))[..., None]
    index = np.int32 if n * n < 2**31 else np.int64
    pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=(1, 2)))]).astype(index)
    block = sp.csr_array(
        (lengths[kept].astype(dtype), pixel[kept].astype(index), pointers), shape=(stop - start, n * n)
    )
    block.sort_indices()
    return block
