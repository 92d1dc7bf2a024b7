"""Opening the user's A, L and weights, and starting a job on them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from ..blocks.memory import Resources
from ..errors import InputError, Notice
from ..formats.access.locations import StorageOptions
from ..operators.data import as_weights
from ..operators.opening import origin
from ..operators.operator import Operator, as_matrix
from ..operators.penalty import TallPenalty, open_penalty
from ..operators.types import MatrixLike, PenaltyLike, WeightsLike
from ..regularizers.base import grid_shape
from ..results.solution import Settings
from ..stream.engine import Engine, InlineEngine
from ..stream.progress import wanted
from ..stream.resources import cluster_resources, cores, local_resources
from .job import Job
from .options import Grid, Options
from .plan.forecast import make_plan

if TYPE_CHECKING:
    from distributed import Client

    from ..stream.preflight import Probed


class Problem:
    """A, L and the weights, opened and checked against each other."""

    def __init__(
        self,
        A: MatrixLike,
        L: PenaltyLike,
        weights: WeightsLike,
        grid: Grid | None = None,
        storage_options: StorageOptions | None = None,
    ) -> None:
        self.matrix = as_matrix(A, storage_options)
        self.shape = self.matrix.shape
        self.L = open_penalty(L, self.shape[1], storage_options)
        self.weights = as_weights(weights, self.shape, storage_options)
        self.grid = self.L.grid if grid is None else grid_shape(grid)
        if math.prod(self.grid) != self.shape[1] and grid is not None:
            raise InputError(
                f"the grid {self.grid} has {math.prod(self.grid)} points, but A has {self.shape[1]} columns"
            )
        self.inputs: list[object] = [item for item in (self.matrix.source or A, L, weights) if origin(item)]
        self._names = {
            "A": origin(self.matrix.source or A),
            "L": origin(L) or repr(self.L),
            "weights": origin(weights),
        }

    def notices(self) -> list[Notice]:
        return self.matrix.source.notices() if self.matrix.source else []

    def settings(self, options: Options, seed: int) -> Settings:
        return {
            **self._names,
            "weighted": self.weights is not None,
            "shape": list(self.shape),
            "dtype": self.matrix.dtype.name,
            "grid": list(self.grid),
            **asdict(options),
            "seed": seed,
        }

    def resources(self, client: "Client | None") -> Resources:
        """Of the client's cluster; or of this process, if there is none or A is in it."""
        if self.matrix.storage.local:
            return local_resources()
        return local_resources(cores()) if client is None else cluster_resources(client)

    def job(self, engine: Engine, resources: Resources, options: Options, seed: int, columns: int) -> Job:
        _, layout = make_plan(self.matrix, options, resources, columns)
        engine.block_entries = layout.block_entries
        A = Operator(self.matrix, self.weights, engine, layout)
        return Job(A, TallPenalty(self.L, engine, layout.edges), seed, options.max_passes or math.inf)


def start_engine(
    local: bool,
    client: "Client | None",
    progress: bool | None,
    sources: "Iterable[Probed | None]",
    targets: "Iterable[Probed | None]",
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


def check_reach(
    client: "Client", sources: "Iterable[Probed | None]", targets: "Iterable[Probed | None]"
) -> None:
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
