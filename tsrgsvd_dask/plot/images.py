"""The solution and its uncertainty: a curve, an image, or slices of a volume."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..dense.arrays import Array
from ..errors import InputError
from ..formats.access.source import Source
from ..results.solution import SolutionValues
from .axes import checked, titled

if TYPE_CHECKING:
    import dask.array
    import zarr
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.image import AxesImage

Colours: TypeAlias = "str | Colormap | None"
Volume: TypeAlias = "Array | dask.array.Array | zarr.Array | Source"

# Slices are averaged down to about this many pixels a side, more than any screen gives one of them.
_LARGEST_SIDE = 1024


def solution(
    result: SolutionValues,
    *,
    ax: "Axes | None" = None,
    column: int = 0,
    grid: Sequence[int] | None = None,
    cmap: Colours = None,
) -> "Axes":
    """x as a curve, an image or slices of a volume, according to its grid.

    A curve shows a band of two standard deviations, if the solve gave them, and the bounds that are near.

    ``column`` picks a right-hand side, and only that is read of a stored x. ``grid`` is the shape of x in C
    order, by default the solve's. An image takes the colour map ``cmap``, and shows a complex x's modulus.
    """
    x, title = _column(checked(result), result.x, "Solution", column, grid)
    ax = _draw(x, title, "x", ax, cmap)
    if x.ndim == 1:
        if result.std is not None:
            _band(ax, x, _column(result, result.std, "", column, grid)[0])
        for end in result.settings.get("bounds") or ():
            # One far from x would only flatten the curve.
            if isinstance(end, float) and np.abs(x - end).min() <= 0.1 * np.ptp(x):
                ax.axhline(end, color="0.4", linestyle=":", linewidth=1, label=f"bound {end:g}", zorder=1)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
    return ax


def _band(ax: "Axes", x: Array, std: Array) -> None:
    """Around each of the curves that were just drawn for x."""
    parts = (x.real, x.imag) if np.iscomplexobj(x) else (x,)
    for part, line in zip(parts, ax.lines[-len(parts) :], strict=True):
        low, high, colour = part - 2 * std, part + 2 * std, line.get_color()
        band = ax.fill_between(np.arange(x.size), low, high, color=colour, alpha=0.25, linewidth=0)
    band.set_label("± 2 std" + _gaps(std))


def _gaps(std: Array) -> str:
    """What cannot be drawn must not look like certainty."""
    count = np.count_nonzero(~np.isfinite(std))
    return f"\n(infinite or unknown in {count:,} of {std.size:,} entries)" if count else ""


def std(
    result: SolutionValues,
    *,
    ax: "Axes | None" = None,
    column: int = 0,
    grid: Sequence[int] | None = None,
    cmap: Colours = "magma",
) -> "Axes":
    """The standard deviation of each entry of x. The keywords are those of ``solution``."""
    values, title = _column(result, checked(result).std, "Standard deviation", column, grid)
    return _from_zero(_draw(values, title + _gaps(values), "std", ax, cmap))


def resolution(
    result: SolutionValues,
    *,
    ax: "Axes | None" = None,
    column: int = 0,
    grid: Sequence[int] | None = None,
    cmap: Colours = "cividis",
) -> "Axes":
    """The share of each entry of x that the data decide. The keywords are those of ``solution``."""
    values, title = _column(result, checked(result).resolution, "Resolution", column, grid)
    return _from_zero(_draw(values, title, "resolution", ax, cmap))


def _column(
    result: SolutionValues,
    field: "Array | dask.array.Array | None",
    title: str,
    column: int,
    grid: Sequence[int] | None,
) -> tuple[Array, str]:
    """One column of a field that is shaped like x, on its grid, and a title that says which."""
    if field is None:
        raise InputError(f"this solution has no {title.lower()}: solve with uncertainty=True")
    n, columns = field.shape[0], field.shape[1] if field.ndim == 2 else 1
    if not -columns <= column < columns:
        raise InputError(f"there is no column {column}: x has {columns}")
    sizes = np.ravel(result.settings.get("grid") or n if grid is None else grid).tolist()
    if math.prod(sizes) != n or min(sizes) < 1 or len(sizes) > 3:
        raise InputError(f"the grid must have up to 3 axes and {n} points, as x has; it is {tuple(sizes)}")
    values = np.asarray(field[:, column] if field.ndim == 2 else field).reshape(sizes).squeeze()
    return np.atleast_1d(
        values
    ), title if columns == 1 else f"{title}, column {column % columns} of {columns}"


def _draw(values: Array, title: str, name: str, ax: "Axes | None", cmap: Colours) -> "Axes":
    if values.ndim == 3:
        return titled(slices(values, ax=ax, cmap=cmap), title)
    ax = titled(ax, title)
    if values.ndim == 2:
        image = ax.imshow(_real(values), cmap=cmap, origin="upper")
        _colour_bar(ax, image, np.iscomplexobj(values), below=False)
        ax.locator_params(integer=True)
        return ax
    marker = "." if values.size <= 40 else ""
    if np.iscomplexobj(values):
        ax.plot(values.real, marker=marker, label="real part")
        ax.plot(values.imag, marker=marker, label="imaginary part")
    else:
        ax.plot(values, marker=marker)
    ax.set(xlabel="index", ylabel=name)
    ax.grid(alpha=0.25)
    return ax


def _from_zero(ax: "Axes") -> "Axes":
    """A curve that hardly varies should look so."""
    if not ax.images:
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    return ax


def slices(
    volume: Volume, *, ax: "Axes | None" = None, indices: Sequence[int] | None = None, cmap: Colours = "gray"
) -> "Axes":
    """Slices of a (z, y, x) NumPy, Dask or Zarr array side by side. Only those slices are read.

    By default there are three, evenly spread. They share a colour scale, which leaves out the highest
    and the lowest 0.1% of the values so that a few bright pixels cannot flatten the picture.
    """
    shape: tuple[int, ...] = getattr(volume, "shape", ())
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"slices needs an array of shape (z, y, x), not {shape or type(volume).__name__}")
    depth, height, width = shape
    chosen = sorted({depth * sixth // 6 for sixth in (1, 3, 5)}) if indices is None else list(indices)
    if not chosen or not all(-depth <= z < depth for z in chosen):
        raise InputError(f"the volume has {depth} slices, so it cannot show {chosen}")
    chosen = [z % depth for z in chosen]
    read = (volume.read(slice(z, z + 1))[0] if isinstance(volume, Source) else volume[z] for z in chosen)
    planes = [_shrunk(_real(np.asarray(plane))) for plane in read]
    finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
    low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (0, 1)
    if low == high:
        low, high = finite.min(), finite.max()

    ax = titled(ax, "Slices", size=(max(6, 3.6 * len(chosen)), 4.8))
    lefts = 1.03 * width * np.arange(len(chosen))
    for left, plane in zip(lefts, planes, strict=True):
        extent = (left, left + width, height, 0)
        image = ax.imshow(plane, cmap=cmap, vmin=low, vmax=high, extent=extent, origin="upper")
    ax.set(xlim=(0, lefts[-1] + width), ylim=(height, 0), yticks=[], frame_on=False)
    ax.set_xticks(lefts + width / 2, [f"z = {z}" for z in chosen])
    ax.tick_params(length=0, top=False, labeltop=True, labelbottom=False)
    _colour_bar(ax, image, np.dtype(volume.dtype).kind == "c", below=len(chosen) > 1)
    return ax


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values.astype(float)


def _shrunk(plane: Array) -> Array:
    for axis, size in enumerate(plane.shape):
        if size > _LARGEST_SIDE:
            starts = np.arange(0, size, math.ceil(size / _LARGEST_SIDE))
            counts = np.expand_dims(np.diff(starts, append=size), 1 - axis)
            plane = np.add.reduceat(plane, starts, axis=axis) / counts
    return plane


def _colour_bar(ax: "Axes", image: "AxesImage", modulus: bool, *, below: bool) -> None:
    # An inset follows the image's own box and takes no room from the caller's other axes.
    inset = ax.inset_axes((0.2, -0.1, 0.6, 0.05) if below else (1.03, 0, 0.04, 1))
    orientation = "horizontal" if below else "vertical"
    ax.figure.colorbar(image, cax=inset, orientation=orientation, label="|x|" if modulus else "")
