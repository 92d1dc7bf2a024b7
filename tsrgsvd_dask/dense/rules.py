"""The rules that choose λ, for all right-hand sides at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal, get_args

import numpy as np

from ..errors import InputError, Notice
from .arrays import DATA_DIGITS, Array, ratio, require_moderate
from .spectrum import Curves, Spectrum

RuleName = Literal["auto", "gcv", "lcurve", "discrepancy"]
RULES: tuple[RuleName, ...] = get_args(RuleName)
#: One number, or one for each column of b.
PerColumn = float | np.floating | np.integer | Sequence[float] | Array
Lam = RuleName | PerColumn

_POINTS_PER_DECADE = 16
#: How far the search reaches beyond the smallest and the largest γ. Past that, x no longer changes.
_BELOW, _ABOVE = 1e4, 1e3
#: Of log λ, in finite differences.
_STEP = 4e-3
#: Columns are polished in groups whose filter factors stay in the processor's cache.
_CACHED_ENTRIES = 1 << 16

Criterion = Callable[[Curves], Array]


class Edge(IntEnum):
    """Where a search for λ ended. ``TOO_SLOW`` is where smaller λ took too many iterations."""

    TOO_SLOW, LOWER, INSIDE, UPPER = -2, -1, 0, 1


@dataclass(frozen=True, eq=False)
class Choice:
    """λ for each column, and the ``Edge`` at which its search ended."""

    rule: RuleName | Literal["fixed"]
    lam: Array
    edge: Array

    def notices(self) -> list[Notice]:
        found = []
        for edge, notice in (_ON_BOUND | (_UNREACHABLE if self.rule == "discrepancy" else {})).items():
            if count := int(np.count_nonzero(self.edge == edge)):
                where = f" for {count} of {len(self.edge)} columns" if len(self.edge) > 1 else ""
                hint = " If the columns are alike, shared_lam steadies the choice." * (count < len(self.edge))
                found.append(Notice(notice.code, notice.message.format(where), notice.advice + hint))
        return found


_ON_BOUND = {
    Edge.TOO_SLOW: Notice(
        "lambda-on-bound",
        "The search for λ stopped early{}: the rule asks for a smaller λ, at which the iteration is too "
        "slow. The data may be free of noise.",
        "To go lower, give λ as a number.",
    ),
    Edge.LOWER: Notice(
        "lambda-on-bound",
        "λ ended on the lower bound of its search{}: the data can be fitted as if free of noise.",
        'If they are noisy, give lam="discrepancy" with the noise norm, or a number.',
    ),
    Edge.UPPER: Notice(
        "lambda-on-bound",
        "λ ended on the upper bound of its search{}: beyond the prior and the null space of L, "
        "the data look like noise.",
        "Check that b belongs to A, or give λ as a number.",
    ),
}
_UNREACHABLE = {
    Edge.LOWER: Notice(
        "noise-unreachable",
        "The noise level cannot be reached{}: even the smallest λ leaves a larger residual.",
        "Check that noise is the norm ‖We‖ of the whole error, and not a standard deviation.",
    ),
    Edge.UPPER: Notice(
        "noise-unreachable",
        "The noise level cannot be reached{}: even the largest λ leaves a smaller residual.",
        "Check that noise is the norm ‖We‖ of the error, in the units of b.",
    ),
}


@dataclass(frozen=True, eq=False)
class Rule:
    """How λ is to be found. ``values`` holds, per column, the fixed λ or the noise norm."""

    name: RuleName | Literal["fixed"]
    values: Array
    shared: bool = False

    @classmethod
    def parse(cls, lam: Lam, noise: PerColumn | None, columns: int, shared: bool = False) -> "Rule":
        """Check the user's ``lam`` and ``noise``. A noise level turns "auto" into "discrepancy"."""
        if isinstance(lam, str):
            if lam not in RULES:
                raise InputError(f"lam must be a number or one of {', '.join(RULES)}; got {lam!r}")
            if noise is None:
                if lam == "discrepancy":
                    raise InputError('lam="discrepancy" needs noise, the norm ‖We‖ of the error in b')
                return cls(lam, np.zeros(columns), shared)
            if lam in ("auto", "discrepancy"):
                return cls("discrepancy", _per_column(noise, "noise", columns), shared)
        if noise is not None:
            raise InputError(f'noise is used only by lam="discrepancy", but lam is {lam!r}')
        values = _per_column(lam, "lam", columns)
        require_moderate(np.maximum(values, 1), "lam", DATA_DIGITS)
        return cls("fixed", values, shared=np.ndim(lam) == 0)

    @classmethod
    def fixed(cls, lam: Array) -> "Rule":
        return cls("fixed", lam)

    def take(self, columns: Array | slice) -> "Rule":
        return replace(self, values=self.values[columns])

    def choose(self, spectrum: Spectrum | None, within: tuple[float, float] | None = None) -> Choice:
        """Apply the rule; ``within`` replaces the interval that is searched."""
        count = len(self.values)
        if self.name == "fixed":
            return Choice(self.name, self.values, np.full(count, Edge.INSIDE))
        if spectrum is None or not len(spectrum.gamma):
            # Nothing is both seen by A and penalised by L, so every λ gives the same x.
            return Choice(self.name, np.ones(count), np.full(count, Edge.INSIDE))
        noise = self.values
        if self.shared:
            spectrum, noise = spectrum.pooled(), np.array([np.linalg.norm(noise)])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_lam, edge = self._search(spectrum, noise, within)
        # Where the data leave nothing to fit, every λ gives the same x as well.
        silent = ~spectrum.power.any(axis=0)
        lam = np.where(silent, np.clip(spectrum.gamma[-1], *(within or (0, np.inf))), np.exp(log_lam))
        edge = np.where(silent, Edge.INSIDE, edge)
        return Choice(self.name, np.resize(lam, count), np.resize(edge, count))

    def _search(
        self, spectrum: Spectrum, noise: Array, within: tuple[float, float] | None
    ) -> tuple[Array, Array]:
        wide = log_grid(*(within or spectrum.bounds(_BELOW, _ABOVE)))
        if self.name == "discrepancy":
            return _match_residual(spectrum, wide, noise**2)
        if self.name == "auto":
            if spectrum.free < 0.5 and np.ptp(spectrum.gamma) <= 1e-6 * spectrum.gamma[-1]:
                # As for A = L = I: nothing tells signal from noise, so the data are believed.
                return np.full(spectrum.columns, wide[0]), np.full(spectrum.columns, Edge.LOWER)
            likeliest, _ = _minimise(spectrum, wide, Curves.evidence)
            return _minimise(spectrum, wide, Curves.guarded_gcv, likeliest)
        criterion = Curves.gcv if self.name == "gcv" else Curves.flatness
        if within:
            return _minimise(spectrum, wide, criterion)
        # The classical interval is the range of γ. GCV may leave it, but the L-curve ends there.
        log_lam, edge = _minimise(spectrum, log_grid(*spectrum.bounds()), criterion)
        if self.name == "gcv" and (beyond := np.flatnonzero(edge)).size:
            log_lam[beyond], edge[beyond] = _minimise(spectrum.take(beyond), wide, criterion)
        return log_lam, edge


def _per_column(value: Lam, name: str, columns: int) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.shape not in ((), (columns,)):
        raise InputError(f"{name} must be a real number, or one for each of b's {columns} columns: {value!r}")
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"{name} must be finite and not negative; got {value}")
    return np.broadcast_to(array, (columns,)).astype(np.float64)


def log_grid(low: float, high: float) -> Array:
    """Evenly spaced values of log λ."""
    count = max(int(np.ceil(_POINTS_PER_DECADE * np.log10(high / low))), 2) + 1
    return np.linspace(np.log(low), np.log(high), count)


def _minimise(
    spectrum: Spectrum, grid: Array, criterion: Criterion, least: Array | float = -np.inf
) -> tuple[Array, Array]:
    """The global minimum over the grid at or above ``least``, polished between its neighbours."""
    values = criterion(spectrum.on_grid(np.exp(grid)))
    values = np.where(np.isnan(values) | (grid[:, None] < least), np.inf, values)
    best = values.argmin(axis=0)
    low = np.maximum(grid[np.maximum(best - 1, 0)], least)
    high = grid[np.minimum(best + 1, len(grid) - 1)]

    width = max(16, _CACHED_ENTRIES // len(spectrum.gamma))
    groups = (slice(start, start + width) for start in range(0, spectrum.columns, width))
    log_lam = np.concatenate([_polish(spectrum.take(g), criterion, low[g], high[g]) for g in groups])
    edge = (log_lam >= grid[-1] - _STEP).astype(int) - (log_lam <= grid[0] + _STEP)
    return log_lam, np.where(grid[0] == grid[-1], Edge.LOWER, edge)


def _polish(spectrum: Spectrum, criterion: Criterion, low: Array, high: Array) -> Array:
    """log λ at each column's minimum between ``low`` and ``high``."""
    spectrum = replace(spectrum, power=np.asfortranarray(spectrum.power))

    def value(log_lam: Array) -> Array:
        return criterion(spectrum.at(np.exp(log_lam)))

    # Newton's method, rather than bisection, makes λ a smooth function of the data and independent
    # of the grid: near a flat minimum, comparisons are decided by rounding.
    log_lam = (low + high) / 2
    for _ in range(6):
        before, at, after = value(log_lam - _STEP), value(log_lam), value(log_lam + _STEP)
        bend = before - 2 * at + after
        move = np.where(bend > 0, ratio(before - after, 2 * bend), np.sign(before - after) * 12)
        log_lam = np.clip(log_lam + _STEP * np.nan_to_num(np.clip(move, -12, 12)), low, high)
    return log_lam


def _match_residual(spectrum: Spectrum, grid: Array, target: Array) -> tuple[Array, Array]:
    """Solve ‖Ax − b‖² = target, which rises with λ, by Newton's method inside one grid cell."""
    below = np.count_nonzero(spectrum.on_grid(np.exp(grid)).residual < target, axis=0)
    low, high = grid[np.maximum(below - 1, 0)], grid[np.minimum(below, len(grid) - 1)]
    log_lam = (low + high) / 2
    for _ in range(6):
        curves = spectrum.at(np.exp(log_lam))
        log_lam = np.clip(log_lam + ratio(target - curves.residual, curves.slope), low, high)
    return log_lam, (below == len(grid)).astype(int) - (below == 0)
