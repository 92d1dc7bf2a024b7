import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import codes, error, noisy, sinogram, stored
from tsrgsvd_dask.cli import run
from tsrgsvd_dask.tomo.geometry.beams import Geometry
from tsrgsvd_dask.tomo.geometry.domain import Domain
from tsrgsvd_dask.tomo.geometry.parallel import ParallelProjector
from tsrgsvd_dask.tomo.geometry.penalty import DiscDifferences
from tsrgsvd_dask.tomo.geometry.polar import EXACT

reconstruct = ts.tomo.reconstruct
pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
HALF_TURN = np.arange(90) * 2.0


@pytest.mark.parametrize("reg", ["d1", "identity"])
def test_each_slice_is_the_minimiser_over_its_valid_rays(reg):
    angles, rng = np.arange(20) * 9.0, np.random.default_rng(0)
    views = noisy(np.stack([sinogram(angles, 20, 8)] * 3, axis=1), 0.02)
    views[:, 1, 7] = views[4, 1] = np.nan
    views[:, 2][rng.random((20, 20)) < 0.03] = np.inf
    result = reconstruct(views, angles=angles, center=9.5, lam=0.7, reg=reg, rtol=1e-4)

    domain = Domain(20, disc=True)
    A = ParallelProjector(Geometry(20, angles, 24, 11.5), domain, EXACT, 24) @ np.eye(domain.size)
    L = DiscDifferences(domain).toarray() if reg == "d1" else np.eye(domain.size)
    for found, measured in zip(result.volume, views.transpose(1, 0, 2), strict=True):
        b = np.pad(measured, ((0, 0), (2, 2))).ravel()  # Rays beside the detector count as air.
        valid = np.isfinite(b)
        x = np.linalg.lstsq(np.vstack([A[valid], 0.7 * L]), np.pad(b[valid], (0, len(L))))[0]
        assert error(found, domain.image(x)) < 3e-4
    assert result.converged
    assert result.masked_fraction == pytest.approx(np.mean(~np.isfinite(views)))


def test_many_small_slices_share_one_factorization():
    angles, rng = np.arange(6) * 30.0, np.random.default_rng(0)
    views = sinogram(angles, 16, 7)[:, None] * rng.uniform(1, 2, (120, 1)) + rng.normal(0, 0.05, (6, 120, 16))
    views[2, 0, 8] = np.nan
    options = {"angles": angles, "center": 7.5, "rtol": 1e-4}
    factored = reconstruct(views, **options)
    iterated = reconstruct(views, **options, slices="0:2", lam=factored.lam)
    assert factored.converged
    assert factored.passes <= 1 < iterated.passes
    assert max(map(error, factored.volume, iterated.volume)) < 3e-4


def test_the_error_estimate_holds_under_a_large_mask():
    views = noisy(sinogram(HALF_TURN, 64, 30, ellipses=synthetic.HEAD), 0.01)
    views[:, 12:22] = np.nan
    rough, exact = (
        reconstruct(views, angles=HALF_TURN, center=31.5, lam=2, rtol=rtol) for rtol in (1e-2, 3e-4)
    )
    assert (rough.converged, exact.converged, codes(rough)) == (True, True, ["many-masked"])
    assert error(rough.volume, exact.volume) < 1e-2


def test_an_object_wider_than_the_detector():
    result = reconstruct(noisy(sinogram(HALF_TURN, 64, 60, 33.2), 0.005), angles=HALF_TURN, log=False)
    assert result.converged
    assert codes(result) == ["wide-object"]
    assert result.center == pytest.approx(33.2, abs=0.3)
    inside = Domain(64, disc=True).inside
    assert error(result.volume[0][inside], synthetic.image(64, 60)[inside]) < 0.12


def test_a_wide_slice_that_the_samples_missed_is_reported():
    views = np.stack([sinogram(HALF_TURN, 32, 14)] * 20, axis=1)
    views[:, 0] = sinogram(HALF_TURN, 32, 26)
    assert "wide-slices" in codes(reconstruct(views, angles=HALF_TURN, lam=1))


def test_an_object_wider_than_an_offset_scan():
    angles = np.arange(0.0, 360, 3)
    result = reconstruct(noisy(sinogram(angles, 32, 50, 25.7), 0.005), angles=angles, log=False)
    inside = Domain(54, disc=True).inside & (result.volume[0] != 0)
    assert np.std((result.volume[0] - synthetic.image(54, 50))[inside]) < 0.05


def test_a_full_turn_with_an_offset_axis_doubles_the_field_of_view():
    angles = np.arange(0.0, 360, 2)
    result = reconstruct(noisy(sinogram(angles, 48, 42, 7.3), 0.005), angles=angles)
    assert (result.volume.shape, codes(result)) == ((1, 82, 82), [])
    assert error(result.volume[0], synthetic.image(82, 42)) < 0.08


@pytest.mark.parametrize("below", [False, True])
def test_a_fan_beam(below):
    angles = np.arange(0.0, 360, 4)
    views = noisy(sinogram(angles, 48, 20, 22.2, source_distance=-60 if below else 60), 0.005)
    fan = {"angles": angles, "source_distance": 6, "detector_distance": 12, "pixel_size": 0.2}
    result = reconstruct(views, **fan, source_below=below)
    assert error(result.volume[0], synthetic.image(48, 20)) < 0.08
    assert (result.pixel_size, codes(result)) == (pytest.approx(0.1), [])


@pytest.mark.parametrize("level", [0, 1])
def test_a_scan_of_nothing_is_reported(level):
    result = reconstruct(level * np.random.default_rng(0).standard_normal((90, 32)), angles=HALF_TURN, rng=0)
    assert result.converged
    assert "no-signal" in codes(result)
    assert np.abs(result.volume).max() < 0.01


def test_an_accuracy_out_of_reach_gives_exit_code_3(tmp_path, capsys):
    np.save(tmp_path / "a.npy", sinogram(HALF_TURN, 80, 36))
    out = tmp_path / "vol.zarr"
    flags = ["--angles", "0:180", "--lam", "3", "--rtol", "1e-12"]
    assert run(["reconstruct", str(tmp_path / "a.npy"), "-o", str(out), *flags]) == 3
    assert "did not reach rtol" in capsys.readouterr().err
    assert error(stored(out)[0], synthetic.image(80, 36)) < 0.1
