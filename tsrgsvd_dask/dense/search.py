"""Minima and roots in log λ, for all columns at once."""

import numpy as np

from .arrays import Array, ratio
from .spectrum import Spectrum

#: Every criterion is analytic within π/2 of the real axis of log λ. So a polynomial through this many
#: neighbours stands for it wherever the grid falls, and a minimum needs no further evaluation.
_STENCIL = 13
_NODES = np.arange(_STENCIL) - _STENCIL // 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_DEGREES = np.arange(_STENCIL)[:, None]
#: In log λ: a minimum this close to the end of a grid is on it.
_ON_BOUND = 4e-3


def log_grid(low: float, high: float, per_decade: int = 16) -> Array:
    """Evenly spaced values of log λ."""
    count = max(int(np.ceil(per_decade * np.log10(high / low))) + 1, _STENCIL)
    return np.linspace(np.log(low), np.log(high), count)


def side(grid: Array, log_lam: Array) -> Array:
    """−1 on the lower end of the grid, 1 on the upper, and 0 between them."""
    return np.where(log_lam <= grid[0] + _ON_BOUND, -1, log_lam >= grid[-1] - _ON_BOUND)


def minimum(grid: Array, values: Array, least: Array | float = -np.inf) -> Array:
    """log λ at the global minimum, at or above ``least``, of each column of ``values``."""
    step, least = grid[1] - grid[0], np.minimum(least, grid[-1])
    best = np.where(np.isnan(values) | (grid[:, None] < least), np.inf, values).argmin(axis=0)
    if not step:
        return grid[best]
    centre = np.clip(best, _NODES[-1], len(grid) - 1 + _NODES[0])
    near = np.take_along_axis(values, centre + _NODES[:, None], axis=0)
    usable = np.isfinite(near).all(axis=0)
    near = np.where(usable, near, 0)
    curve = _TO_COEFFICIENTS @ (near - near[_NODES[-1]])

    low = np.maximum(np.maximum(best - 1, 0) - centre, (least - grid[centre]) / step)
    high = np.minimum(best + 1, len(grid) - 1) - centre
    at = np.clip(best - centre, low, high).astype(float)
    # Newton's method makes λ a smooth function of the data: near a flat minimum, comparisons are noise.
    first = _DEGREES[1:] * curve[1:]
    second = _DEGREES[1:-1] * first[1:]
    for _ in range(5):
        powers = np.vander(at, _STENCIL - 1, increasing=True).T
        slope, bend = (first * powers).sum(axis=0), (second * powers[:-1]).sum(axis=0)
        move = np.where(bend > np.abs(slope), ratio(slope, bend), np.sign(slope) / 2)
        at = np.clip(at - move, low, high)
    return np.where(usable, grid[centre] + step * at, grid[best])


def corner(spectrum: Spectrum, grid: Array, best: Array | None = None) -> Array:
    """log λ at the L-curve's greatest curvature, or at the peak nearest to the ``best`` points of the grid.

    A peak can be narrower than a step of the grid, so it is sampled again.
    """
    if best is None:
        best = np.nan_to_num(spectrum.on_grid(np.exp(grid)).flatness(), nan=np.inf).argmin(axis=0)
    start = grid[np.clip(best - 1, 0, len(grid) - 3)]
    fine = np.linspace(0, grid[2] - grid[0], 13)
    return start + minimum(fine, np.array([spectrum.at(np.exp(start + shift)).flatness() for shift in fine]))


def match_residual(spectrum: Spectrum, grid: Array, target: Array) -> tuple[Array, Array]:
    """Solve ‖Ax − b‖² = target, which rises with λ, by Newton's method inside one grid cell."""
    below = np.count_nonzero(spectrum.on_grid(np.exp(grid)).residual < target, axis=0)
    low, high = grid[np.maximum(below - 1, 0)], grid[np.minimum(below, len(grid) - 1)]
    log_lam = (low + high) / 2
    for _ in range(6):
        curves = spectrum.at(np.exp(log_lam))
        log_lam = np.clip(log_lam + ratio(target - curves.residual, curves.slope), low, high)
    return log_lam, (below == len(grid)).astype(int) - (below == 0)
