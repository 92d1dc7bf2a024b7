"""Bounds, total variation and error bars: checking the request, and answering it from compressions of A."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..dense.arrays import Array
from ..dense.rules import Lam, PerColumn, Rule
from ..errors import InputError
from ..regularizers.base import Penalty
from ..regularizers.total_variation import TotalVariation, variation_behind
from ..results.solution import Settings
from ..stream.tall import Tall
from .compress.projection import Projection
from .constrain.bounds import Bounds, BoundsLike
from .constrain.columns import Constrained, constrain
from .job import Answer, Spread, Whole
from .plan.decision import Limit
from .right_hand_sides import Feed
from .routes.interface import Request
from .small_problem import Stage, Stages
from .uncertainty.spread import TOLERANCE, spread

#: With fewer degrees of freedom than this left in the residual, it says nothing of the noise.
_LEAST_SPARE = 0.01


@dataclass(frozen=True, eq=False)
class Extras:
    """What is asked for beyond the smooth, unconstrained x."""

    L: Penalty
    bounds: Bounds | None
    uncertainty: bool

    @classmethod
    def parse(cls, L: Penalty, bounds: BoundsLike | None, uncertainty: bool, method: str) -> "Extras":
        if not isinstance(uncertainty, bool | np.bool_):
            raise InputError(f"uncertainty must be True or False; got {uncertainty!r}")
        extras = cls(L, Bounds.parse(bounds, L.shape[1]), bool(uncertainty))
        wanted = {
            "bounds": bounds is not None,
            "total variation": extras.variation,
            "uncertainty": uncertainty,
        }
        if method == "paper" and (names := [name for name, given in wanted.items() if given]):
            raise InputError(f'method="paper" does not support {" or ".join(names)}; use method="auto"')
        if uncertainty and extras.constrained:
            raise InputError(
                f"uncertainty is not available with {'bounds' if extras.bounds else 'total variation'}: "
                "x is then not linear in b, and the formula would give the error bars of another problem. "
                "To see what the data resolve, solve again with a quadratic L and no bounds"
            )
        return extras

    @property
    def variation(self) -> TotalVariation | None:
        return variation_behind(self.L)

    @property
    def constrained(self) -> bool:
        return bool(self.bounds or self.variation)

    def rule(
        self, lam: Lam, noise: PerColumn | None, columns: int, shared: bool
    ) -> tuple[Rule, Array | None]:
        """The rule for λ, and the noise norms. With error bars, those may be there for them alone."""
        chooses = isinstance(lam, str) and lam in ("auto", "discrepancy")
        rule = Rule.parse(lam, None if self.uncertainty and not chooses else noise, columns, shared)
        return rule, None if noise is None else Rule.parse("discrepancy", noise, columns).values

    def settings(self) -> Settings:
        return {
            "bounds": self.bounds and self.bounds.describe(),
            "total_variation": bool(self.variation),
            "uncertainty": self.uncertainty,
        }


class Compressor(Protocol):
    @property
    def projection(self) -> Projection | None: ...

    def solve(self, request: Request) -> Answer: ...

    def stages(self, request: Request, solved: Answer | None = None) -> Stages: ...


@dataclass(frozen=True, eq=False)
class Extended:
    """A solver that answers the extras from the first of another's compressions that is good enough."""

    inner: Compressor
    extras: Extras
    feed: Feed
    settings: Settings
    noise: Array | None

    def __post_init__(self) -> None:
        if self.extras.bounds and self.feed.dtype.kind == "c":
            raise InputError(
                "bounds need a real x, but A, b, L or x0 is complex; give real=True if x is real"
            )

    @property
    def projection(self) -> Projection | None:
        return self.inner.projection

    def solve(self, request: Request) -> Answer:
        if self.extras.constrained:
            return self._constrained(request)
        answer = self.inner.solve(request)
        return replace(answer, spread=self._spread(request, answer)) if self.extras.uncertainty else answer

    def _spread(self, request: Request, answer: Answer) -> Spread:
        lam, found = answer.choice.lam, []
        with closing(self.inner.stages(replace(request, rule=Rule.fixed(lam)), answer)) as stages:
            for problem, _, _ in stages:
                found.append(
                    spread(problem, self.extras.L, lam, tuple(self.settings["grid"]), self.settings["seed"])
                )
                if found[-1].error <= TOLERANCE:
                    break
        best = min(found, key=lambda each: each.error)
        if self.noise is None:
            spare = problem.rows - best.resolution.sum(axis=0)
            sigma = answer.residual_norm / np.sqrt(np.where(spare > _LEAST_SPARE, spare, np.nan))
        else:
            sigma = self.noise[-request.columns :][: len(lam)] / np.sqrt(problem.rows)
        return replace(best, std=best.std * np.where(np.isinf(best.std), 1, sigma))

    def _constrained(self, request: Request) -> Answer:
        extras, rule, rtol, dtype = self.extras, request.rule, self.settings["rtol"], self.feed.dtype
        if rule.groups is not None:
            raise InputError("groups cannot be used with bounds or total variation; give noise or λ instead")
        L, bounds = extras.variation or extras.L, extras.bounds and extras.bounds.within(dtype)
        x0 = request.batch.x0.to_numpy() if request.batch.x0 else None
        # The unconstrained problem only tells how far to compress, and a weight of TV is no λ for it.
        pilot = (
            rule
            if rule.name == "fixed" and not extras.variation
            else Rule("auto", 0 * rule.values, rule.shared)
        )
        best: Answer | None = None
        with closing(self.inner.stages(replace(request, rule=pilot))) as stages:
            for stage in stages:
                found = constrain(stage.problem, L, bounds, rule, x0, rtol, self.settings["seed"])
                answer = self._answer(found, stage)
                # A run on A itself that was cut short is no better than the sketch's answer.
                cut = np.isinf(answer.error).all() and answer.limit is Limit.PASSES
                best = replace(best, limit=answer.limit) if best and cut else answer
                final = answer.resolved and answer.limit is not Limit.RANK and not stage.problem.gram_eps
                if final or answer.meets(rtol):
                    break
        assert best is not None
        if best.limit is Limit.RANK and self.projection and self.projection.sketch.saturated:
            return replace(best, limit=Limit.PRECISION)
        return best

    def _answer(self, found: Constrained, stage: Stage) -> Answer:
        x, misfit, penalty, error = (
            np.stack([getattr(fit, name) for fit in found.fits], -1)
            for name in ("x", "misfit", "penalty", "error")
        )
        curves = [[rung.lam, np.sqrt(rung.misfit), np.sqrt(rung.penalty), rung.gcv] for rung in found.rungs]
        return Answer(
            Tall.of(self.feed.engine, self.feed.column_edges, x),
            found.choice,
            np.sqrt(misfit),
            np.sqrt(penalty),
            error + float(np.finfo(self.feed.dtype.name).eps),
            None,
            np.zeros(0),
            stage.resolved or found.choice.rule == "fixed",
            found.fits[error.argmax()].limit,
            curves=np.reshape(curves, (-1, 4)).T,
            whole=Whole(min(stage.problem.B.shape), np.zeros(0)) if stage.route == "short-side" else None,
            route=stage.route,
        )
