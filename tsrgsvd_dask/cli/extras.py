"""The flags for bounds and error bars, which ``solve`` and ``plan`` share."""

from typing import TYPE_CHECKING

import click

from ..errors import InputError
from .options import Bounds, Ends, Storage, together

if TYPE_CHECKING:
    from ..dense.arrays import Array

extras_options = together(
    click.option(
        "--bounds",
        type=Bounds(files=True),
        metavar="LOW:HIGH|FILE",
        help="Keep x within these, such as 0: or -1:1. A file has both ends for each entry.",
    ),
    click.option(
        "--uncertainty", is_flag=True, help="Also find the std and the resolution of each entry of x."
    ),
)


def read_bounds(bounds: Ends | str | None, storage_options: Storage) -> "Ends | tuple[Array, Array] | None":
    """The two ends, from their file if ``--bounds`` named one."""
    from ..formats.access.locations import display_name
    from ..formats.open import read_array

    if not isinstance(bounds, str):
        return bounds
    try:
        ends = read_array(bounds, storage_options=storage_options, expect="matrix")
    except InputError as error:
        raise InputError(f"--bounds takes LOW:HIGH or a file: {error}") from None
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise InputError(
            f"--bounds {display_name(bounds)} has shape {ends.shape}, but needs two columns: the lower and "
            "the upper bound of each entry of x, with -Inf or Inf for none"
        )
    return ends[:, 0], ends[:, 1]
