"""Test images."""

import numpy as np
from scipy.special import cosdg, sindg

from ..errors import InputError
from .geometry.beams import Floats, finite_number, positive_integer, positive_number

#: Toft's high-contrast head: centre x and y, half-axes, tilt in degrees, and the value added inside.
HEAD_ELLIPSES = (
    (0.0, 0.0, 0.69, 0.92, 0.0, 1.0),
    (0.0, -0.0184, 0.6624, 0.874, 0.0, -0.8),
    (0.22, 0.0, 0.11, 0.31, -18.0, -0.2),
    (-0.22, 0.0, 0.16, 0.41, 18.0, -0.2),
    (0.0, 0.35, 0.21, 0.25, 0.0, 0.1),
    (0.0, 0.1, 0.046, 0.046, 0.0, 0.1),
    (0.0, -0.1, 0.046, 0.046, 0.0, 0.1),
    (-0.08, -0.605, 0.046, 0.023, 0.0, 0.1),
    (0.0, -0.606, 0.023, 0.023, 0.0, 0.1),
    (0.06, -0.605, 0.023, 0.046, 0.0, 0.1),
)


def shepp_logan(n: int) -> Floats:
    """The high-contrast Shepp–Logan head as an (n, n) image with values from 0 to 1."""
    n = positive_integer("n", n)
    x = (2 * np.arange(n) - (n - 1)) / max(n - 1, 1)
    y = -x[:, None]
    image = np.zeros((n, n))
    for x0, y0, a, b, tilt, value in HEAD_ELLIPSES:
        along = (x - x0) * cosdg(tilt) + (y - y0) * sindg(tilt)
        across = (y - y0) * cosdg(tilt) - (x - x0) * sindg(tilt)
        image[(along / a) ** 2 + (across / b) ** 2 <= 1] += value
    return np.maximum(image, 0)


def ppower(n: int, *, fraction: float = 0.3, smoothness: float = 2.0, rng: int | None = None) -> Floats:
    """A random (n, n) image of smooth patches on a zero background, with values from 0 to 1.

    Parameters
    ----------
    fraction : float
        The share of the pixels that are not zero.
    smoothness : float
        The power by which the spectrum decays; larger values give larger patches.
    rng : int, optional
        The seed.
    """
    n = positive_integer("n", n)
    if positive_number("fraction", fraction) > 1:
        raise InputError(f"fraction must be at most 1, not {fraction!r}")
    even = n + n % 2
    normals = np.random.default_rng(rng).standard_normal((even, even))
    return patches(normals, fraction, finite_number("smoothness", smoothness))[:n, :n]


def patches(normals: Floats, fraction: float, smoothness: float) -> Floats:
    """The ppower image whose spectrum has the phases ``2π · normals``."""
    size = len(normals)
    u = (2 * np.arange(size) + 1) / size - 1
    amplitude = (u**2 + u[:, None] ** 2) ** (-smoothness / 2)
    field = np.abs(np.fft.ifft2(amplitude * np.exp(2j * np.pi * normals)))
    dropped = field.size - max(1, round(fraction * field.size))
    field.flat[np.argsort(field, axis=None)[:dropped]] = 0
    return field / field.max()
