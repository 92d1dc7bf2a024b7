"""Folders, patterns and the formats of detectors. Each frame holds its own number."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from tsrgsvd_dask import InputError
from tsrgsvd_dask.tomo.scan.readers import open_scan

ALL = slice(None)
STACK = np.arange(12 * 5 * 6, dtype=np.uint16).reshape(12, 5, 6)
GOLDEN = np.arange(12) * 111.246 % 180


def write(folder, pattern, values, numbers=None):
    for number, value in zip(numbers or range(len(values)), values, strict=True):
        path = folder / pattern.format(number)
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, np.full((2, 5), value, np.uint16))


def held(frames):
    return frames.read(ALL, ALL)[:, 0, 0].tolist()


@pytest.mark.parametrize(
    ("views", "flat", "dark"),
    [
        ("scan_{:03d}", "OB_{}", "DF_{}"),
        ("scan_{}", "io{}", "di{}"),
        ("scan{}", "refHST{}", "darkend{}"),
        ("s_{}", "sbak_{}", "sdrk_{}"),
        ("s_{}", "BG__BEFORE_{}", "DarkAfter{}"),
        ("s_{}", "s_open_beam_{}", "s_darkfield_{}"),
        ("white_oak_{}", "flat_{}", "dark_{}"),
        ("dark_chocolate_{}", "dark_chocolate_ff_{}", "dark_{}"),
        ("steel_beam_{}", "I0_{}", "dk_{}"),
        ("Tomo/img_{}", "Flat_Before/img_{}", "Dark_After/img_{}"),
    ],
)
def test_the_usual_names(tmp_path, views, flat, dark):
    for pattern, values in ((views, range(10)), (flat, [50, 51]), (dark, [99])):
        write(tmp_path, f"{pattern}.tif", values)
    scan = open_scan(tmp_path, angles="0:180")
    assert (held(scan.projections), held(scan.flats), held(scan.darks)) == (list(range(10)), [50, 51], [99])


@pytest.mark.parametrize("other", ["sky_{}.tif", "scan2_{}.tif", "white_oak_{}.tif"])
def test_several_series_are_never_read_as_one(tmp_path, other):
    write(tmp_path, "scan1_{}.tif", range(10))
    write(tmp_path, other, range(50, 60))
    with pytest.raises(InputError, match=f"several series.*{other.format(0)} \\(10\\)"):
        open_scan(tmp_path, angles="0:180")
    for scan in (tmp_path, tmp_path / "scan1_*.tif", tmp_path / "*.tif"):
        opened = open_scan(scan, angles="0:180", flats=tmp_path / other.format("*"))
        assert (held(opened.projections), held(opened.flats)) == (list(range(10)), list(range(50, 60)))
    with pytest.raises(InputError, match="no file matches"):
        open_scan(tmp_path / "scan1_*.tif", angles="0:180", flats=tmp_path / "x*.tif")


def test_a_file_given_as_a_flat_is_no_projection(tmp_path):
    write(tmp_path, "img_{}.tif", range(10))
    scan = open_scan(tmp_path, angles="0:180", flats=tmp_path / "img_4.tif", darks=tmp_path / "img_0.tif")
    assert held(scan.projections) == [1, 2, 3, 5, 6, 7, 8, 9]
    assert scan.angles == pytest.approx(np.arange(8) * 22.5)


@pytest.mark.parametrize("angles", ["0:180", np.arange(12) * 15.0])
@pytest.mark.parametrize("step", [1, 5])
def test_missing_files_leave_their_angles_out(tmp_path, angles, step):
    present = [0, 1, 2, 5, 6, 7, 8, 10, 11]
    write(tmp_path, "run7_{}.tif", present, [100 + step * number for number in present])
    scan = open_scan(tmp_path, angles=angles)
    assert scan.angles == pytest.approx(15 * np.array(present))
    assert str(100 + 9 * step) in scan.corrections[0].message
    assert open_scan(tmp_path, angles="0:180", no_correct=["gaps"]).angles == pytest.approx(np.arange(9) * 20)


def test_frames_with_the_angle_in_their_name_pair_by_their_running_number(tmp_path):
    for number, angle in enumerate(GOLDEN - 90):
        write(tmp_path, f"s_{angle:.2f}_{{:03d}}.tif", [number], [number])
    for given in (GOLDEN - 90, np.sort(GOLDEN - 90)):
        scan = open_scan(tmp_path, angles=given)
        assert scan.angles == pytest.approx(GOLDEN[held(scan.projections)] - 90)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw"},
        {"compression": "zstd", "predictor": True},
        {"compression": "packbits", "bigtiff": True},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"truncate": True},
    ],
)
def test_tiff_stacks(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    frames = open_scan(tmp_path / "a.tif", angles="0:180").projections
    np.testing.assert_array_equal(frames.read(slice(3, 9), slice(1, 4)), STACK[3:9, 1:4])


def test_a_large_imagej_stack_that_was_cut_off(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, truncate=True)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        open_scan(tmp_path / "a.tif", angles="0:180")


@pytest.mark.parametrize(("axes", "axis"), [("TZYX", 0), ("ZCYX", 1)])
def test_a_hyperstack_is_read_one_scan_at_a_time(tmp_path, axes, axis):
    both = np.stack([STACK, STACK + 1], axis)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": axes})
    with pytest.raises(InputError, match=r"hyperstack of shape \(.*5, 6\).*--data 0 to 1"):
        open_scan(tmp_path / "a.tif", angles="0:180")
    second = open_scan(tmp_path / "a.tif", data="1", angles="0:180").projections
    np.testing.assert_array_equal(second.read(ALL, ALL), STACK + 1)


def test_a_tilt_series(tmp_path):
    with mrcfile.new(tmp_path / "a.st", STACK.astype(">i2")) as file:
        file.set_extended_header(np.zeros(10))
        file.voxel_size = 12.5
    np.savetxt(tmp_path / "a.rawtlt", np.arange(12) - 6)
    scan = open_scan(tmp_path / "a.st")
    np.testing.assert_array_equal(scan.projections.read(slice(2, 7), slice(1, 3)), STACK[2:7, 1:3])
    assert (scan.angles[0], scan.pixel_size[1]) == pytest.approx((-6, 1.25e-6))
    (tmp_path / "a.st").write_bytes((tmp_path / "a.st").read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        open_scan(tmp_path / "a.st")


def test_the_two_layouts_of_the_als(tmp_path):
    with h5py.File(tmp_path / "old.h5", "w") as file:
        group = file.create_group("2020_oak")
        group.attrs.update(nangles="12", arange="165.0", pxsize="0.0013")
        for pattern, frames in (
            ("_0000_{:04d}", STACK),
            ("bak_{:04d}_0000", STACK[:3]),
            ("drk_{:04d}_0011", STACK[:2]),
        ):
            group.update({f"2020_oak{pattern.format(i)}.tif": frame[None] for i, frame in enumerate(frames)})
    with h5py.File(tmp_path / "new.h5", "w") as file:
        file.update(
            {"exchange/data": STACK, "exchange/data_white": STACK[:3], "exchange/data_dark": STACK[:2]}
        )
        file.create_group("process/acquisition/rotation").update(num_angles=[12], range=[165.0])
        file["measurement/instrument/detector/pixel_size"] = [0.0013]
    for scan in (open_scan(tmp_path / "old.h5"), open_scan(tmp_path / "new.h5")):
        np.testing.assert_array_equal(scan.projections.read(slice(2, 7), slice(1, 3)), STACK[2:7, 1:3])
        assert (scan.flats.shape[0], scan.darks.shape[0], scan.pixel_size) == (3, 2, (0.0013, 0.0013))
        assert scan.angles == pytest.approx(np.arange(12) * 15)


@pytest.mark.parametrize(("size", "expected"), [(6.5e-6, pytest.approx((0.0065, 0.0065))), (6.5, None)])
def test_data_exchange_means_metres_and_degrees_without_a_label(tmp_path, size, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": STACK, "exchange/theta": np.arange(12.0)})
        file["measurement/instrument/detector/pixel_size_x"] = size
    scan = open_scan(tmp_path / "a.h5")
    assert (scan.pixel_size, scan.angles[-1]) == (expected, 11)


@pytest.mark.parametrize("stated", ["omega:y:x", "z:y:x", "a:b:x", "y:theta:x"])
def test_given_axes_override_the_attribute(tmp_path, stated):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = STACK
        file["exchange/data"].attrs["axes"] = stated
    assert open_scan(tmp_path / "a.h5", angles="0:180", axes="theta:y:x").projections.shape == STACK.shape
    if stated.endswith(":y:x"):
        assert open_scan(tmp_path / "a.h5", angles="0:180").projections.shape == STACK.shape


def test_packed_and_missing_values_and_open_objects(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = STACK
        file["exchange/data"].attrs.update(scale_factor=0.5, _FillValue=np.uint16(7))
        held_open = open_scan(file["exchange/data"], angles="0:180").projections
        found = [held_open.read(ALL, ALL)]
    with h5py.File(tmp_path / "a.h5") as file:
        found += [
            open_scan(scan, angles="0:180").projections.read(ALL, ALL) for scan in (file, file.filename)
        ]
    for values in found:
        np.testing.assert_array_equal(values, np.where(STACK == 7, np.nan, STACK / 2))
