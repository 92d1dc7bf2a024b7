"""A tall problem solved from AᴴA and Aᴴb, with nothing as long as A kept anywhere.

Squaring loses digits. What it loses is relative to how far x lies from the point at which the residual
was last read, so each further read, at the x in hand, wins digits back.
"""

import operator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...blocks.kernels import column_dots
from ...blocks.panel import Block
from ...blocks.random import Stream, uniform
from ...dense.arrays import EPS, Array, adjoint, power, ratio
from ...dense.cosine_sine import padded_svd
from ...dense.fit import SAMPLE_ROWS
from ...dense.pencil import Pencil, decompose_gram
from ...dense.rules import Choice, Rule
from ...dense.spectrum import Spectrum
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..choose.fits import TallFit
from ..job import Answer, Batch, Job, Whole, relative
from ..plan.decision import Limit
from ..plan.widths import PROBES
from .projection import curve_grid
from .range_finder import Carried, Sketch, Truncation
from .slabs import Slabs

#: The most that a pencil may be in doubt, for a rule to see the true problem in it; and for x to improve.
RULE_DOUBT, SOLVE_DOUBT = 0.02, 0.3
MOST_CORRECTIONS = 6
#: The rounding errors of a Gram matrix are modelled, not measured, so they must be this far below rtol.
_MODEL_MARGIN = 10.0
_ROUNDING_PROBES = 4


def gram_grain(slabs: Slabs) -> float:
    """BLAS sums in runs of a few hundred terms, whose errors add like a random walk."""
    return slabs.eps * (2 + slabs.edges[-1] ** 0.5 / 100)


@dataclass(frozen=True, eq=False)
class Reading:
    """What a read of A showed at ``x``: with r = b − Ax, the ``gradient`` Aᴴr and the ``misfit`` ‖r‖²."""

    x: Array
    gradient: Array
    misfit: Array


@dataclass(frozen=True, eq=False)
class TallSide:
    """``gram`` is AᴴA, whose entries are good to ``grain`` times the lengths of their columns."""

    job: Job
    slabs: Slabs
    gram: Array
    pencil: Pencil
    grain: float

    @classmethod
    def make(cls, job: Job, slabs: Slabs, batch: Batch) -> "tuple[TallSide, Reading] | None":
        """One read, in which the batch rides along. None if the Gram matrix is of no use."""
        prior = batch.x0.to_numpy() if batch.x0 else None
        slabs = replace(slabs, head=[])
        gram, gradient, misfit = slabs.square(batch.b, prior)
        grain = gram_grain(slabs)
        L = None if job.L.is_identity else job.L.L.tocsr()
        pencil = decompose_gram(gram, None if L is None else adjoint(L) @ L, grain)
        if pencil is None:
            return None
        side = cls(job, slabs, gram.astype(np.result_type(gram, np.float64), copy=False), pencil, grain)
        return side, Reading(np.zeros_like(gradient) if prior is None else prior, gradient, misfit)

    def read(self, b: Tall, x: Array | None) -> Reading:
        self.job.begin("residual")
        gradient, misfit = self.slabs.gradient(b, x)
        return Reading(np.zeros_like(gradient) if x is None else x, gradient, misfit)

    def solve(self, batch: Batch, rule: Rule, rtol: float, reading: Reading | None = None) -> Answer:
        job = self.job
        reading = reading or self.read(batch.b, batch.x0.to_numpy() if batch.x0 else None)
        first, before, fit = reading, np.inf, self.fit_of(batch, reading)
        # Cross-validation takes a read of its own, and owes nothing to the misfit that corrections improve.
        spare = job.A.passes + self.slabs.reads <= job.pass_limit
        validated = (
            rule.choose(self.spectrum(first, first), fit=fit if spare else None)
            if rule.name == "cv"
            else None
        )
        for corrections in range(MOST_CORRECTIONS + 1):
            spectrum = self.spectrum(first, reading)
            choice = validated or rule.choose(spectrum, fit=fit)
            x, answer = self._answer(first, reading, spectrum, choice, rtol)
            worst = float(answer.error.max())
            job.record(
                "refine" if corrections else "short-side", answer.whole.rank if answer.whole else 0, worst
            )
            # A λ that was chosen on a misfit lost to cancellation may yet rise out of doubt.
            hopeless = not np.isfinite(worst) or not answer.resolved or worst > before / 2
            if not (answer.rough_residual and corrections < 3) and (worst <= rtol or hopeless):
                break
            if job.A.passes + self.slabs.reads > job.pass_limit:
                return replace(
                    answer, limit=Limit.PASSES, resolved=answer.resolved and not answer.rough_residual
                )
            if corrections < MOST_CORRECTIONS:
                reading, before = self.read(batch.b, x), worst
        return answer

    def spectrum_of(self, batch: Batch) -> Spectrum:
        reading = self.read(batch.b, batch.x0.to_numpy() if batch.x0 else None)
        return self.spectrum(reading, reading)

    def spectrum(self, first: Reading, reading: Reading) -> Spectrum:
        """``first`` is the reading at the prior."""
        pencil, rows = self.pencil, self.job.A.rows
        seen, finite = pencil.seen, pencil.seen & (pencil.nu > 0)
        at_prior = power(pencil.coordinates(first.gradient))
        at_x = at_prior if reading is first else power(pencil.coordinates(reading.gradient))
        free = max(rows - int(seen.sum()), 0)
        outside = np.maximum(reading.misfit - (1 / pencil.mu[seen]) @ at_x[seen], 0) * bool(free)
        gamma = np.sqrt(pencil.mu[finite] / pencil.nu[finite])
        found = Spectrum(
            gamma, at_prior[finite] / pencil.mu[finite, None], outside, np.ones(len(gamma)), free, rows
        )
        return replace(found, unknowns=len(pencil.X), gain=self._gain[finite])

    @cached_property
    def _gain(self) -> Array:
        return np.sqrt(self.pencil.mu / column_dots(self.pencil.X, self.pencil.X))

    def fit_of(self, batch: Batch, first: Reading | None = None) -> TallFit:
        """The left vectors are AX/√μ. ``first`` is the reading at the prior."""
        job, pencil, seen, head = self.job, self.pencil, self.pencil.seen, self.slabs.head
        at_prior = first or self.read(batch.b, batch.x0.to_numpy() if batch.x0 else None)
        c, engine = np.sqrt(pencil.mu[seen]), job.A.engine

        def sample(fit: Array) -> Ref:
            assert head
            y = np.zeros((len(seen), fit.shape[1]), fit.dtype)
            y[seen] = fit / c[:, None]
            b = batch.b.rows(0, min(SAMPLE_ROWS, batch.b.length))
            return engine.step(_residual, head[0], b, at_prior.x + pencil.X @ y)

        def rows() -> Tall:
            job.begin("cross-validation")
            return self.slabs.images(pencil.X[:, seen] / c, batch.b, batch.x0)

        beta = pencil.coordinates(at_prior.gradient)[seen] / c[:, None]
        return TallFit(engine, c, np.sqrt(pencil.nu[seen]), beta, sample, rows)

    def _answer(
        self, first: Reading, reading: Reading, spectrum: Spectrum, choice: Choice, rtol: float
    ) -> tuple[Array, Answer]:
        job, pencil, L = self.job, self.pencil, self.job.L.L
        lam, doubt = choice.lam, pencil.doubt(choice.lam)
        # The eigensolver's own errors are measured, and removed, on the small problem.
        step = pencil.solve(reading.gradient - lam**2 * L.gram(reading.x - first.x), lam)
        for _ in range(MOST_CORRECTIONS):
            x = reading.x + step
            change = pencil.solve(reading.gradient - self.gram @ step - lam**2 * L.gram(x - first.x), lam)
            step, left = step + change, np.linalg.norm(change, axis=0)
            if np.all((left <= 1e-3 * rtol * np.linalg.norm(x, axis=0)) | (doubt > SOLVE_DOUBT)):
                break
        x = reading.x + step

        misfit = reading.misfit + column_dots(step, self.gram @ step - 2 * reading.gradient)
        lengths = np.sqrt(np.diagonal(self.gram).real)[:, None]
        moved, size = np.linalg.norm(lengths * step, axis=0), np.linalg.norm(x, axis=0)
        cancelled = self.grain * (np.sqrt(reading.misfit) + moved) ** 2
        rough = np.any(cancelled > min(rtol, 1e-3) * misfit + self.grain**2 * first.misfit)
        error = _MODEL_MARGIN * self._rounding(reading, lam, lengths, moved) + left + 2 * EPS * size
        error = np.where(doubt <= SOLVE_DOUBT, relative(error, size), np.inf)

        singular = spectrum.gamma[::-1] if job.L.is_identity else np.zeros(0)
        return x, Answer(
            Tall.of(job.A.engine, job.A.column_edges, x),
            choice,
            np.sqrt(np.maximum(misfit, 0)),
            np.linalg.norm(L.matmat(x - first.x), axis=0),
            error,
            spectrum,
            curve_grid(spectrum, lam),
            choice.rule == "fixed" or bool(np.all(doubt <= RULE_DOUBT)),
            Limit.PRECISION,
            bool(rough),
            whole=Whole(int(pencil.seen.sum()), singular, spectrum_of=self.spectrum_of, fit_of=self.fit_of),
        )

    def _rounding(self, reading: Reading, lam: Array, lengths: Array, moved: Array) -> Array:
        """The effect on x of independent errors in AᴴA, in Aᴴr, and in r itself."""
        pencil, (m, n) = self.pencil, self.job.A.shape
        values, index = np.unique(lam, return_inverse=True)
        stiffness = np.maximum(pencil.stiffness(values), pencil.blur[:, None])
        probes = pencil.coordinates(
            lengths * uniform(self.job.seed, Stream.ROUNDING, range(n), range(_ROUNDING_PROBES))
        )
        images = pencil.X @ (probes[:, None, :] / stiffness[:, :, None]).reshape(n, -1)
        reach = np.sqrt(power(images).reshape(n, len(values), -1).sum(axis=(0, 2)) / _ROUNDING_PROBES)[index]
        error = self.grain * reach * (moved + np.sqrt(reading.misfit) * min(1, 16 / np.sqrt(m)))
        if reading.x.any():
            gain = np.sqrt((power(pencil.X).sum(axis=0) * pencil.mu) @ stiffness**-2.0)[index]
            fit = np.sqrt(np.abs(column_dots(reading.x, self.gram @ reading.x)))
            error += self.grain * gain * (np.linalg.norm(lengths * reading.x, axis=0) + fit) / np.sqrt(m)
        return error


def _residual(A: Block, b: Array, x: Array) -> Array:
    return b[: A.shape[0]] - A @ x


def triangular_sketch(job: Job, slabs: Slabs, b: Tall) -> Sketch:
    """The sketch at full width, without its basis, from the triangle of a streamed QR of [A, b]."""
    A, engine, n = job.A, job.A.engine, job.A.shape[1]
    head: list[Ref] = []
    R = replace(slabs, head=head).triangle(b)
    U, sigma, V = padded_svd(R[:n, :n])
    rank, bound, _ = Truncation().keep(sigma[: min(A.shape)], 0.0, A.eps, True)
    inside, Bt = adjoint(U) @ R[:n, n:], V * sigma
    outside = power(R[n:, n:]).sum(axis=0) + power(inside[rank:]).sum(axis=0)
    probes = uniform(job.seed, Stream.PROBE, range(n - rank), range(PROBES)) / np.sqrt(PROBES)
    kept, tail, leak = (
        Tall.of(engine, A.column_edges, M).kept()
        for M in (Bt[:, :rank], Bt[:, rank:] @ probes, Bt[:, rank:] @ inside[rank:])
    )
    P = Tall(engine, A.row_edges, [], rank)
    carried, to_basis = Carried(inside[:rank], outside, leak), ratio(V[:, :rank], sigma[:rank])

    def rows(U: Array, batch: Batch) -> Tall:
        return slabs.images(to_basis @ U, batch.b, batch.x0)

    sample = engine.call(operator.matmul, head[0], to_basis)
    return Sketch(P, kept, tail, sigma[:rank], bound, 0, True, False, carried, sample, rows)
