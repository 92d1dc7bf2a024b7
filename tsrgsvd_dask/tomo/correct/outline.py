"""The outline of a round specimen, continued through the angles that a short arc lacks.

The rays at the two ends of each shadow touch the object, and those that touch a circle have x·n = c·n + r.
An ellipse would not do: over a short arc, too many other shapes pass for one.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...dense.arrays import Array
from ..geometry.angles import Arc
from ..geometry.beams import Geometry
from .preprocess import Shadow

#: The shadow ends where it falls to this share of its height, and the air beside it is level to a quarter.
_EDGE = 0.04
#: The most, in pixels, by which the ends may miss the circle, as an rms; or this share of its radius.
_MISS_PIXELS, _MISS_SHARE = 0.15, 0.001
#: With fewer views, a shorter arc in degrees or a smaller radius in pixels, a fit is no evidence.
_FEWEST_VIEWS, _LEAST_ARC, _LEAST_RADIUS = 12, 40, 30
#: The margin is a pixel, and so many times the miss.
_MARGIN = 5


def round_support(b: Array, geometry: Geometry) -> Array | None:
    """The (n, n) pixels in or near the disc that casts the shadows b, if one does."""
    if len(b) < _FEWEST_VIEWS or not Arc.of(geometry.angles).covers(_LEAST_ARC) or (ends := _ends(b)) is None:
        return None
    offsets = (ends - geometry.center) * geometry.spacing
    tilts = np.arctan(offsets / geometry.source_distance)
    turns, distances = (np.radians(geometry.angles) + tilts).ravel(), (offsets * np.cos(tilts)).ravel()
    circle = np.column_stack([np.cos(turns), np.sin(turns), np.repeat([-1, 1], len(b))])
    right, up, radius = fit = np.linalg.lstsq(circle, distances)[0]
    miss = float(np.sqrt(np.mean((circle @ fit - distances) ** 2)))
    if radius < _LEAST_RADIUS or miss > max(_MISS_PIXELS, _MISS_SHARE * radius):
        return None
    x = np.arange(geometry.n) - (geometry.n - 1) / 2
    return np.asarray(np.hypot(x - right, x[:, None] + up) <= radius + 1 + _MARGIN * miss)


def _ends(b: Array) -> Array | None:
    """The (2, views) columns at which the shadows begin and end, if there is only level air beside them."""
    shadow, columns = Shadow.of(b), np.arange(b.shape[1])
    level = max(_EDGE * shadow.contrast, 6 * shadow.noise)
    lit = b > level
    if lit[:, [0, -1]].any() or not lit.any(axis=1).all():
        return None
    first, last = lit.argmax(axis=1), columns[-1] - lit[:, ::-1].argmax(axis=1)
    air = (columns < first[:, None] - 4) | (columns > last[:, None] + 4)
    if np.any(
        air & (np.abs(uniform_filter1d(b, 5, axis=1)) > _EDGE / 4 * shadow.contrast + 2.5 * shadow.noise)
    ):
        return None
    views, ends = np.arange(len(b)), []
    for inner, step in ((first, -1), (last, 1)):
        high, low = b[views, inner], b[views, inner + step]
        ends.append(inner + step * (high - level) / (high - low))
    return np.array(ends, float)
