"""What one task does to a strip: a run of panels, one above the other, loaded one at a time."""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..dense.arrays import Array, double, power
from .panel import Panel
from .qr import thin_qr

Strip = Iterable[Panel]
T = TypeVar("T")


class Factor(NamedTuple):
    """Of some rows of Y = PR: the triangle R, and where A was read, AᴴP and ‖A‖_F²."""

    R: Array
    product: Array | None = None
    energy: float = 0.0


def _each(strip: Strip, step: Callable[[Panel, slice], T]) -> Iterator[T]:
    """``step(panel, its rows within the strip)``, letting go of each panel before the next is loaded."""
    start = 0
    for panel in strip:
        rows = slice(start, start := start + panel.height)
        result = step(panel, rows)
        del panel
        yield result


def add_up(terms: Iterable[T]) -> T:
    """The sum of arrays, or of tuples of arrays."""
    return reduce(_add, terms)


def _add(a: Any, b: Any) -> Any:
    return tuple(map(operator.add, a, b)) if isinstance(a, tuple) else a + b


def same(value: T) -> T:
    return value


def stack(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def column_dots(X: Array, Y: Array) -> Array:
    """Re xᴴy for each pair of columns, summed in double precision."""
    if X.shape[1] == 1 and X.dtype.char in "dD":
        return np.array([np.vdot(X, Y).real])
    return np.einsum("ir,ir->r", X.conj(), Y, dtype=double(X.dtype, Y.dtype)).real


def squared_norms(X: Array) -> Array:
    return column_dots(X, X)


def forward(strip: Strip, X: Array) -> Array:
    return stack(list(_each(strip, lambda panel, _: panel.times(X))))


def backward(strip: Strip, Y: Array) -> Array:
    return add_up(_each(strip, lambda panel, rows: panel.adjoint_times(Y[rows])))


def normal(strip: Strip, X: Array) -> Array:
    """AᴴAX."""
    return add_up(_each(strip, lambda panel, _: panel.normal(X)))


def gradient(strip: Strip, X: Array | None, B: Array) -> tuple[Array, Array]:
    """Aᴴ(B − AX) and the squared norms of the residuals. None stands for X = 0."""

    def step(panel: Panel, rows: slice) -> tuple[Array, Array]:
        residual = B[rows] if X is None else B[rows] - panel.times(X)
        return panel.adjoint_times(residual), power(residual).sum(axis=0, dtype=np.float64)

    return add_up(_each(strip, step))


def sweep(strip: Strip, Omega: Array, base: Array, fan_in: int, measure: bool) -> tuple[Array, Factor]:
    """Factor Y = base + [AΩ, 0] as PR, and form AᴴP while each panel is still in memory."""

    def step(panel: Panel, rows: slice) -> tuple[Array, Factor]:
        P, R = thin_qr(add_leading(base[rows], panel.times(Omega)) if Omega.shape[1] else base[rows])
        return P, Factor(R, panel.adjoint_times(P), panel.energy() if measure else 0.0)

    def join(parts: list[tuple[Array, Factor]]) -> tuple[Array, Factor]:
        if len(parts) == 1:
            return parts[0]
        turns, factor = merge([factor for _, factor in parts])
        return stack([P @ turn for (P, _), turn in zip(parts, turns, strict=True)]), factor

    pending: list[tuple[Array, Factor]] = []
    for part in _each(strip, step):
        pending.append(part)
        if len(pending) == fan_in:
            pending = [join(pending)]
    return join(pending)


def add_leading(base: Array, leading: Array) -> Array:
    """base + [leading, 0]."""
    total = base.astype(np.result_type(base, leading), order="F")
    total[:, : leading.shape[1]] += leading
    return total


def factor_block(Y: Array) -> tuple[Array, Factor]:
    P, R = thin_qr(Y)
    return P, Factor(R)


def merge(factors: list[Factor]) -> tuple[list[Array], Factor]:
    """One node of the TSQR tree: the turn to apply to each child's P, and the factor of their union.

    AᴴP follows by the same orthogonal turns, so no triangle is ever inverted.
    """
    Q, R = thin_qr(np.concatenate([factor.R for factor in factors]))
    turns = [Q[a:b] for a, b in pairwise(accumulate((len(factor.R) for factor in factors), initial=0))]
    if factors[0].product is None:
        return turns, Factor(R)
    product = np.zeros((Q.shape[1], len(factors[0].product)), np.result_type(Q, factors[0].product))
    term = np.empty_like(product)
    for factor, turn in zip(factors, turns, strict=True):
        assert factor.product is not None
        product += np.matmul(turn.T, factor.product.T, out=term)
    return turns, Factor(R, product.T, sum(factor.energy for factor in factors))
