"""What the values of a scan without flats are: intensities, line integrals, or a signal on a background."""

from dataclasses import replace

import numpy as np

from ...errors import Notice
from ..geometry.domain import Array
from .beam import air_level
from .preprocess import filled
from .recipe import Recipe


def without_flats(
    recipe: Recipe, sinograms: Array, counts: bool, log: bool | None
) -> tuple[Recipe, list[Notice]]:
    """Judge by what the air looks like in plain ``sinograms``. ``counts``: the file holds integers."""
    sinograms = sinograms[:, :: max(1, sinograms.shape[1] // 64)]
    values = sinograms.reshape(-1, sinograms.shape[2])
    width = max(1, values.shape[1] // 50)
    sides = values[:, :width], values[:, -width:]
    edges, top = [_quantile(side, 0.5) for side in sides], _quantile(values, 0.995)
    lit = min(edges) > 0.05 * top > 0
    # Among intensities, air is the brightest thing, and equally so in every view.
    air = lit and max(_quantile(side, 0.1) for side in sides) > 0.8 * top
    if log is None and lit and (background := _background(sinograms, max(edges), top)) is not None:
        message = (
            "There are no flats, and the object is brighter than its surroundings. The values were taken as "
            f"line integrals on a background of {background:.5g}, which was subtracted."
        )
        advice = "Give --log if they are intensities, or --no-log to keep the background."
        return replace(recipe, log=False, background=background), [Notice("no-flats", message, advice)]

    notices, taken = [], bool(log or air or (lit and counts))
    # Transmission that is normalized already keeps its scale.
    beam = 1.0 if not taken or top <= 1.5 else max(edges) if air else top
    if taken and (log is None or beam != 1):
        message = f"There are no flats. The values were taken as intensities in a uniform beam of {beam:.5g}."
        notices.append(Notice("no-flats", message, "Give --flats, or --no-log if they are line integrals."))
    elif lit and not taken:
        message = "There are no flats. The values were taken as line integrals, though none is near zero."
        advice = "Give --flats or --log if they are intensities, else --no-log."
        notices.append(Notice("no-flats", message, advice))
    return replace(recipe, log=taken, gains=(beam,) * len(recipe.views)), notices


def _background(sinograms: Array, edge: float, top: float) -> float | None:
    """The level of even margins that the object rises above, as in dark-field or fluorescence images."""
    profile = np.mean([filled(each).mean(axis=0) for each in sinograms], axis=0)
    if edge - profile.min() > 0.2 * (profile.max() - edge):
        return None
    air = air_level(np.stack([filled(each) for each in sinograms]) / top, 1 - edge / top)
    rise = (profile.max() - edge) / top
    return None if air is None or rise < max(0.01, 3 * air[1]) else float(air[0].mean() * top)


def _quantile(values: Array, level: float) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, level)) if finite.size else 0.0
