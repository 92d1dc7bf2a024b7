"""Z = CᴴAᴴ, where CCᴴ inverts LᴴL: written out, or as products with A and C."""

import threading
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...blocks import squares
from ...blocks.kernels import Strip, add_up, column_dots
from ...blocks.memory import Edges, transformed_rows
from ...blocks.panel import Panel
from ...dense.arrays import EPS, Array, adjoint, double
from ...operators.penalty import TallPenalty
from ...regularizers.base import Penalty
from ...stream import blas
from ...stream.scratch import Piece, Scratch
from ...stream.tall import Tall
from ..job import Job
from ..plan.short_side import Cuts
from .slabs import Slabs, copied


@dataclass(frozen=True, eq=False)
class Unwritten:
    """The products of ``Slabs`` with Z, in double precision, where a copy of Z is too rough for them."""

    L: TallPenalty
    rows: Slabs
    edges: Edges
    reads = 2

    @property
    def eps(self) -> float:
        """C magnifies the rounding errors of Aᴴy, whichever way they point."""
        return float(EPS * np.sqrt(self.L.L.condition()))

    def gradient(self, B: Tall) -> tuple[Array, None]:
        return self.rows.expand(self.L.half_inverse(B).to_numpy())[0].to_numpy(), None

    def expand(self, Y: Array) -> tuple[Tall, Array]:
        engine = self.rows.engine
        pulled = self.rows.gradient(Tall.of(engine, self.rows.edges, Y))[0]
        image = self.L.half_inverse_adjoint(Tall.of(engine, self.edges, pulled))
        return image, self.gradient(image)[0]


def standard_form(
    job: Job, rows: Slabs, cuts: Cuts, scratch: Scratch | None, single: bool
) -> tuple[Slabs, Array, Array]:
    """Z; A times the basis of null(L); and the lengths of A's columns. ``rows`` is A."""
    engine, (m, n), dtype = job.A.engine, job.A.shape, double(rows.dtype, job.L.L.dtype)
    if single:
        dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
    Z = np.empty((n, m), dtype) if scratch is None else None
    tasks = [
        engine.work(_transform, strip, start, rows.dtype, job.L.ref, scratch or Z, dtype)
        for strip, start in zip(rows.read(), rows.edges, strict=False)
    ]
    pieces, images, energies = zip(*engine.fetch(*tasks), strict=True)
    if Z is None:
        slabs = copied(engine, [piece for some in pieces for piece in some], cuts, dtype)
    else:
        slabs = Slabs(engine, (0, n), dtype, lambda: [[Panel(Z, "A", range(n), range(m))]], 0)
    return slabs, np.concatenate(images), np.sqrt(add_up(energies))


def _transform(
    strip: Strip, start: int, read_as: DTypeLike, L: Penalty, target: Scratch | Array, dtype: DTypeLike
) -> tuple[list[Piece], Array, Array]:
    N = L.null_space()
    height = transformed_rows(len(N), np.dtype(dtype).itemsize)
    energies, lock = np.zeros(len(N)), threading.Lock()

    def one(slab: tuple[slice, Array, Panel]) -> tuple[Piece | None, Array]:
        rows, values, panel = slab
        if not np.isfinite(own := column_dots(values, values)).all():
            panel.explain_non_finite()
        with lock:
            energies[:] += own
        with np.errstate(all="ignore"):  # What leaves the range of single precision is done again in double.
            Z = L.half_inverse_adjoint(adjoint(values).astype(dtype, copy=False))
        columns = range(start + rows.start, start + rows.stop)
        if isinstance(target, Scratch):
            return target.write(range(len(Z)), columns, Z, "Z"), values @ N
        target[:, columns.start : columns.stop] = Z
        return None, values @ N

    slabs = squares.slabs(strip, read_as, dense=True, height=height)
    pieces, images = zip(*blas.side_by_side(one, slabs), strict=True)
    return list(filter(None, pieces)), np.concatenate(images), energies
