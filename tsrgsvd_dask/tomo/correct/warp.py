"""Corrections that mix the rows of a frame: phase retrieval, a tilted axis, and shifts of the sample."""

import math
from dataclasses import dataclass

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

    def apply(self, frame: Array, view: int, held: range, wanted: range, log: bool) -> Array:
        """The ``wanted`` rows of a frame of the ``held`` rows. Beyond its edges, it goes on as it ends."""
        masked = np.isnan(frame)
        if masked.all():
            return frame[: len(wanted)]
        frame = filled(frame) if masked.any() else frame
        if self.blur[1]:
            frame = _retrieve(frame, self.blur)
        if log:  # Ringing in an intensity would swamp its darkest parts.
            frame = np.log(np.maximum(frame, 1e-12))
        if self.slope or self.across:
            shifts = self.slope * (np.array(held) - self.pivot[0]) + (self.across[view] if self.across else 0)
            frame = shifted(frame, shifts)
            if masked.any():
                origins = np.arange(frame.shape[1]) + shifts.round().astype(int)[:, None]
                masked = np.take_along_axis(masked, origins.clip(0, frame.shape[1] - 1), axis=1)
        drop = self._lean * (np.arange(frame.shape[1]) - self.pivot[1]) + (
            self.down[view] if self.down else 0
        )
        frame, masked = _dropped(frame, masked, drop, wanted.start - held.start, len(wanted))
        return np.where(masked, np.nan, np.exp(frame) if log else frame)


def _retrieve(frame: Array, blur: tuple[float, float]) -> Array:
    """The cosine transform mirrors the frame at its edges, so that one side does not leak into the other."""
    k_y, k_x = (
        np.arange(n, dtype=np.float32) * (np.pi * ell / n) for n, ell in zip(frame.shape, blur, strict=True)
    )
    return scipy.fft.idctn(scipy.fft.dctn(frame) / (1 + k_y[:, None] ** 2 + k_x**2))


def shifted(lines: Array, shifts: Array) -> Array:
    """Line i at the columns j + shifts[i]. A shift of phase neither blurs it nor colours its noise."""
    columns = lines.shape[1]
    margin = min(math.ceil(np.abs(shifts).max()), columns) + 1
    period = scipy.fft.next_fast_len(columns + 2 * margin + 16, real=True)
    ramp = np.pad(np.linspace(0, 1, period - columns - 2 * margin, dtype=np.float32), margin, mode="edge")
    padded = np.hstack([lines, lines[:, -1:] * (1 - ramp) + lines[:, :1] * ramp])
    turns = np.outer(shifts.clip(-columns, columns), scipy.fft.rfftfreq(period))
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    spectrum = scipy.fft.rfft(padded) * (np.cos(phase) + 1j * np.sin(phase))
    return scipy.fft.irfft(spectrum, period)[:, :columns]


def _dropped(frame: Array, masked: Array, drop: Array, first: int, rows: int) -> tuple[Array, Array]:
    """Column j at the rows ``first`` + i + drop[j], by Catmull–Rom interpolation, and its mask."""
    if not drop.any():
        return frame[first : first + rows], masked[first : first + rows]
    whole = np.floor(drop).astype(int)
    t = (drop - whole).astype(np.float32)
    origins = (first + np.arange(-1, rows + 2)[:, None] + whole).clip(0, len(frame) - 1)
    origins = origins * frame.shape[1] + np.arange(frame.shape[1])
    values, flags = np.ascontiguousarray(frame).take(origins), masked.take(origins)
    weights = (-t * (1 - t) ** 2, 2 + t**2 * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t**2 * (t - 1))
    result = np.zeros((rows, frame.shape[1]), np.float32)
    for tap, weight in enumerate(weights):
        result += values[tap : tap + rows] * (weight / 2)
    return result, np.where(t < 0.5, flags[1:-2], flags[2:-1])
