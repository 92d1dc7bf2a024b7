"""How the measured sinogram sits in the problem that is solved.

The unknowns are a disc about the axis, and the detector is widened until it covers that disc in every
view. For parallel beams AᵀA is then a convolution, which makes an iteration cheap.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.fft

from ...errors import InputError
from ..correct.preprocess import Shadow
from ..geometry.angles import Arc
from ..geometry.beams import Floats, Geometry
from ..geometry.domain import Array, Domain
from ..geometry.fan import FanProjector
from ..geometry.parallel import ParallelProjector
from ..geometry.polar import FINE, single
from ..geometry.projector import Projector

#: What lies beyond an edge of the detector: nothing, more of the object, or rays that the views from the
#: other side have measured.
Edge = Literal["air", "object", "opposite"]

#: An object that passes an edge is taken to fade out over this share of the field of view.
_MARGIN = 0.25
#: An axis further than this share of the width from the middle was put there to widen the field of view.
_OFFSET = 0.05


@dataclass(frozen=True)
class Layout:
    """``columns`` measured columns with the axis at ``center``, for a ``size`` × ``size`` image."""

    columns: int
    center: float
    size: int
    left: Edge
    right: Edge

    @classmethod
    def choose(cls, sinograms: Array, angles: Floats, center: float, size: int | None) -> "Layout":
        columns = sinograms.shape[2]
        shadows = [Shadow.of(sinogram) for sinogram in sinograms]
        left: Edge = "object" if any(shadow.left for shadow in shadows) else "air"
        right: Edge = "object" if any(shadow.right for shadow in shadows) else "air"
        offset = center - (columns - 1) / 2
        far_off = abs(offset) > _OFFSET * columns
        if Arc.of(angles).covers(360):
            if offset < 0 and left == "object" and (far_off or right == "air"):
                left = "opposite"
            if offset > 0 and right == "object" and (far_off or left == "air"):
                right = "opposite"
        if size is None:
            reach = max(max(center - shadow.first, shadow.last - center) for shadow in shadows)
            size = columns + 2 * math.ceil(abs(offset)) if far_off and reach > columns / 2 else columns
        return cls(columns, center, size, left, right)

    @property
    def truncated(self) -> bool:
        return "object" in (self.left, self.right)

    @property
    def _radius(self) -> float:
        """Of the field of view."""
        return max(self.center, self.columns - 1 - self.center) + 0.5

    @property
    def _margin(self) -> int:
        return math.ceil(2 * _MARGIN * self._radius) if self.truncated else 0

    @property
    def domain(self) -> Domain:
        n = 2 * (self._radius + self._margin)
        # With the parity of the image, so that their pixels coincide.
        return Domain(self.size + 2 * math.ceil((n - self.size) / 2), disc=True)

    def geometry(self, angles: Floats, source_distance: float) -> Geometry:
        n = self.domain.n
        if n / 2 > 0.95 * abs(source_distance):
            raise InputError(
                f"the source, {abs(source_distance):.4g} pixels from the axis, is too close for a field of "
                f"view of {n} pixels: check the distances and the pixel size"
            )
        shadow = n / math.sqrt(1 - (n / 2 / source_distance) ** 2)
        rays = scipy.fft.next_fast_len(math.ceil(shadow) + 4, real=True)
        return Geometry(n, angles, rays, self.center + self._first(rays), 1.0, source_distance)

    def _first(self, rays: int) -> int:
        """Where column 0 is among ``rays`` columns that are centred on the axis."""
        return round((rays - 1) / 2 - self.center)

    def measured(self, rays: int) -> slice:
        return slice(self._first(rays), self._first(rays) + self.columns)

    def widen(self, sinogram: Array, rays: int) -> Array:
        """The (views, rays) data of one slice, which has no NaN."""
        wide, measured = np.zeros((len(sinogram), rays), np.float32), self.measured(rays)
        wide[:, measured] = sinogram
        fade = np.cos(np.pi / 2 * np.arange(1, self._margin + 1) / (self._margin + 1)) ** 2
        for edge, beyond, last in (
            (self.left, wide[:, measured.start - 1 :: -1], sinogram[:, :2]),
            (self.right, wide[:, measured.stop :], sinogram[:, -2:]),
        ):
            if edge == "object":
                beyond[:, : len(fade)] = last.mean(axis=1, keepdims=True) * fade
        return wide

    def weights(self, rays: int) -> Array:
        """The weight of each column: 0 beyond an "opposite" edge, and rising gently inside it.

        Opposite views never agree exactly, and a step in weight would turn that into a ring.
        """
        columns = np.arange(rays) - self._first(rays)
        if "opposite" not in (self.left, self.right):
            return np.ones(rays, np.float32)
        inward = columns + 1 if self.left == "opposite" else self.columns - columns
        overlap = 2 * (self.columns - self._radius)
        rise = np.clip(inward / min(overlap, _MARGIN * self.columns), 0, 1)
        return np.sin(np.pi / 2 * rise, dtype=np.float32)

    def image(self, image: Array) -> Array:
        """The slice for an image of the whole domain, zero outside the field of view."""
        image, extra = image.astype(np.float32), (self.domain.n - self.size) // 2
        middle = slice(extra, extra + self.size)
        image = image[middle, middle] if extra >= 0 else np.pad(image, -extra)
        if self.truncated:
            squares = (np.arange(self.size) - (self.size - 1) / 2) ** 2
            image[squares > self._radius**2 - squares[:, None]] = 0
        return image


def projector_for(geometry: Geometry, domain: Domain, rtol: float) -> Projector:
    """Never ray lengths: they give images 15 to 20% further from the object, and take far more memory."""
    kind = FanProjector if np.isfinite(geometry.source_distance) else ParallelProjector
    fast = single(domain.n)
    return kind(geometry, domain, fast if rtol >= max(1e-3, 3 * fast.eps) else FINE, geometry.rays)
