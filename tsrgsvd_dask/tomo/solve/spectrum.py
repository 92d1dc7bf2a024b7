"""A scan's problem in a basis that nearly diagonalises it, so that the rules for λ need no solve.

A point moves along the detector no faster than its distance from the axis allows. So the 2-D spectrum of a
run of views holds the object inside a bow tie, and only noise outside. The waves of that spectrum stand in
for the left singular vectors u. Their γ² = uᴴA(LᵀL)⁺Aᵀu is the mean power that they have in the projections
of random images with the covariance (LᵀL)⁺, which holds for any angles and either beam.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from ...dense.arrays import Array, power
from ...dense.choice import RuleName
from ...dense.rules import Rule
from ...dense.search import log_grid
from ...dense.spectrum import Spectrum
from ...solver.solution import Solution
from ..geometry.angles import Arc, sweep
from .model import Model

#: Views in a run, and the bands into which the frequencies along the detector are gathered.
_RUN, _BANDS = 64, 64
#: The values that each γ² should be the mean of, and the most random images that are drawn for that.
_AVERAGED, _MOST_DRAWS = 100, 32
#: The share of the detector, at each end, over which the views are faded out.
_FADE = 0.1
#: The L-curve of this basis has corners of its own, far from the one that is meant.
_CORNER_REACH = 4


def lam_range(model: Model) -> tuple[float, float]:
    """Beyond this range a rule's λ gains nothing.

    With v views to a half turn, AᵀA is about v / π at the highest frequency and LᵀL is 4. The least λ damps
    that frequency by a fifth, which is less than the error of sampling an object on pixels, while the
    iterations grow like 1 / λ.
    """
    angles = model.A.geometry.angles
    views = len(angles) * max(1.0, 180 / max(Arc.of(angles).span, 10))
    return max(1.0, 0.15 * math.sqrt(views)), most_lam(model.A.domain.n, len(angles))


def most_lam(n: int, views: int) -> float:
    """This λ blurs a tenth of the image or more. A rule goes beyond it only if it sees just noise."""
    return 30 * math.sqrt(n * views)


def choose_lam(spectrum: Spectrum, rule: RuleName, within: tuple[float, float]) -> float:
    """One λ for all the spectrum's slices."""
    if not spectrum.power.any():
        return within[1]
    if rule == "lcurve":
        near = choose_lam(spectrum, "auto", within)
        within = max(within[0], near / _CORNER_REACH), min(within[1], near * _CORNER_REACH)
    return float(Rule.parse(rule, None, spectrum.columns, shared=True).choose(spectrum, within).lam[0])


def with_curves(solution: Solution, spectrum: Spectrum, within: tuple[float, float]) -> Solution:
    """The solution for the spectrum's first slice, with the curves on which λ was chosen."""
    lambdas = np.exp(log_grid(*within))
    curves = spectrum.on_grid(lambdas)
    diagnostics = replace(
        solution.diagnostics,
        gamma=spectrum.gamma[::-1],
        beta=np.sqrt(spectrum.power[:, 0] / spectrum.weights)[::-1],
        lambdas=lambdas,
        residual_norms=np.sqrt(curves.residual[:, 0]),
        seminorms=np.sqrt(curves.penalty[:, 0]) / lambdas,
        gcv=curves.gcv()[:, 0],
    )
    return replace(solution, diagnostics=diagnostics)


def wave_spectrum(model: Model, sinograms: Array, measured: slice, seed: int) -> Spectrum:
    """For (slices, views, columns) data on the ``measured`` rays."""
    A, domain, (_, views, columns) = model.A, model.A.domain, sinograms.shape
    order, run = sweep(A.geometry.angles), min(views, _RUN)
    # The bands are narrow at low frequencies, where the power falls fastest.
    edges = np.unique((np.linspace(0, 1, _BANDS + 1) ** 2 * (columns // 2)).round().astype(int)) + 1
    counts = np.outer(np.full(run, views * columns / (run * (columns // 2))), np.diff(edges))

    def mean_power(sinogram: Array) -> Array:
        return np.add.reduceat(_periodogram(sinogram[order], run), edges[:-1], axis=1) / np.diff(edges)

    gain = np.maximum(domain.laplacian, (np.pi / domain.n) ** 2) ** -0.5
    draws = min(math.ceil(_AVERAGED / np.median(counts)), _MOST_DRAWS)
    prior, rng = np.zeros(counts.shape), np.random.default_rng(seed)
    for _ in range(draws):
        image = rng.standard_normal((domain.period,) * 2, np.float32)
        image = domain.filter(image, gain) if model.reg == "d1" else image[: domain.n, : domain.n]
        prior += mean_power(A.project(image * domain.inside)[:, measured]) / draws

    ascending = np.argsort(prior, axis=None)
    data = np.stack([(counts * mean_power(each)).ravel()[ascending] for each in sinograms], axis=1)
    gamma, weights = np.sqrt(prior.ravel()[ascending]), counts.ravel()[ascending]
    return Spectrum(gamma, data, np.zeros(len(sinograms)), weights, 0.0, views * columns)


def _periodogram(sinogram: Array, run: int) -> Array:
    """(run, frequencies) power, averaged over overlapping runs. White noise gives its variance."""
    views, columns = sinogram.shape
    inward = (np.minimum(np.arange(columns), np.arange(columns)[::-1]) + 0.5) / (_FADE * columns)
    across = np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    along = np.sin(np.pi * (np.arange(run) + 0.5) / run)[:, None] ** 2
    spectra = scipy.fft.rfft(sinogram * across)
    starts = np.linspace(0, views - run, math.ceil(2 * views / run) - 1).round().astype(int)
    total = sum(power(scipy.fft.fft(along * spectra[start : start + run], axis=0)) for start in starts)
    return total / (len(starts) * np.sum(across**2) * np.sum(along**2))
