"""The residual and the errors of cross-validation, from left vectors that are cut into blocks."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from operator import getitem
from typing import NamedTuple

import numpy as np

from ...blocks.kernels import add_up
from ...dense.arrays import Array
from ...dense.fit import Fit, fitted
from ...dense.held_out import Moments, Validation
from ...dense.spectrum import Spectrum
from ...stream.engine import Engine, Ref
from ...stream.tall import Tall
from ...stream.trees import reduce_tree


@dataclass(frozen=True, eq=False)
class TallFit:
    """A ``Fit`` for a pair with values ``c`` and ``s``, left vectors U and β = Uᴴb, where b is less Ax₀.

    ``sample`` takes UᴴAx to the residual on the first ``SAMPLE_ROWS``, or fewer. ``rows`` gives [U | b] on
    the workers. Each of its blocks is a run of consecutive pieces, so that a task need hold only one.
    """

    engine: Engine
    c: Array
    s: Array
    beta: Array
    sample: Callable[[Array], Ref]
    rows: Callable[[], Tall]

    def residual(self, lam: Array) -> Array:
        return self.engine.fetch(self.sample(fitted(self.c, self.s, self.beta, lam)))[0]

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array:
        # Nothing here refers to the rows, so the workers do not keep them.
        terms = _terms(Validation.of(self.c, self.s, self.beta, spectrum, lam), self.rows(), groups)
        return np.sum(self.engine.fetch(*terms), axis=0)


@dataclass(frozen=True)
class PooledFit:
    """Batches of columns that share a λ. ``fits`` makes theirs one at a time."""

    fits: Callable[[], Iterable[Fit]]

    def residual(self, lam: Array) -> None:
        return None

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array | None:
        total = np.zeros((len(lam), 1))
        for fit in self.fits():
            if (errors := fit.held_out(spectrum, lam, groups)) is None:
                return None
            total += errors.sum(axis=1, keepdims=True)
        return total


class _Labels(NamedTuple):
    """For each row of a block: its group, the size of that, and the parcel in which it is put together.

    A parcel is one large group, with a negative name, or as many small ones as a task may gather.
    """

    group: Array
    size: Array
    parcel: Array


#: What a block holds of a parcel's groups that it could not finish.
_Part = Moments | list[tuple[Array, Array]]


def _terms(validation: Validation, rows: Tall, groups: Array | None) -> list[Ref]:
    """Of the sum of errors."""
    engine, held = rows.engine, rows.engine.put(validation)
    if groups is None:
        return [reduce_tree(engine, add_up, [engine.work(_alone, block, held) for block in rows.blocks], 16)]
    sizes, (names, first) = np.bincount(groups), np.unique(groups, return_index=True)
    large, order, parcel = validation.is_large(sizes), names[np.argsort(first)], np.zeros(len(sizes), int)
    parcel[order] = np.cumsum(np.where(large, 0, sizes)[order]) * rows.width // engine.block_entries
    parcel[large] = -1 - np.arange(np.count_nonzero(large))

    finished, parts = [], defaultdict(list)
    for block, (start, stop) in zip(rows.blocks, pairwise(rows.edges), strict=True):
        here = groups[start:stop]
        digest = engine.work(_digest, block, _Labels(here, sizes[here], parcel[here]), held)
        finished.append(engine.call(getitem, digest, 0))
        for name in np.unique(parcel[here]).tolist():
            parts[name].append(engine.call(_part, digest, name))
    wholes = (reduce_tree(engine, add_up, pieces, 2) for pieces in parts.values())
    return [reduce_tree(engine, add_up, finished + [engine.call(_finish, w, held) for w in wholes], 16)]


def _alone(pieces: Iterable[Array], validation: Validation) -> Array:
    return add_up(validation.errors(piece, None) for piece in pieces)


def _digest(
    pieces: Iterable[Array], labels: _Labels, validation: Validation
) -> tuple[Array, dict[int, _Part]]:
    """The errors of the small groups that lie within one piece, and the parts of all other groups."""
    errors, start = validation.zeros(), 0
    large: dict[int, Moments] = {}
    small: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
    for piece in pieces:
        group, size, parcel = (values[start : start + len(piece)] for values in labels)
        _, index, counts = np.unique(group, return_inverse=True, return_counts=True)
        whole, start = (counts[index] == size) & (parcel >= 0), start + len(piece)
        errors += validation.errors(piece[whole], index[whole])
        for name in np.unique(parcel[~whole]).tolist():
            rows = ~whole & (parcel == name)
            if name >= 0:
                small[name].append((piece[rows], group[rows]))
            else:
                moments = validation.moments(piece[rows])
                large[name] = large[name] + moments if name in large else moments
    return errors, {**large, **small}


def _part(digest: tuple[Array, dict[int, _Part]], name: int) -> _Part:
    return digest[1].get(name, [])


def _finish(parcel: _Part, validation: Validation) -> Array:
    if isinstance(parcel, Moments):
        return validation.of_moments(parcel)
    if not parcel:
        return validation.zeros()
    rows, groups = (np.concatenate(part) for part in zip(*parcel, strict=True))
    return validation.errors(rows, groups)
