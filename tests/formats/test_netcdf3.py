import netCDF4
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.open import open_array, read_array
from tsrgsvd_dask.stores.convert import convert


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("dtypes", [["i2"], ["i1"], ["f8", "i2", "S1", "i1", "f4", "i4"]])
def test_fixed_and_interleaved_variables(tmp_path, kind, dtypes):
    rng, path, expected = np.random.default_rng(0), tmp_path / "a.nc", {}
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title, file.numbers = "odd", np.int16([1, 2, 3])
        sizes = {"t": 9, "y": 3, "x": 5}
        for axis, size in sizes.items():
            file.createDimension(axis, None if axis == "t" else size)
        for dtype in dtypes:
            for axes in ("tyx", "yx", "", "t")[: 2 + len(dtypes[1:3])]:
                values = rng.integers(-99, 99, [sizes[axis] for axis in axes]).astype(dtype)
                file.createVariable(f"{dtype}{axes}", dtype, tuple(axes))[...] = values
                expected |= {} if dtype == "S1" else {f"{dtype}{axes}": values}
    for name, values in expected.items():
        source = open_array(f"{path}:{name}")
        for index in ((), (slice(1, None, 2),), (slice(2, 3), slice(None, None, -1))):
            if len(index) <= values.ndim:
                assert_array_equal(source.read(*index), values[index], strict=True)
    name = f"{dtypes[0]}tyx"
    convert(f"{path}:{name}", tmp_path / "a.zarr", reshape=(9, 15), transpose=True, chunk_bytes=64)
    assert_array_equal(read_array(tmp_path / "a.zarr"), expected[name].reshape(9, 15).T)


def test_damage_to_the_header_gives_an_input_error_or_an_array(tmp_path):
    with scipy.io.netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("t", None)
        file.createVariable("b", "f8", ("t",))[:] = np.arange(4.0)
    data, refused = path.read_bytes(), 0
    assert_array_equal(read_array(path), np.arange(4.0))
    for position in range(4, len(data) - 32):
        path.write_bytes(data[:position] + b"\x7f" + data[position + 1 :])
        try:
            assert read_array(path).size == 4
        except InputError as error:
            refused += 1
            assert "cannot read" not in str(error)
    assert refused > 40
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:])
    with pytest.raises(InputError, match="still being written"):
        open_array(path)
