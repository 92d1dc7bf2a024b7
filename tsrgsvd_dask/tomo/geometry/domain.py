"""The pixels of a slice that are unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike, NDArray

from ...dense.arrays import Array
from ...stream.blas import side_by_side

_WORTH_A_THREAD = 1 << 19


@dataclass(frozen=True)
class Domain:
    """An n × n image, or the disc inscribed in it. Vectors list its pixels in C order."""

    n: int
    disc: bool

    def __reduce__(self) -> tuple[object, ...]:
        return Domain, (self.n, self.disc)

    @cached_property
    def inside(self) -> NDArray[np.bool_]:
        if not self.disc:
            return np.ones((self.n, self.n), bool)
        squares = (np.arange(self.n) - (self.n - 1) / 2) ** 2
        return squares <= (self.n / 2) ** 2 - squares[:, None]

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.inside))

    def image(self, vector: Array, dtype: DTypeLike | None = None) -> Array:
        """The (n, n) image of a vector, zero outside the domain."""
        image = np.zeros((self.n, self.n), dtype or vector.dtype)
        image[self.inside] = vector
        return image

    def vector(self, image: Array) -> Array:
        """The domain's pixels of an image, which may be padded at the bottom and the right."""
        return image[: self.n, : self.n][self.inside]

    @property
    def period(self) -> int:
        """The side of the torus on which operators are approximated by circulants."""
        return scipy.fft.next_fast_len(self.n + self.n // 32 + 1, real=True)

    @property
    def laplacian(self) -> Array:
        """The eigenvalues of DᵀD for first differences on that torus, laid out like `spectrum`."""
        squares = (2 * np.sin(np.pi * scipy.fft.fftfreq(self.period), dtype=np.float32)) ** 2
        return squares[:, None] + squares[: self.period // 2 + 1]

    def spectrum(self, image: Array) -> Array:
        return scipy.fft.fft(scipy.fft.rfft(image, self.period), self.period, axis=0, overwrite_x=True)

    def filter(self, image: Array, gain: Array) -> Array:
        """Apply the circulant with these eigenvalues, which are laid out like `spectrum`."""
        spectrum = self.spectrum(image)
        spectrum *= gain
        rows = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[: self.n]
        return scipy.fft.irfft(rows, self.period)[:, : self.n]


def by_column(function: Callable[[Array], Array], X: Array, rows: int) -> Array:
    """Apply a real linear map of vectors to each column of X."""
    if np.iscomplexobj(X):
        return by_column(function, X.real, rows) + 1j * by_column(function, X.imag, rows)
    X = np.asarray(X, np.result_type(X, np.float32))
    result = np.empty((rows, X.shape[1]), X.dtype, order="F")

    def apply(column: int) -> None:
        result[:, column] = function(X[:, column])

    # A core that no other task has, as while the first slice is solved, takes a column of its own.
    spread = X.shape[1] > 1 and len(X) >= _WORTH_A_THREAD
    list((side_by_side if spread else map)(apply, range(X.shape[1])))
    return result
