"""Algorithms 3.1, 5.1 and 5.2 of Xu, Shen and Bai, as published."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...blocks.random import Stream, uniform
from ...dense.arrays import Array
from ...dense.published import published_gsvd
from ...errors import InputError
from ...stream.tall import Tall
from ..job import Job
from ..options import Options
from ..plan.widths import PAPER_BLOCK_IN_MEMORY, paper_block
from .projection import Projection, project
from .range_finder import Truncation, extend

#: The default ε relative to ‖A‖_F. On the paper's problems, ‖A‖_F is mostly near 10 and ε is 1e-2.
_RELATIVE_TOL = 1e-3


class _RangeFinder:
    """Algorithm 3.1. With a fixed rank, it draws that many columns and makes no test."""

    def __init__(self, options: Options, block: int) -> None:
        self._tol, self._rank, self._block = options.tol, options.rank, block

    def __call__(self, sample: Callable[[range], Tall], most: int, may_go_on: Callable[[], bool]) -> Tall:
        most, Q = min(most, self._rank or most), None
        for start in range(0, most, self._block):
            Y = sample(range(start, min(start + self._block, most)))
            if Q is not None:
                Y = Y - Q.times(Q.inner(Y), Y.width)
            P, R = Y.qr()
            P = P.kept()
            (R,) = Y.engine.fetch(R)
            # The second sample AQΩ depends on the signs of Q's columns, which a QR leaves open.
            P = P.times(np.diag(np.where(np.diagonal(R).real < 0, -1.0, 1.0)))
            small = np.flatnonzero(self._below_tolerance(R))
            if small.size:
                P = P.take(slice(small[0]))
            Q = P if Q is None else Q.beside(P).kept()
            if small.size or not may_go_on():
                break
        if Q is None or not Q.width:
            raise InputError(
                f'the first random sample of A fell below tol = {self._tol:g}, so method="paper" keeps '
                "nothing of A; lower tol, or if it is near the norm of A, try another seed"
            )
        return Q

    def _below_tolerance(self, R: Array) -> Array:
        if self._rank is not None:
            return np.zeros(len(R), bool)
        if self._tol is None:
            # E‖Aω‖² = ‖A‖_F², here from as many columns as every block size has.
            first = R[:, :PAPER_BLOCK_IN_MEMORY]
            self._tol = _RELATIVE_TOL * float(np.linalg.norm(first)) / np.sqrt(first.shape[1])
        return np.abs(np.diagonal(R)) <= self._tol


def published_projection(job: Job, options: Options) -> Projection:
    """The paper's two-sided GSVD, beside what it takes to estimate the error of its solutions."""
    A, engine, (m, n) = job.A, job.A.engine, job.A.shape
    find = _RangeFinder(options, min(paper_block(A.matrix.storage.local), A.layout.pass_width))
    most = min(m, n, A.layout.max_rank, options.max_rank or n)

    def sample_A(columns: range) -> Tall:
        job.begin("range finder")
        if m >= n:
            return A.forward(A.random_columns(job.seed, Stream.SKETCH, columns))
        return A.backward(A.random_rows(job.seed, Stream.SKETCH, columns))

    def second_range(M: Tall) -> Tall:
        def sample(columns: range) -> Tall:
            return M.times(uniform(job.seed, Stream.SECOND_SKETCH, range(M.width), columns))

        return find(sample, M.width, lambda: True)

    first = find(sample_A, most, lambda: job.pass_limit - A.passes >= 4 * A.layout.reads)
    P = first if m >= n else second_range(A.forward(first))
    # This sweep is the paper's AᴴP, up to an orthogonal turn of P. For m < n it serves the estimate only.
    sketch = extend(job, None, P.width, Truncation(rank=P.width), start=P)
    # The turn is undone, since a uniform Ω is not the same after a rotation.
    Q = second_range(sketch.Bt.times(*engine.fetch(sketch.P.inner(P)))) if m >= n else first

    projection = project(job, sketch, also=Q)
    pair, LQ, embedding = engine.fetch(
        sketch.Bt.inner(Q), job.L.times(Q).triangle(), projection.space.Q.inner(Q)
    )
    G = published_gsvd(pair, LQ)
    return replace(projection, published=replace(G, X=embedding @ G.X))
