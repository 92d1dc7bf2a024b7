"""Opening the user's A, L and weights, and starting a job on them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from ..blocks.memory import Resources, size
from ..errors import InputError, Notice
from ..formats.access.locations import StorageOptions
from ..formats.access.source import Source
from ..operators.dask_blocks import is_portable
from ..operators.data import Data, open_weighting
from ..operators.labels import axes_of, check_labels
from ..operators.matrix import InGraph
from ..operators.mixed import Mixed
from ..operators.opening import is_dask, is_stored, origin
from ..operators.operator import Operator, as_matrix
from ..operators.penalty import TallPenalty, on_real_x, open_penalty, terms_of
from ..operators.types import DataLike, MatrixLike, PenaltyLike, WeightsLike
from ..operators.weighting import Weighting
from ..regularizers.base import grid_shape
from ..results.solution import Settings
from ..stream.engine import Engine, InlineEngine
from ..stream.progress import wanted
from ..stream.resources import cluster_resources, cores, local_resources, machine_memory
from .job import Job
from .options import Grid, Options
from .plan.forecast import make_plan, may_invert

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client

    from ..stream.preflight import Probed


class Problem:
    """A, L and the weights, opened and checked against each other.

    ``shape`` is the user's. ``matrix`` and ``weights`` are as the solver sees them: A behind its whitener,
    with twice the rows if they are split for a real x.
    """

    def __init__(
        self,
        A: MatrixLike,
        L: PenaltyLike,
        weights: WeightsLike,
        grid: Grid | None = None,
        storage_options: StorageOptions | None = None,
        real: bool = False,
    ) -> None:
        self._A, self._axes = as_matrix(A, storage_options), axes_of(A, "A")
        self.shape, self._storage_options, self._real = self._A.shape, storage_options, bool(real)
        L_given = open_penalty(L, self.shape[1], storage_options)
        self.L = on_real_x(L_given) if real else L_given
        check_labels(self._axes, 0, weights, "weights")
        weighting = open_weighting(weights, self.shape, storage_options)
        self._weigh(
            replace(weighting, split=self._real and (self._A.dtype.kind == "c" or weighting.is_complex))
        )
        self.grid = self.L.grid if grid is None else grid_shape(grid)
        if math.prod(self.grid) != self.shape[1] and grid is not None:
            raise InputError(
                f"the grid {self.grid} has {math.prod(self.grid)} points, but A has {self.shape[1]} columns"
            )
        #: What the tasks read A from, if it is not in memory.
        self.read_from = self._A.array if isinstance(self._A, InGraph) else self._A.source
        given = A if self.read_from is None else self.read_from, *terms_of(L), weights
        self.inputs: list[object] = [
            item for item in given if is_stored(item) or is_dask(item) or origin(item)
        ]
        self._names = {
            "A": origin(self.matrix.source or A),
            "L": origin(L) or repr(self.L),
            "weights": origin(weights),
        }

    def _weigh(self, weighting: Weighting) -> None:
        self.weighting, self.weights = weighting, weighting.weights
        self.matrix = Mixed(self._A, weighting) if weighting.mixes else self._A

    def open_data(self, b: DataLike, x0: DataLike | None) -> Data:
        """b and x₀. The problem takes on what they imply: rows that are missing, or complex for a real x."""
        check_labels(self._axes, 0, b, "b")
        check_labels(self._axes, 1, x0, "x0")
        data = Data(b, x0, self.shape, self._storage_options)
        if (weighting := data.adapt(self.weighting, self._real)) is not self.weighting:
            self._weigh(weighting)
        return data

    def notices(self) -> list[Notice]:
        return self.matrix.source.notices() if self.matrix.source else []

    def settings(self, options: Options, seed: int) -> Settings:
        return {
            **self._names,
            "weighted": self.weighting.diagonal is not None or self.weighting.whitener is not None,
            "whitened": self.weighting.whitener is not None,
            "real": self._real,
            "split": self.weighting.split,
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
        if client is not None:
            return cluster_resources(client)
        if (held := self.matrix.held_bytes) > machine_memory() / 2:
            raise InputError(
                f"the whitening matrix joins rows of A that lie far apart, so a pass would hold {size(held)} "
                "in this process; store A in chunks of few columns (tsrgsvd convert), or use a cluster, "
                "whose workers spill to disk"
            )
        return local_resources(cores())

    def job(self, engine: Engine, resources: Resources, options: Options, seed: int, columns: int) -> Job:
        _, layout = make_plan(self.matrix, options, resources, columns)
        engine.block_entries = layout.block_entries
        A = Operator(self.matrix, self.weights, engine, layout)
        L, inverts = (
            TallPenalty(self.L, engine, layout.edges),
            may_invert(self.matrix.storage, resources, self.L),
        )
        return Job(A, L, seed, options.max_passes or math.inf, resources, inverts)


def start_engine(
    local: bool,
    client: "Client | None",
    progress: bool | None,
    sources: "Sequence[Source | da.Array | None]",
    targets: "Iterable[Probed | None]",
) -> Engine:
    """An engine for a job, once its cluster has been seen to reach the ``sources`` and ``targets``.

    Threads run the job if the first source, which is A, cannot be sent to other processes.
    """
    # Freeing one large block teaches glibc to reuse smaller ones, rather than hand them back to the
    # kernel and fault them in again. That takes a sixth off a small solve.
    np.empty(16 << 20, np.uint8)
    if local:
        return InlineEngine(wanted(progress))
    from ..stream.dask_engine import ThreadEngine, current_client, new_engine

    if (client := current_client(client)) is not None:
        if not all(is_portable(source) for source in sources[:1] if source is not None):
            return ThreadEngine(wanted(progress))
        check_reach(client, [source for source in sources if isinstance(source, Source)], targets)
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
