"""A wide problem solved from the m × m matrix K = ZᴴZ, where Z = CᴴAᴴ and CCᴴ inverts LᴴL.

With N a basis of null(L), x = x₀ + CZy + Na. Here a fits what AN can reach, and (K + λ²)y = b on the rest.
The product that gives Zy also gives Ky afresh, so the error of x is measured rather than modelled.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...blocks.random import Stream
from ...dense.arrays import EPS, Array, adjoint, double, power, ratio, require_moderate
from ...dense.cosine_sine import padded_svd
from ...dense.fit import DenseFit
from ...dense.rules import Rule
from ...dense.spectrum import Spectrum
from ...stream.tall import Tall
from ..job import Answer, Batch, Job, Whole, relative
from ..plan.decision import Limit
from ..plan.widths import PROBES
from .projection import curve_grid
from .range_finder import SAFETY
from .slabs import Slabs
from .standard_form import Unwritten
from .tall_side import MOST_CORRECTIONS, RULE_DOUBT, SOLVE_DOUBT, gram_grain


@dataclass(frozen=True, eq=False)
class Unpenalised:
    """null(L): ``A @ seen = left @ diag(sigma)``, and A is blind to ``shared``. ``size`` is ‖A‖_F."""

    seen: Array
    shared: Array
    left: Array
    sigma: Array
    size: float = 0.0

    @classmethod
    def nothing(cls, shape: tuple[int, int], size: float = 0.0) -> "Unpenalised":
        none = np.zeros((shape[1], 0))
        return cls(none, none, np.zeros((shape[0], 0)), np.zeros(0), size)

    @classmethod
    def of(cls, job: Job, images: Array, lengths: Array) -> "Unpenalised":
        """``images`` is A times the basis of null(L), and ``lengths`` are those of A's columns."""
        N, size = job.L.L.null_space(), float(np.linalg.norm(lengths))
        if not N.shape[1]:
            return cls.nothing(job.A.shape, size)
        left, sigma, turn = padded_svd(images)
        modes = N @ turn
        # The rounding of a long column hides only the modes that have a share in it.
        seen = sigma > np.maximum(2 * job.A.eps * (lengths @ np.abs(modes)), 4 * np.sqrt(len(N)) * EPS * size)
        return cls(modes[:, seen], modes[:, ~seen], left[:, np.flatnonzero(seen)], sigma[seen], size)

    def beyond(self, B: Array) -> Array:
        return B - self.left @ (adjoint(self.left) @ B) if len(self.sigma) else B

    def fit(self, B: Array) -> Array:
        return adjoint(self.left) @ B / self.sigma[:, None]


@dataclass(frozen=True, eq=False)
class WideSide:
    """Attributes
    ----------
    Z, rows
        ``rows`` is A, where Z is not simply Aᴴ. Such a Z in single precision serves only to make K.
    U, gamma : (m, k), (k,)
        K = U diag(γ²) Uᴴ beyond the reach of null(L), ascending. Rows in which A is zero take no part.
    blur : float
        The γ below which rounding takes over. It was ``squared`` if K itself was decomposed.
    lengths : (m,)
        Of the columns of Z.
    probes, lens, null_lens : (n, PROBES), (PROBES, m), (PROBES, m)
        For a random Ω with ΩΩᴴ = I on average: CᴴΩ; what a change of y does to Ωᴴx; and a change of b, by a.
    gain : float
        About ‖C‖₂.
    """

    job: Job
    Z: Slabs | Unwritten
    rows: Slabs | None
    null: Unpenalised
    U: Array
    gamma: Array
    blur: float
    squared: bool
    lengths: Array
    probes: Tall
    lens: Array
    null_lens: Array
    gain: float

    @classmethod
    def make(
        cls, job: Job, Z: Slabs, rows: Slabs | None, null: Unpenalised, squared: bool
    ) -> "WideSide | None":
        """One pass over Z. None if K is zero or out of range."""
        engine, m, limits = job.A.engine, job.A.shape[0], np.finfo(Z.dtype)
        Omega = Tall.random(engine, Z.edges, job.seed, Stream.PROBE, range(PROBES)).view(
            np.divide, PROBES**0.5
        )
        probes, gain = job.L.half_inverse_adjoint(Omega), 1.0
        if rows is not None:
            twice, once = engine.fetch(job.L.half_inverse(probes).squared_norms(), probes.squared_norms())
            gain = float(np.sqrt(ratio(twice.sum(), once.sum())))
        if squared:
            K, seen, _ = Z.square(probes)
            lengths = np.sqrt(np.diagonal(K).real.astype(np.float64))
        else:
            R = Z.triangle(probes)
            R, seen = R[:m, :m], adjoint(R[:m, :m]) @ R[:m, m:]
            require_moderate(np.abs(R).max()[None] / (gain or 1.0), "A")
            lengths = np.linalg.norm(R, axis=0)
        if not (np.isfinite(lengths).all() and limits.tiny**0.25 < lengths.max() < limits.max**0.25):
            return None
        null_lens = np.zeros((PROBES, m))
        if len(null.sigma):
            (along,) = engine.fetch(Omega.inner(Tall.of(engine, Z.edges, null.seen)))
            null_lens = along / null.sigma @ adjoint(null.left)
            seen = seen - (K @ adjoint(null_lens) if squared else adjoint(R) @ (R @ adjoint(null_lens)))

        alive = (lengths > 0) | null.left.any(axis=1)
        left, size = null.left[alive], float(np.linalg.norm(lengths))
        if squared:
            U, gamma = _eigenpairs(K if alive.all() else K[np.ix_(alive, alive)], left)
            top = max(float(gamma[-1]) if len(gamma) else 0.0, size * bool(left.shape[1]))
            blur = float(np.sqrt(4 * limits.eps * (top**2 + size**2 / np.sqrt(m))))
        else:
            (U, gamma), blur = _singular_pairs(R[:, alive], left), 8 * EPS * size
        if not alive.all():
            U, living = np.zeros((m, len(gamma)), U.dtype), U
            U[alive] = living
        U, lens = U.astype(double(U.dtype), copy=False), adjoint(seen)
        products: Slabs | Unwritten = Z
        if rows is not None and Z.eps > EPS:
            # Errors in Z itself shift every γ by this much, which must be as small a share as the doubt.
            blur = max(blur, gram_grain(Z) * gain * null.size / RULE_DOUBT**0.5)
            products = Unwritten(job.L, rows, Z.edges)
        return cls(job, products, rows, null, U, gamma, blur, squared, lengths, probes, lens, null_lens, gain)

    def data(self, batch: Batch) -> Array:
        """b − Ax₀, which takes a pass if there is a prior."""
        if batch.x0 is None:
            return batch.b.to_numpy()
        self.job.begin("the prior")
        fit = (
            self.rows.expand(batch.x0.to_numpy())[0].to_numpy() if self.rows else self.Z.gradient(batch.x0)[0]
        )
        return batch.b.to_numpy() - fit

    def spectrum_of(self, batch: Batch) -> Spectrum:
        return self.spectrum(self.data(batch))

    def spectrum(self, b: Array) -> Spectrum:
        seen, rows = self.gamma > self.blur, self.job.A.rows
        beta, free = self._coordinates(b), max(rows - int(seen.sum()) - len(self.null.sigma), 0)
        outside = (
            power(self.null.beyond(b) - self.U @ (beta * seen[:, None])).sum(axis=0)
            if free
            else np.zeros(b.shape[1])
        )
        found = Spectrum(self.gamma[seen], power(beta[seen]), outside, np.ones(int(seen.sum())), free, rows)
        return replace(found, unknowns=self.job.A.shape[1], gain=self._gain[seen])

    @cached_property
    def _gain(self) -> Array:
        """y = u/γ gives an Ax of length γ, and the probes tell the length of x."""
        return ratio(self.gamma**2, np.linalg.norm(self.lens @ self.U, axis=0)) if self.rows else self.gamma

    def fit_of(self, batch: Batch) -> DenseFit:
        return self._fit(self.data(batch))

    def _fit(self, b: Array) -> DenseFit:
        left, free = self.null.left, np.ones(len(self.null.sigma))
        U = np.hstack([self.U, left]) if len(free) else self.U
        c, s = np.append(self.gamma, free), np.append(np.ones(len(self.gamma)), 0 * free)
        return DenseFit(U, c, s, np.vstack([self._coordinates(b), adjoint(left) @ b]), b)

    def solve(self, batch: Batch, rule: Rule, rtol: float) -> Answer:
        job, engine, null = self.job, self.job.A.engine, self.null
        b = self.data(batch)
        spectrum = self.spectrum(b)
        choice = rule.choose(spectrum, fit=None if rule.name == "fixed" else self._fit(b))
        lam, rank = choice.lam, len(spectrum.gamma) + len(null.sigma)
        with np.errstate(divide="ignore"):
            doubt = (self.blur / np.hypot(self.gamma.min(initial=np.inf), lam)) ** (1 + self.squared)
        resolved = rule.name == "fixed" or bool(np.all(doubt <= RULE_DOUBT))

        y, step, before, limit = np.zeros_like(b), self._filter(b, lam), np.inf, Limit.PRECISION
        u, rest = Tall.zeros(engine, self.Z.edges, b.shape[1]), b
        for corrections in range(MOST_CORRECTIONS + 1):
            job.begin("solution")
            image, fit = self.Z.expand(step)
            u, y, rest = u + image, y + step, rest - fit
            step = self._filter(rest - lam**2 * y, lam)
            x = self._assemble(u, rest, batch)
            size, seminorm = map(np.sqrt, engine.fetch(x.squared_norms(), u.squared_norms()))
            residual = np.linalg.norm(null.beyond(rest), axis=0)
            measured = SAFETY * np.linalg.norm(self.lens @ step, axis=0)
            unseen = self._rounding(y, size, residual) + self._inexact_inverse(u, lam, size, rtol)
            error = np.where(doubt <= SOLVE_DOUBT, relative(measured + unseen, size), np.inf)
            worst = float(error.max())
            job.record("refine" if corrections else "short-side", rank, worst)
            if worst <= rtol or not resolved or not worst < before / 2 or np.all(measured <= unseen):
                break
            if job.A.passes + self.Z.reads > job.pass_limit:
                limit = Limit.PASSES
                break
            before = worst
        sigma = np.zeros(0) if self.rows else spectrum.gamma[::-1]
        whole = Whole(rank, sigma, null.shared.shape[1], spectrum_of=self.spectrum_of, fit_of=self.fit_of)
        grid, x = curve_grid(spectrum, lam), x.cut(job.A.column_edges)
        return Answer(x, choice, residual, seminorm, error, spectrum, grid, resolved, limit, whole=whole)

    def _coordinates(self, B: Array) -> Array:
        return adjoint(adjoint(self.null.beyond(B)) @ self.U)

    def _filter(self, B: Array, lam: Array) -> Array:
        """(K + λ²)⁻¹B, beyond the reach of null(L)."""
        stiffness = np.maximum(self.gamma[:, None] ** 2 + lam**2, self.blur**2)
        return self.null.beyond(self.U @ (self._coordinates(B) / stiffness))

    def _assemble(self, u: Tall, rest: Array, batch: Batch) -> Tall:
        x, null = self.job.L.half_inverse(u), self.null
        if len(null.sigma):
            x = x + Tall.of(x.engine, x.edges, null.seen).times(null.fit(rest))
        if null.shared.shape[1]:
            shared = Tall.of(x.engine, x.edges, null.shared)
            x = x - shared.times(shared.inner(x), x.width)
        return x if batch.x0 is None else x + batch.x0

    def _rounding(self, y: Array, size: Array, residual: Array) -> Array:
        """The errors that no residual shows: of the product Zy, and of the part in null(L)."""
        eps, null = self.Z.eps, self.null
        error = (
            2 * SAFETY * eps * self.gain * np.linalg.norm(self.lengths[:, None] * y, axis=0) + 2 * EPS * size
        )
        if len(null.sigma):
            error += SAFETY * EPS * null.size / null.sigma[-1] * (size + residual / null.sigma[-1])
        return error

    def _inexact_inverse(self, u: Tall, lam: Array, size: Array, rtol: float) -> Array:
        """The effect of a C that does not quite invert L: bounded if that will do, else measured."""
        L = self.job.L
        if self.rows is None or (bound := EPS * L.L.condition()) <= rtol / 100:
            return size * (0 if self.rows is None else bound)
        defect = u - L.half_inverse_adjoint(L.gram(L.half_inverse(u)))
        (direct,), (image, _) = u.engine.fetch(self.probes.inner(defect)), self.Z.gradient(defect)
        return SAFETY * np.linalg.norm(
            direct - self.null_lens @ image - self.lens @ self._filter(image, lam), axis=0
        )


def _eigenpairs(K: Array, left: Array) -> tuple[Array, Array]:
    """Of K on the complement of the orthonormal ``left``. K is overwritten."""
    if count := left.shape[1]:
        # The directions to leave out are given an eigenvalue below all the others.
        reach = K @ left
        reach -= left @ (adjoint(left) @ reach - np.trace(K).real * np.eye(count)) / 2
        K -= left @ adjoint(reach)
        K -= reach @ adjoint(left)
    # NumPy would take single precision to double. Otherwise it is preferred: its threads are at hand.
    single = np.finfo(K.dtype).eps > EPS
    values, U = scipy.linalg.eigh(K, driver="evd", check_finite=False) if single else np.linalg.eigh(K)
    return U[:, count:], np.sqrt(np.maximum(values[count:], 0).astype(np.float64))


def _singular_pairs(R: Array, left: Array) -> tuple[Array, Array]:
    """The same for K = RᴴR."""
    basis = np.linalg.qr(left, mode="complete")[0][:, left.shape[1] :] if left.shape[1] else None
    _, gamma, U = padded_svd(R if basis is None else R @ basis)
    return (U if basis is None else basis @ U)[:, ::-1].copy(), gamma[::-1]
