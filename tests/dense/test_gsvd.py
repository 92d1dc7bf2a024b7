import warnings

import numpy as np
import pytest
import scipy.linalg

import tsrgsvd_dask as ts
from tests.planted import distance, exact, gaussian
from tsrgsvd_dask.dense.gsvd import decompose_with_identity
from tsrgsvd_dask.dense.published import published_gsvd


def check_decomposition(G, A, L, tolerance=1e-13):
    k = len(G.c)
    for basis, M, values in ((G.U, A, G.c), (G.V, L, G.s)):
        filled = basis[:, basis.any(axis=0)]
        assert filled.shape[1] == min(k, len(M))
        np.testing.assert_allclose(filled.conj().T @ filled, np.eye(filled.shape[1]), atol=tolerance)
        assert np.linalg.norm((basis * values) @ G.Z - M) <= 100 * tolerance * np.linalg.norm(M)
    np.testing.assert_allclose(G.c**2 + G.s**2, 1, atol=1e-15)
    assert np.array_equal(G.gamma, np.sort(G.gamma))
    assert k + G.shared_null_space.shape[1] == A.shape[1]


@pytest.mark.parametrize("seed", range(150))
def test_any_shapes_and_ranks(seed):
    rng = np.random.default_rng(seed)
    m, p, n, rank_A, rank_L = rng.integers(1, 14, 5)
    A, L = (
        gaussian(rng, (rows, r), seed % 3 == 0) @ gaussian(rng, (r, n))
        for rows, r in ((m, rank_A), (p, rank_L))
    )
    rank = min(min(m, rank_A) + min(p, rank_L), n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        G = ts.gsvd(A, L)
    assert (len(G.c), len(caught)) == (rank, rank < n)
    check_decomposition(G, A, L, 1e-12)
    b = gaussian(rng, m)
    assert distance(G.solve(b, 0.3).x, exact(A, b, L, 0.3)) < 1e-9


def test_a_shared_null_space_is_reported_and_the_least_norm_solution_given():
    rng = np.random.default_rng(0)
    A, L, b = gaussian(rng, (4, 15)), gaussian(rng, (6, 15)), gaussian(rng, 4)
    with pytest.warns(ts.SolverWarning, match="share a null space of dimension 5"):
        G = ts.gsvd(A, L)
    check_decomposition(G, A, L)
    np.testing.assert_allclose(np.vstack([A, L]) @ G.shared_null_space, 0, atol=1e-14)
    assert distance(G.solve(b, 2.0).x, exact(A, b, L, 2.0)) < 1e-13


def test_complementary_identities():
    A, L = np.eye(6)[:3], np.eye(6)[3:]
    G = ts.gsvd(A, L)
    check_decomposition(G, A, L)
    assert G.gamma.tolist() == [0, 0, 0, np.inf, np.inf, np.inf]
    np.testing.assert_allclose(G.solve([1, 2, 3]).x, [1, 2, 3, 0, 0, 0], atol=1e-15)


def test_a_nearly_rank_one_matrix_keeps_its_small_values():
    rng = np.random.default_rng(1)
    A = np.outer(gaussian(rng, 12), gaussian(rng, 8)) + 1e-11 * gaussian(rng, (12, 8))
    G = ts.gsvd(A, np.eye(8))
    check_decomposition(G, A, np.eye(8))
    np.testing.assert_allclose(G.gamma[::-1], scipy.linalg.svdvals(A), rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_norms_far_apart(scale):
    rng = np.random.default_rng(2)
    A, L = gaussian(rng, (9, 6)), gaussian(rng, (7, 6))
    G = ts.gsvd(scale * A, L)
    check_decomposition(G, scale * A, L)
    np.testing.assert_allclose(G.gamma, scale * np.sqrt(scipy.linalg.eigvalsh(A.T @ A, L.T @ L)), rtol=1e-12)


def test_planted_values_are_found_at_both_ends():
    rng = np.random.default_rng(3)
    gamma = np.geomspace(1e-11, 1e11, 12)
    U, V, W = (np.linalg.qr(gaussian(rng, (rows, 12)))[0] for rows in (20, 15, 12))
    A, L = (U * gamma / np.hypot(1, gamma)) @ W, (V / np.hypot(1, gamma)) @ W
    np.testing.assert_allclose(ts.gsvd(A, L).gamma, gamma, rtol=1e-3)
    assert published_gsvd(A, L).gamma[0] != pytest.approx(gamma[0], rel=0.5, abs=0)


def test_truncation_with_the_identity_is_the_truncated_svd():
    rng = np.random.default_rng(4)
    A, B = gaussian(rng, (10, 7)), gaussian(rng, (10, 2))
    U, sigma, Vh = np.linalg.svd(A)
    found = ts.gsvd(A, np.eye(7)).truncated(B, 3)
    np.testing.assert_allclose(found.x, Vh[:3].T / sigma[:3] @ U[:, :3].T @ B, atol=1e-13)
    np.testing.assert_allclose(found.residual_norm, np.linalg.norm(A @ found.x - B, axis=0))
    np.testing.assert_allclose(found.seminorm, np.linalg.norm(found.x, axis=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.gsvd(np.eye(3), np.eye(4)), "as many columns"),
        (lambda: ts.gsvd(np.zeros((0, 3)), np.eye(3)), "empty"),
        (lambda: ts.gsvd(np.eye(2), [[1, np.inf]]), r"L holds inf at index \[0, 1\]"),
        (lambda: ts.gsvd(np.eye(2), np.eye(2)).solve(np.ones(3)), "2 rows"),
        (lambda: ts.gsvd(np.eye(2), np.eye(2)).solve(np.ones(2), -1.0), "not negative"),
        (lambda: ts.gsvd(np.eye(2), np.eye(2)).truncated(np.ones(2), 3), "from 0 to 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(12))
def test_larger_pairs_with_either_block_the_shorter(seed, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.dense.decomposition._LARGE", 100 if seed % 4 < 2 else 1000)
    rng = np.random.default_rng(seed)
    n, decay = 130, [0, 0.05, 0.3][seed % 3]
    A = gaussian(rng, (rng.integers(100, 160), n), seed % 4 == 0) * np.exp(-decay * np.arange(n))
    A, L = A @ np.linalg.qr(gaussian(rng, (n, n)))[0], np.diff(np.eye(n), seed // 4, axis=0)
    nullity = seed // 4
    if seed % 2:
        A, L, nullity = L, A, None
    G = ts.gsvd(A, L)
    check_decomposition(G, A, L)
    assert nullity in (None, np.count_nonzero(G.s == 0))


@pytest.mark.parametrize(("unit", "tolerance"), [(1.0, 1e-11), (1e3, 1e-9), (1e9, 1e-3)])
@pytest.mark.parametrize("order", [0, 1])
def test_time_stamps_do_not_drown_the_other_columns(unit, tolerance, order):
    rng = np.random.default_rng(5)
    A, b, L = gaussian(rng, (60, 9)), gaussian(rng, 60), np.diff(np.eye(9), order, axis=0)
    A[:, 4] = unit * (1.7e9 + 1e7 * rng.random(60))
    scales = np.linalg.norm(A, axis=0)
    pairs = [ts.gsvd(A, L), decompose_with_identity(A, by_column=True)][: 2 - order]
    for G in pairs:
        assert distance(G.solve(b, 2.0).x * scales, exact(A / scales, b, L / scales, 2.0)) < tolerance
