"""Corrections that mix the rows of a frame: phase retrieval, a tilted axis, and shifts of the sample."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft

from ..geometry.domain import Array
from .preprocess import filled

#: Wavelength times energy, in millimetres and keV.
_HC = 1.239841984e-6
#: Decay lengths of Paganin's kernel beyond which rows are not read.
_TAIL = 8


def paganin_length(delta_beta: float, energy: float, distance: float) -> float:
    """The ℓ of Paganin's filter 1 / (1 + ℓ²k²), in millimetres: ℓ² = zδ/μ with μ = 4πβ/wavelength."""
    return math.sqrt(distance * delta_beta * _HC / energy / (4 * math.pi))


@dataclass(frozen=True)
class Warp:
    """What is undone in each frame. Lengths are detector pixels.

    Attributes
    ----------
    blur : (float, float)
        Paganin's ℓ along the rows' and the columns' index.
    slope : float
        Columns by which the axis moves from one row to the next.
    pivot : (float, float)
        The row and column of the point of the axis that stays in place.
    rolled : bool
        Whether the planes of rotation lean with the axis, as they do unless the rows were scanned in turn.
    across, down : (views,) or empty
        Where the sample was in each view.
    """

    blur: tuple[float, float] = (0.0, 0.0)
    slope: float = 0.0
    pivot: tuple[float, float] = (0.0, 0.0)
    rolled: bool = True
    across: tuple[float, ...] = ()
    down: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.blur[1] or self.slope or self.across or self.down)

    @property
    def _lean(self) -> float:
        """Rows by which a plane of rotation moves from one column to the next: −sin α cos α."""
        return -self.slope / (1 + self.slope**2) * self.rolled

    def halo(self, columns: int) -> int:
        """How many rows beyond its own a row needs."""
        lean = abs(self._lean) * max(self.pivot[1], columns - self.pivot[1])
        moved = lean + max(map(abs, self.down), default=0)
        return math.ceil(_TAIL * self.blur[0] + moved + 2 * bool(moved))

    def apply(self, frames: Array, views: Array, held: range, wanted: range, log: bool) -> Array:
        """The ``wanted`` rows of frames of the ``held`` rows. Beyond their edges, they go on as they end."""
        masked = np.isnan(frames)
        if spoilt := masked.any():
            frames = np.stack([filled(frame) for frame in frames])
        if self.blur[1]:
            frames = _retrieve(frames, self.blur)
        if log:  # Ringing in an intensity would swamp its darkest parts.
            frames = np.log(np.maximum(frames, 1e-12))
        across, down = self._motions(views)
        if self.slope or self.across:
            shifts = self.slope * (np.array(held) - self.pivot[0]) + across
            frames = shifted(frames, shifts)
            if spoilt:
                origins = np.arange(frames.shape[2]) + shifts.round().astype(int)[..., None]
                masked = np.take_along_axis(masked, origins.clip(0, frames.shape[2] - 1), axis=2)
        drops = wanted.start - held.start + self._lean * (np.arange(frames.shape[2]) - self.pivot[1]) + down
        parts = [slice(None)] if len(drops) == 1 else [slice(i, i + 1) for i in range(len(drops))]
        result = np.concatenate([_dropped(frames[part], drops[part][0], len(wanted)) for part in parts])
        result = np.exp(result) if log else result
        if spoilt:
            origins = np.arange(len(wanted))[:, None] + drops.round().astype(int)[:, None]
            result[np.take_along_axis(masked, origins.clip(0, len(held) - 1), axis=1)] = np.nan
        return result

    def sketch(self, frames: Array, held: range, row: float) -> Array:
        """One row of all views without phase retrieval, interpolated linearly: rough, but quick."""
        (across, down), columns = self._motions(np.arange(len(frames))), np.arange(frames.shape[2])
        y = (row + self._lean * (columns - self.pivot[1]) + down).clip(held.start, held.stop - 1)
        lower, result = np.floor(y).astype(int), np.zeros((len(frames), len(columns)), np.float32)
        for line, weight in ((lower, 1 - (y - lower)), (np.minimum(lower + 1, held.stop - 1), y - lower)):
            x = (columns + self.slope * (line - self.pivot[0]) + across).clip(0, columns[-1])
            left = np.minimum(x.astype(int), columns[-1] - 1)
            pair = [frames[np.arange(len(frames))[:, None], line - held.start, left + i] for i in (0, 1)]
            result += weight * (pair[0] + (x - left) * (pair[1] - pair[0]))
        return result

    def _motions(self, views: Array) -> tuple[Array, Array]:
        """Across and down, each as (views, 1), or as (1, 1) if there is none."""
        across, down = (np.take(each, views) if each else np.zeros(1) for each in (self.across, self.down))
        return across[:, None], down[:, None]


def _retrieve(frames: Array, blur: tuple[float, float]) -> Array:
    """The cosine transform mirrors a frame at its edges, so that one side does not leak into the other."""
    sides = zip(frames.shape[1:], blur, strict=True)
    k_y, k_x = (np.arange(n, dtype=np.float32) * (np.pi * length / n) for n, length in sides)
    return scipy.fft.idctn(
        scipy.fft.dctn(frames, axes=(1, 2)) / (1 + k_y[:, None] ** 2 + k_x**2), axes=(1, 2)
    )


def shifted(lines: Array, shifts: Array) -> Array:
    """Each line at the columns j + its shift. A shift of phase neither blurs it nor colours its noise."""
    columns = lines.shape[-1]
    margin = min(math.ceil(np.abs(shifts).max()), columns) + 1
    period = scipy.fft.next_fast_len(columns + 2 * margin + 16, real=True)
    ramp = np.pad(np.linspace(0, 1, period - columns - 2 * margin, dtype=np.float32), margin, mode="edge")
    padded = np.concatenate([lines, lines[..., -1:] * (1 - ramp) + lines[..., :1] * ramp], axis=-1)
    turns = shifts.clip(-columns, columns)[..., None] * scipy.fft.rfftfreq(period)
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    spectrum = scipy.fft.rfft(padded)
    spectrum *= np.cos(phase) + 1j * np.sin(phase)
    return scipy.fft.irfft(spectrum, period)[..., :columns]


def _dropped(frames: Array, drop: Array, rows: int) -> Array:
    """Column j at the rows i + drop[j], by Catmull–Rom interpolation."""
    whole, last = np.floor(drop).astype(int), frames.shape[1] - 1
    t = (drop - whole).astype(np.float32)
    values = np.empty((len(frames), rows + 3, frames.shape[2]), np.float32)
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(whole)) + 1, len(whole)]):
        values[..., start:stop] = frames[
            :, (whole[start] + np.arange(-1, rows + 2)).clip(0, last), start:stop
        ]
    if not t.any():
        return values[:, 1:-2]
    weights = (-t * (1 - t) ** 2, 2 + t**2 * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t**2 * (t - 1))
    result = values[:, :rows] * (weights[0] / 2)
    for tap in (1, 2, 3):
        result += values[:, tap : tap + rows] * (weights[tap] / 2)
    return result
