"""A factorization for data with gaps that it was not made for. A is not read."""

from dataclasses import replace
from itertools import pairwise, starmap

from numpy.typing import DTypeLike

from ..blocks.memory import choose_layout
from ..dense.arrays import Array
from ..dense.cosine_sine import padded_svd
from ..operators.matrix import Matrix, Tile
from ..operators.operator import Operator
from ..operators.weighting import RowMap, Weighting
from ..stream.engine import Engine, Ref
from ..stream.resources import local_resources
from ..stream.tall import Tall
from .compress.projection import Projection, project
from .compress.range_finder import Truncation
from .job import Job


class _Absent(Matrix):
    """The shape and type of an A that is not at hand."""

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype)
        self.storage = self._whole("memory", 0)

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        raise AssertionError("a factorization never reads A")


def reweighted(
    projection: Projection, old: Weighting, new: Weighting, dtype: DTypeLike, seed: int
) -> Projection:
    """With WA = PB + E and the new weighting TW, the sketch of TWA is a QR factorization of TP, times B.

    No T lengthens a vector, so the probes of E still bound TE. But TE is not orthogonal to TP.
    """
    sketch, step = projection.sketch, new.after(old)
    engine, edges = sketch.P.engine, tuple((1 + step.split) * edge for edge in sketch.P.edges)
    blocks = []
    for rows in starmap(range, pairwise(edges)):
        row_map = step.part(rows)
        blocks.append(
            engine.call(_mapped, sketch.P.rows(row_map.support.start, row_map.support.stop), row_map)
        )
    P, R = Tall(engine, edges, blocks, sketch.rank).qr()
    R, T = engine.fetch(R, sketch.Bt.triangle())
    # The rows of RB have the inner products of those of RTᴴ.
    U, sigma, _ = padded_svd(R @ T.conj().T)
    rank, bound, _ = Truncation().keep(sigma[: P.width], sketch.residual_bound, projection.accuracy.eps, True)
    P, Bt = P.times(U[:, :rank]).kept(), sketch.Bt.times(R.conj().T @ U[:, :rank])
    sketch = replace(sketch, P=P, Bt=Bt, sigma=sigma[:rank], residual_bound=bound, oblique=True)

    matrix = _Absent((P.length, Bt.length), dtype)
    layout = replace(
        choose_layout(matrix.storage, local_resources(), 1), block_rows=Bt.edges[1], block_entries=0
    )
    return project(Job(Operator(matrix, new.weights, engine, layout), projection.space.L, seed, 0), sketch)


def _mapped(P: Array, row_map: RowMap) -> Array:
    return row_map.apply(P if row_map.used is None else P * row_map.used[:, None])
