"""Test problems written to Zarr, one block of A to a task."""

import functools
import inspect
import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from dask.utils import format_bytes
from numpy.typing import DTypeLike

from ..errors import InputError
from ..formats.access.locations import PathLike, StorageOptions, locate
from ..stores.sparse_zarr import write_sparse
from ..stores.staging import StagedGroup, staged_group
from ..stores.targets import ArrayTarget
from ..stream.dask_engine import open_engine
from ..stream.engine import Engine, Ref
from ..stream.preflight import check_cluster
from ..stream.resources import machine_memory
from .classic import Baart, Deriv2, Foxgood, Gravity, Heat, Parallax, Phillips, Shaw
from .imaging import Blur, Gravity3D
from .recipe import Block, Floats, Recipe, Transposed, add_noise, whole_number

if TYPE_CHECKING:
    from distributed import Client

RECIPES: dict[str, type[Recipe]] = {
    recipe.__name__.lower(): recipe
    for recipe in (Baart, Deriv2, Foxgood, Gravity, Heat, Parallax, Phillips, Shaw, Blur, Gravity3D)
}
_CHUNK_BYTES = 64 << 20
# Smaller chunks are written several to a task, so that scheduling stays the lesser cost.
_LEAST_TASK_BYTES = 4 << 20
# b and x are made whole, through about this many temporaries of their size.
_VECTOR_COPIES = 5


@dataclass(frozen=True)
class StoredProblem:
    """Where ``generate`` put a problem's A, b and true x, which is None where the data was measured.

    ``shape`` and ``chunks`` are A's, ``grid`` is the shape of x, and ``noise_norm`` is ``‖e‖`` of the noise.
    """

    A: str
    b: str
    x: str | None
    shape: tuple[int, int]
    chunks: tuple[int, ...]
    grid: tuple[int, ...]
    noise_norm: float


def generate(
    name: str,
    path: PathLike,
    n: int,
    *,
    noise_level: float | None = None,
    dtype: DTypeLike = "float64",
    chunks: int | Sequence[int] | None = None,
    compression: str | None = None,
    transpose: bool = False,
    rng: int = 0,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **options: float | None,
) -> StoredProblem:
    """Write a problem of any size as a Zarr group with the arrays ``A``, ``b`` and ``x``.

    Parameters
    ----------
    name, n, **options
        The function of this module that defines the problem, and its arguments, such as ``m``.
    noise_level : float, optional
        ``‖e‖/‖b‖`` of the noise added to b. By default 1e-3, and 0 for measured data.
    dtype : "float64" or "float32"
        Of A. b and x are always float64.
    chunks : int or (int, int), optional
        Rows of a chunk, or its shape. By default 64 MiB of whole rows, or of whole columns if m < n.
    compression : None or "zstd"
    transpose : bool
        Store Aᵀ instead, with the true solution resampled to fit it.
    rng : int
        Seed of the noise, and of the stations where they are random.
    """
    recipe = make_recipe(name, n, rng=rng, transpose=transpose, **options)
    if (vectors := _VECTOR_COPIES * 8 * (recipe.m + recipe.n)) > machine_memory():
        raise InputError(
            f"A would be {recipe.m:,} × {recipe.n:,}, and making b and x would take {format_bytes(vectors)} "
            "of memory, more than this machine has"
        )
    x, b = recipe.solution(), recipe.data()
    level = (0.0 if x is None else 1e-3) if noise_level is None else noise_level
    add_noise(np.ones(1), level)  # Refuses a bad level before the long part.
    if str(dtype) not in ("float32", "float64") and dtype not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
    dtype = np.dtype(dtype)
    shape, chunks, place = recipe.shape, _chunks(recipe, dtype, chunks), locate(path, storage_options)
    with (
        staged_group(place, kind="problem", overwrite=overwrite) as group,
        open_engine(client, progress=progress) as engine,
    ):
        engine.label = f"writing {name}"
        if recipe.sparse:
            make, height, at = functools.partial(_rows, recipe, dtype), chunks[0], group.folder.location / "A"
            write_sparse(at, shape, dtype, height, make, engine, compression=compression)
            shared, tops = engine.put(x), range(0, recipe.m, height)
            parts = [engine.work(_product, recipe, dtype, top, top + height, shared) for top in tops]
        else:
            target = group.create_array("A", shape, dtype, chunks, compression=compression)
            _check_room(target, group, engine, compressed=compression is not None)
            parts = _write_dense(recipe, x if b is None else None, target, engine)
        product = np.hstack(engine.fetch(*parts))
        exact = product if b is None else b
        noisy = add_noise(exact, level, rng=rng)
        noise_norm = float(np.linalg.norm(noisy - exact))
        group.write_array("b", noisy)
        if x is not None:
            group.write_array("x", x)
        settings = {"problem": name, "n": n, **options, "transpose": transpose, "noise_level": level}
        group.attrs.update(settings={**settings, "seed": rng}, grid=recipe.grid, noise_norm=noise_norm)
    A_at, b_at, x_at = ((place / member).name for member in "Abx")
    return StoredProblem(A_at, b_at, None if x is None else x_at, shape, chunks, recipe.grid, noise_norm)


def make_recipe(
    name: str, n: int, *, rng: int = 0, transpose: bool = False, **options: float | None
) -> Recipe:
    """The recipe of that name. Options that are None are left at their defaults."""
    if name not in RECIPES:
        raise InputError(f"there is no problem {name!r}; choose from {', '.join(RECIPES)}")
    accepted = inspect.signature(RECIPES[name]).parameters
    options = {key: value for key, value in options.items() if value is not None}
    if unknown := sorted(options.keys() - accepted.keys()):
        known = ", ".join(key for key in accepted if key != "rng")
        raise InputError(f"{name} has no option {unknown[0]}; it takes {known}")
    seed = whole_number("rng", rng, 0)
    build: Callable[..., Recipe] = RECIPES[name]
    recipe = build(n, **options, **({"rng": seed} if "rng" in accepted else {}))
    return Transposed(recipe) if transpose else recipe


def _chunks(recipe: Recipe, dtype: np.dtype, chunks: int | Sequence[int] | None) -> tuple[int, ...]:
    m, n = recipe.shape
    entries = _CHUNK_BYTES // dtype.itemsize
    if chunks is None:
        if recipe.sparse:
            # Building a sparse block takes several times its size.
            chunks = max(1, entries // (4 * recipe.row_entries))
        else:
            short = min(m, n, math.isqrt(entries) * 64)
            chunks = (entries // short, short) if m >= n else (short, entries // short)
    sizes = [whole_number("each chunk size", size) for size in np.ravel(chunks).tolist()]
    if len(sizes) not in (1, 2):
        raise InputError(f"chunks must be a number of rows or a pair of sizes, not {chunks!r}")
    rows, columns = (*sizes, n)[:2]
    if recipe.sparse and columns < n:
        raise InputError(f"{recipe.name} is sparse and is stored in whole rows: give chunks as one number")
    return min(rows, m), min(columns, n)


def _write_dense(recipe: Recipe, x: Floats | None, target: ArrayTarget, engine: Engine) -> list[Ref]:
    """Tasks that write A, and give the bands of Ax if given x."""
    chunks = target.chunks
    stacked = max(1, _LEAST_TASK_BYTES // (math.prod(chunks) * target.dtype.itemsize))
    height, width = chunks[0] * stacked, chunks[1]
    bands = [slice(top, top + height) for top in range(0, recipe.m, height)]
    tasks = []
    for left in range(0, recipe.n, width):
        columns = slice(left, left + width)
        part = None if x is None else engine.put(x[columns])
        tasks.append([engine.work(_write_block, recipe, target, rows, columns, part) for rows in bands])
    return [engine.call(sum, list(row)) for row in zip(*tasks, strict=True)]


def _write_block(
    recipe: Recipe, target: ArrayTarget, rows: slice, columns: slice, x: Floats | None
) -> Floats | float:
    block = recipe.block(rows, columns, target.dtype)
    target.write((rows, columns), block)
    # Unlike @, einsum promotes a float32 block piece by piece instead of copying it.
    return 0.0 if x is None else np.einsum("ij,j->i", block, x)


def _rows(recipe: Recipe, dtype: np.dtype, start: int, stop: int) -> Block:
    return recipe.block(slice(start, stop), slice(None), dtype)


def _product(recipe: Recipe, dtype: np.dtype, start: int, stop: int, x: Floats) -> Floats:
    return _rows(recipe, dtype, start, stop) @ x


def _check_room(target: ArrayTarget, group: StagedGroup, engine: Engine, *, compressed: bool) -> None:
    folder = group.folder.location
    needed, chunk = (math.prod(shape) * target.dtype.itemsize for shape in (target.shape, target.chunks))
    if folder.local and not compressed and needed > (free := shutil.disk_usage(folder.path).free):
        raise InputError(f"A needs {format_bytes(needed)}, but the disk has {format_bytes(free)} free")
    if engine.client is None:
        return
    check_cluster(engine.client, (), [group])
    for worker in engine.client.scheduler_info(n_workers=-1)["workers"].values():
        # A chunk, its padded or compressed copy, and room for the worker itself.
        if 0 < (worker["memory_limit"] or 0) < 3 * chunk * worker["nthreads"]:
            raise InputError(
                f"chunks of {format_bytes(chunk)} are too large for workers of "
                f"{format_bytes(worker['memory_limit'])}: choose smaller chunks"
            )
