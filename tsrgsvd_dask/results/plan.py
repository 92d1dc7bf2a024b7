"""What ``plan`` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from ..blocks.memory import size
from .display import Rows, html_table, text_table
from .solution import RouteName

_VARIANTS = {
    "memory": "in this process",
    "rows": "row panels: AΩ and AᴴP in one read",
    "columns": "column panels: AᴴΩ and AQ in one read",
    "tiles": "tiles: AΩ and AᴴP in a read each",
}


@dataclass(frozen=True)
class RouteForecast:
    """What a solve would take if this route gave its answer, from the first read on.

    ``seconds`` is a rough guess. ``scratch_bytes`` go to a temporary folder, which is always removed.
    """

    name: RouteName
    fits: bool
    passes: int
    seconds: float
    peak_worker_bytes: int
    peak_client_bytes: int
    scratch_bytes: int = 0
    note: str = ""

    def __str__(self) -> str:
        if not self.fits:
            return f"no: {self.note}"
        memory = f"{size(self.peak_worker_bytes)} per worker, {size(self.peak_client_bytes)} on the client"
        scratch = f", {size(self.scratch_bytes)} of scratch" if self.scratch_bytes else ""
        note = f" ({self.note})" if self.note else ""
        return f"{self.passes} read(s), roughly {max(self.seconds, 1):.0f} s, {memory}{scratch}{note}"


@dataclass(frozen=True)
class Plan:
    """A forecast for a solve. Which of its ``routes`` is taken depends on A's spectrum.

    The other fields are those of the first sketch, which is all there is when that spectrum decays fast.
    Each step of a wider sketch, up to ``max_rank``, or of an iteration takes ``passes_per_step`` passes.

    Attributes
    ----------
    variant : str
        How A is read: "memory", "rows", "columns" or "tiles".
    rank : int
        Of the first sketch.
    passes, bytes_read : int
        Reads of A, and their total size once decoded.
    tasks : int
        That read A, in one pass.
    memory_limit, peak_worker_bytes, peak_client_bytes : int
        What a worker has, what it will take, and what the client will. Without a cluster the one worker
        is the client's own process.
    worth_a_cluster : bool
        Whether A is in a file or a graph, and large enough to repay starting worker processes.
    routes : tuple of RouteForecast
        Which of "sketch", "short-side" and "iterate" fit, and what each would take.
    """

    shape: tuple[int, int]
    dtype: str
    method: str
    variant: str
    rank: int
    max_rank: int
    passes: int
    passes_per_step: int
    bytes_read: int
    tasks: int
    workers: int
    memory_limit: int
    peak_worker_bytes: int
    peak_client_bytes: int
    worth_a_cluster: bool
    routes: tuple[RouteForecast, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self) | {"shape": list(self.shape), "routes": list(map(asdict, self.routes))}

    def _summary(self) -> Rows:
        return [
            ("A", f"{self.shape[0]:,} × {self.shape[1]:,} {self.dtype}"),
            ("read as", _VARIANTS[self.variant]),
            ("first sketch", f"rank {self.rank}; it may grow to {self.max_rank}"),
            ("passes", f"{self.passes}, and {self.passes_per_step} for each further step that rtol needs"),
            ("bytes read", f"{size(self.bytes_read)}, by {self.tasks} task(s) a pass"),
            ("peak per worker", f"{size(self.peak_worker_bytes)} of {size(self.memory_limit)}"),
            ("workers", str(self.workers)),
            ("peak on the client", size(self.peak_client_bytes)),
            *((f"route {route.name}", str(route)) for route in self.routes),
        ]

    def __str__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._summary())
