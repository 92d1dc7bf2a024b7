"""Is the image right, with nothing tuned?"""

import h5py
import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import error, filtered_back_projection

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
SCANS = {"full": np.arange(120) * 1.5, "few views": np.arange(24) * 7.5, "120°": np.arange(80) * 1.5}


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(
    ("ellipses", "level"), [(synthetic.HEAD, 0.01), (synthetic.BLOBS, 0.03)], ids=["head", "blobs"]
)
def test_the_automatic_lambda_is_near_the_best_and_beats_back_projection(scan, ellipses, level):
    n, angles = 96, SCANS[scan]
    views = synthetic.noisy(synthetic.sinogram(angles, n, 45, ellipses=ellipses), level)
    expected, options = synthetic.image(n, 45, ellipses), {"angles": angles, "center": 47.5, "rng": 0}
    result = ts.tomo.reconstruct(views, **options)
    others = [
        ts.tomo.reconstruct(views, **options, lam=lam, rtol=0.01).volume[0] for lam in (1, 2, 4, 8, 16, 32)
    ]
    back_projections = [filtered_back_projection(views, angles, 47.5, n, window) for window in (None, "hann")]
    assert result.converged
    assert error(result.volume[0], expected) <= 1.2 * min(error(other, expected) for other in others)
    assert error(result.volume[0], expected) < min(error(other, expected) for other in back_projections)


def test_a_quarter_of_the_tooth_predicts_the_views_in_between(measured):
    with h5py.File(measured / "tooth.h5") as file:
        data, flats, darks, angles = (
            file["exchange"][name][:] for name in ("data", "data_white", "data_dark", "theta")
        )
    result = ts.tomo.reconstruct(data[::4], flats=flats, darks=darks, angles=angles[::4], slices="0:1", rng=0)
    assert 295 <= result.center <= 296.5
    views = -np.log((data - darks.mean(axis=0)) / (flats.mean(axis=0) - darks.mean(axis=0)))
    A = ts.tomo.parallel_beam(640, angles[2::4], 640, center=result.center, dtype=np.float32)
    assert error(A @ result.volume[0].ravel(), views[2::4, 0].ravel()) < 0.05


def test_the_tooth_needs_no_options(measured, tmp_path):
    result = ts.tomo.reconstruct(measured / "tooth.h5", tmp_path / "tooth.zarr", rng=0)
    assert 295 <= result.center <= 296.5
    assert (result.volume.shape, result.converged) == ((2, 640, 640), True)
    assert "--remove-stripes" in str(result.warnings[-1])
    assert result.relative_residual < 0.02


def test_the_tiff_scan_with_its_dead_pixel(measured):
    folder = measured / "savu_tiffs"
    options = {"angles": np.loadtxt(folder / "angles.txt")[10:101], "rng": 0}
    middle = ts.tomo.reconstruct(folder, slices="80:81", **options)
    assert middle.center == pytest.approx(85.6, abs=0.3)
    assert np.quantile(middle.volume, 0.995) > 5 * np.quantile(middle.volume, 0.9)  # The dense core.
    top = ts.tomo.reconstruct(folder, slices="0:2", center=middle.center, lam=middle.lam, **options)
    assert top.converged
    assert top.masked_fraction == pytest.approx(1 / 320)
    assert np.abs(top.volume).max() < 0.1 * middle.volume.max()


def test_the_helsinki_fan_beam(measured):
    struct = f"{measured / 'htc2022_ta_sparse_example.mat'}:CtDataLimited"
    fan = {"source_distance": 410.66, "detector_distance": 553.74, "pixel_size": 0.2, "source_below": True}
    result = ts.tomo.reconstruct(
        f"{struct}.sinogram", angles=f"{struct}.parameters.angles", binning=5, rng=0, **fan
    )
    assert result.converged
    assert result.relative_residual < 0.01
    assert result.pixel_size == pytest.approx(5 * 0.1483223)


def test_an_eighth_of_the_tooth_is_enough_with_total_variation(measured):
    with h5py.File(measured / "tooth.h5") as file:
        data, flats, darks, angles = (
            file["exchange"][name][:] for name in ("data", "data_white", "data_dark", "theta")
        )
    options = {"flats": flats, "darks": darks, "slices": "0:1", "reg": "tv", "bounds": (0, None)}
    result = ts.tomo.reconstruct(data[::8], angles=angles[::8], **options)
    views = -np.log((data - darks.mean(axis=0)) / (flats.mean(axis=0) - darks.mean(axis=0)))
    A = ts.tomo.parallel_beam(640, angles[4::8], 640, center=result.center, dtype=np.float32)
    assert result.converged
    assert error(A @ result.volume[0].ravel(), views[4::8, 0].ravel()) < 0.027
