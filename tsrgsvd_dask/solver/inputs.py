"""Opening the user's A, L and weights, and starting a job on them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from ..blocks.memory import Resources
from ..errors import InputError, Notice
from ..operators.data import as_weights, origin
from ..operators.matrix_free import MatrixFree
from ..operators.operator import Operator, as_matrix
from ..operators.penalty import TallPenalty, open_penalty
from ..regularizers.base import grid_shape
from ..stream.engine import Engine, InlineEngine
from ..stream.progress import wanted
from ..stream.resources import cluster_resources, cores, local_resources
from .job import Context
from .options import Options
from .plan.forecast import make_plan


class Problem:
    """A, L and the weights, opened and checked against each other."""

    def __init__(self, A: Any, L: Any, weights: Any, grid: Any = None, storage_options: Any = None) -> None:
        self.matrix = as_matrix(A, storage_options)
        self.shape = self.matrix.shape
        self.L = open_penalty(L, self.shape[1], storage_options)
        self.weights = as_weights(weights, self.shape, storage_options)
        self.grid = self.L.grid if grid is None else grid_shape(grid)
        if math.prod(self.grid) != self.shape[1] and grid is not None:
            raise InputError(
                f"the grid {self.grid} has {math.prod(self.grid)} points, but A has {self.shape[1]} columns"
            )
        self.inputs = [item for item in (self.matrix.source or A, L, weights) if origin(item)]
        self._names = {
            "A": origin(self.matrix.source or A),
            "L": origin(L) or repr(self.L),
            "weights": origin(weights),
        }

    def notices(self) -> list[Notice]:
        return self.matrix.source.notices() if self.matrix.source else []

    def settings(self, options: Options, seed: int) -> dict[str, Any]:
        return {
            **self._names,
            "weighted": self.weights is not None,
            "shape": list(self.shape),
            "dtype": self.matrix.dtype.name,
            "grid": list(self.grid),
            **asdict(options),
            "seed": seed,
        }

    def resources(self, client: Any) -> Resources:
        """Of the client's cluster; or of this process, if there is none or A is in it."""
        if self.matrix.storage.local:
            return local_resources()
        return local_resources(cores()) if client is None else cluster_resources(client)

    def context(
        self, engine: Engine, resources: Resources, options: Options, seed: int, columns: int
    ) -> Context:
        _, layout = make_plan(self.matrix, options, resources, columns)
        engine.block_entries = layout.block_entries
        A = Operator(self.matrix, self.weights, engine, layout)
        return Context(A, TallPenalty(self.L, engine, layout.edges), seed, options.max_passes or math.inf)

    def check_adjoint(self) -> None:
        if isinstance(self.matrix, MatrixFree):
            self.matrix.check_adjoint()


def start_engine(
    local: bool, client: Any, progress: bool | None, sources: Iterable[Any], targets: Iterable[Any]
) -> Engine:
    """An engine for a job, once its cluster has been seen to reach the ``sources`` and ``targets``."""
    # Freeing one large block teaches glibc to reuse smaller ones, rather than hand them back to the
    # kernel and fault them in again. That takes a sixth off a small solve.
    np.empty(16 << 20, np.uint8)
    if local:
        return InlineEngine(wanted(progress))
    from ..stream.dask_engine import current_client, new_engine

    if (client := current_client(client)) is not None:
        check_reach(client, sources, targets)
    return new_engine(client, progress=progress)


def check_reach(client: Any, sources: Iterable[Any], targets: Iterable[Any]) -> None:
    from ..stream.preflight import check_cluster

    check_cluster(client, [s for s in sources if s is not None], [t for t in targets if t is not None])


@contextmanager
def closed_on_error(engine: Engine) -> Iterator[Engine]:
    """For a result that keeps living on the engine."""
    try:
        yield engine
    except BaseException:
        engine.close()
        raise
    engine.finish()
