"""Where the rays of one slice run. Lengths are in image pixels and angles in degrees."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.special import cosdg, sindg

from ...errors import InputError

Floats = NDArray[np.float64]


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    if (number := finite_number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return number


def float_type(dtype: DTypeLike) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def angle_vector(angles: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(angles))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must be a list of real numbers, not {values.dtype} of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"angle number {np.argmin(np.isfinite(values))} is NaN or infinite")
    return values.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Geometry:
    """An n × n image seen by ``rays`` detector columns at each of ``angles``.

    Column j lies ``(j − center) · spacing`` from the ray through the axis, measured on a line through
    the axis. With a finite ``source_distance`` the rays fan out from a point that far from the axis,
    above the image at angle 0, or below it if the distance is negative.
    """

    n: int
    angles: Floats
    rays: int
    center: float
    spacing: float = 1.0
    source_distance: float = np.inf

    @classmethod
    def checked(cls, n: int, angles: ArrayLike, rays: int, center: float | None) -> "Geometry":
        n, rays = positive_integer("n", n), positive_integer("rays", rays)
        center = (rays - 1) / 2 if center is None else finite_number("center", center)
        return cls(n, angle_vector(angles), rays, center)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the system matrix."""
        return len(self.angles) * self.rays, self.n**2

    def lines(self, start: int, stop: int) -> tuple[Floats, Floats, Floats]:
        """The rays of these matrix rows as ``a x + b y = s``, with a² + b² = 1."""
        view, column = np.divmod(np.arange(start, stop), self.rays)
        # These are exact at multiples of 90°, which decides the side of a ray along a grid line.
        cos, sin = cosdg(self.angles[view]), sindg(self.angles[view])
        offset = (column - self.center) * self.spacing
        slope = offset / self.source_distance
        norm = np.hypot(1.0, slope)
        return (cos - slope * sin) / norm, (sin + slope * cos) / norm, offset / norm
