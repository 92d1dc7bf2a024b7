"""An A that is known only by its products: a SciPy or PyLops operator, or anything like one."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..blocks.panel import Panel
from ..blocks.random import Stream, uniform
from ..dense.arrays import Array, adjoint
from ..errors import InputError
from ..stream.engine import Engine, Ref
from .matrix import Matrix, Tile
from .protocols import HasNormal, HasPreconditioner

#: What a product is assumed to cost, in stored entries of a sparse matrix per row and column.
_ENTRIES_PER_SIDE = 30


@dataclass(frozen=True)
class _Products:
    """The user's operator behind two products of known shape and type."""

    operator: Any
    dtype: np.dtype[np.inexact]

    def apply(self, X: Array, prefix: str) -> Array:
        rows = self.operator.shape[bool(prefix)]
        # A copy, as an operator may work in place or hand its argument back.
        X = np.array(X, order="C")
        try:
            if hasattr(self.operator, f"{prefix}matmat"):
                Y = np.asarray(getattr(self.operator, f"{prefix}matmat")(X))
            else:
                vector = getattr(self.operator, f"{prefix}matvec")
                Y = np.stack([np.array(vector(x.copy())).ravel() for x in X.T], axis=1)
        except (NotImplementedError, AttributeError, TypeError) as error:
            needs = "its adjoint, rmatvec," if prefix else "matvec"
            raise InputError(f"A is an operator, so {needs} must work; it raised {error!r}") from error
        if Y.size != rows * X.shape[1]:
            raise InputError(f"A has shape {self.operator.shape}, but its {prefix}matmat gave {Y.shape}")
        if np.iscomplexobj(Y) and self.dtype.kind != "c":
            raise InputError(f"A declares the type {self.dtype}, but its products are complex")
        return Y.reshape(rows, X.shape[1]).astype(self.dtype, copy=False)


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

    def values(self) -> Array:
        """At the price of a product for each row or column, whichever are fewer."""
        if len(self.rows) < len(self.columns):
            return adjoint(self.adjoint_times(np.eye(len(self.rows))))
        return self.times(np.eye(len(self.columns)))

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

    def check_adjoint(self) -> None:
        """The dot test yᴴ(Ax) = (Aᴴy)ᴴx. Once with y = Ax, and once with y independent of x."""
        m, n = self.shape
        panel = _OperatorPanel(self._products, self.name, range(m), range(n))

        def draw(rows: int, first: int) -> Array:
            parts = uniform(0, Stream.DOT_TEST, range(rows), range(first, first + 4))
            return parts[:, :2] + 1j * parts[:, 2:] if self.dtype.kind == "c" else parts[:, :2]

        x = draw(n, 0)
        Ax = panel.times(x)
        y = draw(m, 4)
        y[:, 0] = Ax[:, 0]
        Ahy = panel.adjoint_times(y)
        left, right = (y.conj() * Ax).sum(axis=0), (Ahy.conj() * x).sum(axis=0)
        # For independent x and y both sides are of this size, far below ‖y‖‖Ax‖.
        usual = np.linalg.norm(Ax, axis=0) + np.linalg.norm(Ahy, axis=0)
        size = np.maximum(np.maximum(abs(left), abs(right)), [0, usual[1]])
        wrong = abs(left - right) > 3 * np.sqrt(np.finfo(self.dtype).eps) * size
        if wrong.any():
            worst = int(np.argmax(wrong))
            raise InputError(
                f"A fails the dot test: yᴴ(Ax) = {left[worst]:.9g} but (Aᴴy)ᴴx = {right[worst]:.9g}, so "
                f"rmatvec is not the adjoint of matvec to the precision of {self.dtype}"
            )
