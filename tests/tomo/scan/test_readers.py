import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

from tests.tomo.synthetic import Counts
from tsrgsvd_dask import InputError
from tsrgsvd_dask.tomo.scan.readers import open_scan

ALL = slice(None)


@pytest.fixture(scope="module")
def counts():
    return Counts(slices=3, columns=16, views=12)


def check(scan, counts):
    scan = pickle.loads(pickle.dumps(scan))
    np.testing.assert_array_equal(scan.projections.read(ALL, ALL), counts.data)
    np.testing.assert_array_equal(scan.projections.read(slice(2, 9), slice(1, 2)), counts.data[2:9, 1:2])
    np.testing.assert_allclose(scan.flats.read(ALL, ALL).mean(axis=0), counts.flats.mean(axis=0))
    np.testing.assert_allclose(scan.darks.read(ALL, ALL).mean(axis=0), counts.darks.mean(axis=0))
    np.testing.assert_allclose(scan.angles, counts.angles, atol=1e-9)


def test_data_exchange_in_sinogram_order(tmp_path, counts):
    path = counts.write_exchange(tmp_path / "a:b.h5")
    check(open_scan(path), counts)
    with h5py.File(path, "a") as file:
        for name in ("data", "data_white", "data_dark"):
            values = file["exchange"].pop(name)[:]
            file["exchange"][name] = values.transpose(1, 0, 2)
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
        file["measurement/instrument/detector/actual_pixel_size_x"] = "0.65"
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "microns"
    check(open_scan(path), counts)
    assert open_scan(path).pixel_size == pytest.approx((0.00065, 0.00065))


def test_missing_angles_are_sought_in_the_process_group_and_never_guessed(tmp_path, counts):
    path = counts.write_exchange(tmp_path / "a.h5", theta=None)
    with pytest.raises(InputError, match="no angles for its 12 projections"):
        open_scan(path)
    check(open_scan(path, angles="0:180"), counts)
    check(open_scan(path, angles="0..165"), counts)
    with h5py.File(path, "a") as file:
        file.create_group("process/acquisition/rotation").update(rotation_start=[0.0], rotation_step=[15.0])
    check(open_scan(path), counts)


@pytest.mark.parametrize("definition", ["NXtomo", np.bytes_("NXtomo"), [b"NXtomo"]])
def test_nxtomo_at_any_depth(tmp_path, counts, definition):
    junk = np.zeros_like(counts.darks[:1])
    parts = [counts.darks, counts.flats[:2], counts.data[:5], junk, counts.data[5:], counts.flats[2:], junk]
    keys = np.repeat([2.0, 1, 0, 3, 0, 1, 0], [len(part) for part in parts])
    control, angles = np.append(keys[:-1], -1), np.zeros(len(keys))
    angles[control == 0] = np.radians(counts.angles)
    with h5py.File(tmp_path / "a.nx", "w") as file:
        file["decoy"] = counts.data
        entry = file.create_group("one/two")
        entry.update({"definition": definition, "sample/rotation_angle": angles})
        detector = entry.create_group("instrument/detector")
        detector.update(data=np.concatenate(parts), image_key=keys, image_key_control=control)
        detector.update(x_pixel_size=2e-6, y_pixel_size=np.nan)
        detector["x_pixel_size"].attrs["unit"] = "m"
    scan = open_scan(tmp_path / "a.nx")
    check(scan, counts)
    assert scan.pixel_size == pytest.approx((0.002, 0.002))


def test_any_hdf5_with_paths(tmp_path, counts):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.update({"a/p": counts.data, "a/w": counts.flats, "k": counts.darks[0], "t": counts.angles})
    with pytest.raises(InputError, match=r"several stacks: /a/p \(12 × 3 × 16\), /a/w"):
        open_scan(path)
    check(open_scan(path, data="/a/p", flats="/a/w", darks="k", angles="/t"), counts)
    check(open_scan(f"{path}:a/p", flats=f"{path}:a/w", darks=counts.darks, angles=f"{path}:t"), counts)
    with pytest.raises(InputError, match="/a/typo is neither an array in"):
        open_scan(path, data="/a/p", flats="/a/typo")
    with pytest.raises(InputError, match="have 3 rows and 15 columns, but the projections have 3 and 16"):
        open_scan(path, data="/a/p", flats=counts.flats[..., 1:])


def test_a_missing_virtual_source_or_linked_flat_is_named(tmp_path, counts):
    path = counts.write_exchange(tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        del file["exchange/data_white"]
        file["exchange/data_white"] = h5py.ExternalLink("lost_flats.h5", "/data")
        layout = h5py.VirtualLayout(counts.data.shape, counts.data.dtype)
        layout[:] = h5py.VirtualSource("lost_frames.h5", "data", counts.data.shape)
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(InputError, match=r"lost_flats\.h5"):
        open_scan(path)
    with pytest.raises(InputError, match=r"lost_frames\.h5"):
        open_scan(path, data="virtual")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_groups_and_arrays(tmp_path, counts, version):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version).create_group("exchange")
    parts = {
        "data": counts.data,
        "data_white": counts.flats,
        "data_dark": counts.darks,
        "theta": counts.angles,
    }
    for name, values in parts.items():
        group.create_array(name, data=values)
    check(open_scan(tmp_path / "a.zarr"), counts)
    check(open_scan(group), counts)
    check(open_scan(tmp_path / "a.zarr/exchange/data", **counts.parts), counts)
    group["theta"].attrs["units"] = "rad"
    with pytest.raises(InputError, match="labelled as radians"):
        open_scan(tmp_path / "a.zarr")


def test_a_folder_of_tiffs_in_natural_order(tmp_path, counts):
    (tmp_path / "darks").mkdir()
    for pattern, frames in (
        ("flatworm_{}.TIF", counts.data),
        ("Flat{}.tif", counts.flats),
        ("darks/{}.tif", counts.darks),
    ):
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / pattern.format(number), frame, byteorder=">", compression="zlib")
    (tmp_path / "._flatworm_0.TIF").write_bytes(b"\0")
    np.savetxt(tmp_path / "angles.txt", counts.angles)
    check(open_scan(tmp_path), counts)

    tifffile.imwrite(tmp_path / "flatworm_4.TIF", counts.data[4, :2])
    with pytest.raises(InputError, match=r"flatworm_4\.TIF is uint16 of shape \(2, 16\)"):
        open_scan(tmp_path).projections.read(ALL, ALL)
    (tmp_path / "flatworm_4.TIF").write_bytes(b"II*\0")
    with pytest.raises(InputError, match=r"cannot read .*flatworm_4\.TIF"):
        open_scan(tmp_path).projections.read(ALL, ALL)


def test_a_tiff_stack(tmp_path, counts):
    tifffile.imwrite(tmp_path / "a.tiff", counts.data, photometric="minisblack")
    check(open_scan(tmp_path / "a.tiff", **counts.parts), counts)


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.csv", "a.mat:s"])
def test_a_single_sinogram(tmp_path, counts, name):
    sinogram = counts.data[:, 0]
    tifffile.imwrite(tmp_path / "a.tif", sinogram)
    np.save(tmp_path / "a.npy", sinogram)
    np.savetxt(tmp_path / "a.csv", sinogram, delimiter=",")
    scipy.io.savemat(tmp_path / "a.mat", {"s": sinogram, "other": np.eye(3)})
    scan = open_scan(tmp_path / name, angles=counts.angles, flats=counts.flats[0, 0])
    np.testing.assert_array_equal(scan.projections.read(ALL, ALL), counts.data[:, :1])
    np.testing.assert_array_equal(scan.flats.read(ALL, ALL)[0], counts.flats[0, :1])


def test_a_transposed_sinogram_is_pointed_out(counts):
    with pytest.raises(InputError, match=r"12 angles for the 16 projections.*--axes"):
        open_scan(counts.data[:, 0].T, angles=counts.angles)
    scan = open_scan(counts.data[:, 0].T, angles=counts.angles, axes="x:theta")
    np.testing.assert_array_equal(scan.projections.read(ALL, ALL), counts.data[:, :1])


def test_the_stamp_follows_a_linked_file(tmp_path, counts):
    counts.write_exchange(tmp_path / "frames.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("frames.h5", "/exchange")
    before = open_scan(tmp_path / "a.h5").stamp
    assert open_scan(tmp_path / "a.h5").stamp == before
    with h5py.File(tmp_path / "frames.h5", "a") as file:
        file["exchange/data"][0, 0, 0] += 1
    assert open_scan(tmp_path / "a.h5").stamp != before


def test_diad_reads_through_its_links(measured):
    scan = open_scan(measured / "k11_diad" / "k11-18014.nxs")
    assert (scan.projections.shape, scan.flats.shape[0], scan.darks.shape[0]) == ((3001, 22, 26), 100, 100)
    assert scan.angles[[0, -1]] == pytest.approx([90, 270], abs=0.5)
    with h5py.File(measured / "k11_diad" / "k11-18014.nxs") as file:
        np.testing.assert_array_equal(scan.projections.read(ALL, ALL), file["entry/imaging/data"][100:3101])


def test_measured_scans_that_are_refused(measured):
    with pytest.raises(InputError, match=r"pco1-112482\.hdf, which is missing"):
        open_scan(measured / "112482.nxs")
    with pytest.raises(InputError, match=r"111 angles .* 91 projections"):
        open_scan(measured / "savu_tiffs")
