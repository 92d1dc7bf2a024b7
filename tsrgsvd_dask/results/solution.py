"""What a solve returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..dense.arrays import Array
from ..errors import Notice
from .display import html_table, spread

if TYPE_CHECKING:
    import dask.array as da

Floats = NDArray[np.float64]
RouteName = Literal["sketch", "short-side", "iterate"]
#: The options of a call, as JSON values.
Settings = dict[str, Any]


@dataclass(frozen=True)
class Step:
    """One stage of a solve that read A.

    ``kind`` is ``"sketch"``, ``"short-side"``, ``"lambda"`` or ``"refine"``. ``error_estimate`` is the
    largest over the columns once the stage is over, and NaN where the stage makes none.
    """

    kind: str
    passes: int
    seconds: float
    bytes_read: int
    rank: int
    error_estimate: float


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The curves behind a solution. With several right-hand sides they are those of the first.

    Attributes
    ----------
    gamma, beta : (k,)
        Finite generalized singular values, descending, and the data's coefficients ``|uᵢᴴb|``.
    singular_values : (rank,)
        Of the sketch of WA, descending. Empty when the route did not come by them.
    residual_bound : float
        Bound on ``‖WA − PPᴴWA‖_F``; NaN when no sketch was made.
    lambdas, residual_norms, seminorms, gcv : (g,)
        The L-curve and the GCV function on an ascending grid of λ.
    """

    gamma: Floats
    beta: Floats
    singular_values: Floats
    residual_bound: float
    lambdas: Floats
    residual_norms: Floats
    seminorms: Floats
    gcv: Floats


@dataclass(frozen=True, eq=False)
class SolutionValues:
    """The minimiser of ``‖W(Ax − b)‖² + λ²‖L(x − x₀)‖²``, and how far to trust it.

    For b of shape (m, r), ``x`` is (n, r) and ``residual_norm``, ``seminorm`` and ``error_estimate``
    are (r,). So is ``lam``, unless it was one number or shared.

    Attributes
    ----------
    x : (n,) or (n, r)
        A NumPy array; a lazy Dask array when the solve wrote to ``out``.
    lam : float
        The λ that was used.
    rank : int
        Rank of the sketch of A; on the short side, the numerical rank of A.
    passes : int
        Complete reads of A.
    residual_norm, seminorm : float
        ``‖W(Ax − b)‖`` and ``‖L(x − x₀)‖``, or √TV(x − x₀).
    error_estimate : float
        Estimate of ``‖x − x_λ‖ / ‖x_λ‖``, with x_λ the exact minimiser. With total variation, a bound
        on the relative excess of the objective.
    converged : bool
        Whether every ``error_estimate`` is within ``rtol``.
    warnings : tuple of Notice
    history : tuple of Step
    diagnostics : Diagnostics
    settings : dict
        The options of the call as JSON values, the seed among them. ``"grid"`` is the shape of x as an
        image or volume, where the regularizer has one.
    std, resolution : shaped like x, or None
        With ``uncertainty=True``: ``σ √diag(H⁻¹)`` and ``diag(H⁻¹AᴴWᴴWA)``, for ``H = AᴴWᴴWA + λ²LᴴL``.
    route : "sketch", "short-side" or "iterate"
        What gave the answer. Of several batches of columns, the last.
    """

    x: "Array | da.Array" = field(repr=False)
    lam: float | Floats
    rank: int
    passes: int
    residual_norm: float | Floats
    seminorm: float | Floats
    error_estimate: float | Floats
    converged: bool
    warnings: tuple[Notice, ...]
    history: tuple[Step, ...] = field(repr=False)
    diagnostics: Diagnostics = field(repr=False)
    settings: Settings = field(repr=False)
    std: Floats | None = field(default=None, repr=False, kw_only=True)
    resolution: Floats | None = field(default=None, repr=False, kw_only=True)
    route: RouteName = "sketch"

    def _summary(self) -> list[tuple[str, str]]:
        return [
            ("x", " × ".join(map(str, self.x.shape))),
            ("λ", spread(self.lam)),
            ("route", self.route),
            ("rank", str(self.rank)),
            ("passes over A", str(self.passes)),
            ("residual norm", spread(self.residual_norm)),
            ("seminorm", spread(self.seminorm)),
            ("error estimate", spread(self.error_estimate)),
            *([] if self.std is None else [("std", spread(self.std))]),
            ("converged", "yes" if self.converged else "no"),
        ]

    def _repr_html_(self) -> str:
        return html_table("Solution", self._summary(), self.warnings)
