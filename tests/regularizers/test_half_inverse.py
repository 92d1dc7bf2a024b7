import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import tsrgsvd_dask as ts
from tests.planted import distance, gaussian
from tsrgsvd_dask.operators.penalty import open_penalty
from tsrgsvd_dask.regularizers import derivative, factor, identity
from tsrgsvd_dask.regularizers.matrix import as_penalty


def mesh(grid, smallness=1.0, decades=1.0):
    """Depth-weighted smallness and gradients, as SimPEG stacks them."""
    depth, D = np.logspace(0, -decades, grid[-1])[np.indices(grid)[-1].ravel()], derivative(grid).tocsr()
    return sp.vstack(
        [smallness * sp.diags_array(depth), sp.diags_array(abs(D) @ depth / 2) @ D], format="csr"
    )


def random(rows, columns, per_row, complex_=False):
    rng = np.random.default_rng(rows)
    L = sp.random_array((rows, columns), density=per_row / columns, rng=rng, format="csr")
    return sp.csr_array((gaussian(rng, (L.nnz,), complex_), L.indices, L.indptr), L.shape)


PENALTIES = {
    "identity": lambda: identity(7),
    "curve": lambda: derivative(200),
    "curve, order 2": lambda: derivative(60, 2),
    "long side": lambda: derivative((2, 140)),
    "volume": lambda: derivative((5, 6, 7)),
    "image, order 2": lambda: derivative((9, 11), 2),
    "no rows": lambda: derivative(2, 2),
    "mesh": lambda: mesh((8, 7, 6)),
    "singular mesh": lambda: mesh((8, 7, 6), 0, 3),
    "nearly singular mesh": lambda: mesh((18, 20), 1e-7),
    "curve as a matrix": lambda: derivative(400, 2).tocsr(),
    "diagonal": lambda: sp.diags_array(np.logspace(-4, 0, 300) * (np.arange(300) % 50 > 0)),
    "pieces": lambda: sp.block_diag([derivative((3, 1 + i)).tocsr() for i in range(14)]),
    "complex": lambda: random(900, 300, 3, True),
    "fewer rows": lambda: random(280, 300, 6),
    "dense row": lambda: [derivative(250), np.ones((1, 250))],
    "stack": lambda: [0.1 * identity((15, 14)), derivative((15, 14)) * 2],
    "dense": lambda: gaussian(np.random.default_rng(0), (100, 110), True),
    "zero": lambda: np.zeros((3, 5)),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_the_half_inverse_whitens_the_penalty(name):
    given = PENALTIES[name]()
    L = open_penalty(given, (given[0] if isinstance(given, list) else given).shape[1])
    matrix, unit = L.toarray(), np.eye(L.shape[1])
    rank = np.linalg.matrix_rank(matrix) if matrix.size else 0
    C, null, tolerance = L.half_inverse(unit), L.null_space(), 1e-14 * max(min(L.condition(), 1e9), 100)
    assert null.shape[1] == len(unit) - rank
    np.testing.assert_allclose(matrix @ null, 0, atol=1e-12)
    used = C[:, C.any(axis=0)]
    assert used.shape[1] == rank
    np.testing.assert_allclose((matrix @ used).conj().T @ (matrix @ used), np.eye(rank), atol=tolerance)

    X = gaussian(np.random.default_rng(1), (len(unit), 40), True)
    for block in (X, np.asfortranarray(X.real), X.real.astype("f4", order="F"), X.astype("c8")):
        before, eps = block.copy(), np.finfo(block.dtype).eps
        for result, expected in (L.half_inverse_adjoint(block), C.conj().T), (L.half_inverse(block), C):
            assert np.finfo(result.dtype).eps == eps
            assert np.linalg.norm(result - expected @ block) <= 300 * eps * np.linalg.norm(expected @ block)
        np.testing.assert_array_equal(block, before)


@pytest.mark.parametrize("grid", [(24, 22, 14), (170, 150)], ids=str)
def test_the_forecast_factors_nothing_and_matches_the_memory_taken(grid, monkeypatch):
    L = as_penalty(mesh(grid), np.prod(grid))
    with monkeypatch.context() as patched:
        patched.delattr(factor.Cholesky, "of")
        cost = L.inverse_cost()
    tracemalloc.start()
    L.nullity()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.75 < peak / cost.nbytes < 1.2


def test_a_null_space_too_wide_to_hold_is_forecast():
    assert as_penalty(sp.eye_array(10, 100_000), 100_000).inverse_cost().nbytes > 1e15


def test_a_list_of_penalties_is_their_stack():
    rng, grid = np.random.default_rng(0), (5, 6)
    A, b, extra = gaussian(rng, (20, 30)), gaussian(rng, (20,)), gaussian(rng, (2, 30))
    parts = [0.3 * identity(grid), derivative(grid), extra]
    stack = np.vstack([A, 0.3 * np.eye(30), derivative(grid).toarray(), extra])
    expected = np.linalg.lstsq(stack, np.pad(b, (0, len(stack) - 20)))[0]
    assert distance(ts.solve(A, b, parts, lam=1.0).x, expected) < 1e-9
    assert open_penalty(parts, 30).grid == grid
    with pytest.raises(ts.InputError, match="7 columns"):
        ts.solve(A, b, [identity(grid), derivative(7)])
