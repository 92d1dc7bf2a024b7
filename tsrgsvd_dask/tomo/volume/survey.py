"""What a few corrected slices tell about a scan: its centre, its extent, and what else to know of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import Notice
from ..correct.center import find_center
from ..correct.preprocess import Shadow
from ..correct.recipe import Recipe, Stack
from ..correct.stripes import stripe_height
from ..geometry.angles import Arc
from ..geometry.beams import Floats
from ..geometry.domain import Array
from .layout import Layout
from .settings import Settings

#: Slices that are looked at, of which those that show the object best settle the centre and λ.
_CANDIDATES, _SAMPLES = 8, 3
#: Views to a half turn, for each column of the object's width, below which streaks show.
_FEW_VIEWS = 0.35

_WIDE = Notice(
    "wide-object",
    "The attenuation does not fall to zero at the detector's edge: the object is wider than the detector, "
    "or the flats do not match the beam.",
    "The views were continued smoothly, so grey values may be offset, most of all near the rim.",
)


@dataclass(frozen=True)
class Survey:
    """``samples`` are the slices that show most, best first. ``contrast`` is that of the best."""

    layout: Layout
    samples: tuple[int, ...]
    contrast: float
    notices: tuple[Notice, ...]

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Survey":
        notices = tuple(Notice(**notice) for notice in saved["notices"])
        return cls(Layout(**saved["layout"]), tuple(saved["samples"]), saved["contrast"], notices)


def sample_rows(settings: Settings) -> dict[int, range]:
    """Evenly spread slices, and the detector rows of each."""
    count = min(settings.depth, _CANDIDATES)
    indices = [(2 * i + 1) * settings.depth // (2 * count) for i in range(count)]
    return {index: settings.rows(index, index + 1) for index in indices}


def quality(sinograms: Array, shadows: list[Shadow]) -> Floats:
    """How clearly each slice shows the object."""
    heights = [max(shadow.contrast - 5 * shadow.noise, 1e-3 * shadow.contrast, 1e-30) for shadow in shadows]
    return np.array([np.isfinite(sinogram).mean() for sinogram in sinograms]) * heights


def survey(stack: Stack, recipe: Recipe, settings: Settings, flat_noise: float, rows: int) -> Survey:
    """``flat_noise`` is the mean flat's as a multiple of a projection's. The detector has ``rows`` rows."""
    candidates, angles, notices = sample_rows(settings), recipe.degrees, list[Notice]()
    sinograms = np.concatenate([recipe.sinograms(stack, own)[0] for own in candidates.values()])
    shadows = [Shadow.of(sinogram) for sinogram in sinograms]
    scores = quality(sinograms, shadows)
    good = np.flatnonzero(scores >= 0.3 * scores.max())
    chosen = good[np.unique(np.linspace(0, len(good) - 1, _SAMPLES).round().astype(int))]
    chosen = chosen[np.argsort(-scores[chosen], kind="stable")]

    if settings.center is None:
        center, notices = find_center(sinograms[chosen], angles, settings.source_pixels)
    else:
        center = float(np.clip(settings.binned(settings.center), 0, sinograms.shape[2] - 1))
    layout = Layout.choose(sinograms[good], angles, center, settings.size)
    notices += [_WIDE] * layout.truncated
    if layout.truncated and settings.center is not None:  # The residual would not show a wrong centre.
        found, doubts = find_center(sinograms[chosen], angles, settings.source_pixels)
        if not doubts and abs(found - center) > 2:
            message = f"Opposite views agree best about column {settings.unbinned(found):.1f}, not as given."
            notices.append(Notice("center-uncertain", message, "Check --center and --angles."))
    if not recipe.remove_stripes and layout.columns >= 48 and len(angles) >= 16:
        facts = shadows[chosen[0]].contrast, center, flat_noise, Arc.of(angles).covers(160)
        height = max(stripe_height(sinograms[i], *facts) for i in good)
        if height:
            share = 100 * height / max(shadows[chosen[0]].contrast, height)
            message = (
                f"The sinograms have stripes of {share:.2g}% of the object's contrast, which become rings."
            )
            notices.append(Notice("stripes", message, "--remove-stripes takes them out."))
    radius = max(max(center - shadows[i].first, shadows[i].last - center, 1) for i in good)
    notices += _few_views(angles, radius, settings) + _cone(radius, rows, settings)
    samples = tuple(list(candidates)[i] for i in chosen)
    return Survey(layout, samples, shadows[chosen[0]].contrast, tuple(notices))


def _few_views(angles: Floats, radius: float, settings: Settings) -> list[Notice]:
    arc = Arc.of(angles)
    if settings.reg == "tv" or settings.bounds is not None:
        return []
    if not arc.covers(160):
        message = f"The views cover only {arc.span:.0f}°, so edges that no ray touches come out blurred."
    elif len(arc.angles) < _FEW_VIEWS * 2 * radius:
        message = (
            f"{len(arc.angles)} views are few for an object {2 * radius:.0f} pixels wide: expect streaks."
        )
    else:
        return []
    return [Notice("few-views", message, "--reg tv --bounds 0: usually gives a much better image.")]


def _cone(radius: float, rows: int, settings: Settings) -> list[Notice]:
    """A point at the object's rim wanders over z r / D rows as it turns, z rows from the central ray."""
    distance, middle = abs(settings.source_pixels), (rows - 1) / 2
    height = max(abs(row - middle) for row in (settings.slices[0], settings.slices[1] - 1))
    if (smear := height / settings.rows_per_slice * radius / distance) <= 1:
        return []
    angle, reach = math.degrees(math.atan(height / settings.binning / distance)), height / smear
    message = (
        f"Each row is taken as a fan of its own, but the cone reaches {angle:.1f}° from the middle row. "
        f"The outer slices are approximate: their rim is smeared over ±{smear:.1f} slices."
    )
    rows_text = f"{math.ceil(middle - reach)}:{math.floor(middle + reach) + 1}"
    return [Notice("cone-beam", message, f"Within --slices {rows_text} it is less than one.")]
