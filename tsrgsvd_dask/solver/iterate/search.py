"""Choosing λ on the full problem, when no sketch resolves it.

The problem is solved at a few values of λ, for b and for random data z. Projected onto those solutions
it is tiny, exact at those λ, and close between them. The rules then run on its spectrum as on any other,
with zᴴHz standing in for the trace of H.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...blocks.random import Stream
from ...dense import gsvd
from ...dense.arrays import Array, power
from ...dense.rules import Choice, Edge, Rule
from ...dense.search import log_grid
from ...dense.spectrum import Spectrum
from ...stream.tall import Tall
from ..job import Batch
from ..plan.widths import trace_probes
from .conjugate_gradients import ConjugateGradients, System

#: The ratio of neighbouring λ, and the most of them that one search solves for.
_STEP, _MOST_NODES = 2.5, 18
#: A solve ends when its last steps gain this little beside λ²‖Lx‖², or is given up after so many.
_TOLERANCE, _MOST_STEPS = 1e-3, 250


@dataclass(frozen=True, eq=False)
class Found:
    """λ for each column, a start for x − x₀, and the model on the grid ``lambdas`` where it holds."""

    choice: Choice
    change: Tall
    spectrum: Spectrum
    lambdas: Array
    resolved: bool


class _Model:
    """The problem on span(V), for the data [b, Z]."""

    def __init__(self, system: System, V: Tall, data: Tall, probes: int) -> None:
        job, k = system.job, V.width
        job.begin("choice of λ")
        R, LV = V.engine.fetch(job.A.forward(V).beside(data).triangle(), job.L.times(V).triangle())
        self.V, self._count = V, data.width - probes
        self.pair = gsvd.decompose(R[:, :k], LV, eps=job.A.eps)
        self.beta, outside = gsvd.expand(self.pair, R[:, k:])
        both = gsvd.spectrum(self.pair, self.beta, outside, job.A.rows)
        weights, free = both.power[:, self._count :].mean(axis=1), both.outside[self._count :].mean()
        self.spectrum = replace(both.take(slice(self._count)), weights=weights, free=float(free))

    def solve(self, columns: Array, lam: Array) -> Tall:
        y = self.pair.X @ gsvd.coefficients(self.pair, self.beta[:, columns], lam)
        return self.V.map(_combine, y, width=len(lam))


def search(
    system_for: Callable[[Array], System],
    b: Tall,
    rule: Rule,
    guess: float,
    floor: float,
    steps: float,
    together: int,
) -> Found:
    """Find λ near ``guess`` and above ``floor`` in at most ``steps`` products with AᴴA.

    ``together`` values of λ are solved for at once: more where reads of A cost more than arithmetic.
    """
    system = system_for(np.array([guess]))
    job, A, count = system.job, system.job.A, b.width
    stop = max(job.steps_left - steps, 0)
    probes = trace_probes(A.rows)
    Z = A.random_rows(job.seed, Stream.TRACE, range(probes)).view(np.sign)
    if A.weights is not None:
        Z = Z.view(np.multiply, Tall.of(A.engine, Z.edges, (A.weights > 0)[:, None]))
    data = system.working(b.beside(Z).kept())

    model: _Model | None = None
    nodes: set[int] = set()
    wanted, hard = list(range(0, -together, -1)), False
    while True:
        lam = np.repeat(guess * _STEP ** np.array(wanted, float), data.width)
        columns = np.tile(np.arange(data.width), len(wanted))
        start = model.solve(columns, lam) if model else None
        X, unfinished = _solve_roughly(system_for(lam), data.take(columns), start, lam, stop)
        nodes.update(wanted)
        V, model = (X if model is None else model.V.beside(X)), None
        del X, start
        V = V.qr()[0].kept()
        model = _Model(system, V, data, probes)
        job.record("lambda", 0)
        if unfinished.size and job.steps_left - stop >= 3:
            floor, hard = max(floor, float(unfinished.max())), True

        spectrum = replace(model.spectrum, smallest=floor)
        low, high = spectrum.bounds(1e3, 1e3) if len(spectrum.gamma) else (guess, guess)
        near = guess * _STEP ** np.array([min(nodes) - 2.0, max(nodes) + 2.0])
        choice = rule.choose(spectrum, tuple(np.clip(near, low, high)))
        place = np.log(choice.lam / guess) / np.log(_STEP)
        first, last = np.log([low / guess, high / guess]) / np.log(_STEP)
        around = {int(np.round(at)) + side for at in place for side in (-1, 0, 1)}
        missing = [node for node in around - nodes if first - 1e-9 <= node <= last]
        if not missing or len(nodes) >= _MOST_NODES or job.steps_left - stop < 3:
            break
        wanted = sorted(missing, key=lambda node: (np.abs(place - node).min(), -node))[:together]

    on_bound = np.where(choice.lam <= low * 1.01, -1, choice.lam >= high / 1.01) * np.abs(choice.edge)
    choice = replace(choice, edge=np.where(hard & (on_bound < 0), Edge.TOO_SLOW, on_bound))
    grid = np.exp(log_grid(*(guess * _STEP ** np.array([min(nodes), max(nodes)], float))))
    change = model.solve(np.arange(count), choice.lam)
    return Found(choice, change, spectrum, grid, not missing and (hard or not unfinished.size))


def _solve_roughly(
    system: System, data: Tall, start: Tall | None, lam: Array, stop: float
) -> tuple[Tall, Array]:
    """Solutions good enough for the model, and the λ of the columns that did not get there."""
    job, engine = system.job, data.engine
    job.begin("choice of λ")
    residual, _ = system.residual(Batch(data), start, lam)
    cg = ConjugateGradients(system, start or residual.map(np.zeros_like), residual, lam)
    del residual, start
    gains = np.zeros((0, len(lam)))
    while cg.active.size and len(gains) < _MOST_STEPS and job.steps_left - stop >= 2:
        job.begin("choice of λ")
        cg.step()
        gain, seminorm = engine.fetch(cg.gain, job.L.squared_norms(cg.x))
        gains = np.vstack([gains, np.zeros(len(lam))])
        gains[-1, cg.active] = gain
        # The gains still to come are about those of the last third of the run.
        recent = gains[-max(2, len(gains) // 3) :, cg.active].sum(axis=0)
        level = _TOLERANCE * power(cg.lam) * seminorm + job.A.eps**2 * gains[:, cg.active].sum(axis=0)
        cg.retire((recent <= level) & (len(gains) >= 2))
    return cg.result(), cg.lam


def _combine(V: Array, y: Array) -> Array:
    """Vy in the precision of V."""
    return V @ y.astype(np.result_type(V, np.complex64) if np.iscomplexobj(y) else V.real.dtype)
