"""Telling noise that is not white, from the spectrum and from the residual."""

import numpy as np

from .arrays import Array, power, ratio
from .search import corner, log_grid
from .spectrum import Spectrum

#: Exponents a of the model |β|² ∝ 1 + e·t²ᵃ, where t is γ or the gain of A.
_EXPONENTS = np.array([0, 0.15, 0.3, 0.4, 0.5, 0.65, 0.8, 1, 1.5, 2.5])
#: The least exponent that a signal has. In the gain, 1 is an x of independent entries. In γ, a rough x under
#: a strong L falls more slowly.
_SIGNAL_IN_GAIN, _SIGNAL_IN_GAMMA = 1.0, 0.5
#: By how much, in −2 log likelihood, a slower fall must beat every signal.
_EVIDENCE = 3.0
#: λ is left alone unless it matters: ‖Lx‖² or ‖x‖² must grow by this factor beyond the corner.
_GROWTH = 1.5
#: The same two, once the residual has shown that the noise is correlated.
_EVIDENCE_IF_CORRELATED, _GROWTH_IF_CORRELATED = 0.0, 1.2
#: A surge of x beyond the corner: its factor per direction, its factor in ‖x‖², and its fewest directions.
_SURGE, _SURGE_GROWTH, _SURGE_WIDTH = 15.0, 4.0, 3.0
#: A corner that is not the sharpest of all counts only if ‖x‖² grows by this factor beyond it.
_GROWTH_IF_LESSER = 16.0
#: Directions are pooled in bins of this width in log γ, and e is tried in such steps of its logarithm.
_BIN, _STEP = 0.35, 0.4
#: A squared residual below this share of the data's is rounding, in single precision, and has no colour.
_ROUNDING = 1e-12
#: A correlation is reported from this size on, and this many standard deviations beyond white noise's.
_LEAST_CORRELATION, _DEVIATIONS = 0.2, 3.5


def neighbour_correlation(spectrum: Spectrum, lam: Array, residual: Array) -> Array:
    """Of consecutive rows of the ``residual`` at λ, or 0 where white noise explains it."""
    residual = ratio(residual, np.abs(residual).max(axis=0))
    products, energy = (residual[1:] * residual[:-1].conj()).real, power(residual).sum(axis=0)
    if spectrum.columns < residual.shape[1]:
        products, energy = products.reshape(-1, 1), energy.sum(keepdims=True)
    # The scatter is taken from the products themselves, so rows may differ in variance.
    found, scatter = ratio(products.sum(axis=0), energy), ratio(np.linalg.norm(products, axis=0), energy)
    # With S the shift, white noise leaves trace S(I − H)², which is at most trace (I − (I − H)²) in size.
    curves = spectrum.at(lam)
    from_fitting = spectrum.rows / curves.left_over - 1
    clear = np.abs(found) > np.maximum(_LEAST_CORRELATION, from_fitting + _DEVIATIONS * scatter)
    return np.where(clear & (curves.residual > _ROUNDING * spectrum.total), found, 0)


def corner_if_coloured(spectrum: Spectrum, lam: Array, correlation: Array) -> Array:
    """The L-curve's corner where ``lam``, chosen for white noise, fits coloured noise; elsewhere 0.

    Beyond the corner, data are signal or white noise, and a signal falls with A's gain (the discrete
    Picard condition). Data that stand above the white level there, yet fall more slowly, are neither.
    Smooth noise does so only for a while, and shows as a surge in the coefficients of x.
    """
    white, found = spectrum.at(lam), np.zeros(len(lam))
    grid = log_grid(*spectrum.bounds())
    best, exists, sharpest = _next_corner(spectrum, grid, white.penalty / lam**2)
    # In a regression with rows to spare, a small column may well have a large coefficient. That looks the
    # same in the spectrum, so there the residual has to agree.
    regression = (2 * white.fitted > spectrum.unknowns) & (2 * white.fitted < spectrum.rows)
    # Most draws of white noise have some lesser corner, and most of those are dismissed at a glance.
    if spectrum.gain is not None:
        sizes = spectrum.power / spectrum.gain[:, None] ** 2
        near, far = (_filter(spectrum, at) for at in (np.exp(grid[np.minimum(best + 1, len(grid) - 1)]), lam))
        exists &= sharpest | (_growth(sizes, near, far) > _GROWTH_IF_LESSER)
    suspects = np.flatnonzero(exists & (~regression | (correlation > 0)))
    if not suspects.size:
        return found

    spectrum, correlated, sharpest = spectrum.take(suspects), correlation[suspects] > 0, sharpest[suspects]
    bend = np.exp(corner(spectrum, grid, best[suspects]))
    near, far = (_filter(spectrum, at) for at in (bend, lam[suspects]))
    evidence = np.where(correlated, _EVIDENCE_IF_CORRELATED, _EVIDENCE)
    least = np.where(correlated, _GROWTH_IF_CORRELATED, _GROWTH)

    def falls_slowly(matters: Array, scale: Array, signal: float) -> Array:
        found = matters.copy()
        if matters.any():
            found[matters] = (
                _evidence_of_slow_fall(spectrum.take(matters), bend[matters], scale, signal)
                > evidence[matters]
            )
        return found

    grown = _growth(spectrum.power / spectrum.gamma[:, None] ** 2, near, far)
    coloured = falls_slowly(sharpest & (grown > least), spectrum.gamma, _SIGNAL_IN_GAMMA)
    if (gain := spectrum.gain) is not None:
        sizes = spectrum.power / gain[:, None] ** 2
        grown = _growth(sizes, near, far)
        matters = grown > np.where(sharpest, least, _GROWTH_IF_LESSER)
        coloured |= matters & (grown > _SURGE_GROWTH) & _surges(sizes, spectrum.weights, near, far)
        coloured |= falls_slowly(matters & ~coloured, gain, _SIGNAL_IN_GAIN)
    real = spectrum.at(bend).residual > _ROUNDING * spectrum.total
    found[suspects] = np.where(coloured & real, bend, 0)
    return found


def _filter(spectrum: Spectrum, lam: Array) -> Array:
    return 1 / (1 + np.outer(1 / spectrum.gamma, lam) ** 2)


def _growth(sizes: Array, near: Array, far: Array) -> Array:
    """Of ‖x‖² or ‖Lx‖², from one filter to the other, given their squared coefficients."""
    return (far**2 * sizes).sum(axis=0) / (near**2 * sizes).sum(axis=0)


def _next_corner(spectrum: Spectrum, grid: Array, seminorm: Array) -> tuple[Array, Array, Array]:
    """The sharpest corner at which ‖Lx‖² is clearly below ``seminorm``.

    That is its place in the grid, whether there is one, and whether it is the sharpest of all.
    """
    curves = spectrum.on_grid(np.exp(grid))
    curvature = -np.nan_to_num(curves.flatness())
    peaks = (curvature > np.roll(curvature, 1, axis=0)) & (curvature > np.roll(curvature, -1, axis=0))
    peaks[[0, -1]] = False
    smaller = _GROWTH_IF_CORRELATED * curves.penalty < np.outer(np.exp(2 * grid), seminorm)
    sharpness = np.where(peaks & smaller, curvature, 0)
    best = sharpness.argmax(axis=0)
    return best, sharpness.max(axis=0) > 0, best == curvature.argmax(axis=0)


def _surges(sizes: Array, weights: Array, near: Array, far: Array) -> Array:
    """Whether the filter ``far`` adds many coefficients that dwarf those at the edge of ``near``."""
    added, at_edge = far**2 - near**2, (near * (1 - near)) ** 2
    beyond, before = ((share * sizes).sum(axis=0) / (weights @ share) for share in (added, at_edge))
    width = (added * sizes).sum(axis=0) ** 2 / ((added * sizes) ** 2).sum(axis=0)
    return (beyond > _SURGE * before) & (width > _SURGE_WIDTH)


def _evidence_of_slow_fall(spectrum: Spectrum, bend: Array, scale: Array, signal: float) -> Array:
    """How much likelier the data beyond ``bend`` are under an exponent of ``scale`` below ``signal``."""
    starts = np.unique(np.floor(np.log(spectrum.gamma) / _BIN), return_index=True)[1]
    weights = spectrum.weights + np.finfo(float).tiny ** 0.5
    count = np.add.reduceat(weights, starts)
    log_gamma, log_scale = (
        np.add.reduceat(weights * np.log(t), starts) / count for t in (spectrum.gamma, scale)
    )
    beyond = log_gamma[:, None] < np.log(bend)
    energy, counts = np.add.reduceat(spectrum.power, starts) * beyond, count[:, None] * beyond

    def misfit(exponent: float) -> Array:
        """−2 log likelihood at the best e, with the white level profiled out."""
        shape = 2 * exponent * (log_scale - log_scale.max())
        log_variance = np.logaddexp(0, np.arange(-2, 25 - shape.min(), _STEP)[:, None] + shape)
        whitened = np.exp(-log_variance) @ energy + spectrum.outside
        return ((counts.sum(axis=0) + spectrum.free) * np.log(whitened) + log_variance @ counts).min(axis=0)

    misfits = np.array([misfit(exponent) for exponent in _EXPONENTS])
    slow = signal > _EXPONENTS
    return misfits[~slow].min(axis=0) - misfits[slow].min(axis=0)
