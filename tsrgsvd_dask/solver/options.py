"""The options of a job, checked."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np

from ..errors import InputError

Method = Literal["auto", "paper"]
Seed = int | np.integer | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None
Grid = int | Sequence[int]


@dataclass(frozen=True)
class Options:
    method: Method = "auto"
    rtol: float = 1e-3
    tol: float | None = None
    rank: int | None = None
    max_rank: int | None = None
    max_passes: int | None = None

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f'method must be "auto" or "paper"; got {self.method!r}')
        if self.tol is not None and self.rank is not None:
            raise InputError("give tol or rank, not both: each of them sets the size of the sketch")
        if not _positive(self.rtol) or self.rtol >= 1:
            raise InputError(f"rtol must be a number between 0 and 1; got {self.rtol!r}")
        if self.tol is not None and not _positive(self.tol):
            raise InputError(f"tol must be a positive number; got {self.tol!r}")
        for name in ("rank", "max_rank", "max_passes"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, positive_integer(value, name))
        if self.rank and self.max_rank and self.rank > self.max_rank:
            raise InputError(f"rank is {self.rank}, which is more than max_rank, {self.max_rank}")


def _positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def positive_integer(value: object, name: str) -> int:
    if not (isinstance(value, Integral) and _positive(value)):
        raise InputError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def as_seed(rng: Seed) -> int:
    """The one integer that all random numbers of a job derive from, and that is kept with its result."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**48))
    raise InputError(f"rng must be None, a non-negative integer or a numpy.random.Generator; got {rng!r}")
