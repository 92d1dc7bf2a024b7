"""What a few sample slices tell about a scan: its kind of values, its centre, and its extent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, Notice
from ..correct.center import find_center
from ..correct.preprocess import Correction, Shadow
from ..geometry.beams import Floats
from ..geometry.domain import Array
from ..scan.frames import Frames
from .layout import Layout
from .settings import Settings

#: Slices that are looked at, of which those that show the object best settle the centre and λ.
_CANDIDATES, _SAMPLES = 8, 3
#: Frames, and the mean flat and dark of their rows.
Raw = tuple[Array, Array | None, Array | None]


@dataclass(frozen=True, eq=False)
class Stack:
    """The raw rows behind the slices, with the mean flat and dark of those rows.

    Slice 0 starts at row ``first`` of ``frames``, and each slice takes ``height`` rows.
    """

    frames: Frames
    first: int
    height: int
    flat: Array | None
    dark: Array | None

    def read(self, start: int, stop: int) -> Raw:
        rows = slice(start * self.height, stop * self.height)
        raw = self.frames.read(slice(None), slice(self.first + rows.start, self.first + rows.stop))
        flat, dark = (None if field is None else field[rows] for field in (self.flat, self.dark))
        return raw, flat, dark


@dataclass(frozen=True)
class Survey:
    """``samples`` are the slices that show most, best first. ``contrast`` is that of the best."""

    correction: Correction
    layout: Layout
    samples: tuple[int, ...]
    contrast: float
    notices: tuple[Notice, ...]

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Survey":
        notices = tuple(Notice(**notice) for notice in saved["notices"])
        correction, layout = Correction(**saved["correction"]), Layout(**saved["layout"])
        return cls(correction, layout, tuple(saved["samples"]), saved["contrast"], notices)


def survey(stack: Stack, angles: Floats, settings: Settings) -> Survey:
    count = min(settings.depth, _CANDIDATES)
    indices = [(2 * i + 1) * settings.depth // (2 * count) for i in range(count)]
    raws = [stack.read(index, index + 1) for index in indices]
    correction, notices = _choose_correction(raws, settings)
    sinograms = np.concatenate([correction.sinograms(*raw) for raw in raws])
    del raws

    valid = np.array([np.isfinite(sinogram).mean() for sinogram in sinograms])
    if not valid.any():
        raise InputError(
            "no value is left in the sample slices after masking: the counts are not above the darks, or "
            "the flats are not; are flats and darks swapped?"
        )
    shadows = [Shadow.of(sinogram) for sinogram in sinograms]
    quality = valid * [max(shadow.contrast - 5 * shadow.noise, 1e-3 * shadow.contrast) for shadow in shadows]
    good = np.flatnonzero((quality >= 0.3 * quality.max()) & (valid > 0))
    chosen = good[np.unique(np.linspace(0, len(good) - 1, _SAMPLES).round().astype(int))]
    chosen = chosen[np.argsort(-quality[chosen], kind="stable")]

    if settings.center is None:
        center, doubts = find_center(sinograms[chosen], angles, settings.source_pixels)
        notices += doubts
    else:
        center = float(np.clip(settings.binned(settings.center), 0, sinograms.shape[2] - 1))
    layout = Layout.choose(sinograms[good], angles, center, settings.size)
    if layout.truncated:
        message = (
            "The attenuation does not fall to zero at the detector's edge: the object is wider than the "
            "detector, or the flats do not match the beam."
        )
        advice = "The views were continued smoothly. Structure is reliable, but grey values may be offset."
        notices.append(Notice("wide-object", message, advice))
    samples = tuple(indices[i] for i in chosen)
    return Survey(correction, layout, samples, shadows[chosen[0]].contrast, tuple(notices))


def _choose_correction(raws: list[Raw], settings: Settings) -> tuple[Correction, list[Notice]]:
    """With flats, the frames are intensities. Without, that is judged by what the air looks like."""
    plain = Correction(settings.log is not False, settings.binning, settings.remove_stripes)
    if raws[0][1] is not None or settings.log is False:
        return plain, []

    values = np.concatenate(
        [Correction(False).sinograms(*raw)[0, :: max(1, len(raw[0]) // 64)] for raw in raws]
    )
    width = max(1, values.shape[1] // 50)
    edges = [_quantile(edge, 0.5) for edge in (values[:, :width], values[:, -width:])]
    top = _quantile(values, 0.995)
    lit = min(edges) > 0.05 * top > 0
    # Among intensities, air is the brightest thing, and equally so in every view.
    air = lit and max(_quantile(edge, 0.1) for edge in (values[:, :width], values[:, -width:])) > 0.8 * top
    log = settings.log or air or (lit and raws[0][0].dtype.kind != "f")
    # Transmission that is normalized already keeps its scale.
    beam = 1.0 if not log or top <= 1.5 else max(edges) if air else top
    notices = []
    if log and (settings.log is None or beam != 1):
        message = f"There are no flats. The values were taken as intensities in a uniform beam of {beam:.5g}."
        notices.append(Notice("no-flats", message, "Give --flats, or --no-log if they are line integrals."))
    elif lit and not log:
        message = "There are no flats. The values were taken as line integrals, though none is near zero."
        advice = "Give --flats or --log if they are intensities, else --no-log."
        notices.append(Notice("no-flats", message, advice))
    return replace(plain, log=bool(log), beam=beam), notices


def _quantile(values: Array, level: float) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, level)) if finite.size else 0.0
