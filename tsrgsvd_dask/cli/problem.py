"""The flags that define A, L and the sketch, which ``solve``, ``factorize`` and ``plan`` share."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .options import Cluster, Count, Number, Shape, Storage, bundled, file_or_number, shape_text
from .output import say

if TYPE_CHECKING:
    from ..formats.open import Opened
    from ..regularizers import Regularizer
    from ..regularizers.total_variation import TotalVariation
    from ..solver.factorization import Factorization

    Penalty = Opened | Regularizer | TotalVariation

_NAMED = ("identity", "d1", "d2", "tv")
_RESULTS = ("factorization", "solution", "volume")


@dataclass(frozen=True)
class Setup:
    """Those flags, each None unless it was given."""

    reg: str | None
    grid: tuple[int, ...] | None
    weights: str | float | None
    real: bool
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
    def keywords(self) -> dict[str, Any]:
        """Those, and the rest of what ``solve`` and ``factorize`` both take."""
        return self.sketch | {"weights": self.weights, "grid": self.grid, "real": self.real}

    @property
    def files(self) -> list[str]:
        """The inputs that the flags name."""
        return [path for path in (None if self._name else self.reg, self.weights) if isinstance(path, str)]

    @property
    def _name(self) -> str | None:
        """Of the penalty; None if it is in a file."""
        name = "identity" if self.reg is None else self.reg.lower()
        return name if name in _NAMED else None

    def open(self, location: str, storage_options: Storage) -> "tuple[Opened, Penalty]":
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

    def _penalty(self, n: int, grid: tuple[int, ...], storage_options: Storage) -> "Penalty":
        from .. import regularizers
        from ..formats.open import Opened

        if math.prod(grid) != n:
            raise InputError(f"--grid {shape_text(grid)} has {math.prod(grid)} points, but A has {n} columns")
        match self._name:
            case "identity":
                return regularizers.identity(grid)
            case "d1" | "d2" as name:
                return regularizers.derivative(grid, int(name[1]))
            case "tv":
                return regularizers.total_variation(grid)
        try:
            return Opened.at(str(self.reg), storage_options=storage_options, expect="matrix")
        except InputError as error:
            raise InputError(f"--reg takes identity, d1, d2, tv or a file: {error}") from None

    def check_same(self, factorization: "Factorization", storage_options: Storage) -> None:
        """Refuse a flag that asks for something other than what was factored."""
        from ..operators.data import origin

        stored = dict(factorization.settings)
        stored["weights"] = stored.get("weights") or ("its own" if stored.get("weighted") else None)
        given = vars(self) | {"grid": self.grid and list(self.grid), "real": self.real or None}
        given["weights"] = origin(self.weights) or self.weights
        if self.reg is not None and self._name:
            given["reg"] = repr(self._penalty(factorization.shape[1], tuple(stored["grid"]), storage_options))
        else:
            given["reg"] = origin(self.reg)
        for name, value in given.items():
            fixed = stored.get("L" if name == "reg" else name)
            if value is not None and value != fixed:
                raise InputError(
                    f"--{name.replace('_', '-')} is fixed by the factorization, which has "
                    f"{fixed or 'none'}: leave the flag out, or run factorize again"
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
        metavar="identity|d1|d2|tv|FILE",
        help="The penalty: first or second differences, total variation, or a matrix L.  [default: identity]",
    ),
    click.option("--grid", type=Shape(), help="x is an image or volume of this shape, such as 64x64."),
    click.option(
        "--weights",
        metavar="FILE|NUMBER",
        callback=file_or_number,
        help="W: its diagonal, where 0 masks a datum, or a matrix that whitens the noise.",
    ),
    click.option("--real", is_flag=True, help="Seek a real x, although A or B is complex."),
    click.option(
        "--method", type=click.Choice(["auto", "paper"]), help="paper: as published.  [default: auto]"
    ),
    click.option("--tol", type=Number(), help="Sketch A to this absolute error, in the Frobenius norm."),
    click.option("--rank", type=Count(), help="Sketch A at this rank."),
    click.option("--max-rank", type=Count(), help="Never grow the sketch beyond this rank."),
)
