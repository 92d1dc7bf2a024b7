import dask.array as da
import numpy as np
import pytest
import zarr

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.access.locations import locate
from tsrgsvd_dask.formats.open import open_array
from tsrgsvd_dask.stores.export import check_exportable
from tsrgsvd_dask.stores.guard import overlapped_input

OPTIONS = {"endpoint_url": "http://127.0.0.1:9000"}


def overlaps(output, given):
    """Compares names alone: nothing is asked of any server."""
    return overlapped_input(locate(output, OPTIONS), [given]) is not None


@pytest.mark.parametrize(
    "spelling",
    [
        "s3a://data/run/A.zarr",
        "S3://data/run/A.zarr/",
        "s3://data//run/./A.zarr",
        "s3://key:secret@data/run/A.zarr?versionId=1",
        "s3a://data/run:A.zarr",
        "simplecache::s3a://data/run/A.zarr",
        "http://127.0.0.1:9000/data/run/A%2Ezarr?token=1",
        "https://data.s3.eu-west-1.amazonaws.com/run/A.zarr",
        "https://s3.amazonaws.com:443/data/run/A.zarr",
    ],
)
def test_spellings_of_one_object(spelling):
    for output in ("s3://data/run/A.zarr", "s3://data/run", "s3a://data/run/A.zarr/x"):
        assert overlaps(output, spelling)
    for output in (
        "s3://data/run/A.zarr2",
        "s3://other/run/A.zarr",
        "gs://data/run/A.zarr",
        "/data/run/A.zarr",
    ):
        assert not overlaps(output, spelling)


def test_other_services():
    assert overlaps("gs://data/A.zarr", "gcs://data/A.zarr")
    assert overlaps("az://data/A.zarr", "abfs://data@account.dfs.core.windows.net/A.zarr")
    assert not overlaps("s3://data/A.zarr", "http://127.0.0.1:9001/data/A.zarr")


def test_spellings_of_one_folder_and_arrays_that_read_it(tmp_path):
    array = zarr.create_array(path := tmp_path / "A.zarr", data=np.ones((4, 2)))
    urls = [f"local://{path}", f"simplecache::file://{path}"]
    for given in (*urls, array, open_array(array), 2 * da.from_zarr(path).T):
        assert overlaps(path, given)
        assert overlaps(urls[0], given)
        assert not overlaps(tmp_path / "x.zarr", given)


def test_a_file_is_protected_under_its_other_names(tmp_path):
    np.save(path := tmp_path / "b.npy", np.ones(3))
    (tmp_path / "hard.npy").hardlink_to(path)
    for given in (
        f"local://{path}",
        f"{path}:b",
        tmp_path / "hard.npy",
        np.load(path, "r"),
        open_array(path),
    ):
        with pytest.raises(InputError, match="also an input"):
            check_exportable(path, overwrite=True, inputs=[given])
