"""How the user's m rows become those that are solved: weighted, whitened, or split into two real ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..blocks.panel import Block, is_sparse
from ..dense.arrays import EPS, Array, adjoint
from ..errors import InputError

#: Of a long gap in the data, so many are eliminated from a sparse whitener at a time.
_GAP_STEP = 256


@dataclass(frozen=True, eq=False)
class RowMap:
    """Makes a run of solved rows from the user's rows in ``support``. Those not ``used`` may hold anything.

    With ``split``, it is the slice to keep of the real and imaginary parts, taken in turns. The map is then
    linear over the reals only.
    """

    support: range
    used: Array | None
    whitener: Block | None
    split: slice | None

    def apply(self, Y: Block) -> Block:
        if self.whitener is not None:
            Y = self.whitener @ Y
        if self.split is None:
            return Y
        if is_sparse(Y):
            turns = np.arange(2 * Y.shape[0]).reshape(2, -1).T.ravel()
            return scipy.sparse.vstack([Y.real, Y.imag], format="csr")[turns[self.split]]
        return np.stack([Y.real, Y.imag], axis=1).reshape(2 * len(Y), Y.shape[1])[self.split]

    def apply_adjoint(self, Z: Array) -> Array:
        """With ``split``, the real part is still to be taken."""
        if self.split is not None:
            Z = np.pad(Z, ((self.split.start, self.split.stop % 2), (0, 0)))
            Z = Z[::2] + 1j * Z[1::2]
        return Z if self.whitener is None else (self.whitener.T @ Z.conj()).conj()


@dataclass(frozen=True, eq=False)
class Weighting:
    """W, for ``length`` data: the identity, a ``diagonal``, or a dense or CSR ``whitener``.

    With ``split``, the real and imaginary parts of each row of WA and Wb are two rows, so that x is real.
    """

    length: int
    diagonal: Array | None = None
    whitener: Block | None = None
    split: bool = False
    #: After ``without``, the matrix that made this whitener from the one before.
    turn: Block | None = None

    @property
    def mixes(self) -> bool:
        """Whether the solved rows are more than multiples of the user's."""
        return self.split or self.whitener is not None

    @property
    def is_complex(self) -> bool:
        return self.whitener is not None and np.iscomplexobj(self.whitener)

    @cached_property
    def weights(self) -> Array | None:
        """The weight of each solved row. Behind a whitener it is 1, or 0 for a row that is empty."""
        weights = self.diagonal if self.whitener is None else _mask(_filled(self.whitener, 1))
        return None if weights is None else self.per_row(weights)

    @cached_property
    def used(self) -> Array:
        """Which data count."""
        if self.whitener is not None:
            return _filled(self.whitener, 0)
        return np.ones(self.length, bool) if self.diagonal is None else self.diagonal > 0

    def per_row(self, values: Array) -> Array:
        """Values of the data, such as labels, for each solved row."""
        return np.repeat(values, 2) if self.split else values

    def part(self, rows: range) -> RowMap:
        """For these solved rows."""
        split = None
        if self.split:
            split = slice(rows.start % 2, rows.start % 2 + len(rows))
            rows = range(rows.start // 2, (rows.stop + 1) // 2)
        whitener = self.whitener
        if whitener is not None and len(rows) < self.length:
            whitener = whitener[rows.start : rows.stop]
            rows = _hull(whitener) or rows[:1]
            whitener = whitener[:, rows.start : rows.stop]
        return RowMap(rows, _mask(self.used[rows.start : rows.stop]), whitener, split)

    def without(self, missing: Array) -> "Weighting":
        """The weighting of the other data alone. ``missing`` is a mask."""
        if not (missing & self.used).any():
            return self
        if not (~missing & self.used).any():
            raise InputError("b has no datum left: each is missing or has weight 0")
        if self.whitener is None:
            return replace(
                self, diagonal=np.where(missing, 0.0, 1.0 if self.diagonal is None else self.diagonal)
            )
        whitener, turn = eliminate(self.whitener, missing)
        return replace(self, whitener=whitener, turn=turn)

    def after(self, old: "Weighting") -> "Weighting":
        """What makes these solved rows from those of ``old``, after ``without`` or a split."""
        length, split = old.length * (1 + old.split), self.split and not old.split
        if self.whitener is None or self.whitener is old.whitener:
            return Weighting(
                length, None if self.whitener is not None else old.per_row(1.0 * self.used), None, split
            )
        turn: Any = self.turn
        if old.split:
            kron = scipy.sparse.kron if is_sparse(turn) else np.kron
            turn = kron(turn.real, np.eye(2)) + kron(turn.imag, np.array([[0, -1], [1, 0]]))
        return Weighting(length, None, scipy.sparse.csr_array(turn) if is_sparse(turn) else turn, split)


def eliminate(W: Block, missing: Array) -> tuple[Block, Block]:
    """TW and T, where TW whitens the noise of the data that are not missing, and takes nothing of the rest.

    Striking out columns of W would not do, as its rows would no longer be independent. T turns the rows so
    that as few as possible involve a missing datum, and zeroes those.
    """
    if not is_sparse(W):
        turn = _turn(W[:, missing])
        return turn @ W * ~missing, turn
    total = scipy.sparse.eye_array(W.shape[0], format="csr")
    while len(left := np.flatnonzero(missing & _filled(W, 0))):
        turn, done = _turn_gaps(W[:, left])
        kept = np.ones(len(missing))
        kept[left[done]] = 0
        W, total = scipy.sparse.csr_array(turn @ W @ scipy.sparse.diags_array(kept)), turn @ total
        W.eliminate_zeros()
    return W, total


def _turn_gaps(columns: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, Array]:
    """``_turn`` for each gap, whose columns share rows, and those taken: all but the ends of long gaps."""
    from scipy.sparse.csgraph import connected_components

    gap = connected_components(abs(columns).T @ abs(columns), directed=False)[1]
    done = np.argsort(gap, kind="stable")
    done = done[np.arange(len(done)) - np.searchsorted(gap[done], gap[done]) < _GAP_STEP]
    entries = scipy.sparse.csc_array(columns[:, done]).tocoo()
    untouched = np.setdiff1d(np.arange(columns.shape[0]), entries.row)
    parts = [(np.ones(len(untouched)), untouched, untouched)]
    # A whitener of stationary noise has the same block at every gap of one length.
    turns: dict[tuple[int, bytes], Array] = {}
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(gap[done][entries.col])) + 1, entries.nnz]):
        rows, down = np.unique(entries.row[start:stop], return_inverse=True)
        across = entries.col[start:stop] - entries.col[start]
        block = np.zeros((len(rows), across[-1] + 1), entries.dtype)
        block[down, across] = entries.data[start:stop]
        if (key := (len(rows), block.tobytes())) not in turns:
            turns[key] = _turn(block).ravel()
        parts.append((turns[key], rows.repeat(len(rows)), np.tile(rows, len(rows))))
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    turn = scipy.sparse.csr_array((values, tuple(places)), (columns.shape[0],) * 2)
    turn.eliminate_zeros()
    return turn, done


def _turn(columns: Array) -> Array:
    """Orthonormal rows for all that is orthogonal to the columns, and rows of zeros for the rest.

    The zeros take the places where the columns are largest, so that every other row stays near its datum.
    """
    scale = np.abs(columns).max(axis=0)
    columns = columns / np.where(scale > 0, scale, 1)
    order = scipy.linalg.qr(adjoint(columns), mode="r", pivoting=True)[1]
    Q, R, _ = scipy.linalg.qr(columns[order], pivoting=True)
    Q[:, : np.count_nonzero(np.abs(R.diagonal()) > EPS * len(columns) * abs(R[0, 0]))] = 0
    back = np.argsort(order)
    return adjoint(Q)[np.ix_(back, back)]


def _filled(W: Block, axis: int) -> Array:
    """Which columns (axis 0) or rows (axis 1) are not zero."""
    return np.asarray((W != 0).sum(axis=axis)) > 0


def _mask(kept: Array) -> Array | None:
    return None if kept.all() else kept.astype(np.float64)


def _hull(W: Block) -> range:
    """From the first column that is not zero to the last."""
    columns = W.indices if is_sparse(W) else np.flatnonzero(W.any(axis=0))
    return range(int(columns.min()), int(columns.max()) + 1) if len(columns) else range(0)


def reach(W: Block) -> int:
    """The distance from the diagonal of the entry that is furthest from it."""
    if is_sparse(W):
        entries = W.tocoo()
        return int(np.abs(entries.row - entries.col).max(initial=0))
    return int(max(scipy.linalg.bandwidth(W)))
