"""Packed and missing values, against xarray."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import tsrgsvd_dask as ts
from tsrgsvd_dask.formats.open import open_array, read_array
from tsrgsvd_dask.stores.convert import convert

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has", "ignore:Consolidated metadata")

f4, f8 = np.float32, np.float64
#: The stored type and the attributes. The values include every mark that is named here.
ENCODINGS = [
    ("i2", {"scale_factor": f8(0.002), "add_offset": f8(5)}),
    ("i2", {"scale_factor": f4(0.1), "add_offset": f4(273.15), "_FillValue": -99}),
    ("i4", {"scale_factor": f4(0.1), "add_offset": f4(1)}),
    ("i4", {"scale_factor": f4(0.1)}),
    ("i2", {"add_offset": f4(0.3), "missing_value": np.int16(-99)}),
    ("i2", {"scale_factor": f4(0.1), "add_offset": f8(0.3)}),
    ("i1", {"_Unsigned": "true"}),
    ("i1", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": f4(0.5)}),
    ("i2", {"_FillValue": -99, "missing_value": np.int16([7, -1])}),
    ("i4", {"_FillValue": 0}),
    ("f4", {"_FillValue": -99, "scale_factor": f8(1e-3)}),
    ("f8", {"missing_value": f8(-99)}),
    ("f8", {"_FillValue": np.nan}),
    ("u1", {"_Unsigned": "false", "_FillValue": 7}),
]
STORED = np.random.default_rng(0).permutation(np.r_[-99, -1, 0, 7, -128:128:13]).reshape(6, 4)


def save_netcdf(path, values, attributes, kind="NETCDF4"):
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        axes = [file.createDimension(name, size).name for name, size in zip("yx", values.shape, strict=False)]
        file.createVariable("y", "f8", "y")[:] = np.arange(len(values))
        variable = file.createVariable("v", values.dtype, axes, fill_value=attributes.pop("_FillValue", None))
        variable[:] = values
        variable.setncatts(attributes)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT_DATA", 2, 3])
@pytest.mark.parametrize(("dtype", "attributes"), ENCODINGS)
def test_values_and_type_are_those_of_xarray(tmp_path, kind, dtype, attributes):
    save_netcdf(
        path := tmp_path / "a.nc", STORED.astype(dtype), attributes, kind if kind not in (2, 3) else "NETCDF4"
    )
    if kind in (2, 3):
        stored = xr.load_dataset(path, mask_and_scale=False)
        stored.to_zarr(path := tmp_path / "a.zarr", zarr_format=kind)
    expected = xr.load_dataset(path, engine="zarr" if kind in (2, 3) else "netcdf4").v.values
    source = open_array(path)  # Its coordinates are no candidates.
    assert_array_equal(source.read(), expected, strict=True)
    assert_array_equal(source.read(slice(1, 4), slice(2, 3)), expected[1:4, 2:3])
    assert source.dtype == expected.dtype
    assert source.masked or not np.isnan(expected).any()
    assert_array_equal(open_array(path, raw=True).read(), STORED.astype(dtype), strict=True)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_netcdf_masks_without_an_attribute_is_missing_or_named(tmp_path, kind, dtype):
    values = np.ma.masked_less(STORED.astype(dtype), 0)
    save_netcdf(tmp_path / "a.nc", values, {}, kind)
    assert_array_equal(read_array(tmp_path / "a.nc"), values.filled(np.nan), strict=True)
    save_netcdf(tmp_path / "a.nc", values.astype("i2"), {}, kind)
    with pytest.warns(ts.SolverWarning, match=f"-32767, netCDF's default fill, in {values.mask.sum()} of"):
        assert_array_equal(read_array(tmp_path / "a.nc"), values.filled(-32767))


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (f4([1e20, 2]), {"missing_value": 1e20}, [np.nan, 2]),
        (np.int16([-999, 2]), {"missing_value": b"-999", "scale_factor": "0.5"}, [np.nan, 1]),
        (np.int16([30000, 2]), {"scale_factor": np.int16(10)}, [300000, 20]),
        (np.uint8([255, 2]), {"_FillValue": -9999.5, "missing_value": "none"}, [255, 2]),
        (np.int8([-1, -2]), {"_Unsigned": b"True", "missing_value": np.int16(255)}, [np.nan, 254]),
        (np.array([1j, -9]), {"_FillValue": -9, "scale_factor": 2.0}, [2j, np.nan]),
    ],
)
def test_attributes_of_a_loose_type(tmp_path, values, attributes, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=values).attrs.update(attributes)
    assert_array_equal(read_array(tmp_path / "a.h5"), expected)


def test_the_fill_value_of_a_plain_zarr_array_marks_nothing(tmp_path):
    for version in (2, 3):
        zarr.create_array(
            path := tmp_path / f"{version}.zarr", data=STORED, fill_value=7, zarr_format=version
        )
        assert_array_equal(read_array(path), STORED, strict=True)
        assert not open_array(path).masked


def test_doubts_are_named_with_the_way_out(tmp_path):
    def notices(attributes, **options):
        array = zarr.create_array(
            path, data=f8([0, 5, 200]), attributes=attributes, overwrite=True, **options
        )
        return " ".join(map(str, open_array(array if "add_offset" in attributes else path).notices()))

    path = tmp_path / "a.zarr"
    assert "1 value outside its valid_range" in notices({"valid_range": [0, 100]})
    assert "2 values outside its valid_min" in notices({"valid_min": 6})
    assert notices({"valid_max": 100, "missing_value": 200}) == ""
    assert "--raw" in notices({"_ARRAY_DIMENSIONS": ["x"]}, zarr_format=2, fill_value=0)
    assert "decoded by its attributes (add_offset)" in notices({"add_offset": 1})
    with pytest.raises(ts.InputError, match=r"scale_factor .* not one finite number.*--raw"):
        notices({"scale_factor": [1, 2, 3]})
    convert(path, tmp_path / "raw.zarr", raw=True)
    assert_array_equal(read_array(tmp_path / "raw.zarr"), [0, 5, 200])


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
def test_a_missing_datum_is_masked_in_b_and_refused_in_a(tmp_path):
    rng = np.random.default_rng(1)
    A, b, gap = rng.standard_normal((40, 5)), rng.integers(1, 99, 40).astype("i2"), np.arange(40) % 7 == 3
    save_netcdf(tmp_path / "b.nc", np.where(gap, 0, b), {"_FillValue": 0, "scale_factor": 0.5})
    save_netcdf(tmp_path / "A.nc", np.where(gap[:, None], -9, A), {"_FillValue": -9})
    convert(tmp_path / "b.nc", tmp_path / "b.zarr")
    x = np.linalg.solve(A[~gap].T @ A[~gap] + np.eye(5), A[~gap].T @ b[~gap] / 2)
    for matrix, data in ((A, "b.nc"), (A, "b.zarr"), (tmp_path / "A.nc", "b.nc")):
        assert_allclose(ts.solve(matrix, tmp_path / data, lam=1.0).x, x, rtol=1e-10)
    with pytest.raises(ts.InputError, match=r"A.nc.*missing"):
        ts.solve(tmp_path / "A.nc", b, lam=1.0)
