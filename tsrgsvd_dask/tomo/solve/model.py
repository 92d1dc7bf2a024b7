"""The problem of a slice: ‖W(Ax − b)‖² + λ²R(x) within bounds, and what is found for it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import cosdg, sindg

from ...dense.arrays import Array
from ...regularizers.total_variation import gradient, gradient_adjoint
from ...solver.constrain.bounds import Bounds
from ..geometry.angles import Arc
from ..geometry.projector import Projector

_AXES = (0, 1)
#: Below this arc, in degrees, total variation goes easier on the edges that no ray touches.
_SHORT_ARC = 120


@dataclass(frozen=True, eq=False)
class Solved:
    """``image`` covers the whole domain, and ``residual`` is ‖W(Ax − b)‖.

    ``outlined`` says that the image was held within the object's outline.
    """

    image: Array
    error: float
    passes: int
    residual: float
    outlined: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """``profile`` weights the rays of a view, and ``reg`` names R. Only ``support`` is one slice's own."""

    A: Projector
    profile: Array
    reg: str
    bounds: tuple[float | None, float | None] | None = None
    support: Array | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Model, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds of each pixel, which hold those outside the domain or the support at zero."""
        ends = (Bounds.parse(self.bounds, 1) or Bounds.none(1)).within(np.float32)
        inside = self.A.domain.inside & (True if self.support is None else self.support)
        lower, upper = (
            np.where(inside, np.float32(end[0]), np.float32(0)) for end in (ends.lower, ends.upper)
        )
        return lower, upper

    @property
    def short_arc(self) -> bool:
        return not Arc.of(self.A.geometry.angles).covers(_SHORT_ARC)

    @property
    def takes_an_outline(self) -> bool:
        """Whether total variation must guess at missing angles, and the bounds let air be zero."""
        lower, upper = self.bounds or (None, None)
        return self.reg == "tv" and self.short_arc and (lower or 0) <= 0 <= (upper or 0)

    @property
    def slope_norm(self) -> float:
        """A bound on the norm of `slopes`."""
        return 1.0 if self.reg == "identity" else 8**0.5

    def slopes(self, x: Array) -> Array:
        """The vectors, one a pixel, whose lengths R adds up for "tv", and their squares otherwise.

        Total variation counts the step to the air around the domain, or objects would spread to its edge.
        """
        if self.reg == "identity":
            return x[None].copy()
        slopes = gradient(x, _AXES)
        return slopes * self._pairs if self.reg == "d1" else self._squeezed(slopes)

    def slopes_adjoint(self, q: Array) -> Array:
        """The transpose, for a q that is a sum of multiples of slopes."""
        if self.reg == "identity":
            return q[0]
        return gradient_adjoint(q if self.reg == "d1" else self._squeezed(q), _AXES)

    @cached_property
    def _pairs(self) -> Array:
        inside = self.A.domain.inside
        return inside & (gradient(inside.astype(np.int8), _AXES) == 0)

    def _squeezed(self, slopes: Array) -> Array:
        if self._squeeze is None:
            return slopes
        return (self._squeeze @ slopes.reshape(2, -1)).reshape(slopes.shape)

    @cached_property
    def _squeeze(self) -> Array | None:
        """Shortens slopes along the middle ray of a short arc.

        The data say almost nothing of edges across those rays. At full weight the penalty shortens these
        edges, by drawing shapes out along the rays until they merge.
        """
        if not self.short_arc:
            return None
        arc = Arc.of(self.A.geometry.angles)
        middle = arc.angles[0] + arc.span / 2
        ray, kept = np.array([cosdg(middle), sindg(middle)]), max(arc.span / _SHORT_ARC, 0.4) ** 2
        return (np.eye(2) - (1 - kept) * np.outer(ray, ray)).astype(np.float32)
