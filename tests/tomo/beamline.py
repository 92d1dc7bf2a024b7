"""Simulated detector frames of balls and rods, and a quick reconstruction of them."""

import numpy as np

import tsrgsvd_dask as ts

COLUMNS, CENTER, BEAM, DARK = 64, 32.7, 30000, 100
ANGLES = np.arange(90) * 2.0
#: x, y, z, radius and attenuation. A rod has no z.
RODS = ((1, -1, None, 21, 0.02), (9, 6, None, 5, 0.03), (-10, -7, None, 4, -0.02), (-4, 13, None, 2, 0.06))
WIDE = (*RODS, (0, 0, None, 42, 0.006))


def _heights(rows):
    return (np.arange(2 * rows) + 0.5) / 2 - rows / 2


def integrals(angles=ANGLES, rows=2, bodies=RODS, roll=0.0, skew=0.0, across=0.0, down=0.0):
    """Exact (views, rows, columns) line integrals. ``roll`` turns the detector; ``skew`` slides its rows."""
    theta = np.radians(angles)[:, None, None]
    v = _heights(rows)[:, None] - np.reshape(down, (-1, 1, 1))
    u = (np.arange(3 * COLUMNS) - 1) / 3 - CENTER - skew * v - np.reshape(across, (-1, 1, 1))
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    s, height = u * cos - v * sin, u * sin + v * cos
    total = 0
    for x, y, z, radius, value in bodies:
        gap = (s - x * np.cos(theta) - y * np.sin(theta)) ** 2 + (0 if z is None else (height - z) ** 2)
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - gap, 0))
    return total.reshape(len(angles), rows, 2, COLUMNS, 3).mean(axis=(2, 4))


def exposed(lines, beam=1.0, seed=0):
    light = BEAM * np.reshape(beam, (-1, 1, 1)) * np.exp(-lines)
    return (np.random.default_rng(seed).poisson(light) + DARK).astype(np.uint16)


def flats(count=8, rows=2, beam=1.0, seed=1):
    return exposed(np.zeros((count, rows, COLUMNS)), beam, seed)


def darks(count=4, rows=2):
    return np.random.default_rng(2).poisson(DARK, (count, rows, COLUMNS)).astype(np.uint16)


def volume(rows=2, bodies=RODS):
    axis = (np.arange(3 * COLUMNS) + 0.5) / 3 - COLUMNS / 2
    heights = _heights(rows)[:, None, None]
    total = np.zeros((2 * rows, len(axis), len(axis)))
    for x, y, z, radius, value in bodies:
        gap = (axis - x) ** 2 + (axis[:, None] + y) ** 2 + (0 if z is None else (heights - z) ** 2)
        total += value * (gap < radius**2)
    return total.reshape(rows, 2, COLUMNS, 3, COLUMNS, 3).mean(axis=(1, 3, 5))


def reconstruct(frames, out=None, **options):
    rows = frames.shape[1]
    usual = {"flats": flats(rows=rows), "darks": darks(rows=rows), "angles": ANGLES}
    return ts.tomo.reconstruct(frames, out, **usual | {"lam": 2.5, "rtol": 0.01, "rng": 0} | options)


def worst(result, expected):
    """The largest error of a slice."""
    found = np.asarray(result.volume)
    return np.max(np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2)))
