import json
import shutil

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import Counts, error, noisy, sinogram
from tsrgsvd_dask.cli import run
from tsrgsvd_dask.formats.hdf5 import Hdf5Source
from tsrgsvd_dask.tomo.geometry.beams import Geometry
from tsrgsvd_dask.tomo.geometry.domain import Domain
from tsrgsvd_dask.tomo.geometry.parallel import ParallelProjector
from tsrgsvd_dask.tomo.geometry.penalty import DiscDifferences
from tsrgsvd_dask.tomo.volume import job
from tsrgsvd_dask.tomo.volume.slabs import SliceSolver

reconstruct = ts.tomo.reconstruct
pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
HALF_TURN = np.arange(90) * 2.0


def codes(result):
    return [notice.code for notice in result.warnings]


def stored(path):
    return zarr.open_array(path / "0", mode="r")[:]


@pytest.mark.parametrize("reg", ["d1", "identity"])
def test_each_slice_is_the_minimiser_over_its_valid_rays(reg):
    angles, rng = np.arange(20) * 9.0, np.random.default_rng(0)
    views = noisy(np.stack([sinogram(angles, 20, 8)] * 3, axis=1), 0.02)
    views[:, 1, 7] = views[4, 1] = np.nan
    views[:, 2][rng.random((20, 20)) < 0.03] = np.inf
    result = reconstruct(views, angles=angles, center=9.5, lam=0.7, reg=reg, rtol=1e-4)

    domain = Domain(20, disc=True)
    A = ParallelProjector(Geometry(20, angles, 24, 11.5), domain, float, 24) @ np.eye(domain.size)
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


def test_the_error_estimate_holds_under_a_large_mask():
    views = noisy(sinogram(HALF_TURN, 64, 30, ellipses=synthetic.HEAD), 0.01)
    views[:, 12:22] = np.nan
    rough, exact = (
        reconstruct(views, angles=HALF_TURN, center=31.5, lam=2, rtol=rtol) for rtol in (1e-2, 3e-4)
    )
    assert (rough.converged, exact.converged, codes(rough)) == (True, True, ["many-masked"])
    assert error(rough.volume, exact.volume) < 1e-2


def test_binning_and_a_range_of_slices():
    counts = Counts(slices=8, columns=64, center=33.1)
    result = reconstruct(da.from_array(counts.data), **counts.parts, slices="1:6", binning=2, pixel_size=0.1)
    expected = 2 * counts.expected[1:5].reshape(2, 2, 32, 2, 32, 2).mean(axis=(1, 3, 5))
    assert error(result.volume, expected) < 0.1
    assert (result.center, result.pixel_size) == pytest.approx((33.1, 0.2), abs=0.1)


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


def test_wrong_angles_are_reported():
    views = noisy(sinogram(HALF_TURN, 48, 22, ellipses=synthetic.BLOBS[1:]), 0.005)
    shuffled = np.random.default_rng(0).permutation(HALF_TURN)
    assert "poor-fit" in codes(reconstruct(views, angles=shuffled, center=23.5))


def test_an_accuracy_out_of_reach_gives_exit_code_3(tmp_path, capsys):
    np.save(tmp_path / "a.npy", sinogram(HALF_TURN, 80, 36))
    out = tmp_path / "vol.zarr"
    flags = ["--angles", "0:180", "--lam", "3", "--rtol", "1e-12"]
    assert run(["reconstruct", str(tmp_path / "a.npy"), "-o", str(out), *flags]) == 3
    assert "did not reach rtol" in capsys.readouterr().err
    assert error(stored(out)[0], synthetic.image(80, 36)) < 0.1


def test_a_job_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.volume.pipeline.task_memory", lambda engine: 1 << 20)
    with pytest.raises(ts.InputError, match="--bin"):
        reconstruct(sinogram(HALF_TURN, 128, 50), angles=HALF_TURN)


def test_a_job_that_fits_is_not_held_to_the_memory_of_a_sketch(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.volume.pipeline.task_memory", lambda engine: 20 << 20)
    assert reconstruct(sinogram(HALF_TURN, 128, 50), angles=HALF_TURN, lam=5).converged


def test_frames_are_read_once_whatever_the_number_of_slabs(tmp_path, monkeypatch):
    import hdf5plugin

    counts, read, frames = Counts(slices=16), Hdf5Source.read, []
    scan = counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 16, 32), **hdf5plugin.Bitshuffle())

    def counting(source, *index):
        if source.path == "/exchange/data":
            frames.extend(range(40)[index[0]])
        return read(source, *index)

    monkeypatch.setattr(Hdf5Source, "read", counting)
    monkeypatch.setattr("tsrgsvd_dask.tomo.scan.frames.BATCH_BYTES", 7 * 13 * 32 * 2)
    result = reconstruct(scan, tmp_path / "vol.zarr", slices=slice(3, None))
    assert sorted(frames) == list(range(40))
    assert max(map(error, result.volume.compute(), counts.expected[3:])) < 0.1


class TestResuming:
    @pytest.fixture
    def interrupted(self, tmp_path, monkeypatch):
        """A run that failed at its fourth slab. Gives the slabs that are solved from then on."""
        Counts(slices=16).write_exchange(tmp_path / "scan.h5", chunks=(1, 16, 32))
        monkeypatch.chdir(tmp_path)
        solve, solved = SliceSolver.solve, []

        def failing(self, stack, start, stop):
            solved.append(start)
            if len(solved) > 3:
                raise RuntimeError("power cut")
            return solve(self, stack, start, stop)

        monkeypatch.setattr(SliceSolver, "solve", failing)
        monkeypatch.setitem(dask.config.config, "num_workers", 1)
        with pytest.raises(RuntimeError, match="power cut"):
            reconstruct("scan.h5", "vol.zarr", rng=0)
        assert not (tmp_path / "vol.zarr").exists()
        done, later = solved[:3], []
        monkeypatch.setattr(SliceSolver, "solve", lambda *args: later.append(args[2]) or solve(*args))
        return done, later

    def test_only_the_missing_slabs_are_done(self, interrupted, monkeypatch):
        done, later = interrupted
        with monkeypatch.context() as patch:
            patch.setattr(job, "survey", None)
            result = reconstruct("scan.h5", "vol.zarr", rng=0)
        assert sorted(done + later) == list(range(0, 16, 2))
        assert (result.resumed_slices, codes(result)) == (6, [])
        fresh = reconstruct("scan.h5", rng=0)
        assert (result.lam, result.center) == (fresh.lam, fresh.center)
        assert error(result.volume, fresh.volume) < 6e-3

    def test_a_lost_chunk_is_made_again(self, interrupted, tmp_path):
        done, later = interrupted
        (chunk,) = tmp_path.glob(f".vol.zarr*/new/0/c/{done[0]}")
        shutil.rmtree(chunk)
        assert reconstruct("scan.h5", "vol.zarr", rng=0).resumed_slices == 4
        assert done[0] in later

    @pytest.mark.parametrize("change", ["input", "settings"])
    def test_a_change_is_noticed(self, interrupted, tmp_path, change):
        if change == "input":
            with h5py.File("scan.h5", "a") as file:
                file["exchange/data"][3, 3, 3] += 1
        result = reconstruct("scan.h5", "vol.zarr", rng=0, lam=2 if change == "settings" else "auto")
        assert (len(interrupted[1]), result.resumed_slices, codes(result)) == (8, 0, ["restarted"])
        assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "vol.zarr"]


def test_workers_give_the_same_volume_and_keep_nothing(tmp_path, client):
    import hdf5plugin

    counts = Counts(slices=5, columns=80, views=60)
    scan = counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 5, 80), **hdf5plugin.Blosc())
    result = reconstruct(scan, tmp_path / "vol.zarr", rng=0, client=client)
    assert error(stored(tmp_path / "vol.zarr"), reconstruct(scan, rng=0).volume) < 1e-4
    assert error(result.volume, counts.expected) < 0.08
    assert not any(client.has_what().values())
