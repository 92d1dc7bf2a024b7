"""A with its rows whitened, or split into real and imaginary parts. The solver sees one more matrix."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import NoReturn

import numpy as np

from ..blocks.memory import MB, Edges, Storage
from ..blocks.panel import Block, Panel, is_sparse
from ..dense.arrays import Array, double
from ..stream.engine import Engine, Ref
from .dask_blocks import as_dask, narrowed
from .matrix import InGraph, Matrix, Tile
from .weighting import RowMap, Weighting, reach

#: A file that gives single rows is read this far beyond a panel at no cost worth planning for.
_FEW_ROWS = 64
_PANEL_BYTES = 32 * MB


@dataclass(frozen=True)
class _Mixture:
    """A panel of A, and the map of its rows."""

    panel: Panel
    rows: RowMap
    dtype: np.dtype[np.inexact]


@dataclass(frozen=True, eq=False)
class _MixedPanel(Panel):
    """The map is applied to the thin factor of a product, never to the block of A."""

    matrix: _Mixture

    def _apply(self, X: Array) -> Array:
        return self.matrix.rows.apply(self.matrix.panel.times(X)).astype(X.dtype, copy=False)

    def _apply_adjoint(self, Y: Array) -> Array:
        product = self.matrix.panel.adjoint_times(self.matrix.rows.apply_adjoint(Y))
        return (product if self.matrix.rows.split is None else product.real).astype(Y.dtype, copy=False)

    def _entries(self) -> Block:
        return self.matrix.rows.apply(self.matrix.panel.values()).astype(self.matrix.dtype, copy=False)

    def energy(self) -> float:
        return np.nan if np.isnan(self.matrix.panel.energy()) else super().energy()

    def explain_non_finite(self) -> NoReturn:
        self.matrix.panel.explain_non_finite()


@dataclass(frozen=True)
class _MixedStrip:
    strips: list[Iterable[Panel]]
    maps: list[RowMap]
    tile: Tile
    dtype: np.dtype[np.inexact]

    def __iter__(self) -> Iterator[Panel]:
        for (rows, columns), strip, row_map in zip(self.tile.spans(), self.strips, self.maps, strict=True):
            yield self._mixed(next(iter(strip)), row_map, rows, columns)

    def _mixed(self, panel: Panel, row_map: RowMap, rows: range, columns: range) -> Panel:
        mixture, tile = _Mixture(panel, row_map, self.dtype), self.tile
        return _MixedPanel(mixture, panel.name, rows, columns, tile.weights_of(rows), tile.flipped)


class Mixed(Matrix):
    """The whitener and the split of a weighting, applied to A. Its ``weights`` are left to the tiles.

    A panel of whitened rows needs those of A on either side, as far as the whitener reaches. Chunks that two
    panels need are tasks of their own, so that a pass still reads each once.
    """

    def __init__(self, A: Matrix, weighting: Weighting) -> None:
        self.name, self.source, self._weighting = A.name, A.source, weighting
        (m, n), storage, factor = A.shape, A.storage, 1 + weighting.split
        if weighting.whitener is not None:
            if not storage.local:
                A, storage, self.held_bytes = _cut_for(replace(weighting, split=False), A)
            if storage.sparse and storage.kind != "operator" and not is_sparse(weighting.whitener):
                size = A.dtype.itemsize  # Whitened, the entries are dense.
                storage = replace(storage, entry_bytes=size, nbytes=size * m * n, entries=m * n, sparse=False)
            # A whitener takes differences, which would magnify the rounding errors of single precision.
            given, A = A.dtype, A.in_double()
            storage = replace(storage, copies=storage.copies * A.dtype.itemsize / given.itemsize)
        rows = storage.rows
        dtype = np.result_type(A.dtype, np.complex64 if weighting.is_complex else np.float32)
        super().__init__((factor * m, n), np.finfo(dtype).dtype if weighting.split else dtype)
        self._A, self.rank_bound = A, min(self.rank_bound, factor * A.rank_bound)
        self.storage = replace(
            storage,
            rows=range(0, factor * m + 1, factor * rows.step)
            if isinstance(rows, range)
            else tuple(factor * edge for edge in rows),
            entry_bytes=storage.entry_bytes / factor,
            copies=storage.copies + 1,
            entries=factor * storage.entries,
            word=double(self.dtype).itemsize,
        )
        self._all_rows: tuple[Engine, Ref] | None = None

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        strips, maps = [], []
        for rows, columns in tile.spans():
            row_map = self._weighting.part(rows)
            support = row_map.support
            inner = Tile(support, columns, row_map.used, (support.start, support.stop), False)
            strips.append(self._A.strip(engine, inner))
            maps.append(self._sent(engine, row_map) if len(rows) == self.shape[0] else row_map)
        return engine.defer(_MixedStrip, strips, maps, tile, self.dtype)

    def _sent(self, engine: Engine, whole: RowMap) -> Ref:
        """The map of all rows, which every panel of columns uses, travels once."""
        if self._all_rows is None or self._all_rows[0] is not engine:
            self._all_rows = engine, engine.put(whole)
        return self._all_rows[1]

    def check_adjoint(self, real: bool = False) -> None:
        self._A.check_adjoint(self._weighting.split)


def _cut_for(weighting: Weighting, A: Matrix) -> tuple[Matrix, Storage, int]:
    """A as the whitened panels read it, the chunks that they may be made of, and ``held_bytes``."""
    assert weighting.whitener is not None
    stored, n = A.storage, A.shape[1]
    rows = _coarsened(stored.rows, reach(weighting.whitener))
    if isinstance(rows, range):
        return A, stored, 0
    crosses, height = _crosses(weighting, rows), np.diff(rows).max()
    storage = replace(stored, rows=rows, copies=stored.copies + 2 * crosses)
    width = max(1, int(_PANEL_BYTES / (height * stored.entry_bytes)))
    # Where the whitener reaches so far that a panel of whole chunks is a burden, take narrower ones.
    narrow = height > np.diff(stored.rows).max() and np.diff(stored.columns).max() > 2 * width
    if A.source and isinstance(stored.rows, range) and not stored.sparse:  # Any part can be read by itself.
        return A, replace(storage, columns=(*range(0, n, width), n)) if narrow else storage, 0
    if not narrow and not (crosses and A.source):
        return A, storage, 0
    edges = [rows if isinstance(stored.rows, range) else stored.rows, stored.columns]
    array = A.array if isinstance(A, InGraph) else as_dask(A.source, edges)  # type: ignore[arg-type]
    shared = InGraph(narrowed(array, width) if narrow else array, A.name)
    held = int(narrow * height * np.diff(stored.columns).max() * stored.entry_bytes)
    return shared, replace(storage, kind="dask", columns=shared.storage.columns), held


def _crosses(weighting: Weighting, edges: Edges) -> bool:
    """Whether the rows of some chunk are made from those of another."""
    supports = ((own, weighting.part(own).support) for own in starmap(range, pairwise(edges)))
    return any(needed[0] not in own or needed[-1] not in own for own, needed in supports)


def _coarsened(edges: Edges | range, thickness: int) -> Edges | range:
    """Join chunks until each but the last is at least so thick."""
    if isinstance(edges, range) and thickness <= _FEW_ROWS:
        return edges
    kept = [0]
    while kept[-1] < edges[-1]:
        kept.append(edges[min(bisect_left(edges, kept[-1] + max(thickness, 1)), len(edges) - 1)])
    # A last one that is thinner would need all of its neighbour anyway.
    return (*kept[:-2], kept[-1]) if len(kept) > 2 and kept[-1] - kept[-2] < thickness else tuple(kept)
