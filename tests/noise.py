"""Noise of unit variance, with one draw in each column."""

import numpy as np
import scipy.ndimage
import scipy.signal


def white(rng, rows, draws):
    return rng.standard_normal((rows, draws))


def autoregressive(rho):
    def draw(rng, rows, draws):
        shocks = np.sqrt(1 - rho**2) * white(rng, rows + 200, draws)
        return scipy.signal.lfilter([1], [1, -rho], shocks, axis=0)[200:]

    return draw


def drifting(rng, rows, draws):
    walk = np.cumsum(white(rng, rows, draws), axis=0)
    return 0.95 * walk / walk.std() + 0.3 * white(rng, rows, draws)


def smooth(rng, rows, draws):
    """Smoothed over about ten rows, with a little white noise."""
    field = scipy.ndimage.gaussian_filter1d(white(rng, rows, draws), 4, axis=0)
    return field / field.std() + 0.1 * white(rng, rows, draws)


COLOURED = {
    "AR(1), 0.8": autoregressive(0.8),
    "AR(1), 0.95": autoregressive(0.95),
    "drifting": drifting,
    "smooth": smooth,
}


def noisy(b, noise, level, draws, seed=0):
    return b[:, None] + level * np.sqrt(np.mean(b**2)) * noise(np.random.default_rng(seed), len(b), draws)
