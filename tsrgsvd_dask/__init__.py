"""Tikhonov regularization for problems larger than memory, by two-sided randomized GSVD.

The public names are those in ``__all__`` here and in ``regularizers``, ``problems``, ``tomo`` and
``plot``. Every other module is private. Names load on first use, so that ``tsrgsvd --help`` and a
fresh worker import nothing they do not need.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .errors import ClusterError, ConvergenceWarning, InputError, Notice, SolverWarning

if TYPE_CHECKING:
    from . import plot, problems, regularizers, tomo
    from .dense.gsvd import GSVD, DenseSolution, gsvd
    from .results.plan import Plan
    from .solver.api import factorize, load, plan, solve
    from .solver.factorization import Factorization
    from .solver.solution import Solution

_HOMES = {
    ".dense.gsvd": ("GSVD", "DenseSolution", "gsvd"),
    ".solver.api": ("factorize", "load", "plan", "solve"),
    ".solver.factorization": ("Factorization",),
    ".results.plan": ("Plan",),
    ".solver.solution": ("Solution",),
}
_MODULES = ("plot", "problems", "regularizers", "tomo")

__all__ = [
    "GSVD",
    "ClusterError",
    "ConvergenceWarning",
    "DenseSolution",
    "Factorization",
    "InputError",
    "Notice",
    "Plan",
    "Solution",
    "SolverWarning",
    "__version__",
    "factorize",
    "gsvd",
    "load",
    "plan",
    "plot",
    "problems",
    "regularizers",
    "solve",
    "tomo",
]


def _load(name: str) -> object:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker would take every misspelt name for one of these.
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
