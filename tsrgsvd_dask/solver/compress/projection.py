"""The two-sided projection of a sketch, and the Tikhonov solution that it gives for any b and λ."""

from dataclasses import dataclass, replace

import numpy as np

from ...blocks.random import Stream
from ...dense import gsvd
from ...dense.arrays import EPS, Array, adjoint, double, power
from ...dense.fit import SAMPLE_ROWS
from ...dense.gsvd import GSVD
from ...dense.outsized import longest_rows, ordinary_share
from ...dense.rules import Rule
from ...dense.search import log_grid
from ...dense.spectrum import Spectrum
from ...results.solution import RouteName
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..choose.fits import TallFit
from ..job import Answer, Batch, Job, relative
from ..plan.decision import Limit
from ..plan.widths import PROBES
from ..small_problem import SmallProblem
from .accuracy import Accuracy, Reach
from .range_finder import Carried, Sketch
from .subspace import Subspace

_ROUNDING_PROBES = 4
#: Where (LᴴL)⁺ can lose more digits than this, the error of the basis is measured rather than bounded.
_TRUSTED_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Projection:
    """Everything needed to solve without A.

    ``published`` is the paper's GSVD in the same bases P and Q. If it is there it gives x, and the rest
    only tells how far that x is from the exact minimiser.
    """

    sketch: Sketch
    space: Subspace
    accuracy: Accuracy
    published: GSVD | None = None

    @property
    def pair(self) -> GSVD:
        return self.published or self.space.pair

    @property
    def route(self) -> RouteName:
        """The short side is the sketch at full width."""
        sketch = self.sketch
        full = max(sketch.rank, sketch.drawn) >= min(self.accuracy.rows, sketch.Bt.length)
        return "short-side" if full and self.published is None else "sketch"

    def spectrum(self, batch: Batch) -> Spectrum:
        return self._expand(self.pair, *self._coordinates(batch, None))[2]

    def fit(self, batch: Batch) -> TallFit:
        return self._fit(self.pair, gsvd.expand(self.pair, self._coordinates(batch, None)[0])[0], batch)

    def _fit(self, pair: GSVD, beta: Array, batch: Batch) -> TallFit:
        sketch, engine, b = self.sketch, batch.b.engine, batch.b
        some = min(SAMPLE_ROWS, b.length)

        def prior() -> Ref:
            return engine.put(np.zeros((sketch.rank, 1))) if batch.x0 is None else sketch.Bt.inner(batch.x0)

        def sample(fit: Array) -> Ref:
            P = sketch.P.rows(0, some) if sketch.has_basis else sketch.sample
            return engine.step(_residual, P, b.rows(0, some), prior(), pair.U @ fit)

        def rows() -> Tall:
            if sketch.rows is not None:
                return sketch.rows(pair.U, batch)
            return sketch.P.view(_left_and_data, b, prior(), engine.put(pair.U), width=sum(beta.shape))

        return TallFit(engine, pair.c, pair.s, beta, sample, rows)

    def small_problem(self, batch: Batch | None, carried: Carried | None = None) -> SmallProblem:
        """The sketch and the data's coordinates in it, if there are data, brought to this process."""
        sketch, accuracy = self.sketch, self.accuracy
        Bt, tail = (part.to_numpy() for part in (sketch.Bt, sketch.tail))
        B = np.ascontiguousarray(adjoint(Bt), double(Bt.dtype))
        inside, outside = self._coordinates(Batch(batch.b), carried) if batch else (B[:, :0], np.zeros(0))
        leak = carried.leak.to_numpy() if carried else None
        return SmallProblem(B, inside, outside, accuracy.rows, tail, leak, sketch.oblique, accuracy.eps)

    def resolves(self, spectrum: Spectrum, lam: Array) -> bool:
        return (self.sketch.saturated and self.accuracy.share == 1) or bool(
            self.accuracy.resolves(spectrum, lam).all()
        )

    def solve(self, batch: Batch, rule: Rule, rtol: float, carried: Carried | None = None) -> Answer:
        """``carried`` is what the sweep learned of this very batch, if it rode along."""
        inside, outside = self._coordinates(batch, carried)
        if self.published is None:
            return self._solve(batch, rule, rtol, inside, outside, carried)
        beta, outside_pair, spectrum = self._expand(self.published, inside, outside)
        choice = rule.choose(
            spectrum, fit=self._fit(self.published, beta, batch) if rule.name == "cv" else None
        )
        y = gsvd.coefficients(self.published, beta, choice.lam)
        x = self._assemble(self.published, y, batch)
        best = self._solve(batch, Rule.fixed(choice.lam), rtol, inside, outside, carried)
        gap, size = map(np.sqrt, x.engine.fetch((x - best.x).squared_norms(), best.x.squared_norms()))
        # With d = ‖best − x_λ‖ ≤ e‖x_λ‖: ‖x − x_λ‖ ≤ gap + d, and ‖x_λ‖ ≥ size / (1 + e).
        size = np.where(size > 0, size, EPS * gap + 1e-300)
        error = best.error + np.where(gap > 0, 1 + best.error, 0) * gap / size
        norms, grid = gsvd.norms(self.published, beta, outside_pair, y), curve_grid(spectrum, choice.lam)
        return Answer(x, choice, *norms, error, spectrum, grid, True, Limit.METHOD, True)

    def _coordinates(self, batch: Batch, carried: Carried | None) -> tuple[Array, Array]:
        """Pᴴ(b − Ãx₀), and ‖b⊥‖²."""
        P, b = self.sketch.P, batch.b
        if carried is not None:
            inside, outside = carried.inside, carried.outside
        elif P.width == P.length:
            (inside,), outside = b.engine.fetch(P.inner(b)), np.zeros(b.width)
        else:
            inside = P.inner(b)
            inside, outside = b.engine.fetch(inside, P.total(_left_over, b, inside))
        if batch.x0 is not None:
            inside = inside - b.engine.fetch(self.sketch.Bt.inner(batch.x0))[0]
        return inside, outside

    def _expand(self, pair: GSVD, inside: Array, outside: Array) -> tuple[Array, Array, Spectrum]:
        beta, rest = gsvd.expand(pair, inside)
        outside = outside + rest
        sizes = self.accuracy.rows, self.accuracy.smallest, self.space.Q.length
        return beta, outside, gsvd.spectrum(pair, beta, outside, *sizes)

    def _assemble(self, pair: GSVD, y: Array, batch: Batch) -> Tall:
        Q, coordinates = self.space.Q, pair.X @ y
        # A basis of the whole space is the identity.
        x = Tall.of(Q.engine, Q.edges, coordinates) if self.space.is_whole else Q.times(coordinates)
        return x if batch.x0 is None else x + batch.x0

    def _solve(
        self, batch: Batch, rule: Rule, rtol: float, inside: Array, outside: Array, carried: Carried | None
    ) -> Answer:
        sketch, space, accuracy, engine = self.sketch, self.space, self.accuracy, batch.b.engine
        beta, outside_pair, spectrum = self._expand(space.pair, inside, outside)
        choice = rule.choose(spectrum, fit=self._fit(space.pair, beta, batch))
        lam = choice.lam
        y = gsvd.coefficients(space.pair, beta, lam)
        x = self._assemble(space.pair, y, batch)
        residual, seminorm = gsvd.norms(space.pair, beta, outside_pair, y)
        unfitted = residual if sketch.oblique else np.sqrt(outside)

        if carried is None or not (correct := accuracy.missed(lam) < 1).any():
            size, unseen = engine.fetch(x.squared_norms(), sketch.tail.inner(x))
            unseen, stray = np.linalg.norm(unseen, axis=0), np.zeros(len(lam))
        else:
            # Adding M̃⁻¹Eᴴb leaves an error of second order in E.
            correction = space.solve(carried.leak, accuracy.positive(lam))
            x = x.plus(correction, correct)
            change = x if batch.x0 is None else x - batch.x0
            wanted = sketch.tail.inner(x), sketch.Bt.inner(change), carried.leak.dots(x)
            size, seminorm, moved, unseen, fit, leak = engine.fetch(
                x.squared_norms(), space.L.squared_norms(change), correction.squared_norms(), *wanted
            )
            unseen, seminorm = np.linalg.norm(unseen, axis=0), np.sqrt(seminorm)
            residual = np.sqrt(
                power(inside - fit).sum(axis=0) + np.maximum(outside - 2 * leak + unseen**2, 0)
            )
            # A correction beyond its own bound is rounding error, magnified by a tiny λ.
            stray = np.maximum(np.sqrt(moved) * correct - accuracy.truncation(lam, 0 * unseen, unfitted), 0)
            unfitted = np.where(correct, 0, unfitted)

        size = np.sqrt(size)
        # The residual that the rule saw holds Ex, which is smooth where A is.
        choice = replace(choice, correlation=choice.correlation * (unseen**2 < 0.05 * residual**2))
        truncation = accuracy.truncation(lam, unseen, unfitted)
        rounding = accuracy.rounding(lam, beta, outside_pair, size)
        resolved = rule.name == "fixed" or self.resolves(spectrum, choice.judged_at)
        grid = curve_grid(spectrum, lam)
        grid = grid if sketch.saturated else grid[accuracy.resolves(spectrum, grid)]
        visible = unseen > 100 * accuracy.eps * sketch.sigma[0] * size
        rough = bool(np.any(visible & (unseen**2 > rtol * residual**2)))
        limit = Limit.PRECISION if sketch.saturated and np.isfinite(accuracy.tail.outside) else Limit.RANK
        error = relative(truncation + rounding + stray, size)
        return Answer(x, choice, residual, seminorm, error, spectrum, grid, resolved, limit, rough)


def _left_and_data(P: Array, b: Array, prior: Array, U: Array) -> list[Array]:
    """Rows of [PU | b − Ãx₀], where ``prior`` is Bx₀."""
    return [np.hstack([P @ U, b - P @ prior])]


def _residual(P: Array, b: Array, prior: Array, fit: Array) -> Array:
    return b[: len(P)] - P @ (prior + fit)


def _left_over(P: Array, b: Array, inside: Array) -> Array:
    return power(b - P @ inside).sum(axis=0)


def curve_grid(spectrum: Spectrum, lam: Array) -> Array:
    """Values of λ for the diagnostic curves: the range of γ, and some way around the first column's λ."""
    if not len(spectrum.gamma):
        return np.zeros(0)
    low, high = spectrum.bounds()
    return np.exp(log_grid(min(low, lam[0] / 10 or low), max(high, lam[0] * 10)))


def project(job: Job, sketch: Sketch, also: Tall | None = None) -> Projection:
    """Choose Q, bring {BQ, LQ} to the client, and decompose it. Further columns of Q span ``also``."""
    A, L, n = job.A, job.L, job.A.shape[1]
    nullity = 0 if sketch.rank == n else L.L.nullity() if job.inverts else None
    edges = A.layout.edges(n, sketch.rank + (nullity or 0) + (also.width if also else 0))
    if edges != sketch.Bt.edges:
        sketch = replace(sketch, Bt=sketch.Bt.cut(edges).kept(), tail=sketch.tail.cut(edges).kept())
    Bt = sketch.Bt
    core = min(sketch.rank + (nullity or 0), n)
    if core == n:
        Q = Tall.identity(A.engine, Bt.edges).kept()
    else:
        span = Bt if nullity is None else L.soft_modes(Bt.edges).beside(L.inverse(Bt))
        Q = (span if also is None else span.beside(also)).qr()[0].kept()
    noise = A.random_columns(job.seed, Stream.ROUNDING, range(_ROUNDING_PROBES))
    probes = sketch.tail.beside(noise.view(np.multiply, _ROUNDING_PROBES**-0.5))

    longest = Bt.map(longest_rows).blocks

    if L.is_identity:
        BQ, seen, *longest = A.engine.fetch(Bt.inner(Q), Q.inner(probes), *longest)
        pair, size_L = gsvd.decompose_with_identity(BQ[:, :core], by_column=core == n), 1.0
    else:
        BQ, seen, LQ, *longest = A.engine.fetch(Bt.inner(Q), Q.inner(probes), L.times(Q).triangle(), *longest)
        LQ = LQ[:core, :core]
        lengths = np.linalg.norm(LQ, axis=0)
        # On smooth directions LQ is tiny, so only ‖L‖ tells which of its columns are rounding errors.
        LQ = LQ * (lengths > 64 * EPS * L.L.norm())
        pair, size_L = (
            gsvd.decompose(BQ[:, :core], LQ, eps=A.eps, by_column=core == n),
            float(lengths.max(initial=0)),
        )
    extra = (0, Q.width - core), (0, 0)
    pair = replace(pair, X=np.pad(pair.X, extra), shared_null_space=np.pad(pair.shared_null_space, extra))
    share = ordinary_share(np.concatenate(longest))
    scale = share * (float(sketch.sigma[0]) or 1.0) / (size_L or 1.0)
    space = Subspace(Bt, Q, L, pair, scale)

    outside, energy, defect = np.zeros(probes.width), np.zeros(probes.width), np.zeros(len(pair.c))
    if nullity is None:
        outside = energy = np.full(probes.width, np.inf)
    elif not space.is_whole:
        outside, energy, defect = _beyond(space, probes)
    size = float(np.linalg.norm(sketch.sigma))
    if np.linalg.norm(adjoint(pair.shared_null_space) @ seen[:, :PROBES]) > 100 * A.eps * size:
        # The sketch is blind in a direction that L leaves free, but A is not.
        outside = energy = np.full(probes.width, np.inf)

    inside = adjoint(pair.X) @ seen
    tail, white = (
        Reach(inside[:, part], float(np.sqrt(outside[part].sum())), float(np.abs(energy[part].sum())))
        for part in (slice(PROBES), slice(PROBES, None))
    )
    # In double precision the decompositions add more rounding errors than A's entries have.
    grain = max(A.eps, 32 * EPS) * size / np.sqrt(n)
    accuracy = Accuracy(pair, tail, white, defect, grain, scale, A.eps, A.rows, sketch.oblique, share)
    return Projection(replace(sketch, carried=None), space, accuracy)


def _beyond(space: Subspace, probes: Tall) -> tuple[Array, Array, Array]:
    """The part of M̃⁻¹ outside Q, times λ², on the probes; and the defects of X."""
    pair, L, engine = space.pair, space.L, probes.engine

    C = space.complement(probes)
    # Rounding errors in (LᴴL)⁺g are about ε‖g‖ / σ_min(L)², and g is LᴴLx.
    defects = engine.put(
        (0.1 * EPS * min(L.L.condition(), _TRUSTED_CONDITION) * L.L.norm() * pair.c * pair.s) ** 2
    )
    if L.L.condition() > _TRUSTED_CONDITION:
        # A generalized singular vector x of {B, L} has s²Bᴴu = c LᴴLx.
        mismatch = space.Bt.times(pair.U * pair.s**2) - L.gram(space.Q.times(pair.X * pair.c))
        defects = space.complement(mismatch).squared_norms()
    outside, energy, defects = engine.fetch(C.squared_norms(), probes.dots(C), defects)
    return outside, energy, np.sqrt(defects)
