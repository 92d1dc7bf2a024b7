"""The memory model: how A is cut into tasks, and how wide a sketch then fits. Pure arithmetic."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import ceil

from ..errors import InputError

Edges = tuple[int, ...]

MB = 1 << 20
#: An idle worker process with NumPy, SciPy, Dask and Zarr loaded.
BASELINE = 160 * MB
#: Workers spill at 70% of their limit and pause at 80%.
USABLE = 0.7
#: Of the usable memory, the share for running tasks; the rest holds the tall factors. The larger share is
#: taken only when it saves reads of A, or when nothing else fits.
_TASK_SHARES = (0.6, 0.85)
#: A panel thinner than a sketch is wide costs more to merge than to multiply.
_THINNEST_PANEL = 64
_PANEL_BYTES, _STRIP_BYTES, _TALL_BLOCK_BYTES = 32 * MB, 512 * MB, 128 * MB
#: Copies alive at once: of a block of a tall matrix in a task, and of an ℓ × ℓ matrix in the dense GSVD.
_BLOCK_COPIES, _DENSE_COPIES = 6, 24
#: Below this density, a sparse matrix is squared faster as it is than as a dense one.
SPARSE_DENSITY = 0.03


@dataclass(frozen=True)
class Storage:
    """How A is stored.

    ``kind`` is "memory", "file", "dask" or "operator". ``rows`` and ``columns`` are the edges of its chunks.
    ``entry_bytes`` is the size per entry of its densest part, and ``copies`` the peak of a read over the
    size of the block. ``entries`` counts those that are stored, and ``word`` is 8, or 16 if complex.
    """

    kind: str
    rows: Edges | range
    columns: Edges | range
    entry_bytes: float
    copies: float
    nbytes: int
    entries: int
    sparse: bool
    word: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows[-1], self.columns[-1]

    @property
    def local(self) -> bool:
        return self.kind in ("memory", "operator")


@dataclass(frozen=True)
class Resources:
    """``workers`` processes of ``threads`` threads and ``memory`` bytes each, and the client's memory."""

    workers: int
    threads: int
    memory: int
    client_memory: int
    task_share: float = _TASK_SHARES[0]

    @property
    def usable(self) -> float:
        return USABLE * self.memory - BASELINE

    @property
    def task_budget(self) -> float:
        return self.task_share * self.usable / self.threads


@dataclass(frozen=True)
class Layout:
    """How the passes run.

    Attributes
    ----------
    variant : "memory", "rows", "columns" or "tiles"
    panels, strips, across : edges
        Along the cut axis (columns for "columns", else rows), what is loaded at once and what one task
        covers; and the cuts of the other axis, which only "tiles" has.
    reads : int
        How often each chunk is read by one product with A.
    block_rows, block_entries : int
        The rows in a block of the widest tall matrix, and the entries in a block of any.
    pass_width, max_rank : int
        The most columns that one pass can carry, and that can be kept in all.
    """

    variant: str
    panels: Edges
    strips: Edges
    across: Edges
    reads: int
    block_rows: int
    block_entries: int
    pass_width: int
    max_rank: int
    panel_bytes: float
    held_rows: int
    column_bytes: int
    budget: float

    def edges(self, length: int, width: int | None = None) -> Edges:
        """The blocks of a tall matrix with ``length`` rows: of any width, or fewer if it is known."""
        rows = max(self.block_rows, self.block_entries // width if width else 0)
        step = ceil(length / max(1, ceil(length / rows))) or 1
        return (*range(0, max(length, 1), step), length)

    def fan_in(self, width: int) -> int:
        """How many partial results of this width one task may merge."""
        spare = self.budget - self.task_bytes(width)
        # Results wait for their siblings, so a tree of several levels is kept narrow.
        most = 8 if len(self.strips) - 1 <= 8 else 4
        return int(min(most, 2 + min(max(spare, 0) / 2, _TALL_BLOCK_BYTES) // (width * self.column_bytes)))

    def task_bytes(self, width: int) -> float:
        """The peak of one task of a pass that merges two results at a time."""
        return self.panel_bytes + width * self.held_rows


def size(count: float) -> str:
    """Bytes, for people."""
    for unit, step in (("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", MB), ("KiB", 1 << 10)):
        if count >= step:
            return f"{count / step:.{1 if count >= 10 * step else 2}f} {unit}"
    return f"{count:.0f} B"


def kept_bytes(storage: Storage, width: int) -> int:
    """The tall factors of a sketch, over all workers: two versions of P, and four n × ℓ matrices."""
    m, n = storage.shape
    return (2 * m + 4 * n) * width * storage.word


def dense_bytes(storage: Storage, width: int) -> int:
    """The dense GSVD on the client."""
    return _DENSE_COPIES * width * width * storage.word


def choose_layout(storage: Storage, resources: Resources, width: int, columns: int = 1) -> Layout:
    """The layout with the fewest reads in which a pass ``width`` columns wide fits, or an error.

    ``columns`` is the number of right-hand sides.
    """
    m, n = storage.shape
    if storage.local:
        return _in_memory(storage, resources, width)
    if resources.usable < 16 * MB:
        raise InputError(
            f"workers of {size(resources.memory)} are too small: an idle one takes {size(BASELINE)}, and "
            f"Dask spills at 70%; give each at least {size((BASELINE + 64 * MB) / USABLE)}"
        )
    row_panel, column_panel = thickest(storage.rows) * n, thickest(storage.columns) * m
    # Row panels also give AᴴAX in one read, so they are preferred while they are no burden.
    rows_first = row_panel <= max(column_panel, 4 * _PANEL_BYTES / storage.entry_bytes)
    in_panels = product(_TASK_SHARES, ("rows", "columns") if rows_first else ("columns", "rows"))
    for share, variant in (*in_panels, *product(_TASK_SHARES, ["tiles"])):
        room = replace(resources, task_share=share)
        limits = _tall_limits(storage, room, width, columns)
        layout = (
            _in_tiles(storage, room, *limits)
            if variant == "tiles"
            else _in_panels(storage, room, variant, *limits)
        )
        if layout.pass_width >= width:
            return layout
    need = (layout.task_bytes(width) * resources.threads / _TASK_SHARES[-1] + BASELINE) / USABLE
    raise InputError(
        f"this job does not fit: a task on chunks of {thickest(storage.rows)} × "
        f"{thickest(storage.columns)} needs {size(layout.task_bytes(width))}, and workers of "
        f"{size(resources.memory)} with {resources.threads} thread(s) leave it {size(layout.budget)}; give "
        f"each worker {size(1.15 * need)}, use fewer threads, or store A in smaller chunks (tsrgsvd convert)"
    )


def slab_rows(width: int, word: int) -> int:
    """How many rows are copied at a time, to change their type or to weight them."""
    return max(64, _PANEL_BYTES // (width * word), min(1024, 4 * _PANEL_BYTES // (width * word)))


def transformed_rows(width: int, word: int) -> int:
    """How many rows go through L's factor at a time. Only small copies reuse their memory."""
    return max(32, 3 * _PANEL_BYTES // 4 // (width * word))


def thickest(edges: Edges | range) -> int:
    return edges.step if isinstance(edges, range) else max(b - a for a, b in pairwise(edges))


def group(edges: Edges | range, thickness: float) -> Edges:
    """Join neighbouring chunks into runs no thicker than ``thickness``, or of one chunk."""
    at, kept = 0, [0]
    while at < len(edges) - 1:
        at = max(at + 1, bisect_right(edges, edges[at] + thickness) - 1)
        kept.append(edges[at])
    return tuple(kept)


def _split(edges: Edges, thickness: int) -> Edges:
    cuts = (range(a, b, ceil((b - a) / ceil((b - a) / thickness))) for a, b in pairwise(edges))
    return (*(cut for run in cuts for cut in run), edges[-1])


def _max_rank(storage: Storage, resources: Resources, room: float, width: int) -> int:
    by_client = (0.5 * resources.client_memory / dense_bytes(storage, 1)) ** 0.5
    return max(width, int(min(room / kept_bytes(storage, 1), by_client)))


def _in_memory(storage: Storage, resources: Resources, width: int) -> Layout:
    m, n = storage.shape
    room = 0.6 * resources.client_memory - storage.nbytes / 2
    rank = _max_rank(storage, resources, room / 2, width)
    held = 4 * (m + n) * storage.word
    return Layout(
        "memory", (0, m), (0, m), (0, n), 1, 1 << 62, 1 << 62, rank, rank, 0, held, n * storage.word, room
    )


def _tall_limits(storage: Storage, resources: Resources, width: int, columns: int) -> tuple[int, int, int]:
    """``block_rows``, ``block_entries`` and ``max_rank``."""
    room = (1 - resources.task_share) * resources.usable * resources.workers
    rank = _max_rank(storage, resources, room, width)
    block = int(min(_TALL_BLOCK_BYTES, resources.task_budget / _BLOCK_COPIES) / storage.word)
    # A node of the TSQR tree stacks two triangles, which must fit like any block.
    rank = max(width, min(rank, int((block / 2) ** 0.5)))
    widest = max(width, min(rank, max(columns, min(storage.shape))))
    return max(width, block // widest), block, rank


def _panel_target(storage: Storage, resources: Resources, least: int = 0) -> float:
    """Entries in a panel: enough to hide a task's overhead, while a small A still runs in parallel."""
    m, n = storage.shape
    wanted = max(min(_PANEL_BYTES / storage.entry_bytes, m * n / 8), least)
    return min(wanted, resources.task_budget / 4 / storage.copies / storage.entry_bytes)


def _in_panels(
    storage: Storage, resources: Resources, variant: str, block_rows: int, block: int, rank: int
) -> Layout:
    m, n = storage.shape
    chunks, other = (storage.rows, n) if variant == "rows" else (storage.columns, m)
    thickness = _panel_target(storage, resources, _THINNEST_PANEL * other) / other
    panels = group(chunks, min(thickness, block_rows))
    count, slots = len(panels) - 1, resources.workers * resources.threads
    # Several strips per thread balance the load; few strips mean few partial results to move.
    strips = max(4 * slots, ceil(storage.nbytes / _STRIP_BYTES), ceil(panels[-1] / block_rows))
    strips = count if storage.kind == "dask" else min(count, slots * ceil(strips / slots))
    edges = tuple(panels[i * count // strips] for i in range(strips + 1))
    panel_bytes = thickest(panels) * other * storage.entry_bytes * storage.copies
    # Per column of the sketch: Ω, two products, their merger and its scratch; Y, P and their copies.
    held = (5 * other + 4 * thickest(edges)) * storage.word
    budget = resources.task_budget
    fit = int((budget - panel_bytes) / held)
    cost = other * storage.word
    return Layout(
        variant, panels, edges, (0, other), 1, block_rows, block, fit, rank, panel_bytes, held, cost, budget
    )


def _in_tiles(storage: Storage, resources: Resources, block_rows: int, block: int, rank: int) -> Layout:
    target = _panel_target(storage, resources)
    tall, wide = thickest(storage.rows), thickest(storage.columns)
    breadth = min(max(target**0.5, wide), target / tall, block_rows)
    across = _split(group(storage.columns, breadth), block_rows)
    rows = _split(group(storage.rows, min(target / thickest(across), block_rows)), block_rows)
    reads = ceil(tall / block_rows) * ceil(wide / block_rows)
    entries = thickest(rows) * thickest(across)
    if min(tall, wide) == 1 and storage.copies == 1:
        reads, chunk = 1, 0  # A mapped file gives any part of a row or column by itself.
    else:
        chunk = tall * wide
    panel_bytes = max(entries, chunk) * storage.entry_bytes * max(storage.copies, 2)
    cost = max(thickest(rows), thickest(across)) * storage.word
    budget = resources.task_budget
    fit = int((budget - panel_bytes) / (4 * cost))
    return Layout(
        "tiles", rows, rows, across, reads, block_rows, block, fit, rank, panel_bytes, 4 * cost, cost, budget
    )
