"""The flags that define A, L and the sketch, which ``solve``, ``factorize`` and ``plan`` share."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .options import Cluster, Count, Number, Shape, Storage, bundled, shape_text
from .output import say

if TYPE_CHECKING:
    from ..formats.open import Opened
    from ..regularizers import Regularizer
    from ..solver.factorization import Factorization

_ORDERS = {"identity": 0, "d1": 1, "d2": 2}
_RESULTS = ("factorization", "solution", "volume")


@dataclass(frozen=True)
class Setup:
    """Those flags, each None unless it was given."""

    reg: str | None
    grid: tuple[int, ...] | None
    weights: str | None
    method: str | None
    tol: float | None
    rank: int | None
    max_rank: int | None

    @property
    def sketch(self) -> dict[str, Any]:
        """The keywords that the library's ``solve``, ``factorize`` and ``plan`` have in common."""
        return {
            "method": self.method or "auto",
            "tol": self.tol,
            "rank": self.rank,
            "max_rank": self.max_rank,
        }

    @property
    def files(self) -> list[str]:
        """The inputs that the flags name."""
        return [path for path in (None if self._order is not None else self.reg, self.weights) if path]

    @property
    def _order(self) -> int | None:
        """Of the differences in L; None if L is in a file."""
        return _ORDERS.get("identity" if self.reg is None else self.reg.lower())

    def open(self, location: str, storage_options: Storage) -> "tuple[Opened, Opened | Regularizer]":
        """A and L, in forms that the library takes without reading their files again."""
        from ..formats.access.locations import display_name
        from ..formats.open import Opened
        from ..operators.operator import as_matrix
        from ..stores.staging import stored_kind

        if (kind := stored_kind(location, storage_options=storage_options)) in _RESULTS:
            raise InputError(f"{display_name(location)} is a {kind}, but this needs the matrix A itself")
        A = Opened.at(location, storage_options=storage_options, expect="matrix")
        n = as_matrix(A, storage_options).shape[1]
        return A, self._penalty(n, self.grid or (n,), storage_options)

    def _penalty(self, n: int, grid: tuple[int, ...], storage_options: Storage) -> "Opened | Regularizer":
        from .. import regularizers
        from ..formats.open import Opened

        if math.prod(grid) != n:
            raise InputError(f"--grid {shape_text(grid)} has {math.prod(grid)} points, but A has {n} columns")
        if (order := self._order) is not None:
            return regularizers.derivative(grid, order) if order else regularizers.identity(grid)
        try:
            return Opened.at(str(self.reg), storage_options=storage_options, expect="matrix")
        except InputError as error:
            raise InputError(f"--reg takes identity, d1, d2 or a file: {error}") from None

    def check_same(self, factorization: "Factorization", storage_options: Storage) -> None:
        """Refuse a flag that asks for something other than what was factored."""
        from ..operators.data import origin

        stored = factorization.settings
        given = vars(self) | {"grid": self.grid and list(self.grid), "weights": origin(self.weights)}
        if self.reg is not None and self._order is not None:
            given["reg"] = repr(self._penalty(factorization.shape[1], tuple(stored["grid"]), storage_options))
        else:
            given["reg"] = origin(self.reg)
        for name, value in given.items():
            fixed = stored.get("L" if name == "reg" else name)
            if value is not None and value != fixed:
                raise InputError(
                    f"--{name.replace('_', '-')} is fixed by the factorization, which has "
                    f"{'none' if fixed is None else fixed}: leave the flag out, or run factorize again"
                )

    def wants_cluster(self, A: "Opened", cluster: Cluster, storage_options: Storage) -> bool:
        """Whether worker processes would pay. A job too big for this machine is refused before any start."""
        from ..operators.operator import as_matrix
        from ..solver.api import plan

        if (cluster.remote or cluster.sized) and as_matrix(A, storage_options).storage.local:
            say("note: A's format is read whole, so this process does the work; see tsrgsvd convert")
        if cluster.or_configured().remote:
            return True
        local: dict[str, Any] = {"workers": cluster.workers, "memory_limit": cluster.memory_limit}
        return plan(A, **self.sketch, **local, storage_options=storage_options).worth_a_cluster


setup_options = bundled(
    "setup",
    Setup,
    click.option(
        "--reg",
        metavar="identity|d1|d2|FILE",
        help="L: first or second differences, or a matrix.  [default: identity]",
    ),
    click.option("--grid", type=Shape(), help="x is an image or volume of this shape, such as 64x64."),
    click.option("--weights", metavar="FILE", help="The diagonal of W. A weight of 0 masks a datum."),
    click.option(
        "--method", type=click.Choice(["auto", "paper"]), help="paper: as published.  [default: auto]"
    ),
    click.option("--tol", type=Number(), help="Sketch A to this absolute error, in the Frobenius norm."),
    click.option("--rank", type=Count(), help="Sketch A at this rank."),
    click.option("--max-rank", type=Count(), help="Never grow the sketch beyond this rank."),
)
