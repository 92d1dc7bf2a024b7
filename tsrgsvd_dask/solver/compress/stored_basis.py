"""The sketch at full width of a tall A whose basis P, as large as A itself, has to go to scratch."""

import numpy as np
from numpy.typing import DTypeLike

from ...blocks import squares
from ...blocks.kernels import Strip
from ...dense.arrays import Array, adjoint, ratio
from ...dense.cosine_sine import padded_svd
from ...stream.scratch import CopiedStrip, Piece, Scratch
from ...stream.tall import Tall
from ..job import Job
from .range_finder import Sketch
from .slabs import Slabs
from .tall_side import triangular_sketch


def sketch_on_disk(job: Job, slabs: Slabs, scratch: Scratch) -> Sketch:
    """Two reads: for the triangle R of A, and for AR⁻¹, which a round on the copy makes orthonormal."""
    engine = job.A.engine
    nothing = Tall.zeros(engine, slabs.edges, 1)
    job.begin("the short side")
    sketch = triangular_sketch(job, slabs, nothing)
    Bt, rank = sketch.Bt.to_numpy(), sketch.rank
    job.begin("the basis")
    rough = _products(slabs, ratio(Bt, sketch.sigma**2), scratch, "rough")
    strips = [
        CopiedStrip(tuple(some), (*(piece.rows.start for piece in some), some[-1].rows.stop), rank)
        for some in rough
    ]
    copy = Slabs(engine, slabs.edges, slabs.dtype, lambda: list(strips), 0)
    squared, Y = np.linalg.eigh(copy.square(nothing).gram)
    lengths = np.sqrt(np.maximum(squared, 0))
    U, sigma, V = padded_svd(lengths[:, None] * adjoint(Bt @ Y))
    pieces = [
        piece for some in _products(copy, ratio(Y, lengths) @ U[:, :rank], scratch, "P") for piece in some
    ]
    for piece in (piece for some in rough for piece in some):
        piece.path.unlink()

    blocks = [engine.defer(piece.read, piece.rows.start, piece.rows.stop) for piece in pieces]
    P = Tall(engine, (0, *(piece.rows.stop for piece in pieces)), blocks, rank)
    kept = Tall.of(engine, job.A.column_edges, V[:, :rank] * sigma[:rank]).kept()
    return Sketch(P, kept, sketch.tail, sigma[:rank], sketch.residual_bound, 0, True)


def _products(slabs: Slabs, X: Array, scratch: Scratch, label: str) -> list[list[Piece]]:
    engine, shared = slabs.engine, slabs.engine.put(X)
    strips = zip(slabs.read(), slabs.edges, strict=False)
    return engine.fetch(
        *(engine.work(_write, *strip, shared, slabs.dtype, scratch, label) for strip in strips)
    )


def _write(strip: Strip, start: int, X: Array, dtype: DTypeLike, scratch: Scratch, label: str) -> list[Piece]:
    return [
        scratch.write(range(start + rows.start, start + rows.stop), range(X.shape[1]), T @ X, label)
        for rows, T, _ in squares.slabs(strip, dtype, dense=True)
    ]
