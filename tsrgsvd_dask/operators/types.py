"""What a user may pass for A, b, L and the weights."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike

from ..formats.access.locations import PathLike


class Shaped(Protocol):
    """An array of another library (sparse, Dask, Zarr, HDF5, pandas, xarray), or a linear operator."""

    @property
    def shape(self) -> tuple[float, ...]: ...


MatrixLike: TypeAlias = PathLike | ArrayLike | Shaped
"""A: a path or URL, an array, or an operator with ``matvec`` and ``rmatvec``."""
DataLike: TypeAlias = PathLike | ArrayLike | Shaped
"""b or x₀: a path or URL, or an array with one vector in each column."""
PenaltyLike: TypeAlias = MatrixLike | Sequence[MatrixLike] | None
"""L: a regularizer, or a matrix in any form that A may have. None is the identity."""
WeightsLike: TypeAlias = DataLike | None
"""W: its diagonal. None is the identity."""
