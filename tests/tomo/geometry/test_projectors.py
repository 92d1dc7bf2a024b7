import pickle
from dataclasses import replace

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tsrgsvd_dask.tomo.geometry.beams import Geometry
from tsrgsvd_dask.tomo.geometry.domain import Domain
from tsrgsvd_dask.tomo.geometry.fan import FanProjector
from tsrgsvd_dask.tomo.geometry.parallel import ParallelProjector
from tsrgsvd_dask.tomo.geometry.penalty import DiscDifferences
from tsrgsvd_dask.tomo.geometry.polar import EXACT, FINE, PolarSpectrum, single


def random_geometry(seed):
    rng = np.random.default_rng(seed)
    n, rays = int(rng.integers(24, 40)), int(rng.integers(10, 60))
    return n, rng.uniform(-400, 400, 7), rays, rng.uniform(0, rays - 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_gaussian_projects_to_its_exact_integrals(seed):
    n, angles, rays, center = random_geometry(seed)
    x = np.arange(n) - (n - 1) / 2
    image = np.exp(-((x - 2) ** 2 + (-x[:, None] + 1.5) ** 2) / 6)
    theta = np.radians(angles)[:, None]
    offsets = np.arange(rays) - center - 2 * np.cos(theta) + 1.5 * np.sin(theta)
    found = ts.tomo.parallel_projector(n, angles, rays, center=center) @ image.ravel()
    np.testing.assert_allclose(found, np.sqrt(6 * np.pi) * np.exp(-(offsets**2) / 6).ravel(), atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_adjoint_is_exact(seed):
    n, angles, rays, center = random_geometry(seed)
    A = ts.tomo.parallel_projector(n, angles, rays, center=center)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((A.shape[1], 2)) + 1j * rng.standard_normal((A.shape[1], 2))
    Y = rng.standard_normal((A.shape[0], 2))
    assert np.vdot(Y, A @ X) == pytest.approx(np.vdot(A.H @ Y, X), rel=1e-11)
    assert (A @ X.real.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("seed", range(6))
def test_the_fan_projector_gives_exact_integrals_and_has_an_exact_adjoint(seed):
    n, angles, _, _ = random_geometry(seed)
    geometry = Geometry(n, angles, n, n / 2 - 1.3, source_distance=(-1) ** seed * 1.2 * n)
    A = FanProjector(geometry, Domain(n, disc=False), EXACT, 2 * n)
    x = np.arange(n) - (n - 1) / 2
    image = np.exp(-((x - 2) ** 2 + (-x[:, None] + 1.5) ** 2) / 6).ravel()
    a, b, s = geometry.lines(0, A.shape[0])
    np.testing.assert_allclose(
        A @ image, np.sqrt(6 * np.pi) * np.exp(-((s - 2 * a + 1.5 * b) ** 2) / 6), atol=1e-5
    )
    u, v = (np.random.default_rng(seed).standard_normal(size) for size in A.shape)
    assert u @ (A @ v) == pytest.approx((A.T @ u) @ v, rel=1e-11)


def test_corners_do_not_wrap_onto_the_detector():
    angles, image = [0, 30, 45, 135], np.ones(48 * 48)
    expected = ts.tomo.parallel_beam(48, angles, 60, center=9.5) @ image
    assert synthetic.error(ts.tomo.parallel_projector(48, angles, 60, center=9.5) @ image, expected) < 0.02


def operators(n=12, views=9):
    geometry, domain = Geometry(n, np.linspace(3, 140, views), n + 4, n / 2 + 1.3), Domain(n, disc=True)
    fan = replace(geometry, source_distance=2.0 * n)
    return ParallelProjector(geometry, domain, EXACT, n + 4), FanProjector(fan, domain, EXACT, n + 4)


@pytest.mark.parametrize("n", [1, 5, 20, 33])
def test_the_polar_spectrum_equals_the_sums_that_define_it(n):
    rng, offsets = np.random.default_rng(n), np.arange(n) - (n - 1) / 2
    angles, image = np.append(rng.uniform(-400, 400, 5), [0, 90, 180]), rng.standard_normal((n, n))
    cos, sin = (f(np.radians(angles))[:, None, None, None] for f in (np.cos, np.sin))
    for accuracy in (EXACT, FINE, single(n)):
        polar = PolarSpectrum(Domain(n, disc=False), angles, n + 5, 3.3, accuracy)
        omega = polar.frequencies[:, None, None]
        waves = np.exp(-1j * omega * (cos * offsets - sin * offsets[:, None] + 3.3))
        spectra = (waves * image).sum(axis=(2, 3))
        lags = np.cos(omega * (cos * np.arange(-n, n) - sin * np.arange(n)[:, None]))
        for found, expected in (
            (polar.forward(image), spectra),
            (polar.adjoint(spectra), np.einsum("vkij,vk->ij", waves.conj(), spectra).real),
            (polar.kernel(), np.einsum("vkij,k->ij", lags, polar.weights)),
        ):
            assert synthetic.error(found, expected) < 3 * accuracy.eps


@pytest.mark.parametrize("n", [700, 3000])
def test_single_precision_keeps_its_accuracy_on_large_images(n):
    image, domain = np.zeros((n, n), np.float32), Domain(n, disc=True)
    image[n // 2 + 7, 3] = 1
    polar = PolarSpectrum(domain, np.array([20.0, 125.0]), n, 0.0, single(n))
    theta, x, y = np.radians([[20.0], [125.0]]), 3 - (n - 1) / 2, (n - 1) / 2 - (n // 2 + 7)
    expected = np.exp(-1j * polar.frequencies * (x * np.cos(theta) + y * np.sin(theta)))
    assert synthetic.error(polar.forward(image), expected) < 3 * single(n).eps


@pytest.mark.parametrize("kind", [0, 1])
def test_the_preconditioner_is_positive_and_clusters_the_spectrum(kind):
    A = operators(36, 60)[kind]
    identity, L = np.eye(A.shape[1]), DiscDifferences(A.domain)
    normal = A.rmatmat(A.matmat(identity)) + 4 * L.gram(identity)
    M = A.tsrgsvd_preconditioner(2.0, L, None)(identity)
    np.testing.assert_allclose(M, M.T, atol=1e-12)
    root = np.linalg.cholesky(M)
    assert np.linalg.cond(root.T @ normal @ root) < np.linalg.cond(normal) / 4


def test_operators_pickle_without_what_they_have_built():
    for A in operators(40):
        x = np.ones(A.shape[1])
        A.tsrgsvd_preconditioner(1.0, None, None)
        expected, packed = A @ x, pickle.dumps(A)
        assert len(packed) < 1000
        np.testing.assert_array_equal(pickle.loads(packed) @ x, expected)


def test_differences_on_the_disc_are_those_of_the_grid_between_its_pixels():
    domain = Domain(9, disc=True)
    L, inside = DiscDifferences(domain), domain.inside.ravel()
    grid = ts.regularizers.derivative((9, 9)).toarray()
    kept = grid[~grid[:, ~inside].any(axis=1)][:, inside]
    identity = np.eye(domain.size)
    np.testing.assert_array_equal(L.gram(identity), kept.T @ kept)
    np.testing.assert_array_equal(L.rmatmat(L.matmat(identity)), kept.T @ kept)
    np.testing.assert_array_equal(L.toarray(), L.matmat(identity))
