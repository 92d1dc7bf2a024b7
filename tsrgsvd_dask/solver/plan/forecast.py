"""What a job will read and how much memory it will take, worked out before it starts."""

from math import ceil, log

from ...blocks.memory import (
    BASELINE,
    Layout,
    Resources,
    Storage,
    choose_layout,
    dense_bytes,
    kept_bytes,
    size,
)
from ...errors import InputError
from ...operators.matrix import Matrix
from ...regularizers.base import Penalty
from ...results.plan import Plan
from ..options import Options
from .costs import NEGLIGIBLE, Costs
from .widths import FIRST_RANK, MOST_CARRIED, PROBES, first_rank, first_width, paper_block

#: Below this size, threads finish before worker processes have started.
_CLUSTER_BYTES = 1 << 30
#: The steps of an iteration that an exact inverse of LᴴL is expected to spare.
_WORTH_STEPS = 100


def batch_width(layout: Layout) -> int:
    """The most right-hand sides that are solved together."""
    return max(MOST_CARRIED, min(layout.max_rank // 2, layout.pass_width - 2))


def may_invert(storage: Storage, resources: Resources, L: Penalty) -> bool:
    """Whether a factor of LᴴL fits beside a sketch, and is worth its work."""
    cost = L.inverse_cost()
    room = (resources.client_memory - storage.nbytes if storage.local else resources.usable) / 4
    work = cost.factor_flops + 4 * FIRST_RANK * cost.column_flops
    return cost.nbytes <= room and work <= max(NEGLIGIBLE, _WORTH_STEPS * Costs(storage, 1).step(0, 1))


def make_plan(matrix: Matrix, options: Options, resources: Resources, columns: int) -> tuple[Plan, Layout]:
    """Lay the job out, or raise ``InputError`` if it cannot fit. ``columns`` is 0 for a factorization."""
    storage, (m, n) = matrix.storage, matrix.shape
    least = first_width(matrix.shape, options, columns)
    layout = choose_layout(storage, resources, least, columns)
    rank = min(options.rank or first_rank(matrix.shape, options), m, n)
    if rank > layout.max_rank:
        raise InputError(
            f"this job does not fit: the factors of rank {rank} take {size(kept_bytes(storage, rank))} on "
            f"the workers and {size(dense_bytes(storage, rank))} on the client, and there is room for rank "
            f"{layout.max_rank}; lower the rank, or add workers or memory"
        )

    drawn = min(first_rank(matrix.shape, options), m, n + PROBES)
    per_step = 1 if layout.variant in ("memory", "rows") else 2 * layout.reads
    sweeps = ceil(drawn / (layout.pass_width - PROBES - (columns if columns <= MOST_CARRIED else 0)))
    passes = sweeps * per_step
    if options.method == "paper":
        blocks = ceil(rank / paper_block(storage.local))
        passes = layout.reads * (blocks + 1 + (m < n)) + per_step * bool(columns)
    elif sweeps == 1 and (drawn == m or layout.variant == "columns"):
        passes = layout.reads
    if options.max_passes is not None and options.max_passes < passes:
        raise InputError(
            f"max_passes is {options.max_passes}, but the first sketch alone takes {passes} passes"
        )

    width = min(max(drawn + PROBES, least), layout.pass_width)
    batch = min(columns, batch_width(layout))
    tasks = (len(layout.strips) - 1) * (len(layout.across) - 1)
    kept = kept_bytes(storage, drawn + PROBES + batch)
    client = BASELINE + dense_bytes(storage, rank) + 2 * (m + n) * batch * storage.word
    if storage.local:
        worker = client = client + storage.nbytes + kept
    else:
        fan_in = layout.fan_in(width)
        # Partial results wait for their siblings at each level of the tree.
        partials = min(tasks, (fan_in - 1) * ceil(log(max(tasks, 2), fan_in)) + 1)
        waiting = partials * width * layout.column_bytes
        running = layout.task_bytes(width) + (fan_in - 2) * width * layout.column_bytes
        worker = BASELINE + int(resources.threads * running + waiting + kept / resources.workers)
    if client > resources.client_memory:
        raise InputError(
            f"this job does not fit: it needs {size(client)} in this process, which has "
            f"{size(resources.client_memory)}; store A in Zarr (tsrgsvd convert) and solve on a cluster"
        )
    plan = Plan(
        shape=(m, n),
        dtype=matrix.dtype.name,
        method=options.method,
        variant=layout.variant,
        rank=rank,
        max_rank=min(layout.max_rank, m, n, options.max_rank or n),
        passes=passes,
        passes_per_step=per_step,
        bytes_read=passes * storage.nbytes,
        tasks=tasks,
        workers=resources.workers,
        memory_limit=resources.memory,
        peak_worker_bytes=int(worker),
        peak_client_bytes=int(client),
        worth_a_cluster=not storage.local and storage.nbytes >= _CLUSTER_BYTES,
    )
    return plan, layout
