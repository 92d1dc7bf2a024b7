"""What ``plan`` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from ..blocks.memory import size
from .display import Rows, html_table, text_table

_VARIANTS = {
    "memory": "in this process",
    "rows": "row panels: AΩ and AᴴP in one read",
    "columns": "column panels: AᴴΩ and AQ in one read",
    "tiles": "tiles: AΩ and AᴴP in a read each",
}


@dataclass(frozen=True)
class Plan:
    """A forecast for a solve whose first sketch is wide enough, as it is when A's spectrum decays fast.

    Otherwise the sketch grows, up to ``max_rank``, or the solver iterates; each step of either takes
    ``passes_per_step`` more passes, and stays within the memory limit.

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

    def as_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self) | {"shape": list(self.shape)}

    def _summary(self) -> Rows:
        return [
            ("A", f"{self.shape[0]:,} × {self.shape[1]:,} {self.dtype}"),
            ("read as", _VARIANTS[self.variant]),
            ("first sketch", f"rank {self.rank}; memory allows {self.max_rank}"),
            ("passes", f"{self.passes}, and {self.passes_per_step} for each further step that rtol needs"),
            ("bytes read", f"{size(self.bytes_read)}, by {self.tasks} task(s) a pass"),
            ("peak per worker", f"{size(self.peak_worker_bytes)} of {size(self.memory_limit)}"),
            ("workers", str(self.workers)),
            ("peak on the client", size(self.peak_client_bytes)),
        ]

    def __str__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._summary())
