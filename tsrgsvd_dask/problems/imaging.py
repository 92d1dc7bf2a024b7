"""Problems on 2-D and 3-D grids whose singular values decay slowly."""

import math

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.special import ndtr

from .recipe import Floats, Indices, Recipe, draws, midpoints, positive_number, whole_number


class Blur(Recipe):
    sparse = True

    def __init__(self, n: int, *, sigma: float = 1.5) -> None:
        self.side = whole_number("n", n)
        self.sigma = positive_number("sigma", sigma)
        self.reach = min(math.ceil(4 * self.sigma), self.side - 1)
        super().__init__(self.side**2)
        self.grid, self.row_entries = (self.side, self.side), (2 * self.reach + 1) ** 2

    def entries(self, i: Indices, j: Indices) -> scipy.sparse.csr_array:
        # Along one axis, the share of a Gaussian that falls on each pixel. Light that leaves is lost.
        offsets = np.arange(-self.reach, self.reach + 1)
        shares = ndtr((0.5 - np.abs(offsets)) / self.sigma) - ndtr((-0.5 - np.abs(offsets)) / self.sigma)
        T = scipy.sparse.diags_array(shares, offsets=offsets, shape=self.grid, format="csr")
        first, last = int(i[0, 0]) // self.side, int(i[-1, 0]) // self.side
        image_rows = scipy.sparse.kron(T[first : last + 1], T, format="csr")
        top = int(i[0, 0]) - first * self.side
        return image_rows[top : top + i.size, j[0, 0] : j[0, -1] + 1]

    def block(self, rows: slice, columns: slice, dtype: DTypeLike = np.float64) -> scipy.sparse.csr_array:
        i, j = np.arange(*rows.indices(self.m)), np.arange(*columns.indices(self.n))
        block = scipy.sparse.csr_array(self.entries(i[:, None], j[None, :]), dtype=dtype)
        block.eliminate_zeros()
        return block

    def solution(self) -> Floats:
        centres = midpoints(np.arange(self.side), self.side)
        down, across = centres[:, None], centres[None, :]
        ring = np.abs(np.hypot(across - 0.33, down - 0.35) - 0.18) < 0.055
        square = (np.abs(across - 0.72) < 0.13) & (np.abs(down - 0.3) < 0.13)
        wedge = (down < 0.88) & (np.abs(across - 0.3) < 0.7 * (down - 0.62))
        glow = np.exp(-((across - 0.7) ** 2 + (down - 0.72) ** 2) / 0.015)
        return (ring + 0.6 * square + 0.8 * wedge + glow).ravel()


class Gravity3D(Recipe):
    # Depth, north, east, radius and density of each buried body.
    _BODIES = ((0.12, 0.3, 0.35, 0.08, 1.0), (0.2, 0.65, 0.7, 0.12, 0.8), (0.1, 0.75, 0.25, 0.06, -0.6))

    def __init__(self, n: int, *, m: int | None = None, rng: int = 0) -> None:
        self.side = whole_number("n", n)
        layers = (self.side + 1) // 2
        self.seed = whole_number("rng", rng, 0)
        super().__init__(layers * self.side**2, m=self.side**2 if m is None else m)
        self.grid = layers, self.side, self.side

    def entries(self, i: Indices, j: Indices) -> Floats:
        centres, stations = midpoints(np.arange(self.side), self.side), draws(self.seed, i, 2)
        area = self.side**2
        first, last = int(j[0, 0]) // area, int(j[0, -1]) // area
        # Stations stand half a cell above the ground, which keeps a cell close to a point mass.
        below = (np.arange(first, last + 1)[:, None] + 1) / self.side
        north, east = (stations[:, :1] - centres) ** 2, (stations[:, 1:] - centres) ** 2
        squared = (north[:, :, None] + east[:, None, :]).reshape(i.size, 1, area) + below**2
        layers = (below / self.side**3 / (squared * np.sqrt(squared))).reshape(i.size, -1)
        left = int(j[0, 0]) - first * area
        return layers[:, left : left + j.size]

    def solution(self) -> Floats:
        z, y, x = (midpoints(index, self.side) for index in np.indices(self.grid, sparse=True))
        density = np.zeros(self.grid)
        for depth, north, east, radius, peak in self._BODIES:
            density += peak * np.exp(-((z - depth) ** 2 + (y - north) ** 2 + (x - east) ** 2) / radius**2)
        return density.ravel()
