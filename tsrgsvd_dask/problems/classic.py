"""Eight one-dimensional integral equations ∫ K(s, t) f(t) dt = g(s), from Hansen's collection.

Rows sample s and columns sample t. A Galerkin discretisation uses cell indicators of unit norm, so
A_ij = √(h_s h_t) × (mean of K over the two cells), and likewise for b and x.
"""

import numpy as np
from scipy.special import exprel

from .recipe import Floats, Indices, Recipe, draws, midpoints, positive_number, whole_number

_SIMPSON = ((0.0, 1 / 6), (0.5, 4 / 6), (1.0, 1 / 6))


class Baart(Recipe):
    def entries(self, i: Indices, j: Indices) -> Floats:
        hs, ht = np.pi / (2 * self.m), np.pi / self.n
        cosines = [(np.cos((j + node) * ht), weight) for node, weight in _SIMPSON]
        return np.sqrt(hs * ht) * sum(w * exprel(hs * c) * np.exp(i * hs * c) for c, w in cosines)

    def solution(self) -> Floats:
        ht = np.pi / self.n
        return 2 * np.sin(np.pi * midpoints(np.arange(self.n), self.n)) * np.sin(ht / 2) / np.sqrt(ht)

    def data(self) -> Floats:
        hs = np.pi / (2 * self.m)
        points = [((np.arange(self.m) + node) * hs, weight) for node, weight in _SIMPSON]
        # 2 sinh(s)/s, written so that s = 0 needs no special case.
        return np.sqrt(hs) * sum(w * (exprel(s) + exprel(-s)) for s, w in points)


class Deriv2(Recipe):
    def entries(self, i: Indices, j: Indices) -> Floats:
        hs, ht = 1 / self.m, 1 / self.n
        s, t = midpoints(i, self.m), midpoints(j, self.n)
        # K = st − (s + t)/2 + |s − t|/2. Its mean differs from its central value only where the
        # cells overlap, through the last term.
        gap = np.abs(s - t)
        outer, inner = np.maximum((hs + ht) / 2 - gap, 0), np.maximum(abs(hs - ht) / 2 - gap, 0)
        kink = (outer * outer * outer - inner * inner * inner) / (6 * hs * ht)
        return np.sqrt(hs * ht) * (np.minimum(s, t) * (np.maximum(s, t) - 1) + kink)

    def solution(self) -> Floats:
        return midpoints(np.arange(self.n), self.n) / np.sqrt(self.n)

    def data(self) -> Floats:
        h, s = 1 / self.m, midpoints(np.arange(self.m), self.m)
        return np.sqrt(h) * s * (s * s + h * h / 4 - 1) / 6


class Foxgood(Recipe):
    def entries(self, i: Indices, j: Indices) -> Floats:
        return np.sqrt(midpoints(i, self.m) ** 2 + midpoints(j, self.n) ** 2) / self.n

    def solution(self) -> Floats:
        return midpoints(np.arange(self.n), self.n)

    def data(self) -> Floats:
        s = midpoints(np.arange(self.m), self.m)
        return ((1 + s * s) ** 1.5 - s**3) / 3


class Gravity(Recipe):
    def __init__(
        self, n: int, *, m: int | None = None, depth: float = 0.25, irregular: bool = False, rng: int = 0
    ) -> None:
        super().__init__(n, m=m)
        self.depth = positive_number("depth", depth)
        self.irregular = bool(irregular)
        self.seed = whole_number("rng", rng, 0)

    def entries(self, i: Indices, j: Indices) -> Floats:
        stations = (i + (draws(self.seed, i, 1).reshape(i.shape) if self.irregular else 0.5)) / self.m
        squared = self.depth**2 + (stations - midpoints(j, self.n)) ** 2
        return self.depth / self.n / (squared * np.sqrt(squared))

    def solution(self) -> Floats:
        t = midpoints(np.arange(self.n), self.n)
        return np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2


class Heat(Recipe):
    def entries(self, i: Indices, j: Indices) -> Floats:
        # The kernel underflows to exactly zero long before this floor, which stands for all τ ≤ 0.
        tau = np.maximum((i + 1) / self.m - midpoints(j, self.n), 1e-6)
        with np.errstate(under="ignore"):
            return np.exp(-0.25 / tau) / (tau * np.sqrt(tau) * (2 * np.sqrt(np.pi) * self.n))

    def solution(self) -> Floats:
        u = 20 * np.arange(1, self.n + 1) / self.n
        pieces = [3 * u * u / 16, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(-2 * (u - 3))]
        return np.select([u < 2, u < 3, u <= 10], pieces)


class Phillips(Recipe):
    _OMEGA = np.pi / 3

    def entries(self, i: Indices, j: Indices) -> Floats:
        gap = 12 * np.abs(midpoints(i, self.m) - midpoints(j, self.n))
        # The bump φ is a wave that starts at one end of its support, minus one that starts at the other.
        mean = self._mean_wave(3 - gap) - self._mean_wave(-3 - gap)
        return 12 / np.sqrt(self.m * self.n) * mean

    def _mean_wave(self, centre: Floats) -> Floats:
        """Mean over two cells of 1 − cos ωv for v > 0, where v = centre at their midpoints."""
        w, hs, ht = self._OMEGA, 12 / self.m, 12 / self.n
        outer, inner = (hs + ht) / 2, (hs - ht) / 2
        mean = np.zeros_like(centre)
        inside, astride = centre >= outer, np.abs(centre) < outer
        mean[inside] = 1 - np.cos(w * centre[inside]) * np.sinc(hs / 6) * np.sinc(ht / 6)
        for shift, sign in ((outer, 1), (-outer, 1), (inner, -1), (-inner, -1)):
            v = np.maximum(centre[astride] + shift, 0)
            mean[astride] += sign * (v * v / 2 - 2 * (np.sin(w * v / 2) / w) ** 2) / (hs * ht)
        return mean

    def solution(self) -> Floats:
        w, c = self._OMEGA, np.clip(np.linspace(-6, 6, self.n + 1), -3, 3)
        return np.diff(c + np.sin(w * c) / w) / np.sqrt(12 / self.n)

    def data(self) -> Floats:
        w, s = self._OMEGA, np.linspace(-6, 6, self.m + 1)
        waves = (3 - np.abs(s) / 2) * np.sin(w * s) / w + 2 * np.sign(s) * (1 - np.cos(w * s)) / w**2
        return np.diff(6 * s - s * np.abs(s) / 2 + waves) / np.sqrt(12 / self.m)


class Shaw(Recipe):
    def entries(self, i: Indices, j: Indices) -> Floats:
        s, t = np.pi * (midpoints(i, self.m) - 0.5), np.pi * (midpoints(j, self.n) - 0.5)
        return np.pi / self.n * ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2

    def solution(self) -> Floats:
        t = np.pi * (midpoints(np.arange(self.n), self.n) - 0.5)
        return 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


class Parallax(Recipe):
    _SIGMA, _BIN = 0.014234, 0.005
    # A histogram of 640 observed parallaxes: W. M. Smart, Stellar Dynamics, 1938.
    _COUNTS = (
        3, 7, 7, 17, 27, 39, 46, 51, 56, 50, 43, 45, 43,
        32, 33, 29, 21, 12, 17, 13, 15, 12, 6, 6, 5, 5,
    )  # fmt: skip

    def __init__(self, n: int) -> None:
        super().__init__(n, m=len(self._COUNTS))

    def entries(self, i: Indices, j: Indices) -> Floats:
        hs, ht = self._BIN, 0.1 / self.n
        mean = sum(
            ws * wt * np.exp(-0.5 * ((-0.03 + (i + a) * hs - (j + c) * ht) / self._SIGMA) ** 2)
            for a, ws in _SIMPSON
            for c, wt in _SIMPSON
        )
        return np.sqrt(hs * ht) * mean / (self._SIGMA * np.sqrt(2 * np.pi))

    def solution(self) -> None:
        return None

    def data(self) -> Floats:
        return np.array(self._COUNTS) / (sum(self._COUNTS) * np.sqrt(self._BIN))
