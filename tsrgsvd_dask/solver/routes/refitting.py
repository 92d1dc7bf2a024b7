"""Cross-validation by groups where nothing is compressed: iterate again without each fold."""

from dataclasses import replace

import numpy as np

from ...dense.arrays import Array, power
from ...dense.choice import Choice, Edge
from ...dense.rules import Rule
from ...operators.operator import Operator
from ...stream.tall import Tall
from ..job import Answer, Batch, Job
from ..options import Options
from ..plan.decision import Limit, Move
from ..plan.widths import MOST_FOLDS, SAMPLE
from .interface import Known, Request, Route
from .iteration import Iteration

#: Neighbouring values of λ differ by this factor. The first are these powers of it, times a guess.
_RATIO, _FIRST = 2.0, np.arange(-2, 4)
#: How often the values are extended, on the side where the least error lies.
_MOST_EXTENSIONS = 3
_RTOL = 1e-3


class Refitting:
    """The ``iteration``, after λ has been chosen for it if the rule has groups."""

    def __init__(self, job: Job, options: Options, known: Known, iteration: Route) -> None:
        self._job, self._known, self._iteration = job, known, iteration
        self._options = replace(options, rtol=_RTOL)

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        rule, count = request.rule, request.batch.b.width
        if rule.groups is None or (previous is not None and previous.resolved):
            return self._iteration.advance(request, move, previous)
        guess = self._iteration.advance(replace(request, rule=replace(rule, name="auto")), move, previous)
        if rule.shared:
            parts = [np.unique(np.linspace(0, count - 1, SAMPLE).round().astype(int))]
        else:
            parts = np.array_split(np.arange(count), -(-count // SAMPLE))
        folds, choices = _folds(rule.groups), []
        for part in parts:
            choice = self._choose(request.batch.take(part), guess.choice.lam[part], folds, rule.shared, move)
            if choice is None:
                return replace(guess, resolved=False, limit=Limit.PASSES)
            choices.append(choice)
        start = replace(guess, choice=Choice.join(choices).repeated(count), error=np.full(count, np.inf))
        answer = self._iteration.advance(request, move, replace(start, resolved=True))
        return answer if np.isfinite(answer.residual_norm).all() else replace(answer, resolved=False)

    def _choose(self, batch: Batch, guess: Array, folds: Array, shared: bool, move: Move) -> Choice | None:
        """None if a refit does not converge."""
        steps, errors, fresh = np.zeros(0, int), np.zeros((0, 1 if shared else len(guess))), _FIRST
        for _ in range(_MOST_EXTENSIONS + 1):
            tiled = batch.take(np.tile(np.arange(len(guess)), len(fresh)))
            lam, total = np.outer(_RATIO**fresh, guess).ravel(), np.zeros(len(fresh) * len(guess))
            for fold in np.unique(folds):
                if (missed := self._held_out(tiled, lam, folds == fold, move)) is None:
                    return None
                total += missed
            steps = np.concatenate([steps, fresh])
            errors = np.vstack([errors, total.reshape(len(fresh), errors.shape[1], -1).sum(axis=2)])
            steps, errors = np.sort(steps), errors[np.argsort(steps)]
            best = errors.argmin(axis=0)
            edge = (best == len(steps) - 1).astype(int) - (best == 0)
            below, above = steps[0] - np.arange(1, 3), steps[-1] + np.arange(1, 5)
            fresh = np.concatenate([below[: 2 * (Edge.LOWER in edge)], above[: 4 * (Edge.UPPER in edge)]])
            if not fresh.size:
                break
        return Choice("cv", guess[: len(best)] * _RATIO ** _least(steps, errors), edge)

    def _held_out(self, batch: Batch, lam: Array, out: Array, move: Move) -> Array | None:
        """The squared errors on the rows ``out``, of x fitted to the others."""
        job, A = self._job, self._job.A
        if job.steps_left < 4:
            return None
        rest = Operator(A.matrix, ~out * (1.0 if A.weights is None else A.weights), A.engine, A.layout)
        limit = job.pass_limit - A.passes - A.reads_per_step
        kept = Tall.of(A.engine, batch.b.edges, ~out[:, None])
        request = Request(Batch(batch.b.view(np.multiply, kept), batch.x0), Rule.fixed(lam), len(lam))
        # The sketch is of all the rows, so here it can only precondition.
        known = Known(self._known.projection, stale=True)
        refit = Iteration(
            Job(rest, job.L, job.seed, limit, inverts=job.inverts), self._options, known
        ).advance(request, move, None)
        A.passes += rest.passes
        (errors,) = A.engine.fetch(A.forward(refit.x).total(_missed, batch.b, kept))
        job.record("lambda", self._known.rank)
        return errors if refit.meets(10 * _RTOL) else None


def _folds(groups: Array) -> Array:
    """Whole groups, dealt in turn into at most ``MOST_FOLDS`` folds."""
    return groups % MOST_FOLDS


def _missed(fit: Array, b: Array, kept: Array) -> Array:
    return power((b - fit) * ~kept).sum(axis=0)


def _least(steps: Array, errors: Array) -> Array:
    """Where a spline through each column of ``errors`` is least."""
    from scipy.interpolate import CubicSpline

    fine = np.linspace(steps[0], steps[-1], 64 * len(steps))
    return fine[CubicSpline(steps, errors)(fine).argmin(axis=0)]
