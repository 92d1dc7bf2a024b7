"""A solution as a Zarr group. The format is described in docs/reference/python.md."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from ..dense.arrays import Array
from ..errors import InputError, Notice
from ..formats.access.locations import Location, PathLike, StorageOptions
from ..formats.access.source import Source
from ..results.solution import Diagnostics, Settings, SolutionValues, Step
from ..stream.tall import Tall
from .staging import StagedGroup, StoredGroup, staged_group
from .tall import chunk_rows, read_small, write_columns

KIND = "solution"
_PER_COLUMN = ("lam", "residual_norm", "seminorm", "error_estimate")
_SPREAD = ("std", "resolution")
_CURVES = [field.name for field in fields(Diagnostics) if field.name != "residual_bound"]


class SolutionWriter:
    """Takes x batch by batch, and the rest of the solution at the end."""

    def __init__(self, group: StagedGroup) -> None:
        self.group = group

    def expect(self, shape: tuple[int, ...], width: int, dtype: DTypeLike) -> None:
        """Make room for an x that comes ``width`` columns at a time."""
        chunks = (chunk_rows(shape[0], width, dtype), width)[: len(shape)]
        self._target = self.group.create_array("x", shape, dtype, chunks)
        self.x: Array = np.broadcast_to(np.zeros((), dtype), shape)

    def __call__(self, columns: range, x: Tall) -> None:
        write_columns(self._target, x, columns.start)

    def describe(self, solution: SolutionValues) -> None:
        group = self.group
        for name in _PER_COLUMN:
            value = getattr(solution, name)
            if np.ndim(value):
                group.write_array(name, value)
            else:
                group.attrs[name] = value
        for name in _SPREAD if solution.std is not None else ():
            group.write_array(name, getattr(solution, name))
        for name in _CURVES:
            group.write_array(f"diagnostics/{name}", getattr(solution.diagnostics, name))
        group.attrs |= {"rank": solution.rank, "passes": solution.passes, "converged": solution.converged}
        group.attrs |= run_record(solution.warnings, solution.history, solution.settings)
        group.attrs |= {"residual_bound": solution.diagnostics.residual_bound, "route": solution.route}


def run_record(notices: Iterable[Notice], history: Iterable[Step], settings: Settings) -> dict[str, Any]:
    return {
        "warnings": list(map(asdict, notices)),
        "history": list(map(asdict, history)),
        "settings": settings,
    }


def read_run_record(attrs: dict[str, Any]) -> dict[str, Any]:
    return {
        "warnings": tuple(Notice(**notice) for notice in attrs["warnings"]),
        "history": tuple(Step(**step) for step in attrs["history"]),
        "settings": dict(attrs["settings"]),
    }


@contextmanager
def solution_writer(
    path: PathLike | Location, overwrite: bool, storage_options: StorageOptions | None, inputs: list[object]
) -> Iterator[SolutionWriter]:
    with staged_group(
        path, kind=KIND, overwrite=overwrite, storage_options=storage_options, inputs=inputs
    ) as group:
        yield SolutionWriter(group)


def save_solution(
    solution: SolutionValues,
    path: PathLike | Location,
    overwrite: bool,
    storage_options: StorageOptions | None,
) -> None:
    with solution_writer(path, overwrite, storage_options, []) as writer:
        x = solution.x
        if isinstance(x, np.ndarray):
            writer.group.write_array("x", x)
        else:
            target = writer.group.create_array(
                "x", tuple(map(int, x.shape)), x.dtype, tuple(map(int, x.chunksize))
            )
            x = x.rechunk(x.chunksize)
            for coords in np.ndindex(x.numblocks):
                index = tuple(slice(i * n, (i + 1) * n) for i, n in zip(coords, x.chunksize, strict=True))
                target.write(index, x.blocks[coords].compute())
        writer.describe(solution)


class _Sliceable:
    """A source in the form that ``dask.array.from_array`` takes."""

    def __init__(self, source: Source) -> None:
        self._source, self.shape, self.dtype = source, source.shape, source.dtype
        self.ndim = len(source.shape)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        spans = [i if isinstance(i, slice) else slice(i, i + 1) for i in index]
        block = np.require(self._source.read(*spans), requirements="W")
        return block[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]


def lazy_x(group: StoredGroup) -> da.Array:
    source = group["x"]
    meta = np.empty((0,) * len(source.shape), source.dtype)
    return da.from_array(_Sliceable(source), chunks=source.chunks, name=False, fancy=False, meta=meta)


@contextmanager
def intact(group: StoredGroup) -> Iterator[None]:
    """Turn the faults of edited or missing attributes into one clear error."""
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{group.name} is damaged: its attributes cannot be read ({error!r})") from error


def load_solution(group: StoredGroup) -> SolutionValues:
    attrs = group.attrs
    with intact(group):
        values: dict[str, Any] = {
            name: attrs[name] if name in attrs else read_small(group, name, None) for name in _PER_COLUMN
        }
        if attrs["settings"].get("uncertainty"):
            values |= {name: read_small(group, name, *group["x"].shape) for name in _SPREAD}
        curves = {name: read_small(group, f"diagnostics/{name}", None) for name in _CURVES}
        # The first release stored no route, and had these two.
        iterated = any(step["kind"] != "sketch" for step in attrs["history"][-1:])
        route = "iterate" if iterated and attrs["settings"].get("method") != "paper" else "sketch"
        return SolutionValues(
            route=attrs.get("route", route),
            x=lazy_x(group),
            rank=attrs["rank"],
            passes=attrs["passes"],
            converged=attrs["converged"],
            diagnostics=Diagnostics(residual_bound=attrs["residual_bound"], **curves),
            **values,
            **read_run_record(attrs),
        )
