"""From detector counts to line integrals, once it is known what has to be corrected."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry.angles import Arc
from ..geometry.beams import Floats
from ..geometry.domain import Array
from ..scan.frames import Frames
from .fields import Field
from .stripes import stripes
from .warp import Warp
from .zingers import around, find_zingers, mend, mend_flat

#: A pixel is dead if it answers the open beam with less than this share of its row's median.
_DEAD = 0.02
#: Where this share of the values are zingers, some of them hide others.
_CROWDED = 2e-3
#: Values that are corrected together, and frames that tell a stuck pixel from a quiet one.
_BLOCK_VALUES, FEWEST_FRAMES = 1 << 19, 8


@dataclass(frozen=True, eq=False)
class Stack:
    """Some detector ``rows``, with their flat and dark. ``frames`` begin at the detector's row ``top``."""

    frames: Frames
    rows: range
    top: int = 0
    flat: Field | None = None
    dark: Field | None = None

    def read(self, frames: Array, rows: range) -> Array:
        return self.frames.read(frames, slice(rows.start - self.top, rows.stop - self.top))

    def fields(self, rows: range) -> tuple[Array | float, Array | None]:
        """The dark level, and the answer to the open beam, which is NaN where a pixel is dead."""
        own = slice(rows.start - self.rows.start, rows.stop - self.rows.start)
        dark = 0.0 if self.dark is None else self.dark.mean[own]
        if self.flat is None:
            return dark, None
        response = self.flat.mean[own] - dark
        for line in response:
            alive = line > 0
            line[~(line > (_DEAD * np.median(line[alive]) if alive.any() else 0))] = np.nan
        return dark, response


@dataclass(frozen=True)
class Recipe:
    """What is done to the frames, as JSON values. A masked value is NaN from here on.

    Attributes
    ----------
    views, angles, gains : (views,)
        The frames that are used, their angles, and the beam in each as a multiple of the flat. Without
        a flat, the gain is in counts.
    log : bool
        Whether the values are intensities.
    background : float
        Of values that are not.
    binning : (int, int)
        Rows and columns.
    hardening : tuple of float
        The coefficients of p², p³, … that are added to a line integral p.
    """

    views: tuple[int, ...]
    angles: tuple[float, ...]
    gains: tuple[float, ...]
    log: bool
    background: float = 0.0
    despeckle: bool = False
    warp: Warp = field(default_factory=Warp)
    binning: tuple[int, int] = (1, 1)
    hardening: tuple[float, ...] = ()
    remove_stripes: bool = False

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Recipe":
        def frozen(values: dict[str, Any]) -> dict[str, Any]:
            return {name: tuple(item) if isinstance(item, list) else item for name, item in values.items()}

        return cls(**frozen(saved | {"warp": Warp(**frozen(saved["warp"]))}))

    @property
    def degrees(self) -> Floats:
        return np.array(self.angles)

    def only(self, kept: Array) -> "Recipe":
        """The same for some of the views."""

        def some(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(np.array(values)[kept].tolist()) if values else ()

        warp = replace(self.warp, across=some(self.warp.across), down=some(self.warp.down))
        return replace(
            self, views=some(self.views), angles=some(self.angles), gains=some(self.gains), warp=warp
        )

    def remainder(self) -> "Recipe":
        """What is left to do to the result of `frames`."""
        count = len(self.views)
        rest = Recipe(tuple(range(count)), self.angles, (1.0,) * count, self.log, binning=self.binning)
        return replace(rest, hardening=self.hardening, remove_stripes=self.remove_stripes)

    def sinograms(self, stack: Stack, rows: range) -> tuple[Array, int]:
        """The float32 (slices, views, columns) sinograms of these rows, and how many zingers they had."""
        values, zingers = self.frames(stack, np.arange(len(self.views)), rows)
        result = np.ascontiguousarray(_binned(values, *self.binning).transpose(1, 0, 2))
        for sinogram in result:
            if self.log:
                np.negative(np.log(sinogram, out=sinogram), out=sinogram)
            if self.hardening:
                sinogram += sinogram**2 * np.polyval(np.array(self.hardening[::-1], np.float32), sinogram)
            if self.remove_stripes:
                sinogram -= stripes(sinogram)
        return result, zingers

    def frames(self, stack: Stack, which: Array, rows: range) -> tuple[Array, int]:
        """Ascending views as float32 (views, rows, columns) before binning and the logarithm."""
        halo = self.warp.halo(stack.frames.shape[2])
        held = range(max(rows.start - halo, stack.rows.start), min(rows.stop + halo, stack.rows.stop))
        context = [which, np.arange(max(which[-1] + 1 - FEWEST_FRAMES, 0), which[-1])[: FEWEST_FRAMES - 1]]
        read = np.unique(
            np.concatenate(context + [side[which] for side in self._neighbours] * self.despeckle)
        )
        raw, own = stack.read(np.array(self.views)[read], held), np.searchsorted(read, which)
        result, zingers = np.empty((len(which), *raw.shape[1:]), np.float32), 0
        step = max(1, _BLOCK_VALUES // (len(read) * raw.shape[2]))
        for start in range(0, len(held), step):
            block = held[start : start + step]
            values, found = self._normalized(raw[:, start : start + step], read, own, *stack.fields(block))
            result[:, start : start + step] = values if len(own) == len(read) else values[own]
            zingers += int(found[np.isin(block, rows)].sum())
        step = max(1, _BLOCK_VALUES // result[0].size)
        for some in (slice(start, start + step) for start in range(0, len(which) * bool(self.warp), step)):
            result[some, : len(rows)] = self.warp.apply(result[some], which[some], held, rows, self.log)
        return result[:, : len(rows)], zingers

    @cached_property
    def _neighbours(self) -> Array:
        return around(angular_order(self.degrees))

    def _reach(self, columns: int) -> int:
        """Columns by which a point of the object may move from one view to the next."""
        steps = np.abs((self.degrees[self._neighbours[2]] - self.degrees + 180) % 360 - 180)
        moved = math.radians(np.quantile(steps, 0.75)) * columns / 2 + np.ptp(self.warp.across or 0)
        return min(math.ceil(moved) + 1, 64)

    def _normalized(
        self, counts: Array, read: Array, own: Array, dark: Array | float, response: Array | None
    ) -> tuple[Array, Array]:
        """The values of the views ``read``, and each row's zingers in the ``own`` ones among them."""
        with np.errstate(all="ignore"):
            values = counts.astype(np.float32)  # First: unsigned counts below the dark would wrap around.
            values -= dark + self.background
            if response is not None:
                values /= response
            values /= np.array(self.gains, np.float32)[read, None, None]
        values[~((values > (0 if self.log else -np.inf)) & (values < np.inf))] = np.nan
        values[:, _stuck(counts)] = np.nan
        found = np.zeros(counts.shape[1], int)
        if self.despeckle:
            if response is not None:
                found += mend_flat(values, response) * (read[own[0]] == 0)
            near = np.searchsorted(read, self._neighbours[:, read]).clip(0, len(read) - 1)
            noise = 1.0 if response is None else response**-0.5
            for _ in range(3):
                pixels = find_zingers(values, near, self._reach(counts.shape[2]), noise)
                mend(values, pixels)
                found += np.bincount(pixels[1][np.isin(pixels[0], own)], minlength=len(found))
                if len(pixels[0]) < _CROWDED * values.size:
                    break
        return values, found


def angular_order(angles: Floats) -> Array:
    """The views from one end of their arc to the other."""
    start = angles.min() if np.ptp(angles) <= 360 else Arc.of(angles).angles[0] - 1e-3
    return np.argsort(angles - start if np.ptp(angles) <= 360 else (angles - start) % 360, kind="stable")


def _stuck(counts: Array) -> Array:
    """Pixels that never change, between two that change in most views."""
    changes = np.count_nonzero(counts[1:] != counts[:-1], axis=0)
    lively = np.pad(changes > 0.75 * (len(counts) - 1), ((0, 0), (1, 1)), constant_values=True)
    return (changes == 0) & lively[:, :-2] & lively[:, 2:]


def _binned(values: Array, height: int, width: int) -> Array:
    """The mean of the valid values in each block. Rows and columns that are left over are dropped."""
    if height == width == 1:
        return values
    rows, columns = values.shape[1] // height, values.shape[2] // width
    total, count = np.zeros((2, len(values), rows, columns), np.float32)
    for row, column in np.ndindex(height, width):
        part = values[:, row : rows * height : height, column : columns * width : width]
        total += np.nan_to_num(part)
        count += ~np.isnan(part)
    return total / np.where(count, count, np.nan)
