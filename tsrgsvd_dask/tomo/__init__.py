"""Tomography: ray-length matrices, phantoms, and the reconstruction of scans.

The ray at angle θ through detector column j is ``x cos θ + y sin θ = j − center``, with x to the right
and y up. Row 0 is the top of an image, the axis is at its middle, and images flatten in C order.
"""

from .geometry.parallel import parallel_projector
from .geometry.rays import fan_beam, parallel_beam
from .phantoms import ppower, shepp_logan
from .volume.pipeline import reconstruct
from .volume.result import Reconstruction

__all__ = [
    "Reconstruction",
    "fan_beam",
    "parallel_beam",
    "parallel_projector",
    "ppower",
    "reconstruct",
    "shepp_logan",
]
