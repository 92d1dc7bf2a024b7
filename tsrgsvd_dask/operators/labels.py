"""Rows and columns are paired by position. Where pandas or xarray labels say otherwise, that is refused."""

from typing import Any, NamedTuple

from ..errors import InputError
from .containers import is_a, only_variable


class Axis(NamedTuple):
    """The name of an xarray dimension, and a ``pandas.Index``. Either may be None."""

    dimension: object
    index: Any


def axes_of(value: Any, name: str) -> list[Axis]:
    """Empty for an array without labels."""
    if is_a(value, "pandas", "Series", "DataFrame"):
        return [Axis(None, index) for index in value.axes]
    if is_a(value, "xarray", "DataArray", "Dataset"):
        value = only_variable(value, name)
        return [Axis(dimension, value.indexes.get(dimension)) for dimension in value.dims]
    return []


def check_labels(of_A: list[Axis], axis: int, value: object, name: str) -> None:
    """The first axis of ``value`` is paired with this ``axis`` of A."""
    if len(of_A) != 2 or not (own := axes_of(value, name)):
        return
    wanted, other, side = of_A[axis], of_A[1 - axis], ("rows", "columns")[axis]
    dimensions = [item.dimension for item in own]
    if None not in (wanted.dimension, dimensions[0]) and wanted.dimension != dimensions[0]:
        if wanted.dimension in dimensions:
            raise InputError(
                f"{name} has the dimensions {tuple(dimensions)}, and the {side} of A are "
                f"{wanted.dimension!r}: transpose {name}"
            )
        if dimensions[0] == other.dimension:
            raise InputError(
                f"{name} runs along {dimensions[0]!r}, but the {side} of A are {wanted.dimension!r}: "
                f"transpose A, or pass {name}.values to pair them by position"
            )
    mine, theirs = own[0].index, wanted.index
    if mine is None or theirs is None or len(mine) != len(theirs) or mine.equals(theirs):
        return
    if mine.isin(theirs).all() and theirs.isin(mine).all():
        raise InputError(
            f"{name} has the labels of the {side} of A in another order: reindex it like A, or pass "
            f"{name}.values to pair them by position"
        )
