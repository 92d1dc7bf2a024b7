"""Bounds and total variation, against general optimisers on the dense problem."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import codes, error, noisy, sinogram
from tsrgsvd_dask.tomo.geometry.penalty import DiscDifferences
from tsrgsvd_dask.tomo.solve import constrained
from tsrgsvd_dask.tomo.solve.model import Model
from tsrgsvd_dask.tomo.volume.layout import Layout, projector_for

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
N, LAYOUT = 16, Layout(16, 7.5, 16, "air", "air")
FAN = {"source_distance": 40, "detector_distance": 40, "pixel_size": 1}


def dense_problem(fan):
    """A scan with masked values, its options, and its valid rows of A and b."""
    angles, source = np.arange(9) * 20.0, 40 if fan else np.inf
    views = noisy(sinogram(angles, N, 7, source_distance=source), 0.05)
    views[:, 5] = views[3, 9:11] = np.nan
    geometry = LAYOUT.geometry(angles, source)
    A = projector_for(geometry, LAYOUT.domain, 1e-6) @ np.eye(LAYOUT.domain.size)
    b = LAYOUT.widen(views, geometry.rays).ravel().astype(float)
    options = {"angles": angles, "center": 7.5, "log": False, **(FAN if fan else {})}
    return views, options, A[np.isfinite(b)], b[np.isfinite(b)]


@pytest.mark.parametrize(("reg", "fan"), [("d1", False), ("d1", True), ("identity", False)])
def test_a_bounded_slice_is_the_minimiser(reg, fan):
    views, options, A, b = dense_problem(fan)
    L = DiscDifferences(LAYOUT.domain).toarray() if reg == "d1" else np.eye(A.shape[1])
    x = lsq_linear(np.vstack([A, 0.7 * L]), np.pad(b, (0, len(L))), (0, 0.6), method="bvls").x
    result = ts.tomo.reconstruct(views, **options, reg=reg, bounds=(0, 0.6), lam=0.7)
    assert result.converged
    assert error(result.volume[0], LAYOUT.domain.image(x)) < 3e-3
    assert result.volume.min() == 0
    assert 0.6 - 1e-7 < float(result.volume.max()) <= 0.6


@pytest.mark.parametrize(("lower", "fan"), [(0, False), (None, False), (0, True)])
def test_the_gap_of_total_variation_is_within_its_estimate(lower, fan):
    views, options, A, b = dense_problem(fan)
    grid = np.stack([LAYOUT.domain.image(unit) for unit in np.eye(A.shape[1])], axis=-1)
    D = np.stack([np.diff(grid, axis=k, append=grid.take([-1], k)).reshape(N * N, -1) for k in (0, 1)])

    def objective(x, smoothing=1e-12):
        misfit, slopes = A @ x - b, D @ x
        sizes = np.sqrt((slopes**2).sum(axis=0) + smoothing**2)
        return misfit @ misfit + sizes.sum(), 2 * misfit @ A + np.tensordot(slopes / sizes, D, 2)

    x = np.zeros(A.shape[1])
    for smoothing in (1e-2, 1e-3, 1e-4):
        x = minimize(objective, x, smoothing, "L-BFGS-B", True, bounds=[(lower, None)] * len(x)).x
    result = ts.tomo.reconstruct(views, **options, reg="tv", bounds=(lower, None), lam=1)
    found = objective(LAYOUT.domain.vector(result.volume[0]))[0]
    assert result.converged
    assert -1e-3 < 1 - objective(x)[0] / found <= result.error_estimate


@pytest.mark.parametrize("reg", ["tv", "d1", "identity"])
def test_the_slopes_have_their_transpose(reg):
    geometry = LAYOUT.geometry(np.arange(10.0, 70, 5), np.inf)
    model = Model(projector_for(geometry, LAYOUT.domain, 0.01), np.ones(geometry.rays), reg)
    u, v = np.random.default_rng(0).standard_normal((2, N, N))
    q = model.slopes(v)
    assert np.vdot(model.slopes(u), q) == pytest.approx(np.vdot(u, model.slopes_adjoint(q)))


@pytest.mark.parametrize("angles", [np.arange(15) * 12.0, np.arange(64) * 180 / 64], ids=["few", "full"])
def test_held_out_views_choose_a_weight_near_the_best(angles):
    views, expected = noisy(sinogram(angles, 48, 22), 0.03), synthetic.image(48, 22)
    options = {"angles": angles, "center": 23.5, "log": False}
    result = ts.tomo.reconstruct(views, **options, reg="tv", bounds=(0, None))
    errors = [
        error(ts.tomo.reconstruct(views, **options, reg="tv", bounds=(0, None), lam=lam).volume[0], expected)
        for lam in (1, 1.5, 2.2, 3.3, 5)
    ]
    assert error(result.volume[0], expected) < 1.2 * min(errors)
    assert error(result.volume[0], expected) < 0.8 * error(
        ts.tomo.reconstruct(views, **options).volume[0], expected
    )


def test_a_slice_depends_on_neither_the_search_nor_the_other_slices():
    angles = np.arange(12) * 15.0
    views = noisy(sinogram(angles, 24, 11)[:, None] * [[1], [1.2], [0]], 0.02)
    options = {"angles": angles, "center": 11.5, "log": False, "reg": "tv", "bounds": (0, None)}
    whole = ts.tomo.reconstruct(views, **options)
    for z in range(3):
        alone = ts.tomo.reconstruct(views[:, z], **options, lam=whole.lam)
        np.testing.assert_array_equal(alone.volume[0], whole.volume[z])


def test_data_of_zeros_give_an_image_of_zeros():
    result = ts.tomo.reconstruct(np.zeros((9, N)), angles="0:180", log=False, reg="tv", bounds=(0, None))
    assert result.converged
    assert not result.volume.any()


def test_too_few_steps_are_reported(monkeypatch):
    monkeypatch.setattr(constrained, "_MOST_STEPS", 8)
    views, options, _, _ = dense_problem(False)
    result = ts.tomo.reconstruct(views, **options, reg="tv", lam=1)
    assert not result.converged
    assert "not-converged" in codes(result)
