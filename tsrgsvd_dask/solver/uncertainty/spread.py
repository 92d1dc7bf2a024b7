"""The two diagonals for every column's λ, by the cheapest method that suits B and L."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from ...dense.arrays import Array
from ...errors import Notice
from ...regularizers.base import Penalty
from ..constrain.misfit import Curvature
from ..job import Spread
from ..small_problem import SmallProblem
from .diagonals import Diagonals, StandardForm, factored
from .probing import Probing

#: The relative rms error that the diagonals may have.
TOLERANCE = 0.05
#: With more distinct λ than so many a decade, the diagonals are interpolated in log λ.
_NODES_PER_DECADE = 5
#: Up to this many unknowns, H is factored whatever the shape of B.
_ALWAYS_FACTORED, _MOST_FACTORED = 600, 6000
#: The bytes that the factor of LᴴL may take.
_LARGEST_INVERSE = 1 << 30
#: A wide sparse B is made dense up to this size.
_DENSE_ENTRIES = 1 << 25


def spread(problem: SmallProblem, L: Penalty, lam: Array, grid: tuple[int, ...], seed: int) -> Spread:
    """For noise of unit variance."""
    B = problem.B
    if isinstance(B, scipy.sparse.csr_array) and 2 * B.shape[0] < B.shape[1] < _DENSE_ENTRIES / B.shape[0]:
        problem = replace(problem, B=B.toarray())
    G = Curvature(problem, seed)
    wide = G.is_dense and G.size > max(_ALWAYS_FACTORED, 2 * G.rows)
    if wide and L.inverse_cost().nbytes <= _LARGEST_INVERSE and L.nullity() is not None:
        at = StandardForm(G, L, float(lam.min())).at
    elif not G.is_operator and G.size <= max(_MOST_FACTORED, 2 * G.rows * G.is_dense):
        at = partial(factored, G, L)
    else:
        at = Probing(G, L, grid).at

    nodes, where = np.unique(lam, return_inverse=True)
    count = 2 + int(_NODES_PER_DECADE * np.log10(nodes[-1] / nodes[0])) if nodes[0] else len(nodes)
    if interpolated := count < len(nodes):
        nodes = np.geomspace(nodes[0], nodes[-1], count)
    found: list[Diagonals] = [at(float(node)) for node in nodes]
    variance, resolution = (
        np.stack(parts, 1) for parts in zip(*((d.variance, d.resolution) for d in found), strict=True)
    )
    error = max(d.error for d in found)
    if not interpolated:
        return Spread(np.sqrt(variance[:, where]), resolution[:, where], error)

    def between(values: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(np.log(nodes), values, axis=1)(np.log(lam))

    known = np.isfinite(variance).all(axis=1, keepdims=True)
    logs = between(np.log(np.where(known, np.maximum(variance, 1e-300), 1)))
    return Spread(np.where(known, np.exp(logs / 2), np.inf), between(resolution), error)


def spread_notices(spreads: list[Spread]) -> list[Notice]:
    notices, error = [], np.max([each.error for each in spreads], initial=0)
    if not error <= TOLERANCE:
        size = f"about {error:.0%}" if error < 1 else "more than can be estimated"
        advice = "Raise the rank, max_passes or λ, or solve from A itself in float64."
        notices.append(Notice("uncertainty-inexact", f"std and resolution may be off by {size}.", advice))
    elif any(np.isnan(each.std).any() for each in spreads):
        message = "std is NaN: x fits the data exactly, so the residual says nothing of the noise."
        notices.append(Notice("uncertainty-unknown", message, "Give noise, the norm ‖We‖ of the error in b."))
    return notices
