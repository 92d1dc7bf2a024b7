"""The shape and the memory of an iteration, as pure functions."""

from typing import NamedTuple

from ...blocks.memory import Layout, Storage
from ..options import Options
from .costs import Costs
from .widths import FIRST_RANK, WIDEST_BLOCK, trace_probes

#: The vectors that a space holds for each column of its block; up to twice the most where reads dominate.
_FEWEST_KEPT, _MOST_KEPT = 8, 28
#: Unless the fewest vectors need more, a space takes no more than this share of the client's memory.
_SPACE_SHARE = 0.25
#: Vectors alive at once for each column: of length n, and of m or L's rows.
_LONG_COPIES, _IMAGE_COPIES = 9, 2
#: Steps without a sketch for a given λ, and the factor on them for choosing it.
_BARE_STEPS, _CHOOSING = 80, 3


class SpaceShape(NamedTuple):
    """How many ``columns`` of b share a space, the ``probes`` beside them, and the vectors that it holds."""

    columns: int
    probes: int
    capacity: int


def space_shape(costs: Costs, layout: Layout, client_memory: int, columns: int, traced: bool) -> SpaceShape:
    """``traced`` says that the rule for λ needs the trace of the influence matrix."""
    storage = costs.storage
    room = int(_SPACE_SHARE * client_memory) // (2 * storage.shape[1] * storage.word)
    room = min(room, 4 * layout.max_rank)
    probes = trace_probes(storage.shape[0]) if traced else 1
    columns = max(min(columns, WIDEST_BLOCK, layout.pass_width - probes, room // _FEWEST_KEPT - probes), 1)
    if costs.reads_dominate:
        widest = min(WIDEST_BLOCK, costs.free_columns, layout.pass_width, room // (2 * _FEWEST_KEPT))
        probes = max(probes, widest - columns)
    width = columns + probes
    return SpaceShape(
        columns,
        probes,
        max(_FEWEST_KEPT * width, min(_MOST_KEPT * width * (2 if costs.reads_dominate else 1), room)),
    )


def iteration_bytes(storage: Storage, penalty_rows: int, columns: int, shape: SpaceShape) -> tuple[int, int]:
    """The peaks of growing a space, which is on the client, and of conjugate gradients with a sentinel."""
    m, n = storage.shape
    per_column = storage.word * (_LONG_COPIES * n + _IMAGE_COPIES * max(m, penalty_rows))
    space = 2 * n * storage.word * shape.capacity + (shape.columns + shape.probes) * per_column
    return space, (columns + 1) * per_column


def bare_steps(chosen: bool) -> float:
    """What an iteration without a sketch is taken to need. Nothing is known of the spectrum yet."""
    return _BARE_STEPS * (_CHOOSING if chosen else 1)


def iterates_first(
    costs: Costs, options: Options, columns: int, chosen: bool, whole: float, factoring: float
) -> bool:
    """Whether to iterate on an A in memory before, or instead of, making a sketch.

    ``whole`` is the cost of the cheapest exact compression, and ``factoring`` that of a factor of LᴴL, which
    a sketch needs for an answer of its own; either may be infinite.
    """
    if not costs.storage.local or options.method != "auto" or options.rank or options.tol or options.max_rank:
        return False
    step = costs.bare_step(columns)
    iterating = bare_steps(chosen) * step
    if costs.storage.sparse:
        return iterating < whole
    # A dense A with many rows repays a sketch even as a mere preconditioner.
    return iterating < min(whole, factoring) and costs.step(FIRST_RANK, columns) > 2 * costs.step(0, columns)
