"""Files and stores behind web servers as they really are, and in zip archives."""

import shutil

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from tests.formats.writers import FILES
from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats import npy
from tsrgsvd_dask.formats.open import open_array, read_array
from tsrgsvd_dask.stores.convert import convert

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be listed", "ignore:Consolidated metadata")

A = np.random.default_rng(0).standard_normal((13, 7))
SIGNED = "sig=a/b&expiry=2030-01-01T00:00:00Z"


@pytest.mark.parametrize(("absent", "query"), [(404, SIGNED), (403, None), (403, "token=abc/")])
@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz:A", "a.h5:/group/A", "classic.nc:A", "v2.zarr:inner/A", "v3.zarr/inner/A"]
)
def test_queries_and_servers_that_hide_absent_keys(tmp_path, web, name, absent, query):
    file = name.replace(":", "/").partition("/")[0]
    FILES[file](tmp_path / file, A)
    web.absent, web.query = absent, query
    assert_array_equal(read_array(f"{web.url}/{name}" + (f"?{query}" if query else "")), A)


@pytest.mark.parametrize("checked", [False, True])
@pytest.mark.parametrize("query", ["t=1", SIGNED])
def test_a_name_may_follow_the_query(tmp_path, web, query, checked):
    np.savez(tmp_path / "two.npz", A=A, B=-A)
    np.savetxt(tmp_path / "t.csv", A, delimiter=",")
    web.query = query if checked else None
    assert_array_equal(read_array(f"{web.url}/two.npz?{query}:B"), -A)
    assert_array_equal(read_array(f"{web.url}/t.csv?{query}:2"), A[:, 1:2])
    assert_array_equal(read_array(f"{web.url}/t.csv?{query}"), A)


@pytest.mark.parametrize("absent", [400, 401, 500])
def test_any_answer_to_a_path_below_a_file(tmp_path, web, absent):
    np.save(tmp_path / "A.npy", A)
    web.absent = absent
    assert_array_equal(read_array(f"{web.url}/A.npy"), A)


@pytest.mark.parametrize("name", [name for name in FILES if "zarr" not in name])
def test_every_kind_of_file_behind_a_server(tmp_path, web, name):
    FILES[name](tmp_path / name, A)
    assert_array_equal(read_array(f"{web.url}/{name}"), A)


def test_a_refusal_is_named_and_the_token_is_not(tmp_path, web):
    zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(5, 7))
    web.query = "token=right"
    source = open_array(f"{web.url}/A.zarr/?token=right")
    with pytest.raises(InputError, match="refuses access") as caught:
        open_array(f"{web.url}/A.zarr?token=wrong")
    assert "wrong" not in str(caught.value)
    web.query = "token=renewed"
    with pytest.raises(InputError, match="403") as caught:
        source.read()
    assert "right" not in str(caught.value)


def test_a_refused_chunk_is_absent_only_if_the_server_refuses_all_absent_keys(tmp_path, web):
    values = A * (np.arange(13) < 10)[:, None]
    zarr.create_array(tmp_path / "A.zarr", data=values, chunks=(5, 7))
    convert(tmp_path / "A.zarr", tmp_path / "own.zarr", chunk_bytes=300)
    web.absent = 403
    source = open_array(f"{web.url}/A.zarr")
    assert_array_equal(source.read(), values)
    assert [notice.code for notice in source.notices()] == ["unlisted-chunks"]
    (tmp_path / "own.zarr/c/1/0").unlink()
    with pytest.raises(InputError, match=r"c/1/0 .* is absent"):
        open_array(f"{web.url}/own.zarr").read()
    web.absent, web.refused = 404, ("0",)
    with pytest.raises(InputError, match=r"chunk c/0/0 .* 403"):
        source.read()


@pytest.mark.parametrize("version", [2, 3])
def test_consolidated_metadata_stands_in_for_a_listing(tmp_path, web, version):
    FILES[f"v{version}.zarr"](path := tmp_path / "g.zarr", A)
    with pytest.raises(InputError, match="cannot be listed and has no consolidated metadata"):
        open_array(f"{web.url}/g.zarr")
    zarr.consolidate_metadata(path)
    for name in ("g.zarr", "g.zarr:inner", "g.zarr?t=1"):
        assert_array_equal(read_array(f"{web.url}/{name}"), A)
    zarr.open_group(path, use_consolidated=False).create_array("later", data=-A)
    with pytest.raises(InputError, match="several arrays"):
        open_array(path)


def test_a_server_that_ignores_ranges_or_sends_a_page(tmp_path, web, monkeypatch):
    monkeypatch.setattr(npy, "EAGER_BYTES", 10)
    np.save(tmp_path / "A.npy", A)
    (tmp_path / "b.csv").write_text("<!DOCTYPE html>\n<pre>\n1\n2\n3\n")
    web.ranges = False
    with pytest.raises(InputError, match="does not send parts"):
        open_array(f"{web.url}/A.npy").read(slice(2, 4))
    with pytest.raises(InputError, match="is a web page"):
        open_array(f"{web.url}/b.csv")


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "sharded.zarr"])
def test_a_zipped_store_with_or_without_its_folder(tmp_path, name):
    FILES[name](tmp_path / name, A)
    for folders in ((tmp_path / name, "."), (tmp_path, name)):
        source = open_array(archive := shutil.make_archive(tmp_path / "a", "zip", *folders))
        assert_array_equal(source.read(), A)
        assert (source.notices(), [place.path for place in source.files()]) == ([], [archive])
