import json

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import zarr

import tsrgsvd_dask as ts
from tests.tomo import beamline
from tests.tomo.beamline import ANGLES, RODS, darks, exposed, flats, integrals, reconstruct
from tests.tomo.synthetic import codes, error
from tsrgsvd_dask.cli import run
from tsrgsvd_dask.formats.hdf5 import Hdf5Source
from tsrgsvd_dask.tomo.volume import copies

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
FRAMES = exposed(integrals(rows=3) * [[1], [0.8], [0.6]])


def test_the_pyramid_holds_means_of_the_volume_in_their_place(tmp_path):
    from ome_zarr_models.v05 import Image

    result = reconstruct(FRAMES, tmp_path / "v.zarr", size=135, pixel_size="2um")
    group = zarr.open_group(tmp_path / "v.zarr", mode="r")
    levels = Image.from_zarr(group).attributes.ome.multiscales[0].datasets
    assert [group[level.path].shape for level in levels] == [(3, 135, 135), (2, 68, 68), (1, 34, 34)]
    np.testing.assert_array_equal(group["0"][:], result.volume)
    padded = np.pad(group["0"][:], ((0, 1),) * 3, mode="edge")
    np.testing.assert_allclose(group["1"][:], padded.reshape(2, 2, 68, 2, 68, 2).mean((1, 3, 5)), atol=1e-7)
    scale, shift = levels[2].coordinateTransformations
    assert (scale.scale, shift.translation) == ([8, 8, 8], [3, 3, 3])


def test_a_tiff_stack_and_a_folder_of_tiffs(tmp_path):
    expected = reconstruct(FRAMES, slices="1:3").volume
    for out in (f"{tmp_path}/v.tif", f"{tmp_path}/v/"):
        reconstruct(FRAMES, out, rtol=0.5)
        with pytest.raises(ts.InputError, match="--overwrite"):
            reconstruct(FRAMES, out)
        result = reconstruct(FRAMES, out, slices="1:3", pixel_size="2um", overwrite=True)
        np.testing.assert_allclose(result.volume.compute(), expected, atol=1e-6)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        np.testing.assert_allclose(file.asarray(), expected, atol=1e-6)
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution[0]) == (2, 0.5)
        assert json.loads(file.imagej_metadata["Info"])["lam"] == 2.5
    names = sorted(path.name for path in (tmp_path / "v").iterdir())
    assert names == ["reconstruction.json", "slice_00001.tif", "slice_00002.tif"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["v", "v.tif"]


def test_a_stack_too_large_for_imagej_is_ome_tiff(tmp_path, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.volume.tiff_output._IMAGEJ_BYTES", 100)
    result = reconstruct(FRAMES, tmp_path / "v.tiff", pixel_size="2um")
    with tifffile.TiffFile(tmp_path / "v.tiff") as file:
        assert file.is_bigtiff
        assert 'PhysicalSizeZ="2.0"' in file.ome_metadata
        np.testing.assert_array_equal(file.asarray(), result.volume)


@pytest.mark.parametrize(
    ("out", "message"), [("a/scan.tif", "overlaps"), ("a/", "overlaps"), ("b/", "other files")]
)
def test_tiff_output_never_replaces_the_users_files(tmp_path, out, message):
    for name in ("a/scan.tif", "b/slice_00000.tif"):
        (tmp_path / name).parent.mkdir()
        tifffile.imwrite(tmp_path / name, FRAMES, photometric="minisblack")
    with pytest.raises(ts.InputError, match=message):
        ts.tomo.reconstruct(tmp_path / "a/scan.tif", f"{tmp_path}/{out}", angles="0:180", overwrite=True)


def test_columns_are_cut_and_the_centre_keeps_its_number():
    spoilt = FRAMES.copy()
    spoilt[..., :3] = spoilt[..., 61:] = 3000
    result = reconstruct(spoilt, columns="4:-4", size=64)
    assert (codes(result), result.center) == ([], pytest.approx(beamline.CENTER, abs=0.1))
    assert error(result.volume[0], beamline.volume()[0]) < 0.1
    assert (
        error(reconstruct(spoilt, columns="4:-4", size=64, center=result.center).volume, result.volume) < 0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "85:95"}, "outside the scan's views, 0:90"),
        ({"exclude": "1:"}, "fewer than two"),
        ({"exclude": "3-5"}, "such as"),
        ({"columns": "10:40", "center": 50}, "columns, 10 to 39"),
        ({"tilt": 90}, "--axes"),
        ({"no_correct": "rings"}, "no correction"),
        ({"beam_hardening": "a"}, "finite number"),
        ({"bounds": (1, 0)}, "lower bound"),
        ({"reg": "tv", "lam": "gcv"}, "total variation"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ts.InputError, match=message):
        reconstruct(FRAMES, **options)


OFF_CENTRE = ((6, 4, None, 15, 0.02), (10, 5, None, 4, 0.04), (-15, -12, None, 5, 0.05))


@pytest.mark.parametrize("wide", [[], [(0, 0, None, 40, 0.006)]])
@pytest.mark.parametrize(("factor", "given", "advice"), [(2, "0:180", "0:360"), (1, "0:360", "0:180")])
def test_a_wrong_arc_is_named(wide, factor, given, advice):
    frames = exposed(integrals(factor * ANGLES, bodies=[*OFF_CENTRE, *wide]))
    notice = reconstruct(frames, angles=given, center=beamline.CENTER, lam=6).warnings[-1]
    assert (notice.code, advice in notice.advice) == ("poor-fit", True)
    assert "poor-fit" not in codes(reconstruct(frames, angles=factor * ANGLES))


def test_a_horizontal_axis_is_named():
    height = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 24) ** 2, 0))[:, None]
    frames = exposed(integrals(rows=1, bodies=OFF_CENTRE) * height).transpose(0, 2, 1)
    result = reconstruct(frames - 100, flats=np.full((64, 24), beamline.BEAM), darks=None, rtol=0.1, lam=6)
    assert "--axes theta:x:y" in result.warnings[-1].advice


def test_a_cone_and_few_views_are_named():
    fan = {"source_distance": 100, "detector_distance": 100, "pixel_size": 1, "center": beamline.CENTER}
    frames, quick = exposed(integrals(4 * ANGLES[::2], 24)), {"angles": 4 * ANGLES[::2], "rtol": 0.3}
    (cone,) = [n for n in reconstruct(frames, **fan, **quick, slices="0:1").warnings if n.code == "cone-beam"]
    assert "--slices 7:17" in cone.advice  # 100 / 22 rows to either side of row 11.5.
    assert "cone-beam" not in codes(reconstruct(frames, **fan, **quick, slices="8:9"))
    for some in (slice(None, None, 9), slice(60)):
        few = {"angles": ANGLES[some], "slices": "0:1", "rtol": 0.3}
        assert "--reg tv --bounds 0:" in str(reconstruct(FRAMES[some], **few).warnings[-1])
    assert "few-views" not in codes(reconstruct(FRAMES[some], **few, bounds=(0, None)))


def test_masked_and_persisted_dask_arrays(client):
    expected = reconstruct(np.where(FRAMES % 97 == 0, np.nan, FRAMES), slices="0:1").volume
    lazy = da.ma.masked_array(da.from_array(FRAMES, (30, 1, 64)), FRAMES % 97 == 0)
    for frames in (lazy, client.persist(lazy)):
        assert error(reconstruct(frames, slices="0:1", client=client).volume, expected) < 1e-4


class TestEveryCorrectionAtOnce:
    @pytest.fixture
    def scan(self, tmp_path, request):
        frames = exposed(integrals(rows=12, bodies=RODS, skew=0.2), np.linspace(1, 0.7, 90))
        frames[np.random.default_rng(0).random(frames.shape) < 1e-3] = 65535
        frames[40:42] = darks(2, 12)
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file.create_dataset("exchange/data", data=frames, chunks=getattr(request, "param", (1, 12, 64)))
            file["exchange"].update(data_white=flats(rows=12), data_dark=darks(rows=12), theta=ANGLES)
        return tmp_path / "scan.h5"

    @pytest.mark.parametrize("out", [None, "v.zarr"])
    def test_each_frame_is_read_once(self, scan, out, monkeypatch):
        read, frames = Hdf5Source.read, []

        def counting(source, *index):
            frames.extend(range(90)[index[0]] if source.path == "/exchange/data" else ())
            return read(source, *index)

        monkeypatch.setattr(Hdf5Source, "read", counting)
        result = ts.tomo.reconstruct(scan, out and scan.parent / out, lam=2.5, rtol=0.01, exclude=7)
        assert sorted(frames) == [number for number in range(90) if number != 7]
        assert set(result.corrections) == {"tilt", "zingers", "drift", "lost-views", "exclude"}
        assert beamline.worst(result, beamline.volume(12)) < 0.1

    @pytest.mark.parametrize("scan", [(1, 12, 64), (90, 1, 64)], indirect=True)
    def test_a_job_that_stops_while_correcting_gives_the_same_volume(self, scan, monkeypatch):
        options, corrected, calls = {"lam": 2.5, "rtol": 0.01, "rng": 0}, copies._corrected, []
        whole = ts.tomo.reconstruct(scan, **options)

        def failing(*args):
            calls.append(args)
            if len(calls) == 4:
                raise RuntimeError("power cut")
            return corrected(*args)

        monkeypatch.setattr("tsrgsvd_dask.tomo.scan.frames.BATCH_BYTES", 16 * 12 * 64 * 2)
        monkeypatch.setattr(copies, "_BLOCK_BYTES", 16 * 12 * 64 * 2)
        monkeypatch.setattr(copies, "_corrected", failing)
        with pytest.raises(RuntimeError, match="power cut"):
            ts.tomo.reconstruct(scan, scan.parent / "v.zarr", **options)
        resumed = ts.tomo.reconstruct(scan, scan.parent / "v.zarr", **options)
        assert len(calls) <= 11 + 2  # Of eleven blocks, the one that failed, and one beside it.
        assert error(resumed.volume, whole.volume) < 1e-3
        assert resumed.corrections == whole.corrections

    def test_the_command_and_the_report_say_what_was_done(self, scan, capsys):
        out, page = str(scan.parent / "v.zarr"), scan.parent / "r.html"
        flags = ["--exclude", "7,9:11", "--columns", "1:63", "--tilt", "11.3", "--beam-hardening", "0,1e-4"]
        assert run(["reconstruct", str(scan), "-o", out, "--no-correct", "zingers", "--json", *flags]) == 0
        done = json.loads(capsys.readouterr().out)["corrections"]
        assert {"drift", "lost-views", "exclude", "tilt", "beam-hardening"} <= set(done) - {"zingers"}
        assert run(["report", out, "-o", str(page)]) == 0
        for text in (*done.values(), "as measured", "as corrected", "Residual by view", "Centre by row"):
            assert text in page.read_text()
