import json

import dask.array as da
import numpy as np
import pytest
import zarr

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import Counts, codes, error, noisy, sinogram, stored
from tsrgsvd_dask.cli import run

reconstruct = ts.tomo.reconstruct
pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
HALF_TURN = np.arange(90) * 2.0


def test_one_command_writes_valid_ome_zarr(tmp_path, capsys):
    from matplotlib.image import imread
    from ome_zarr_models.v05 import Image

    counts, out = Counts(slices=19, center=16.4), tmp_path / "vol.zarr"
    scan = counts.write_exchange(tmp_path / "scan.h5")
    command = ["reconstruct", str(scan), "-o", str(out), "--pixel-size", "0.65um", "--json"]
    assert run(command) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["center"] == pytest.approx(16.4, abs=0.1)
    assert (printed["converged"], printed["warnings"]) == (True, [])

    volume = stored(out)  # In slabs of three, with one slice over.
    assert (volume.shape, volume.dtype) == ((19, 32, 32), np.float32)
    assert max(map(error, volume, counts.expected)) < 0.1
    np.testing.assert_allclose(volume.sum(axis=(1, 2)), counts.expected.sum(axis=(1, 2)), rtol=0.01)
    group = zarr.open_group(out, mode="r")
    (multiscale,) = Image.from_zarr(group).attributes.ome.multiscales
    assert [(axis.name, axis.unit) for axis in multiscale.axes] == [(name, "micrometer") for name in "zyx"]
    assert multiscale.datasets[0].coordinateTransformations[0].scale == [0.65] * 3
    assert group.attrs["tsrgsvd"]["lam"] == printed["lam"] == ts.load(out / "sample").lam
    middle = np.split(imread(out / "preview.png"), 3, axis=1)[1][::8, ::8]
    assert np.corrcoef(middle.ravel(), volume[9].ravel())[0, 1] > 0.999
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "vol.zarr"]

    assert run(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run(["report", str(out), "-o", str(tmp_path / "report.html")]) == 0


def test_radians_that_start_at_100(tmp_path):
    counts = Counts(slices=1)
    counts.angles = np.degrees(100) + counts.angles
    views = sinogram(counts.angles, 32, 14.4)[:, None] / 16
    counts.data = (500 + (counts.flats.mean(axis=0) - 500) * np.exp(-views)).astype(np.uint16)
    scan = counts.write_exchange(tmp_path / "scan.h5", theta=np.radians(counts.angles), units=None)
    assert error(reconstruct(scan, tmp_path / "vol.zarr").volume, counts.expected) < 0.1


@pytest.mark.parametrize(
    ("storage", "flags", "message"),
    [
        ({"units": "rad"}, [], "labelled as radians"),
        ({"theta": None}, [], "no angles"),
        ({}, ["--slices", "2:9"], "outside the detector's rows, 0:3"),
        ({}, ["--center", "40"], "outside the detector's columns"),
        ({}, ["--angles", "0:180:4"], "a range such as 0:180"),
        ({}, ["--bin", "9"], "too few"),
        ({}, ["--lam", "discrepancy"], "auto, gcv, lcurve"),
        ({}, ["--pixel-size", "3 feet"], "such as 0.2mm"),
        ({}, ["--source-distance", "100"], "a fan beam needs"),
        ({}, ["--source-distance", "1", "--detector-distance", "1", "--pixel-size", "1"], "too close"),
        ({}, ["--flats", "exchange/data_dark", "--darks", "exchange/data_white"], "swapped"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, capsys, storage, flags, message):
    scan = Counts().write_exchange(tmp_path / "scan.h5", **storage)
    assert run(["reconstruct", str(scan), "-o", str(tmp_path / "vol.zarr"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_counts_below_the_dark_level_and_dead_rows():
    counts = Counts(slices=3)
    counts.data[::3, 0, 12:14], counts.data[7, 0, 20] = 480, 0
    counts.flats[:, 1] = counts.data[:, 1] = 500
    result = reconstruct(counts.data, **counts.parts)
    assert error(result.volume[[0, 2]], counts.expected[[0, 2]]) < 0.1
    assert not result.volume[1].any()
    assert codes(result) == ["blank-slices"]
    assert "1 of 3 slices (first: 1) have no valid data" in result._repr_html_()


@pytest.mark.parametrize("scale", [1, 30000])
def test_intensities_without_flats_are_recognised(scale):
    views = scale * np.exp(-noisy(sinogram(HALF_TURN, 32, 14), 0.005) / 16)
    result = reconstruct(views, angles=HALF_TURN)
    assert error(result.volume[0], synthetic.image(32, 14) / 16) < 0.1
    assert codes(result) == ["no-flats"]


def test_line_integrals_that_are_highest_at_the_edges_are_left_alone():
    views = sinogram(HALF_TURN, 32, 27, ellipses=synthetic.HEAD)
    result = reconstruct(views, angles=HALF_TURN, lam=2)
    assert (result.settings["log"], codes(result)) == (False, ["no-flats", "wide-object"])


def test_binning_and_a_range_of_slices():
    counts = Counts(slices=8, columns=64, center=33.1)
    result = reconstruct(da.from_array(counts.data), **counts.parts, slices="1:6", binning=2, pixel_size=0.1)
    expected = 2 * counts.expected[1:5].reshape(2, 2, 32, 2, 32, 2).mean(axis=(1, 3, 5))
    assert error(result.volume, expected) < 0.1
    assert (result.center, result.pixel_size) == pytest.approx((33.1, 0.2), abs=0.1)


def test_wrong_angles_are_reported():
    views = noisy(sinogram(HALF_TURN, 48, 22, ellipses=synthetic.BLOBS[1:]), 0.005)
    shuffled = np.random.default_rng(0).permutation(HALF_TURN)
    assert "poor-fit" in codes(reconstruct(views, angles=shuffled, center=23.5))
