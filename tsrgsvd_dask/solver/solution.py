"""The Solution that a user gets, put together from the answers for each batch."""

from dataclasses import dataclass

import numpy as np

from ..dense.arrays import Array
from ..dense.choice import NOT_VALIDATED
from ..dense.gsvd import shared_null_notice
from ..dense.outsized import outsized_notice
from ..dense.rules import Choice, Rule
from ..errors import Notice
from ..formats.access.locations import PathLike, StorageOptions
from ..operators.data import Data
from ..results.solution import Diagnostics, Floats, Settings, SolutionValues, Step
from .compress.projection import Projection
from .job import Answer, Whole
from .plan.decision import Limit
from .uncertainty.spread import spread_notices

_ADVICE = {
    Limit.PASSES: "The limit on passes over A was reached; raise max_passes, rtol or the workers' memory.",
    Limit.PRECISION: "Rounding errors set this limit at this λ; use a larger λ, a larger rtol, or A in "
    "float64.",
    Limit.RANK: "The rank is too low for this λ; factorize with a higher rank, or solve from A itself.",
    Limit.STEPS: "The iteration did not settle; use a larger λ or rtol, or allow the memory to compress A.",
    Limit.METHOD: 'The published algorithm stops at tol or rank, whatever rtol is; use method="auto".',
}


@dataclass(frozen=True, eq=False)
class Solution(SolutionValues):
    __doc__ = SolutionValues.__doc__

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions | None = None
    ) -> None:
        """Write a Zarr group with the array ``x``, which ``load`` reads back."""
        from ..stores.solution import save_solution  # A solve in memory loads neither Zarr nor Dask.

        save_solution(self, path, overwrite, storage_options)


def make_solution(
    x: Array,
    answers: list[Answer],
    rule: Rule,
    projection: Projection | None,
    data: Data,
    history: list[Step],
    notices: list[Notice],
    settings: Settings,
) -> Solution:
    """The Solution, with a notice for everything that its user should know."""

    def joined(name: str) -> Array:
        return np.concatenate([getattr(answer, name) for answer in answers])

    def shaped(values: Array) -> float | Floats:
        return float(values[0]) if data.b.vector else values

    rtol, error = settings["rtol"], joined("error")
    choice = Choice.join([answer.choice for answer in answers])
    failed = [answer for answer in answers if not answer.meets(rtol)]
    notices = [*notices, *(notice for part in data.parts for notice in part.notices)]
    if all(answer.resolved for answer in answers):
        notices += (choice.take(slice(1)) if rule.shared else choice).notices()
    whole = answers[-1].whole or _sketched(projection)
    notices += [shared_null_notice(whole.shared_nullity)] * bool(whole.shared_nullity)
    if len(whole.sigma) and not whole.sigma[0]:
        notices.append(
            Notice("zero-matrix", "A is zero, so the data say nothing about x.", "Check A and the weights.")
        )
    if failed and projection and projection.accuracy.share < 1:
        notices.append(outsized_notice(projection.accuracy.share))
    if rule.name == "cv" and choice.rule != "cv":
        notices.append(NOT_VALIDATED)
    if failed:
        notices.append(Notice("not-converged", _shortfall(error, settings), _ADVICE[failed[0].limit]))

    spreads = [answer.spread for answer in answers if answer.spread]
    notices += spread_notices(spreads)

    def like_x(name: str) -> Floats | None:
        return np.hstack([getattr(spread, name) for spread in spreads]).reshape(x.shape) if spreads else None

    given = rule.name == "fixed" and rule.shared
    about_data = {
        "b": data.b.origin,
        "x0": data.x0 and data.x0.origin,
        "lam": float(rule.values[0]) if given else rule.name,
        "noise": float(np.linalg.norm(rule.values)) if rule.name == "discrepancy" else None,
        "shared_lam": rule.shared and not given,
    }
    return Solution(
        x=x,
        lam=float(choice.lam[0]) if rule.shared else shaped(choice.lam),
        rank=whole.rank,
        passes=sum(step.passes for step in history),
        residual_norm=shaped(joined("residual_norm")),
        seminorm=shaped(joined("seminorm")),
        error_estimate=shaped(error),
        converged=not failed,
        warnings=tuple(notices),
        history=tuple(history),
        diagnostics=_diagnostics(answers[0], whole),
        settings=settings | about_data,
        std=like_x("std"),
        resolution=like_x("resolution"),
        route=answers[-1].route,
    )


def _shortfall(error: Array, settings: Settings) -> str:
    rtol, of = settings["rtol"], "the objective" if settings.get("total_variation") else "x"
    count, worst = np.count_nonzero(~(error <= rtol)), error.max()
    if not count:
        return "Not converged: λ was chosen on too small a part of A, and is probably too large."
    where = f" for {count} of {len(error)} columns" if len(error) > 1 else ""
    found = f"estimated at {worst:.2g}" if np.isfinite(worst) else "too large to estimate"
    return f"Not converged{where}: the relative error of {of} is {found}, and rtol is {rtol:g}."


def _sketched(projection: Projection | None) -> Whole:
    if projection is None:
        return Whole(0, np.zeros(0), 0, np.nan)
    sketch, known = projection.sketch, np.isfinite(projection.accuracy.tail.outside)
    nullity = projection.space.pair.shared_null_space.shape[1] if known else 0
    return Whole(sketch.rank, sketch.sigma, nullity, sketch.residual_bound)


def _diagnostics(answer: Answer, whole: Whole) -> Diagnostics:
    sigma, bound = whole.sigma, whole.residual_bound
    spectrum, lam = answer.spectrum, answer.lambdas
    if spectrum is None:
        empty = np.zeros(0)
        return Diagnostics(
            empty, empty, sigma, bound, *([empty] * 4 if answer.curves is None else answer.curves)
        )
    curves = spectrum.on_grid(lam)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = np.sqrt(curves.residual[:, 0]), np.sqrt(curves.penalty[:, 0]) / lam, curves.gcv()[:, 0]
    return Diagnostics(spectrum.gamma[::-1], np.sqrt(spectrum.power[::-1, 0]), sigma, bound, lam, *columns)
