"""What one task does to a strip of a tall matrix T, to bring it down to its short side."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import DTypeLike

from ..dense.arrays import Array, adjoint, double, first_non_finite, power
from .kernels import Strip, add_up, stack
from .memory import SPARSE_DENSITY, slab_rows
from .panel import Block, Panel, in_precision

#: The Gram matrix is summed in bands of this many rows, up to the diagonal, which halves its memory.
_BAND = 512
_REFLECTORS = 64
_CACHED = 1 << 18


class Square(NamedTuple):
    """TᴴT, and for R = B − TX the product TᴴR and the squared norms of R's columns."""

    gram: Array
    product: Array
    norms: Array


def slabs(
    strip: Strip, dtype: DTypeLike, dense: bool = False, height: int = 0, columns: int = 0
) -> Iterator[tuple[slice, Block, Panel]]:
    """The entries in ``dtype``, with their rows within the strip and their panel.

    Copies come in parts, which stay in the processor's cache if they are to multiply only a few ``columns``.
    """
    start = 0
    for given in strip:
        panel = given.plain()
        matrix, width = panel.matrix, len(panel.rows if panel.flipped else panel.columns)
        sparse = scipy.sparse.issparse(matrix)
        thin = sparse and not dense and matrix.size < SPARSE_DENSITY * width * panel.height
        as_it_is = not sparse and panel.weights is None and matrix.dtype == dtype and matrix.dtype.kind != "c"
        step = height or slab_rows(width, np.dtype(dtype).itemsize)
        if thin or (as_it_is and not dense):
            step = panel.height
        elif columns and not sparse and not panel.flipped:
            step = min(step, max(_CACHED // width, 8 * columns))
        for first in range(0, panel.height, step):
            part = _part(panel, slice(first, first + step))
            values = part.values(dtype) if thin else _dense(part.values(dtype))
            yield slice(start, start := start + part.height), values, given
            del part, values
        del given, panel, matrix


def with_head(kernel: Callable[..., object], count: int, strip: Strip, *args: object) -> tuple[object, Block]:
    """``kernel(strip, *args)``, and a copy of the first ``count`` rows that it reads."""
    head: list[Block] = []

    def panels() -> Iterator[Panel]:
        for panel in strip:
            if (room := count - sum(part.shape[0] for part in head)) > 0:
                plain = panel.plain()
                head.append(_part(plain, slice(room)).values().copy())
                del plain
            yield panel
            del panel

    result = kernel(panels(), *args)
    sparse = any(map(scipy.sparse.issparse, head))
    return result, scipy.sparse.vstack([*map(scipy.sparse.csr_array, head)]) if sparse else stack(head)


def images(strip: Strip, B: Array, X: Array, prior: Array | None, dtype: DTypeLike) -> Iterator[Array]:
    """[TX | B − T·prior], a slab at a time."""
    for rows, T, _ in slabs(strip, dtype, dense=True):
        yield np.hstack([_times(T, X), B[rows] if prior is None else B[rows] - _times(T, prior)])


def _dense(T: Block) -> Array:
    return T if isinstance(T, np.ndarray) else T.toarray()


def _part(panel: Panel, span: slice) -> Panel:
    if panel.flipped:
        return replace(panel, matrix=panel.matrix[:, span], columns=panel.columns[span])
    weights = None if panel.weights is None else panel.weights[span]
    return replace(panel, matrix=panel.matrix[span], rows=panel.rows[span], weights=weights)


def _times(T: Block, X: Array) -> Array:
    return in_precision(T.__matmul__, X, T.dtype)


def _adjoint_times(T: Block, Y: Array) -> Array:
    return in_precision(lambda Y: adjoint(adjoint(Y) @ T), Y, T.dtype)


def _gradient(T: Block, B: Array, X: Array | None) -> tuple[Array, Array]:
    R = B if X is None else B - _times(T, X)
    return _adjoint_times(T, R), power(R).sum(axis=0)


def _check(result: Array, T: Block, part: Panel) -> None:
    """An overflow is left to the caller, who may have a wider type to try."""
    if not np.isfinite(result).all() and first_non_finite(T):
        part.explain_non_finite()


@np.errstate(all="ignore")
def square(strip: Strip, B: Array, X: Array | None, dtype: DTypeLike, banded: bool) -> tuple[Array, ...]:
    """A ``Square`` that can be added to others, with the Gram matrix last and in bands."""
    bands: list[Array] = []
    products: list[tuple[Array, Array]] = []
    for rows, T, part in slabs(strip, dtype):
        width = T.shape[1]
        step = _BAND if banded and not scipy.sparse.issparse(T) else width
        terms = (_band(T, start, start + step) for start in range(0, width, step))
        if banded and step != _BAND:
            (whole,) = terms
            terms = (whole[start : start + _BAND, : start + _BAND] for start in range(0, width, _BAND))
        for index, term in enumerate(terms):
            _check(np.diagonal(term, term.shape[1] - len(term)), T, part)
            if index < len(bands):
                bands[index] += term
            else:
                bands.append(np.ascontiguousarray(term))
        products = [add_up([*products, _gradient(T, B[rows], X)])]
        del T, part
    return *products[0], *bands


def _band(T: Block, start: int, stop: int) -> Array:
    if scipy.sparse.issparse(T):
        return _dense(adjoint(T) @ T)
    own = T[:, start:stop]
    if not start:
        return adjoint(own) @ own  # NumPy sees that this is symmetric, and spares half of it.
    band = np.empty((own.shape[1], start + own.shape[1]), T.dtype)
    np.matmul(adjoint(own), T[:, :start], out=band[:, :start])
    band[:, start:] = adjoint(own) @ own
    return band


def unpack(summed: tuple[Array, ...]) -> Square:
    product, norms, *bands = summed
    gram = bands[0] if len(bands) == 1 else np.empty((len(product),) * 2, bands[0].dtype)
    for band in bands if len(bands) > 1 else ():
        stop = band.shape[1]
        gram[stop - len(band) : stop, :stop] = band
        gram[:stop, stop - len(band) : stop] = adjoint(band)
    return Square(gram, product, norms)


@np.errstate(all="ignore")
def triangle(strip: Strip, B: Array, dtype: DTypeLike) -> Array:
    """R of a QR factorization of [T, B], which loses no digits to squaring."""
    R = None
    for rows, T, part in slabs(strip, dtype, dense=True):
        _check(T, T, part)
        both = np.empty((len(T), T.shape[1] + B.shape[1]), double(dtype, B.dtype), order="F")
        both[:, : T.shape[1]], both[:, T.shape[1] :] = T, B[rows]
        del T, part
        R = _absorb(np.zeros((both.shape[1],) * 2, both.dtype, order="F") if R is None else R, both, 0)
    assert R is not None
    return R


def merge_triangles(triangles: list[Array]) -> Array:
    R = triangles[0].copy(order="F")
    for other in triangles[1:]:
        R = _absorb(R, other.copy(order="F"), len(other))
    return R


def _absorb(R: Array, rows: Array, triangular: int) -> Array:
    (tpqrt,) = scipy.linalg.get_lapack_funcs(("tpqrt",), (R,))
    return tpqrt(triangular, min(_REFLECTORS, len(R)), R, rows, overwrite_a=True, overwrite_b=True)[0]


def gradient(strip: Strip, B: Array, X: Array | None, dtype: DTypeLike) -> tuple[Array, Array]:
    """Tᴴ(B − TX), and the squared norms of the residuals."""
    return add_up(_gradient(T, B[rows], X) for rows, T, _ in slabs(strip, dtype, columns=B.shape[1]))


def expand(strip: Strip, Y: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """TY and TᴴTY."""
    blocks: list[Array] = []
    back: list[Array] = []
    for _, T, _ in slabs(strip, dtype, columns=Y.shape[1]):
        blocks.append(_times(T, Y))
        back = [add_up([*back, _adjoint_times(T, blocks[-1])])]
    return stack(blocks), back[0]
