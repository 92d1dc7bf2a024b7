"""A few columns that dwarf all the others, as time stamps do."""

import numpy as np

from ..errors import Notice
from .arrays import Array, power

#: So many columns at most are outsized, and no more than half of all.
MOST_OUTSIZED = 16
#: They are longer than all the others by this factor.
_GAP = 1e3


def count_outsized(descending: Array) -> int:
    counts = np.flatnonzero(descending[:-1] > _GAP * descending[1:]) + 1
    return int(counts[counts <= min(MOST_OUTSIZED, len(descending) / 2)].max(initial=0))


def ordinary_share(lengths: Array) -> float:
    """From the lengths of the columns: the norm of those that are not outsized, over the norm of all."""
    lengths = np.sort(lengths[lengths > 0])[::-1]
    count = count_outsized(lengths)
    return float(np.linalg.norm(lengths[count:]) / np.linalg.norm(lengths)) if count else 1.0


def longest_rows(block: Array) -> Array:
    """As many of the rows' lengths as ``ordinary_share`` needs."""
    lengths, count = np.sqrt(power(block).sum(axis=1, dtype=np.float64)), 2 * MOST_OUTSIZED
    return np.partition(lengths, -count)[-count:] if len(lengths) > count else lengths


def outsized_notice(share: float) -> Notice:
    return Notice(
        "outsized-columns",
        f"A few columns of A are some {1 / share:.0e} times as long as the others, as time stamps would be, "
        "and their rounding errors limit what can be seen of the rest.",
        "Change the units of those columns, so that all are of about one size.",
    )
