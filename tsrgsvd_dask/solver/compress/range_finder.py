"""The sketch WA = PB + E, made or widened in one sweep, with probes of what it leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...blocks.kernels import add_leading
from ...blocks.random import Stream
from ...dense.arrays import Array, adjoint, power, require_moderate
from ...dense.cosine_sine import padded_svd
from ...dense.fit import SAMPLE_ROWS
from ...stream.engine import Ref
from ...stream.tall import Tall
from ..job import Batch, Job
from ..plan.widths import PROBES

#: A norm estimated from the probes is below a third of the true one with probability about 1e-3 at
#: worst, which is when E has rank one. The odds fall fast with its rank.
SAFETY = 3.0


@dataclass(frozen=True, eq=False)
class Carried:
    """What a sweep learned of b: Pᴴb, the squared norms of the rest b⊥, and ``leak`` = Eᴴb."""

    inside: Array
    outside: Array
    leak: Tall


@dataclass(frozen=True, eq=False)
class Sketch:
    """P is orthonormal, and B = Btᴴ has orthogonal rows of lengths ``sigma``.

    Attributes
    ----------
    tail : (n, PROBES)
        EᴴZ / √PROBES for a random Z, so that ``tail @ tailᴴ`` is EᴴE on average.
    residual_bound : float
        On ‖E‖_F.
    drawn : int
        The columns of Ω that have been used.
    saturated : bool
        Whether P holds all of A's range that stands above rounding.
    oblique : bool
        False when B = PᴴWA. True when the sketch was made from the right, so that PᴴE is not zero.
    has_basis : bool
        False when P was let go, and has its shape but no blocks. Such a sketch solves only the b it carried.
    sample : Ref or None
        The first rows of a P that was let go.
    rows : function or None
        Makes [PU | b − Ax₀] for a ``TallFit`` from U and a batch, by reading A, if P was never formed.
    """

    P: Tall
    Bt: Tall
    tail: Tall
    sigma: Array
    residual_bound: float
    drawn: int
    saturated: bool
    oblique: bool = False
    carried: Carried | None = None
    sample: Ref = None
    rows: Callable[[Array, Batch], Tall] | None = None

    @property
    def rank(self) -> int:
        return self.P.width

    @property
    def has_basis(self) -> bool:
        return bool(self.P.blocks)


@dataclass(frozen=True)
class Truncation:
    """Where to cut a sketch: at ``rank``, where ``tol`` is met, or else where rounding begins."""

    rank: int | None = None
    tol: float | None = None

    def keep(self, sigma: Array, bound: float, eps: float, exhausted: bool) -> tuple[int, float, bool]:
        """The rank, the bound on ‖E‖_F at that rank, and whether only rounding errors are left out.

        ``exhausted`` says that A is known to have no further directions.
        """
        require_moderate(sigma[:1], "A")
        bounds = np.sqrt(bound**2 + np.append(np.cumsum(sigma[::-1] ** 2)[::-1], 0))
        bounds += 8 * eps * np.linalg.norm(sigma)
        significant = int(np.count_nonzero(sigma > eps * np.linalg.norm(sigma)))
        rank = significant if self.rank is None else min(self.rank, len(sigma))
        if self.tol is not None and bounds[-1] <= self.tol:
            rank = min(rank, int(np.argmax(bounds <= self.tol)))
        rank = max(rank, 1)
        return rank, float(bounds[rank]), significant <= rank and (exhausted or significant <= len(sigma) - 4)


def extend(
    job: Job,
    previous: Sketch | None,
    count: int,
    cut: Truncation,
    b: Tall | None = None,
    start: Tall | None = None,
    keep_basis: bool = True,
) -> Sketch:
    """Add ``count`` directions to a sketch, from AΩ or from the given columns ``start``.

    b and the probes Z ride along as further columns of the factored block. Their rows of PᴴA are
    then Eᴴb and EᴴZ, free of the cancellation in Aᴴb − BᴴPᴴb.
    """
    A, engine, (m, n) = job.A, job.A.engine, job.A.shape
    old, drawn = (previous.rank, previous.drawn) if previous else (0, 0)
    if start is None and old + count >= m:
        # Any basis of the whole row space will do, and this one needs no product with A.
        count, start = m - old, A.random_rows(job.seed, Stream.ROWS, range(old, m))
    Omega = A.random_columns(job.seed, Stream.SKETCH, range(drawn, drawn + (0 if start else count)))
    riders = [*([b] if b else []), A.random_rows(job.seed, Stream.PROBE, range(PROBES))]
    base = (start or Tall.zeros(engine, A.row_edges, count)).beside(*riders).cut(A.row_edges)

    job.begin(f"sketch of rank {min(old + count, m, n)}")
    sample = None
    if previous is None:
        sweep = A.sweep(Omega, base, cut.tol is not None)
        if not keep_basis:
            sample = engine.call(np.copy, sweep.P.rows(0, min(m, SAMPLE_ROWS)))
            sweep = replace(sweep, P=replace(sweep.P, blocks=[]))
        P, Bt = sweep.P, sweep.product
        R, T, energy = engine.fetch(sweep.R, Bt.triangle(), sweep.energy)
        known, overlap = R[:0], np.zeros((0, len(R)))
    else:
        # PᴴAΩ = BΩ is known before A is read, so each task can deflate its own rows.
        P = previous.P.kept()
        known = engine.step(add_leading, P.inner(base), previous.Bt.inner(Omega))
        sweep = A.sweep(Omega, base.view(_deflate, P, known), cut.tol is not None)
        overlap = P.inner(sweep.P)
        P, Bt = P.beside(sweep.P), previous.Bt.beside(sweep.product)
        R, T, energy, known, overlap = engine.fetch(sweep.R, Bt.triangle(), sweep.energy, known, overlap)

    # From here on a vector is its coordinates in the joined columns P, which are not quite orthogonal.
    def gram(Y: Array) -> Array:
        return Y + np.vstack([overlap @ Y[old:], adjoint(overlap) @ Y[:old]])

    def split(S: Array) -> tuple[Array, Array]:
        inside = adjoint(S) @ gram(coordinates)
        rest = coordinates - S @ inside
        # Twice, so that rounding errors are relative to the rest and not to the whole.
        return inside, (rest - S @ (adjoint(S) @ gram(rest))) * (S.shape[1] < m)

    coordinates = np.vstack([known, R])[:, count:]
    S = _orthonormal_union(overlap, min(count, len(R)))
    _, sigma, turn = padded_svd(T @ S)
    bound = SAFETY * float(np.linalg.norm(T @ split(S)[1][:, -PROBES:])) / np.sqrt(PROBES)
    if cut.tol is not None and np.isfinite(energy):
        bound = min(bound, np.sqrt(max(energy - sigma @ sigma, 0) + 16 * A.eps * energy))
    exhausted = len(sigma) >= min(m, n) or len(sigma) <= old + count - 4
    rank, bound, saturated = cut.keep(sigma[: min(m, n)], bound, A.eps, exhausted)
    S = S @ turn[:, :rank]
    inside, rest = split(S)

    carried = None
    if b is not None:
        outside = np.maximum((rest.conj() * gram(rest)).real.sum(axis=0), 0)
        carried = Carried(inside[:, : b.width], outside[: b.width], Bt.times(rest[:, : b.width]))
    tail = Bt.times(rest[:, -PROBES:] / np.sqrt(PROBES))
    basis = P.view(np.matmul, engine.put(S), width=rank) if keep_basis else replace(P, width=rank)
    sketch = Sketch(basis, Bt.times(S), tail, sigma[:rank], bound, drawn + Omega.width, saturated)
    return replace(sketch, carried=carried, sample=None if keep_basis else engine.defer(np.matmul, sample, S))


def _deflate(base: Array, P: Array, known: Array) -> Array:
    return base - P @ known


def _orthonormal_union(overlap: Array, count: int) -> Array:
    """Coordinates of an orthonormal basis for the old columns and the first ``count`` new ones.

    A new direction that lies mostly within the old ones is amplified rounding error, and is dropped.
    """
    old, new = overlap.shape
    if not old:
        return np.eye(new, count)
    C = overlap[:, :count]
    remaining, V = np.linalg.eigh(np.eye(count) - adjoint(C) @ C)
    V = V[:, remaining > 0.25] / np.sqrt(remaining[remaining > 0.25])
    return np.hstack([np.eye(old + new, old), np.vstack([-C @ V, V, np.zeros((new - count, V.shape[1]))])])


def from_the_right(job: Job, count: int, cut: Truncation) -> Sketch:
    """The sketch A ≈ (AQ)Qᴴ with Q from AᴴΩ, which takes one read of column panels."""
    A = job.A
    job.begin(f"sketch of rank {min(count, *A.shape)}")
    sweep = A.sweep_adjoint(A.random_rows(job.seed, Stream.SKETCH, range(count + PROBES)))
    Q, width = sweep.P.cut(A.layout.edges(A.shape[1], sweep.P.width)).kept(), min(count, sweep.P.width)
    P, triangle = sweep.product.take(slice(width)).qr()
    R, triangle = A.engine.fetch(sweep.R, triangle)

    U, sigma, W = padded_svd(triangle)
    probes = R[:, count:] / np.sqrt(PROBES)
    bound = SAFETY * float(np.sqrt(power(probes[width:]).sum()))
    rank, bound, saturated = cut.keep(sigma[: P.width], bound, A.eps, P.width == min(A.shape))
    W = np.pad(W[:, :rank], ((0, Q.width - width), (0, 0)))
    tail = Q.times(probes - W @ (adjoint(W) @ probes))
    return Sketch(
        P.times(U[:, :rank]), Q.times(W * sigma[:rank]), tail, sigma[:rank], bound, 0, saturated, True
    )
