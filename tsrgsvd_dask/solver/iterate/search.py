"""Choosing λ on the projection, while the space grows.

The projection is right only near the λ that the space is grown for. So that λ moves over a lattice, toward
the rule's choice, and on from a point only once the objective has about converged there.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dense.arrays import Array
from ...dense.rules import Choice, Edge, Rule
from ...dense.search import log_grid
from ...dense.spectrum import Spectrum
from .growth import Growth

#: How near its minimum the objective must be to move on from a λ, and to settle there. Rules that take a
#: trace are no more exact than their probes; the others need none, and can be held to more.
_TOLERANCES = {"discrepancy": (0.1, 0.003), "lcurve": (0.01, 0.003)}
_WITH_TRACE, _IN_ONE_KRYLOV_SPACE = (0.3, 0.01), (0.5, 0.05)
#: How near the choice the space is grown in the end, in factors of 2. It doubles after so many moves.
_NEAR, _MOST_MOVES = 0.3, 3
#: How far the rule may look, and so λ may move, in factors of 2.
_DOWN, _UP = 2, 4
#: No smaller λ is tried after one that took this many steps.
_MOST_STEPS = 250


@dataclass(frozen=True, eq=False)
class Found:
    """λ for each column, and the model behind it, which holds on the grid ``lambdas``."""

    choice: Choice
    spectrum: Spectrum
    lambdas: Array
    resolved: bool


def needs_trace(rule: Rule) -> bool:
    return rule.name not in _TOLERANCES


def search(growth: Growth, rule: Rule, guess: float, floor: float, ceiling: float, stop: float) -> Found:
    """Find λ from ``guess``, between ``floor`` and ``ceiling``, before only ``stop`` steps are left."""
    job, node = growth.job, np.zeros(len(rule.values))
    rough, close = _TOLERANCES.get(rule.name, _IN_ONE_KRYLOV_SPACE if growth.serves_larger else _WITH_TRACE)
    visited, tolerance, since, slow = node[None], rough, 0, False
    moves = breakdowns = 0
    while True:
        job.begin("choice of λ")
        lam = guess * 2.0**node
        (left, probes), spent = growth.step(lam), job.steps_left - stop < 2
        left = max(left, probes) if needs_trace(rule) else left
        job.record("lambda", 0)
        if growth.breakdowns > breakdowns and not spent:
            node, floor, slow = node + _DOWN, max(floor, lam.min() * 2**_DOWN), True
            visited, breakdowns, since = node[None], growth.breakdowns, growth.steps
        if left > tolerance and not spent:
            if growth.steps - since < _MOST_STEPS:
                continue
            left = 0
            if node.min() < 0:
                floor, slow = max(floor, lam.min()), True

        spectrum = growth.spectrum(floor)
        if not len(spectrum.gamma):
            # A sees nothing that L penalises, or λ has risen far beyond all that it does.
            return Found(Choice(rule.name, lam, np.sign(node).astype(int)), spectrum, np.zeros(0), not spent)
        low, high = spectrum.bounds(1e3, 1e2)
        high = max(min(high, ceiling), low)
        window = np.clip([lam.min() / 2**_DOWN, lam.max() * 2**_UP], low, high)
        choice = rule.choose(spectrum, (window[0], window[1]))
        place, ends = np.log2(choice.lam / guess), np.log2(np.array([low, high]) / guess)
        # A space that serves larger λ has forgotten the points that it left.
        target = _next_node(
            node, node[None] if growth.serves_larger else visited, place, ends, growth.serves_larger
        )
        target = np.where(spectrum.power.any(axis=0), target, node)
        arrived = np.array_equal(target, node)
        near = growth.serves_larger or np.abs(place - node).max() <= _NEAR * 2 ** (moves // _MOST_MOVES)
        settled = arrived and near and left <= close
        if spent or settled:
            break
        # The rule looks again on the way to a close fit, in case the rough one has misled it.
        tolerance = max(close, left / 4) if arrived else rough
        if not arrived:
            node, visited, since = target, np.vstack([visited, target]), growth.steps
        elif not near:
            node, moves, since = place, moves + 1, growth.steps

    on_bound = np.where(choice.lam <= low * 1.01, -1, choice.lam >= high / 1.01) * np.abs(choice.edge)
    choice = replace(
        choice, edge=np.where((slow & (on_bound < 0)) | (breakdowns > 0), Edge.TOO_SLOW, on_bound)
    )
    grid = np.exp(log_grid(choice.lam[0] / 2, choice.lam[0] * 2**_UP))
    return Found(choice, spectrum, grid, settled)


def _next_node(node: Array, visited: Array, place: Array, ends: Array, serves_larger: bool) -> Array:
    """Where each column should be solved next, given the ``place`` on the lattice that the rule chose.

    A projection flatters the λ that it was grown for, so the choice counts only between two such λ,
    unless one of them ``serves_larger`` ones as well.
    """
    margin = -0.3 if serves_larger else 0.4
    below, above = np.floor(place - margin), np.ceil(place + margin)
    below = np.maximum(below, np.floor(ends[0] + 0.3))
    has_below = ((below - 1 <= visited) & (visited <= below)).any(axis=0)
    has_above = ((above <= visited) & (visited <= above + 2)).any(axis=0) | serves_larger | (above > ends[1])
    return np.where(has_below, np.where(has_above, node, above), below)
