"""Test problems with known solutions.

``n`` is the number of unknowns and ``m`` the number of data (default ``n``), except in ``blur`` and
``gravity3d``, where ``n`` is the side of the grid. Any sizes will do.
"""

from typing import TYPE_CHECKING

from .classic import Baart, Deriv2, Foxgood, Gravity, Heat, Parallax, Phillips, Shaw
from .imaging import Blur, Gravity3D
from .recipe import Problem, add_noise

if TYPE_CHECKING:
    from .stored import StoredProblem, generate

__all__ = [
    "Problem",
    "StoredProblem",
    "add_noise",
    "baart",
    "blur",
    "deriv2",
    "foxgood",
    "generate",
    "gravity",
    "gravity3d",
    "heat",
    "parallax",
    "phillips",
    "shaw",
]


def baart(n: int, *, m: int | None = None) -> Problem:
    """K = exp(s cos t) and f = sin t, by Galerkin's method. b comes from g, so it is not exactly Ax."""
    return Baart(n, m=m).build()


def deriv2(n: int, *, m: int | None = None) -> Problem:
    """Second derivative: Green's function on [0, 1] and f = t, by Galerkin's method. Mildly ill-posed."""
    return Deriv2(n, m=m).build()


def foxgood(n: int, *, m: int | None = None) -> Problem:
    """K = √(s² + t²) and f = t, by the midpoint rule. b comes from g, so it is not exactly Ax."""
    return Foxgood(n, m=m).build()


def gravity(
    n: int, *, m: int | None = None, depth: float = 0.25, irregular: bool = False, rng: int = 0
) -> Problem:
    """Vertical pull of a line of mass at ``depth``; a shallower one has a higher numerical rank.

    With ``irregular`` each station lies at a random place in its cell, drawn from the seed ``rng``.
    """
    return Gravity(n, m=m, depth=depth, irregular=irregular, rng=rng).build()


def heat(n: int, *, m: int | None = None) -> Problem:
    """The inverse heat equation, a Volterra equation with κ = 1."""
    return Heat(n, m=m).build()


def phillips(n: int, *, m: int | None = None) -> Problem:
    """Convolution with a cosine bump, by Galerkin's method. b comes from g, so it is not exactly Ax."""
    return Phillips(n, m=m).build()


def shaw(n: int, *, m: int | None = None) -> Problem:
    """Light through a thin slit, by the midpoint rule. Severely ill-posed."""
    return Shaw(n, m=m).build()


def parallax(n: int) -> Problem:
    """The distribution of stellar parallaxes from 26 measured bins. ``x`` is None."""
    return Parallax(n).build()


def blur(n: int, *, sigma: float = 1.5) -> Problem:
    """An n × n image under a Gaussian blur of ``sigma`` pixels, dark outside. A is sparse, n² × n²."""
    return Blur(n, sigma=sigma).build()


def gravity3d(n: int, *, m: int | None = None, rng: int = 0) -> Problem:
    """Densities of ⌈n/2⌉ × n × n cubes under ``m`` stations (default n²), placed by the seed ``rng``."""
    return Gravity3D(n, m=m, rng=rng).build()


def __getattr__(name: str) -> object:
    # Loaded on first use, so that a problem in memory does not import Dask and Zarr.
    if name in ("StoredProblem", "generate"):
        from . import stored

        return getattr(stored, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
