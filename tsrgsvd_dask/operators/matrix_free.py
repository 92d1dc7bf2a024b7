"""An A that is known only by its products: a SciPy or PyLops operator, or anything like one."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..blocks.panel import Panel
from ..blocks.random import Stream, uniform
from ..dense.arrays import Array, adjoint
from ..errors import InputError
from ..stream.engine import Engine, Ref
from .matrix import Matrix, Tile
from .protocols import HasNormal, HasPreconditioner

#: What a product is assumed to cost, in stored entries of a sparse matrix per row and column.
_ENTRIES_PER_SIDE = 30


@dataclass
class _Products:
    """The user's operator behind two products of known shape and type.

    Many operators take only flat vectors, as SciPy's solvers pass nothing else. Given a matrix or a column,
    some raise and some broadcast to a wrong answer. So ``by_blocks`` holds, for each product, whether the
    first block gave what a flat vector gives.
    """

    operator: Any
    dtype: np.dtype[Any]
    by_blocks: dict[str, bool] = field(default_factory=dict)

    def apply(self, X: Array, prefix: str) -> Array:
        rows = self.operator.shape[bool(prefix)]
        try:
            Y = self._product(X, prefix)
        except (NotImplementedError, AttributeError, TypeError) as error:
            needs = "its adjoint, rmatvec," if prefix else "matvec"
            raise InputError(f"A is an operator, so {needs} must work; it raised {error!r}") from error
        if Y.size != rows * X.shape[1]:
            raise InputError(f"A has shape {self.operator.shape}, but its {prefix}matmat gave {Y.shape}")
        if np.iscomplexobj(Y) and self.dtype.kind != "c":
            raise InputError(f"A declares the type {self.dtype}, but its products are complex")
        return Y.reshape(rows, X.shape[1]).astype(self.dtype, copy=False)

    def _product(self, X: Array, prefix: str) -> Array:
        # Copies, as an operator may work in place or hand its argument back.
        def by_block(X: Array) -> Array:
            return np.asarray(getattr(self.operator, f"{prefix}matmat")(np.array(X, order="C")))

        def by_vectors(X: Array) -> Array:
            product = getattr(self.operator, f"{prefix}matvec")
            return np.stack([np.array(product(x.copy())).ravel() for x in X.T], axis=1)

        if prefix not in self.by_blocks:
            try:
                flat = by_vectors(X[:, -1:])
            except Exception:
                if not hasattr(self.operator, f"{prefix}matmat"):
                    raise
                self.by_blocks[prefix] = True
                return by_block(X)
            self.by_blocks[prefix] = False
            with suppress(Exception):
                if not self._only_loops:
                    Y = by_block(X).reshape(len(flat), X.shape[1])
                    if np.linalg.norm(Y[:, -1:] - flat) <= np.finfo(self.dtype).eps ** 0.5 * np.linalg.norm(
                        flat
                    ):
                        self.by_blocks[prefix] = True
                        return Y
        return by_block(X) if self.by_blocks[prefix] else by_vectors(X)

    @cached_property
    def _only_loops(self) -> bool:
        """Whether ``matmat`` is SciPy's loop over columns. Trying it could broadcast one to n × n."""
        kind = type(self.operator)
        if not kind.__module__.startswith("scipy."):
            return getattr(kind, "_matmat", None) is LinearOperator._matmat
        spy, seen = copy.copy(self.operator), []
        spy.matvec = lambda x: seen.append(x) or np.zeros((spy.shape[0], 1))  # type: ignore[func-returns-value]
        spy.matmat(np.zeros((spy.shape[1], 1), self.dtype))
        return bool(seen)


@dataclass(frozen=True, eq=False)
class _OperatorPanel(Panel):
    matrix: _Products

    def _apply(self, X: Array) -> Array:
        return self.matrix.apply(X, "")

    def _apply_adjoint(self, Y: Array) -> Array:
        return self.matrix.apply(Y, "r")

    def normal(self, X: Array) -> Array:
        operator = self.matrix.operator
        if not isinstance(operator, HasNormal):
            return super().normal(X)

        def product(X: Array) -> Array:
            result = operator.tsrgsvd_normal(X, self.weights)
            return Panel.normal(self, X) if result is NotImplemented else result

        return self._checked(product, X)

    def energy(self) -> float:
        return np.nan

    def _entries(self) -> Array:
        """At the price of a product for each row or column, whichever are fewer."""
        if len(self.rows) < len(self.columns):
            return adjoint(self._apply_adjoint(np.eye(len(self.rows), dtype=self.matrix.dtype)))
        return self._apply(np.eye(len(self.columns), dtype=self.matrix.dtype))

    def explain_non_finite(self) -> NoReturn:
        raise InputError("the operator A gave NaN or Inf for a finite input")


class MatrixFree(Matrix):
    """It runs in this process, and may offer what ``protocols`` lists."""

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.shape, getattr(operator, "dtype", None) or np.float64)
        self.operator = operator
        self._products = _Products(operator, self.dtype)
        if isinstance(operator, HasPreconditioner):
            self.preconditioner = operator.tsrgsvd_preconditioner
        self.storage = self._whole("operator", 0, _ENTRIES_PER_SIDE * sum(self.shape))

    def strip(self, engine: Engine, tile: Tile) -> Ref:
        return [_OperatorPanel(self._products, self.name, tile.rows, tile.columns, tile.weights)]

    def in_double(self) -> Matrix:
        return self

    def check_adjoint(self, real: bool = False) -> None:
        if (failure := self._dot_test(real)) is None:
            return
        if self.dtype.kind == "c" and not real and self._dot_test(True) is None:
            failure += "; they are adjoints on real x, so if x is real give real=True"
        raise InputError(failure)

    def _dot_test(self, real: bool) -> str | None:
        """How yᴴ(Ax) = (Aᴴy)ᴴx fails, if it does. Once with y = Ax, and once with y independent of x."""
        m, n = self.shape
        panel = _OperatorPanel(self._products, self.name, range(m), range(n))

        def draw(rows: int, first: int) -> Array:
            parts = uniform(0, Stream.DOT_TEST, range(rows), range(first, first + 4))
            return parts[:, :2] + 1j * parts[:, 2:] if self.dtype.kind == "c" else parts[:, :2]

        x = draw(n, 0).real if real else draw(n, 0)
        Ax = panel.times(x)
        y = draw(m, 4)
        y[:, 0] = Ax[:, 0]
        Ahy = panel.adjoint_times(y)
        left, right = (y.conj() * Ax).sum(axis=0), (Ahy.conj() * x).sum(axis=0)
        if real:
            left, right = left.real, right.real
        # For independent x and y both sides are of this size, far below ‖y‖‖Ax‖.
        usual = np.linalg.norm(Ax, axis=0) + np.linalg.norm(Ahy, axis=0)
        size = np.maximum(np.maximum(abs(left), abs(right)), [0, usual[1]])
        wrong = abs(left - right) > 3 * np.sqrt(np.finfo(self.dtype).eps) * size
        if not wrong.any():
            return None
        worst = int(np.argmax(wrong))
        return (
            f"A fails the dot test: yᴴ(Ax) = {left[worst]:.9g} but (Aᴴy)ᴴx = {right[worst]:.9g}, so "
            f"rmatvec is not the adjoint of matvec to the precision of {self.dtype}"
        )
