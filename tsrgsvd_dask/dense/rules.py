"""The rules that choose λ, for all right-hand sides at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import DATA_DIGITS, Array, require_moderate
from .choice import Choice, Edge, RuleName
from .colour import corner_if_coloured, neighbour_correlation
from .fit import Fit
from .outsized import count_outsized
from .search import corner, log_grid, match_residual, minimum, side
from .spectrum import Spectrum

RULES: tuple[RuleName, ...] = get_args(RuleName)
#: One number, or one for each column of b.
PerColumn = float | np.floating | np.integer | Sequence[float] | Array
Lam = RuleName | PerColumn

#: How far the search reaches beyond the smallest and the largest γ. Past that, x no longer changes.
_BELOW, _ABOVE = 1e4, 1e3
#: Values of λ a decade for cross-validation, where each costs a product with all the left vectors.
_VALIDATED_PER_DECADE = 8

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Rule:
    """How λ is to be found.

    ``values`` holds, per column, the fixed λ or the noise norm. ``groups`` labels the rows from 0 up.
    """

    name: RuleName | Literal["fixed"]
    values: Array
    shared: bool = False
    groups: Array | None = None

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

    def grouped(self, groups: ArrayLike | None, rows: int, weights: Array | None = None) -> "Rule":
        """Check the user's ``groups``, which turn "auto" into "cv". Rows of weight 0 fill no group."""
        if groups is None:
            return self
        if self.name not in ("auto", "cv"):
            raise InputError('groups is used only by lam="cv", and not with noise or another lam')
        return replace(self, name="cv", groups=_labels(groups, rows, weights))

    def choose(
        self, spectrum: Spectrum | None, within: Interval | None = None, fit: Fit | None = None
    ) -> Choice:
        """Apply the rule; ``within`` replaces the interval that is searched.

        Without a ``fit``, "auto" judges the noise from the spectrum alone, and "cv" is GCV.
        """
        count = len(self.values)
        if self.name == "fixed":
            return Choice(self.name, self.values)
        if spectrum is None or not len(spectrum.gamma):
            # Nothing is both seen by A and penalised by L, so every λ gives the same x.
            return Choice(self.name, np.ones(count))
        rule = self
        if self.shared:
            spectrum, rule = spectrum.pooled(), replace(self, values=np.array([np.linalg.norm(self.values)]))
        with np.errstate(divide="ignore", invalid="ignore"):
            counted, hollow = spectrum.counted()
            if self.name == "discrepancy" or not hollow.any():
                choice = rule._search(spectrum, within, fit)
            elif hollow.all():
                choice = rule._search(counted, within, fit)
            else:
                both = Choice.join([rule._search(part, within, fit) for part in (spectrum, counted)])
                choice = both.take(np.arange(len(hollow)) + len(hollow) * hollow)
        # Where the data leave nothing to fit, every λ gives the same x as well.
        silent = ~spectrum.power.any(axis=0)
        lam = np.where(silent, np.clip(spectrum.gamma[-1], *(within or (0, np.inf))), choice.lam)
        return replace(choice, lam=lam, edge=np.where(silent, Edge.INSIDE, choice.edge)).repeated(count)

    def _search(self, spectrum: Spectrum, within: Interval | None, fit: Fit | None) -> Choice:
        interval = within or spectrum.bounds(_BELOW, _ABOVE)
        wide = log_grid(*interval)
        if self.name == "auto":
            return _automatic(spectrum, wide, fit)
        if self.name == "discrepancy":
            log_lam, edge = match_residual(spectrum, wide, self.values**2)
        elif self.name == "lcurve":
            # The L-curve ends where γ does.
            grid = log_grid(*(within or spectrum.bounds()))
            log_lam = corner(spectrum, grid)
            edge = side(grid, log_lam)
        else:
            validated = self._validated(spectrum, interval, fit) if self.name == "cv" and fit else None
            if validated is None:
                log_lam, edge = _generalized(spectrum, wide, classical=not within)
                return Choice("gcv", np.exp(log_lam), edge)
            log_lam, edge = validated
        return Choice(self.name, np.exp(log_lam), edge)

    def _validated(self, spectrum: Spectrum, interval: Interval, fit: Fit) -> tuple[Array, Array] | None:
        grid = log_grid(*interval, _VALIDATED_PER_DECADE)
        errors = fit.held_out(spectrum, np.exp(grid), self.groups)
        if errors is None:
            return None
        log_lam = minimum(grid, errors.sum(axis=1, keepdims=True) if self.shared else errors)
        return log_lam, side(grid, log_lam)


def _automatic(spectrum: Spectrum, grid: Array, fit: Fit | None) -> Choice:
    """The guarded GCV, no lower than the likeliest λ; or the L-curve's corner if the noise is coloured."""
    if spectrum.free < 0.5 and np.ptp(spectrum.gamma) <= 1e-6 * spectrum.gamma[-1]:
        # As for A = L = I: nothing tells signal from noise, so the data are believed.
        return Choice("auto", np.full(spectrum.columns, np.exp(grid[0])), np.array([Edge.LOWER]))
    curves = spectrum.on_grid(np.exp(grid))
    likeliest, ordinary = minimum(grid, curves.evidence()), spectrum
    if count := count_outsized(spectrum.gamma[::-1]):
        # To the likelihood and to the L-curve, an outsized column is the one signal among noise.
        ordinary = spectrum.directions(slice(-count))
        likeliest = np.minimum(likeliest, minimum(grid, ordinary.on_grid(np.exp(grid)).evidence()))
    log_lam = minimum(grid, curves.guarded_gcv(), least=likeliest)
    lam, edge = np.exp(log_lam), side(grid, log_lam)

    residual = fit.residual(lam) if fit else None
    correlation = 0 * lam if residual is None else neighbour_correlation(spectrum, lam, residual)
    bend = np.minimum(corner_if_coloured(ordinary, lam, correlation), np.exp(grid[-1]))
    raised = bend > lam
    return Choice(
        "auto", np.maximum(lam, bend), np.where(raised, Edge.INSIDE, edge), raised * bend / lam, correlation
    )


def _generalized(spectrum: Spectrum, wide: Array, classical: bool) -> tuple[Array, Array]:
    """GCV. The ``classical`` search stays within the range of γ, unless it ends on a bound of that."""
    grid = log_grid(*spectrum.bounds()) if classical else wide
    log_lam = minimum(grid, spectrum.on_grid(np.exp(grid)).gcv())
    edge = side(grid, log_lam)
    if classical and (beyond := np.flatnonzero(edge)).size:
        log_lam[beyond], edge[beyond] = _generalized(spectrum.take(beyond), wide, classical=False)
    return log_lam, edge


def _labels(groups: ArrayLike, rows: int, weights: Array | None) -> Array:
    given = np.asanyarray(groups)
    if given.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"groups must hold one label for each of the {rows} rows, but has shape {given.shape}"
        )
    used = np.ones(rows, bool) if weights is None else weights != 0
    masked, given = np.ma.getmaskarray(given).ravel(), np.asarray(given).ravel()
    try:
        missing = used & ((given != given) | masked)
        names, found = np.unique(given[used], return_inverse=True)
    except TypeError as error:
        raise InputError("groups must be all numbers or all text, with no label missing") from error
    if missing.any():
        raise InputError(f"groups has no label for row {missing.argmax()}")
    if len(names) < 2:
        raise InputError("groups needs at least two labels, so that one group can predict another")
    labels = np.zeros(rows, np.intp)
    labels[used] = found
    return labels


def _per_column(value: Lam, name: str, columns: int) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.shape not in ((), (columns,)):
        raise InputError(f"{name} must be a real number, or one for each of b's {columns} columns: {value!r}")
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"{name} must be finite and not negative; got {value}")
    return np.broadcast_to(array, (columns,)).astype(np.float64)
