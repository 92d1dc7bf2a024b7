from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import gaussian, planted
from tsrgsvd_dask.blocks import kernels
from tsrgsvd_dask.blocks.memory import MB, Resources, Storage, choose_layout
from tsrgsvd_dask.blocks.panel import Panel
from tsrgsvd_dask.blocks.qr import thin_qr, triangle
from tsrgsvd_dask.blocks.random import Stream, uniform


def test_random_entries_depend_on_seed_and_position_alone():
    whole = uniform(5, Stream.SKETCH, range(4000), range(30))
    np.testing.assert_array_equal(uniform(5, Stream.SKETCH, range(77, 300), range(4, 9)), whole[77:300, 4:9])
    assert np.abs(whole).max() == pytest.approx(np.sqrt(3), rel=1e-3)
    others = [
        uniform(6, Stream.SKETCH, range(4000), range(3)),
        uniform(5, Stream.PROBE, range(4000), range(3)),
    ]
    both = np.hstack([whole, *others])
    np.testing.assert_allclose(both.T @ both / 4000, np.eye(36), atol=5 / np.sqrt(4000))


@pytest.mark.parametrize("shape", [(50, 7), (7, 7), (3, 9), (400, 75), (90, 60), (5, 0)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_qr_is_orthonormal_whatever_the_rank(shape, dtype):
    Y = planted(np.random.default_rng(0), *shape, "deficient", dtype)
    Y[:, 1:2] = 0
    before, (P, R) = Y.copy(), thin_qr(Y)
    tolerance = 50 * np.finfo(dtype).eps
    assert P.dtype == dtype
    np.testing.assert_allclose(P.conj().T @ P, np.eye(min(shape)), atol=tolerance)
    np.testing.assert_allclose(P @ R, before, atol=tolerance)
    np.testing.assert_allclose(triangle(Y).conj().T @ triangle(Y), Y.conj().T @ Y, atol=tolerance)
    np.testing.assert_array_equal(Y, before)


@pytest.mark.parametrize("fan_in", [2, 3, 8])
def test_a_sweep_is_stable_far_past_the_numerical_rank(fan_in):
    rng = np.random.default_rng(1)
    A, weights, Omega = (
        planted(rng, 200, 90, "fast", complex),
        rng.uniform(0, 2, 200),
        gaussian(rng, (90, 60)),
    )
    cuts = [0, 10, 75, 76, 150, 200]
    strip = [Panel(A[a:b], "A", range(a, b), range(90), weights[a:b]) for a, b in pairwise(cuts)]
    P, factor = kernels.sweep(strip, Omega, np.zeros((200, 60)), fan_in, True)
    WA = weights[:, None] * A
    np.testing.assert_allclose(P.conj().T @ P, np.eye(60), atol=1e-14)
    np.testing.assert_allclose(P @ factor.R, WA @ Omega, atol=1e-14)
    np.testing.assert_allclose(factor.product, WA.conj().T @ P, atol=1e-15)
    assert factor.energy == pytest.approx(np.linalg.norm(WA) ** 2)


def stored(shape, chunks):
    rows, columns = ((*range(0, size, step), size) for size, step in zip(shape, chunks, strict=True))
    return Storage("file", rows, columns, 8, 2, 8 * shape[0] * shape[1], shape[0] * shape[1], False, 8)


@pytest.mark.parametrize(
    ("shape", "chunks", "variant"),
    [
        ((65536, 8192), (1024, 8192), "rows"),
        ((65536, 8192), (1024, 1024), "rows"),
        ((8192, 65536), (8192, 1024), "columns"),
        ((10**6, 10**6), (2000, 2000), "tiles"),
        ((2000, 5 * 10**6), (1, 5 * 10**6), "tiles"),
    ],
)
def test_the_layout_follows_shape_chunks_and_memory(shape, chunks, variant):
    assert choose_layout(stored(shape, chunks), Resources(2, 1, 10**9, 10**10), 64).variant == variant


def test_every_layout_covers_the_matrix_within_the_budget():
    rng, accepted = np.random.default_rng(2), 0
    for _ in range(200):
        shape = tuple(int(10 ** rng.uniform(1, 6)) for _ in range(2))
        chunks = tuple(max(1, int(size / 10 ** rng.uniform(0, 2.5))) for size in shape)
        resources = Resources(
            int(rng.integers(1, 9)), int(rng.integers(1, 4)), int(rng.integers(400, 8000)) * MB, 2**34
        )
        try:
            layout = choose_layout(stored(shape, chunks), resources, 64)
        except ts.InputError as error:
            assert "give each worker" in str(error)
            continue
        accepted += 1
        assert layout.task_bytes(layout.pass_width) <= layout.budget < resources.usable / resources.threads
        assert sorted((layout.strips[-1], layout.across[-1])) == sorted(shape)
        assert set(layout.strips) <= set(layout.panels)
        assert all(
            a < b for edges in (layout.strips, layout.panels, layout.across) for a, b in pairwise(edges)
        )
    assert accepted > 150


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_panels_values_are_what_it_multiplies_by(kind, flipped):
    rng = np.random.default_rng(0)
    A, w = (rng.standard_normal((7, 4)) + 1j * rng.standard_normal((7, 4))).astype("c8"), rng.random(7)
    values = Panel(kind(A), "A", range(7), range(4), w, flipped).values()
    wanted = w[:, None] * A
    assert values.dtype == A.dtype
    assert abs(values - (wanted.conj().T if flipped else wanted)).max() < 1e-6
    assert Panel(A, "A", range(7), range(4)).values() is A
