"""The residual and the errors of cross-validation, from left vectors that are cut into blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from ...dense.arrays import Array
from ...dense.fit import Fit, fitted
from ...dense.gsvd import GSVD
from ...dense.held_out import Moments, Validation
from ...dense.spectrum import Spectrum
from ...stream.engine import Engine, Ref
from ...stream.tall import Tall
from ...stream.trees import reduce_tree


@dataclass(frozen=True, eq=False)
class TallFit:
    """A ``Fit`` from rows [U | b], where U are the pair's left vectors and b is less Ax₀.

    ``sample`` gives a run of them as one block, and ``rows`` gives them all.
    """

    engine: Engine
    pair: GSVD
    beta: Array
    sample: Callable[[], Ref]
    rows: Callable[[], Tall]

    def residual(self, lam: Array) -> Array:
        fit = fitted(self.pair.c, self.pair.s, self.beta, lam)
        return self.engine.fetch(self.engine.step(_residual, self.sample(), fit))[0]

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array:
        validation, rows = Validation.of(self.pair.c, self.pair.s, self.beta, spectrum, lam), self.rows()
        engine = self.engine
        if groups is None or len(rows.blocks) == 1:
            return engine.fetch(rows.total(_errors, engine.put(validation), groups))[0]
        return np.sum(engine.fetch(*_of_groups(validation, rows, groups)), axis=0)


@dataclass(frozen=True)
class PooledFit:
    """Batches of columns that share a λ. ``fits`` makes theirs one at a time."""

    fits: Callable[[], Iterable[Fit]]

    def residual(self, lam: Array) -> Array | None:
        return next(iter(self.fits())).residual(lam)

    def held_out(self, spectrum: Spectrum, lam: Array, groups: Array | None) -> Array | None:
        total = np.zeros((len(lam), 1))
        for fit in self.fits():
            if (errors := fit.held_out(spectrum, lam, groups)) is None:
                return None
            total += errors.sum(axis=1, keepdims=True)
        return total


def _of_groups(validation: Validation, rows: Tall, groups: Array) -> list[Ref]:
    """Terms of the sum of errors. A large group is added up where it lies; small ones are gathered."""
    engine, held, sizes = rows.engine, rows.engine.put(validation), np.bincount(groups)
    # Each parcel is one large group, or as many small ones as a task may gather, in the order of the rows.
    large = validation.is_large(sizes)
    labels, first = np.unique(groups, return_index=True)
    order = labels[np.argsort(first)]
    parcel = np.zeros(len(sizes), int)
    parcel[order] = np.cumsum(np.where(large, 0, sizes)[order]) * rows.width // engine.block_entries
    parcel[large] = -1 - np.arange(np.count_nonzero(large))

    pieces: dict[int, list[Ref]] = {}
    for block, (start, stop) in zip(rows.kept().blocks, pairwise(rows.edges), strict=True):
        here = parcel[groups[start:stop]]
        for name in np.unique(here).tolist():
            index = np.flatnonzero(here == name)
            piece = (
                (_moments, block, index, held) if name < 0 else (_rows, block, index, groups[start + index])
            )
            pieces.setdefault(name, []).append(engine.call(*piece))
    return [
        engine.call(Validation.of_moments, held, reduce_tree(engine, _added, parts, 2))
        if name < 0
        else engine.call(_gathered, parts, held)
        for name, parts in pieces.items()
    ]


def _residual(rows: Array, fit: Array) -> Array:
    return rows[:, len(fit) :] - rows[:, : len(fit)] @ fit


def _errors(rows: Array, validation: Validation, groups: Array | None) -> Array:
    return validation.errors(rows, groups)


def _rows(block: Array, index: Array, labels: Array) -> tuple[Array, Array]:
    return block[index], labels


def _moments(block: Array, index: Array, validation: Validation) -> Moments:
    return validation.moments(block[index])


def _added(parts: list[Moments]) -> Moments:
    return reduce(add, parts)


def _gathered(parts: list[tuple[Array, Array]], validation: Validation) -> Array:
    rows, labels = (np.concatenate(part) for part in zip(*parts, strict=True))
    return validation.errors(rows, labels)
