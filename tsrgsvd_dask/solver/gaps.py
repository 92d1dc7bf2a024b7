"""Columns of b that miss different rows. Each set of gaps is another problem, and is solved by itself."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..dense.arrays import Array
from ..dense.rules import Rule
from ..operators.data import Data
from .output import open_output
from .solution import Solution

#: The fields of a solution whose last axis runs over the columns of b.
_PER_COLUMN = ("x", "residual_norm", "seminorm", "error_estimate", "std", "resolution")


def solve_apart(
    solve: Callable[..., Solution], arguments: Mapping[str, Any], data: Data, rule: Rule, inputs: list[object]
) -> Solution:
    """``solve(**arguments)``, as one call for each of ``data.alike``. A shared λ is chosen on the largest."""
    place = arguments["out"], arguments["overwrite"], arguments["storage_options"], [*inputs, *data.inputs]
    with open_output(*place) as output:
        parts: dict[int, Solution] = {}
        for columns in sorted(data.alike, key=len, reverse=True):
            own = {name: rule.values[columns] for name in ("lam", "noise") if np.ndim(arguments[name])}
            if rule.shared and parts:
                own = {"lam": next(iter(parts.values())).lam, "noise": None, "groups": None}
            own = {name: value for name, value in own.items() if name in arguments}
            parts[columns[0]] = solve(**{**arguments, **own, **data.take(columns), "out": None})
        joined = _joined(
            [parts[columns[0]] for columns in data.alike], np.concatenate(data.alike), rule.shared
        )
        chooser = next(iter(parts.values()))
        output.keep(
            replace(
                joined, settings=chooser.settings | {"b": data.b.origin, "x0": data.x0 and data.x0.origin}
            )
        )
    return output.solution


def _joined(parts: list[Solution], columns: Array, shared_lam: bool) -> Solution:
    """The diagnostics are those of the first part, which has the first column."""
    order, first = np.argsort(columns), parts[0]
    names = [name for name in _PER_COLUMN if getattr(first, name, None) is not None] + ["lam"] * (
        not shared_lam
    )
    values: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., order] for name in names
    }
    return replace(
        first,
        **values,
        rank=max(part.rank for part in parts),
        passes=sum(part.passes for part in parts),
        converged=all(part.converged for part in parts),
        warnings=tuple(dict.fromkeys(notice for part in parts for notice in part.warnings)),
        history=tuple(step for part in parts for step in part.history),
    )
