"""Opening the labels of cross-validation."""

from dataclasses import replace

import numpy as np

from ...dense.rules import Rule
from ...formats.access.locations import StorageOptions
from ...operators.data import Columns
from ...operators.opening import is_stored
from ...operators.types import DataLike
from ...operators.weighting import Weighting


def with_groups(
    rule: Rule,
    groups: DataLike | None,
    shape: tuple[int, int],
    weighting: Weighting,
    storage_options: StorageOptions | None,
) -> Rule:
    """Labels in memory may be of any kind. Those in a file are numbers."""
    if groups is None:
        # The real and imaginary parts of a datum are held out together.
        paired = rule.name == "cv" and weighting.split
        return replace(rule, groups=weighting.per_row(np.arange(shape[0]))) if paired else rule
    if is_stored(groups):
        groups = Columns(groups, "groups", shape, 0, storage_options).to_vector()
    rule = rule.grouped(np.asanyarray(groups), shape[0], weighting.used)
    return replace(rule, groups=None if rule.groups is None else weighting.per_row(rule.groups))
