"""A matrix-free fan-beam projector.

Detector column j sees the parallel ray at the distance sⱼ from the axis, with the angle tilted by γⱼ. So
parallel views on a fine grid of angles are evaluated at each sⱼ, and then interpolated in angle.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .beams import Geometry
from .domain import Array, Domain
from .polar import Accuracy, PolarSpectrum
from .projector import Projector

#: Grid angles to a half turn, for each pixel of the image's side; π/2 would be the Nyquist rate.
_DENSITY = 2
#: The nodes of Lagrange's interpolation, counted from the grid angle below.
_NODES = np.arange(-2, 4)
#: Random sinograms behind `symbol`.
_PROBES = 32


class FanProjector(Projector):
    def __init__(self, geometry: Geometry, domain: Domain, accuracy: Accuracy, period: int) -> None:
        super().__init__(geometry, domain, accuracy, period)
        offsets = (np.arange(geometry.rays) - geometry.center) * geometry.spacing
        self._tilts = np.arctan(offsets / geometry.source_distance)
        self._distances = offsets * np.cos(self._tilts)

    @cached_property
    def _grid(self) -> tuple[PolarSpectrum, sp.csr_array]:
        """The grid's lines that are needed, and the interpolation from their (2, lines, rays) values.

        Each line serves two views, half a turn apart.
        """
        count, rays = _DENSITY * self.domain.n, self.geometry.rays
        position = ((np.radians(self.geometry.angles)[:, None] + self._tilts) * count / np.pi).ravel()
        below = np.floor(position)
        weights = np.ones((len(position), len(_NODES)), self.accuracy.dtype)
        for k, node in enumerate(_NODES):
            for other in np.delete(_NODES, k):
                weights[:, k] *= (position - below - other) / (node - other)
        steps = ((below % (2 * count)).astype(np.int32)[:, None] + _NODES.astype(np.int32)) % (2 * count)
        lines = np.flatnonzero(np.bincount(steps.ravel(), minlength=2 * count).reshape(2, count).any(axis=0))
        first = np.zeros((2, count), np.int32)
        first[:, lines] = np.arange(2 * len(lines)).reshape(2, -1) * rays
        columns = first.ravel()[steps] + (np.arange(len(position), dtype=np.int32) % rays)[:, None]
        pointers = np.arange(0, weights.size + 1, len(_NODES), dtype=np.int32)
        shape = (len(position), 2 * len(lines) * rays)
        polar = PolarSpectrum(self.domain, lines * 180 / count, self.period, 0.0, self.accuracy)
        return polar, sp.csr_array((weights.ravel(), columns.ravel(), pointers), shape=shape)

    @cached_property
    def _waves(self) -> tuple[Array, Array]:
        """The inverse DFT at the columns' distances."""
        polar = self._grid[0]
        phases, weights = np.outer(polar.frequencies, self._distances), polar.weights[:, None]
        return weights * np.cos(phases).astype(weights.dtype), weights * np.sin(phases).astype(weights.dtype)

    def project(self, image: Array) -> Array:
        (polar, interpolation), (cosines, sines) = self._grid, self._waves
        spectra = polar.forward(image)
        even, odd = np.ascontiguousarray(spectra.real) @ cosines, np.ascontiguousarray(spectra.imag) @ sines
        return (interpolation @ np.concatenate([even - odd, even + odd]).ravel()).reshape(
            -1, self.geometry.rays
        )

    def backproject(self, views: Array) -> Array:
        (polar, interpolation), (cosines, sines) = self._grid, self._waves
        first, second = (interpolation.T @ views.ravel()).reshape(2, -1, self.geometry.rays)
        return polar.adjoint((first + second) @ cosines.T + 1j * ((second - first) @ sines.T))

    @cached_property
    def symbol(self) -> Array:
        """For white noise z, the mean of |fᴴAᵀz|² is ‖Af‖²."""
        rng = np.random.default_rng(0)
        images = (self.backproject(rng.standard_normal(self.shape[0], np.float32)) for _ in range(_PROBES))
        power = sum(np.abs(self.domain.spectrum(image * self.window)) ** 2 for image in images)
        return np.asarray(power / (_PROBES * np.sum(self.window**2)), np.float32)
