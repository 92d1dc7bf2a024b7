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
_PER_COLUMN = ("x", "lam", "residual_norm", "seminorm", "error_estimate", "std", "resolution")


def solve_apart(
    solve: Callable[..., Solution], arguments: Mapping[str, Any], data: Data, rule: Rule, inputs: list[object]
) -> Solution:
    """``solve(**arguments)``, as one call for each of ``data.alike``. A shared λ is chosen on the largest."""
    place = arguments["out"], arguments["overwrite"], arguments["storage_options"], [*inputs, *data.inputs]
    with open_output(*place) as output:
        parts: list[Solution] = []
        groups = sorted(data.alike, key=len, reverse=True)
        for columns in groups:
            own = {**arguments, **data.take(columns), "out": None}
            for name in ("lam", "noise"):
                if np.ndim(own[name]):
                    own[name] = np.broadcast_to(own[name], data.count)[columns]
            if rule.shared and parts:
                own |= {
                    "lam": parts[0].lam,
                    "groups": None,
                    "noise": own["noise"] if own["uncertainty"] else None,
                }
            parts.append(solve(**own))
        settings = parts[0].settings | {"b": data.b.origin, "x0": data.x0 and data.x0.origin}
        output.keep(replace(_joined(parts, groups), settings=settings))
    return output.solution


def _joined(parts: list[Solution], groups: list[Array]) -> Solution:
    """The diagnostics are those of the first column."""
    order, first = np.argsort(np.concatenate(groups)), parts[np.argmin([columns[0] for columns in groups])]
    names = [name for name in _PER_COLUMN if np.ndim(getattr(first, name))]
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
