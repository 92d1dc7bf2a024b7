"""A test problem as formulas, so that any block of its matrix can be made where it is needed."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import ClassVar, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..dense.arrays import Array
from ..errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Block: TypeAlias = NDArray[np.floating] | scipy.sparse.csr_array

# Entries evaluated at once: few enough that a formula's temporaries stay in the cache.
_STRIP_ENTRIES = 1 << 16


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem in memory: A, the true x, and b free of noise.

    Where b was measured, x is None. ``grid`` is the shape of x, for ``regularizers.derivative``.
    """

    name: str
    A: Block = field(repr=False)
    b: Floats = field(repr=False)
    x: Floats | None = field(repr=False)
    grid: tuple[int, ...]


class Recipe(ABC):
    """The formulas of one problem at one size. It pickles small. Indices run from 0."""

    sparse: ClassVar[bool] = False

    def __init__(self, n: int, *, m: int | None = None) -> None:
        self.n = whole_number("n", n)
        self.m = self.n if m is None else whole_number("m", m)
        self.name, self.shape = type(self).__name__.lower(), (self.m, self.n)
        self.grid: tuple[int, ...] = (self.n,)
        #: The most entries that one row stores.
        self.row_entries = self.n

    @abstractmethod
    def entries(self, i: Indices, j: Indices) -> Block:
        """A[i, j] for a column of row numbers and a row of column numbers."""

    @abstractmethod
    def solution(self) -> Floats | None:
        """The true x, where one is known."""

    def data(self) -> Floats | None:
        """The right-hand side where it has a formula of its own, and None where it is Ax."""
        return None

    def block(self, rows: slice, columns: slice, dtype: DTypeLike = np.float64) -> Block:
        """A[rows, columns], evaluated in double precision and rounded to ``dtype``."""
        i, j = np.arange(*rows.indices(self.m)), np.arange(*columns.indices(self.n))
        block = np.empty((i.size, j.size), dtype)
        height = max(1, _STRIP_ENTRIES // max(1, j.size))
        for top in range(0, i.size, height):
            block[top : top + height] = self.entries(i[top : top + height, None], j[None, :])
        return block

    def build(self) -> Problem:
        A, x, b = self.block(slice(None), slice(None)), self.solution(), self.data()
        return Problem(self.name, A, A @ np.asarray(x) if b is None else b, x, self.grid)


class Transposed(Recipe):
    """Aᵀ of a one-dimensional problem, with the true solution resampled to its other side."""

    def __init__(self, original: Recipe) -> None:
        if len(original.grid) > 1 or original.solution() is None:
            raise InputError(f"{original.name} cannot be transposed: that needs a true solution on a line")
        super().__init__(original.m, m=original.n)
        self.original = original

    def entries(self, i: Indices, j: Indices) -> Block:
        return self.original.entries(j.T, i.T).T

    def solution(self) -> Floats:
        new, old = (midpoints(np.arange(size), size) for size in (self.n, self.m))
        return np.interp(new, old, np.asarray(self.original.solution()))


def add_noise(b: ArrayLike, level: float, *, rng: int | np.random.Generator | None = None) -> Array:
    """Return b + e, with white Gaussian e scaled so that ``‖e‖ = level·‖b‖`` exactly.

    Each column of a two-dimensional b gets its own draw and scale. Complex data gets complex noise.
    """
    if not (isinstance(level, Real) and 0 <= float(level) < math.inf):
        raise InputError(f"the noise level must be a finite number, zero or more, not {level!r}")
    b = np.asarray(b)
    if b.ndim not in (1, 2) or b.size == 0:
        raise InputError(f"b must have shape (m,) or (m, r) and not be empty; it has {b.shape}")
    generator = np.random.default_rng(rng)
    e = generator.standard_normal(b.shape)
    if np.iscomplexobj(b):
        e = e + 1j * generator.standard_normal(b.shape)
    return b + e * (level * np.linalg.norm(b, axis=0) / np.linalg.norm(e, axis=0))


def midpoints(index: Indices, cells: int) -> Floats:
    """Centres of the given cells when [0, 1] is cut into ``cells`` equal ones."""
    return (index + 0.5) / cells


def draws(seed: int, i: Indices, each: int) -> Floats:
    """``each`` uniform numbers for consecutive rows i. Skipping ahead gives every block the same ones."""
    stream = np.random.PCG64(seed).advance(each * int(i.flat[0]))
    return np.random.Generator(stream).random((i.size, each))


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above zero, not {value!r}")
    return float(value)
