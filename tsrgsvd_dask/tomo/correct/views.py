"""Frames that are no views of the object: the beam was off, or they belong elsewhere."""

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.beams import Floats
from ..geometry.domain import Array
from .recipe import angular_order

#: Views are compared by their means over this many bands of columns.
_BANDS = 48
#: A step between two views that is this many times the usual one is a break.
_BREAK = 5.0


def profiles(sinograms: Array) -> Array:
    """Coarse (views, slices, bands) profiles of (slices, views, columns)."""
    slices, views, columns = sinograms.shape
    width = max(1, columns // _BANDS)
    bands = sinograms[..., : columns - columns % width].reshape(slices, views, -1, width)
    return bands.mean(axis=3).transpose(1, 0, 2)


def distance(first: Array, second: Array) -> Array:
    """The mean absolute difference, to which a few wild values add little."""
    return np.mean(np.abs(first - second), axis=(-2, -1))


def without_beam(sinograms: Array) -> Array:
    """Flags for the views whose brightest parts have under a tenth of the usual light. NaN is no light."""
    some = sinograms[..., :: max(1, sinograms.shape[2] // 256)].transpose(1, 0, 2)
    light = np.nan_to_num(np.exp(-some[:, ~np.isnan(some).all(axis=0)]))
    level = np.quantile(light, 0.9, axis=1) if light.size else np.ones(len(light))
    return level < 0.1 * np.quantile(level, 0.9)


def without_object(coarse: Array, noise: float) -> Array:
    """Flags for the views that are blank, though most views show the object clearly."""
    contrast = distance(coarse, coarse.mean(axis=2, keepdims=True))
    mass, usual = np.abs(coarse.mean(axis=(1, 2))), np.median(contrast)
    return (contrast < 0.1 * usual + 2 * noise) & (mass < 0.5 * np.median(mass)) & (usual > 6 * noise)


def out_of_place(coarse: Array, angles: Floats) -> Array:
    """Flags for short runs of views that do not continue those at the nearest angles."""
    order, longest = angular_order(angles), max(3, len(angles) // 16)
    if len(order) < 24:
        return np.zeros(len(angles), bool)
    breaks, limits = _breaks(coarse[order], angles[order])
    inner, start = np.zeros(len(order), bool), 0
    while start < len(breaks):
        first = breaks[start]
        # The views on both sides of the run must agree with each other, and better than with the run.
        for stop in range(start + 1, np.searchsorted(breaks, first + longest, side="right")):
            last = breaks[stop]
            before, opening, closing, after = coarse[order[[first, first + 1, last, last + 1]]]
            jump = min(distance(before, opening), distance(closing, after))
            if distance(before, after) < min(0.7 * jump, 1.5 * limits[first : last + 1].sum() / _BREAK):
                inner[first + 1 : last + 1], start = True, stop
                break
        start += 1
    order = order[~inner]
    # A step in the beam is no reason to cut off an end.
    shapes = coarse[order] - coarse[order].mean(axis=2, keepdims=True)
    breaks, _ = _breaks(shapes, angles[order])
    early, late = breaks[breaks < longest], breaks[breaks >= len(order) - 1 - longest]
    if len(early) + len(late) == len(breaks):
        order = order[early.max(initial=-1) + 1 : late.min(initial=len(order)) + 1]
    return ~np.isin(np.arange(len(angles)), order)


def _breaks(coarse: Array, angles: Floats) -> tuple[Array, Array]:
    """The views that differ far more from the next than views around there do, and the limit for each."""
    steps, turns = distance(coarse[1:], coarse[:-1]), np.diff(angles) % 360
    usual = np.maximum(median_filter(steps, 15, mode="mirror"), np.median(steps))
    stretch = np.maximum(turns / max(float(np.quantile(turns, 0.75)), 1e-6), 1)
    limits = _BREAK * usual * stretch + 0.01 * coarse.std()
    return np.flatnonzero(steps > limits), limits


def inserted(coarse: Array, numbers: Array, strays: Array) -> Array:
    """Flags for the ``strays`` during which the sample did not turn. ``numbers`` are the other views'."""
    if not strays.size:
        return np.zeros(0, bool)
    steps = distance(coarse[1:], coarse[:-1])
    jumps = steps > 1.5 * median_filter(steps, 15, mode="mirror")
    return ~np.pad(jumps, 1)[np.searchsorted(numbers, strays)]
