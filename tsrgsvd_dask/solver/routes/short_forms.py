"""The short side in the forms that the constrained solvers take. None of them needs an eigensolver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from ...blocks import squares
from ...blocks.kernels import Strip, stack
from ...dense.arrays import Array, adjoint, double, power
from ...stream.tall import Tall
from ..compress.slabs import Slabs
from ..compress.tall_side import gram_grain
from ..job import Job
from ..small_problem import SmallProblem, Stage

#: The rounding errors of a Gram matrix are modelled, not measured, so they are taken this many times over.
_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Root:
    """B with BᴴB = ``gram``, by Cholesky's method with pivoting, which stops where rounding takes over."""

    gram: Array
    grain: float

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        lengths = np.sqrt(np.diagonal(self.gram).real)
        lengths = np.where(lengths > 0, lengths, 1)
        (factor,) = scipy.linalg.get_lapack_funcs(("pstrf",), (self.gram,))
        R, order, rank, _ = factor(self.gram / lengths / lengths[:, None], 4 * self.grain)
        B = np.zeros((max(rank, 1), len(R)), R.dtype)
        B[:rank, order - 1] = np.triu(R[:rank])
        B *= lengths
        return B, order[:rank] - 1

    def stage(self, pull: Array, energy: Array, rows: int) -> Stage:
        """``pull`` is Aᴴb and ``energy`` is ‖b‖²."""
        B, pivots = self._factor
        beta = np.zeros((len(B), pull.shape[1]), double(B.dtype, pull.dtype))
        if len(pivots):
            beta[:] = scipy.linalg.solve_triangular(B[:, pivots], pull[pivots], "C", check_finite=False)
        outside, leak = np.maximum(energy - power(beta).sum(axis=0), 0), pull - adjoint(B) @ beta
        problem = SmallProblem(
            B, beta, outside, rows, None, leak, gram_eps=_MARGIN * self.grain, gram=self.gram
        )
        # At very low noise, what lies outside is lost to cancellation.
        return Stage(problem, "short-side", bool(np.all(outside >= 1e4 * self.grain * energy)))


class ShortForms:
    """What it reads of A serves every later batch. ``slabs`` are of WA, or if ``flipped`` its adjoint."""

    def __init__(self, job: Job, slabs: Slabs, wide: bool, flipped: bool) -> None:
        self._job, self._slabs, self._wide, self._flipped = job, slabs, wide, flipped
        self._root: Root | None = None

    def stages(self, b: Tall) -> Iterator[Stage]:
        """A wide WA itself. For a tall one, a root of its Gram matrix, and then the triangle of its QR."""
        job, slabs, n = self._job, self._slabs, self._job.A.shape[1]
        job.begin("the short side")
        if self._wide:
            beta = b.to_numpy()
            yield self._logged(
                Stage(SmallProblem(self._entries, beta, np.zeros(b.width), job.A.rows), "short-side")
            )
            return
        if self._root is None:
            gram, pull, energy = slabs.square(b)
            self._root = Root(gram, gram_grain(slabs))
        else:
            pull, energy = slabs.gradient(b)
        yield self._logged(self._root.stage(pull, energy, job.A.rows))
        if job.A.passes + slabs.reads <= job.pass_limit:
            R = slabs.triangle(b)
            problem = SmallProblem(R[:n, :n].copy(), R[:n, n:], power(R[n:, n:]).sum(axis=0), job.A.rows)
            yield self._logged(Stage(problem, "short-side"))

    def _logged(self, stage: Stage) -> Stage:
        self._job.record("short-side", stage.problem.B.shape[0])
        return stage

    @cached_property
    def _entries(self) -> Array:
        slabs, engine = self._slabs, self._slabs.engine
        T = stack(list(engine.fetch(*(engine.work(_dense, strip, slabs.dtype) for strip in slabs.read()))))
        return adjoint(T) if self._flipped else T


def _dense(strip: Strip, dtype: DTypeLike) -> Array:
    blocks = []
    for _, values, part in squares.slabs(strip, dtype, dense=True):
        if not np.isfinite(values).all():
            part.explain_non_finite()
        blocks.append(values)
    return stack(blocks)
