"""What a user is told before a long wait."""

from ...blocks.memory import Resources, size
from ...errors import Notice
from .costs import seconds
from .decision import Move, Way
from .short_side import ShortSide

_LONG_SECONDS = 30.0
_NAMES = {Way.SKETCH: "widens the sketch", Way.SHORT_SIDE: "takes the short side", Way.ITERATE: "iterates"}


def long_solve(move: Move, resources: Resources, unfit: ShortSide | None) -> Notice | None:
    """``unfit`` is the short side, if the options allow it and the memory does not."""
    wait = seconds(move.cost, resources)
    if not move.cost or wait < _LONG_SECONDS or move.way not in _NAMES:
        return None
    span = f"{wait / 60:.0f} minutes" if wait >= 120 else f"{wait:.0f} s"
    message = (
        f"This solve {_NAMES[move.way]}: expect about {move.reads:.0f} more read(s) of A, and roughly {span}."
    )
    if unfit is None or unfit.cost >= move.cost:
        return Notice(
            "long-solve", message, "More memory would not shorten it; more cores or a larger rtol would."
        )
    return Notice("long-solve", message, f"With {needs(unfit)}, the short side would take {unfit.reads}.")


def needs(short: ShortSide) -> str:
    workers = f"{size(short.worker_limit)} for each worker and " if short.worker_limit else ""
    disk = f", and {size(short.scratch_bytes)} of scratch space" if short.scratch_bytes else ""
    return f"{workers}{size(short.client_limit)} in this process{disk}"


UNSHARED_SCRATCH = Notice(
    "unshared-scratch",
    "The short side needs a scratch copy of A, and the workers cannot reach this process's temporary folder, "
    "so it was not taken.",
    "Set Dask's temporary-directory to a folder that they all share.",
)
