"""What is left of A and b once they are compressed, from which bounds, TV and error bars are answered."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..dense.arrays import EPS, Array
from ..results.solution import RouteName


@dataclass(frozen=True, eq=False)
class SmallProblem:
    """``‖WAx − Wb‖² = ‖Bx − beta‖² + outside − 2 leakᴴx + ‖Ex‖²`` for r columns, in this process.

    E is the part of WA that B leaves out. The prior plays no part here: x is the unknown itself.

    Attributes
    ----------
    B : (k, n)
        A sketch PᴴWA, a square root of the Gram matrix, or WA itself. It may be sparse, or an operator
        whose products are reads of A.
    beta, outside : (k, r), (r,)
    rows : int
        The number of data that count.
    tail : (n, probes) or None
        ``tail @ tailᴴ`` is EᴴE on average. None if B leaves nothing out.
    leak : (n, r) or None
        EᴴWb, where it is known.
    oblique : bool
        Whether E may reach into the range of B, which adds a term of the first order in Ex.
    eps : float
        The relative precision of B's entries.
    gram_eps : float
        Where B is a root of a computed Gram matrix, the relative precision of that matrix; else 0.
    gram : (n, n) or None
        BᴴB, where a route has it anyway.
    normal : callable or None
        X ↦ BᴴBX, where that is cheaper than two products.
    reads_left : callable
        How many more products with an operator B the limit on passes allows.
    """

    B: Array | scipy.sparse.sparray | LinearOperator
    beta: Array
    outside: Array
    rows: int
    tail: Array | None = None
    leak: Array | None = None
    oblique: bool = False
    eps: float = EPS
    gram_eps: float = 0.0
    gram: Array | None = None
    normal: Callable[[Array], Array] | None = None
    reads_left: Callable[[], float] = lambda: np.inf

    def back(self, Y: Array) -> Array:
        """BᴴY."""
        if isinstance(self.B, LinearOperator):
            return self.B.rmatmat(Y)
        return (self.B.T @ Y.conj()).conj()

    def gram_times(self, X: Array) -> Array:
        """BᴴBX."""
        if self.gram is not None and 2 * self.B.shape[0] > len(self.gram):
            return self.gram @ X
        return self.normal(X) if self.normal else self.back(self.B @ X)


class Stage(NamedTuple):
    """One form of a problem, the route that gave it, and whether it is faithful enough to choose λ on."""

    problem: SmallProblem
    route: RouteName
    resolved: bool = True


#: Ever more faithful forms of one problem.
Stages = Generator[Stage, None, None]
