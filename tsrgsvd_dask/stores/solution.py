"""A Solution as a Zarr group. The format is described in docs/reference/python.md."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..operators.data import Data
from ..results.solution import Diagnostics, Solution, Step
from ..stream.tall import Tall
from .staging import StagedGroup, StoredGroup, open_group, staged_group
from .tall import chunk_rows, read_small, write_columns

KIND = "solution"
_PER_COLUMN = ("lam", "residual_norm", "seminorm", "error_estimate")
_CURVES = [field.name for field in fields(Diagnostics) if field.name != "residual_bound"]


class SolutionWriter:
    """Takes x batch by batch, and the rest of the Solution at the end."""

    def __init__(self, group: StagedGroup) -> None:
        self.group = group

    def expect(self, rows: int, data: Data, width: int, dtype: Any) -> None:
        axes = 1 if data.b.vector else 2
        shape, chunks = (rows, data.count)[:axes], (chunk_rows(rows, width, dtype), width)[:axes]
        self._target = self.group.create_array("x", shape, dtype, chunks)
        self.x = np.broadcast_to(np.zeros((), dtype), shape)

    def __call__(self, columns: range, x: Tall) -> None:
        write_columns(self._target, x, columns.start)

    def describe(self, solution: Solution) -> None:
        group = self.group
        for name in _PER_COLUMN:
            value = getattr(solution, name)
            if np.ndim(value):
                group.write_array(name, value)
            else:
                group.attrs[name] = value
        for name in _CURVES:
            group.write_array(f"diagnostics/{name}", getattr(solution.diagnostics, name))
        group.attrs |= {"rank": solution.rank, "passes": solution.passes, "converged": solution.converged}
        group.attrs |= run_record(solution.warnings, solution.history, solution.settings)
        group.attrs["residual_bound"] = solution.diagnostics.residual_bound


def run_record(
    notices: Iterable[Notice], history: Iterable[Step], settings: dict[str, Any]
) -> dict[str, Any]:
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
    path: Any, overwrite: bool, storage_options: Any, inputs: list[Any]
) -> Iterator[SolutionWriter]:
    with staged_group(
        path, kind=KIND, overwrite=overwrite, storage_options=storage_options, inputs=inputs
    ) as group:
        yield SolutionWriter(group)


def save_solution(solution: Solution, path: Any, overwrite: bool, storage_options: Any) -> None:
    with solution_writer(path, overwrite, storage_options, []) as writer:
        x = solution.x
        if isinstance(x, np.ndarray):
            writer.group.write_array("x", x)
        else:
            target = writer.group.create_array("x", x.shape, x.dtype, x.chunksize)
            x = x.rechunk(x.chunksize)
            for coords in np.ndindex(x.numblocks):
                index = tuple(slice(i * n, (i + 1) * n) for i, n in zip(coords, x.chunksize, strict=True))
                target.write(index, x.blocks[coords].compute())
        writer.describe(solution)


def with_stored_x(solution: Solution, path: Any, storage_options: Any) -> Solution:
    return replace(solution, x=_lazy_x(open_group(path, kind=KIND, storage_options=storage_options)))


class _Sliceable:
    """A source in the form that ``dask.array.from_array`` takes."""

    def __init__(self, source: Any) -> None:
        self._source, self.shape, self.dtype, self.ndim = (
            source,
            source.shape,
            source.dtype,
            len(source.shape),
        )

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        spans = [i if isinstance(i, slice) else slice(i, i + 1) for i in index]
        block = np.require(self._source.read(*spans), requirements="W")
        return block[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]


def _lazy_x(group: StoredGroup) -> Any:
    import dask.array as da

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


def load_solution(group: StoredGroup) -> Solution:
    attrs = group.attrs
    with intact(group):
        values: dict[str, Any] = {
            name: attrs[name] if name in attrs else read_small(group, name, None) for name in _PER_COLUMN
        }
        curves = {name: read_small(group, f"diagnostics/{name}", None) for name in _CURVES}
        return Solution(
            x=_lazy_x(group),
            rank=attrs["rank"],
            passes=attrs["passes"],
            converged=attrs["converged"],
            diagnostics=Diagnostics(residual_bound=attrs["residual_bound"], **curves),
            **values,
            **read_run_record(attrs),
        )
