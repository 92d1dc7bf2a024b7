import json
import os
import pickle
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.access.locations import locate
from tsrgsvd_dask.formats.zarr_source import ZarrSource
from tsrgsvd_dask.stores import workspace
from tsrgsvd_dask.stores.staging import check_writable, open_group, staged_array, staged_group, stored_kind


def write(path, value, **options):
    with staged_group(path, kind="solution", **options) as group:
        group.write_array("x", np.full(3, value))


def stored(path):
    return open_group(path)["x"].read()[0]


@pytest.fixture(params=["exchange", "two renames"])
def out(request, tmp_path, monkeypatch):
    if request.param == "two renames":
        monkeypatch.setattr(workspace, "_exchange", lambda *_: False)
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("compression", [None, "zstd"])
@pytest.mark.parametrize("dtype", ["f4", ">f8", "c16", "i8", "?"])
def test_zarr_and_dask_read_a_staged_array(tmp_path, compression, dtype):
    values = np.random.default_rng(0).integers(0, 3, (7, 5)).astype(dtype)
    values[:3] = 0
    with staged_array(tmp_path / "A", (7, 5), dtype, (3, 2), compression=compression) as target:
        for start in (0, 3, 6):
            pickle.loads(pickle.dumps(target)).write((slice(start, start + 3),), values[start : start + 3])
        assert not (tmp_path / "A").exists()
    np.testing.assert_array_equal(da.from_zarr(str(tmp_path / "A")).compute(scheduler="sync"), values)
    assert zarr.open_array(tmp_path / "A", mode="r").nchunks_initialized == 9
    assert stored_kind(tmp_path / "A") == "array"


def test_a_group_keeps_its_attributes_as_strict_json(tmp_path):
    arrays = {"x": np.ones((3, 2)), "a/b/scalar": np.float64(2), "empty": np.empty((0, 4))}
    with staged_group(tmp_path / "new/out", kind="solution") as group:
        group.attrs.update(lam=np.array([1.5, np.inf]), rank=np.int64(3), text="NaN")
        group.root_attrs["ome"] = {"version": "0.5"}
        for name, values in arrays.items():
            group.write_array(name, values)
    json.loads((tmp_path / "new/out/zarr.json").read_text(), parse_constant=pytest.fail)
    ours, theirs = (
        open_group(tmp_path / "new/out", kind="solution"),
        zarr.open_group(tmp_path / "new/out", mode="r"),
    )
    assert [ours.attrs[key] for key in ("lam", "rank", "text")] == [[1.5, np.inf], 3, "NaN"]
    assert theirs.attrs["ome"] == {"version": "0.5"}
    for name, values in arrays.items():
        np.testing.assert_array_equal(ours[name].read(), values, strict=True)
        np.testing.assert_array_equal(theirs[name][...], values)


def test_writes_that_share_a_chunk_and_gaps_are_refused(tmp_path):
    with (
        pytest.raises(OSError, match=r"c/1/0 .* not written"),
        staged_array(tmp_path / "A", (8, 4), "f8", (4, 4)) as t,
    ):
        for index in [(slice(0, 2),), (slice(2, 8),), (slice(0, 4), slice(0, 2))]:
            with pytest.raises(ValueError, match="not aligned"):
                t.write(index, np.ones((8, 4))[index])
        with pytest.raises(ValueError, match="complex"):
            t.write((), np.ones((8, 4), complex))
        t.write((slice(0, 4),), np.ones((4, 4)))
    assert not list(tmp_path.iterdir())
    with pytest.raises(OSError, match="cannot write"):  # A task that outlives its job.
        t.write((slice(4, 8),), np.ones((4, 4)))
    with pytest.raises(InputError, match="not shared"):
        t.probe()
    assert not list(tmp_path.iterdir())


def test_an_output_is_replaced_only_on_request_and_on_success(out):
    write(out, 1)
    first = open_group(out)["x"]
    with pytest.raises(InputError, match="--overwrite"):
        write(out, 2)
    with pytest.raises(KeyboardInterrupt), staged_group(out, kind="solution", overwrite=True) as group:
        group.write_array("x", np.zeros(3))
        raise KeyboardInterrupt
    assert stored(out) == 1
    write(out, 3, overwrite=True)
    assert stored(out) == 3
    assert os.listdir(out.parent) == [out.name]
    with pytest.raises(InputError, match="rewritten"):
        first.read()


def test_of_two_jobs_the_later_does_not_replace_the_earlier(out):
    with pytest.raises(InputError, match="exists"), staged_group(out, kind="solution") as slow:
        write(out, 1)
        slow.write_array("x", np.zeros(3))  # Its workspace was not taken for a leftover.
    assert stored(out) == 1


def test_a_resumable_group_keeps_its_chunks_for_the_same_job_only(out):
    write(out, 1)

    def job(fingerprint):
        return staged_group(out, kind="volume", overwrite=True, resume=fingerprint)

    for fingerprint, restarted in (("a", False), ("b", True)):
        with pytest.raises(KeyboardInterrupt), job(fingerprint) as group:
            target = group.create_array("x", (4,), "f8", (2,))
            assert (target.missing(), group.restarted) == ([(0,), (1,)], restarted)
            target.write((slice(0, 2),), [5, 5])
            raise KeyboardInterrupt
    check_writable(out, overwrite=True)
    assert stored(out) == 1
    with job("a") as group:
        with pytest.raises(InputError, match="another job"), job("a"):
            pass
        scratch, source = group.scratch_array("sorted", (2,), "f8", (2,))
        scratch.write((), [6, 6])
        target = group.create_array("x", (4,), "f8", (2,))
        assert target.missing() == [(1,)]
        target.write((slice(2, 4),), source.read())
    np.testing.assert_array_equal(open_group(out)["x"].read(), [5, 5, 6, 6])
    assert (os.listdir(out.parent), sorted(os.listdir(out))) == ([out.name], ["x", "zarr.json"])


def test_a_discarded_resumable_group_leaves_nothing(tmp_path):
    with pytest.raises(InputError), staged_group(tmp_path / "out", kind="volume", resume="a") as group:
        group.discard()
        raise InputError
    assert not list(tmp_path.iterdir())


def test_a_link_keeps_pointing_at_the_store(out):
    write(out, 1)
    (out.parent / "link").symlink_to(out)
    write(out.parent / "link", 2, overwrite=True)
    assert (out.parent / "link").is_symlink()
    assert stored(out) == 2


def test_overwrite_spares_what_is_not_a_store(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/draft.tex").write_text("mine")
    for path in (tmp_path / "thesis", tmp_path / "thesis/draft.tex", tmp_path / "thesis/draft.tex/out"):
        with pytest.raises(InputError, match="never overwritten"):
            write(path, 1, overwrite=True)
    zarr.open(tmp_path / "thesis")
    with pytest.raises(InputError, match=r"draft\.tex"):
        write(tmp_path / "thesis", 1, overwrite=True)
    assert (tmp_path / "thesis/draft.tex").read_text() == "mine"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_overwrite_replaces_a_foreign_store_but_no_input(tmp_path, zarr_format):
    data = tmp_path / "data.zarr"
    zarr.create_array(data, name="A", data=np.ones((4, 4)), chunks=(2, 2), zarr_format=zarr_format)
    (tmp_path / "link").symlink_to(data)
    for given in (
        ZarrSource(data / "A"),
        str(data / "A"),
        tmp_path / "link/A",
        f"{data}:A",
        zarr.open_array(data / "A"),
    ):
        for output in (data, data / "A", data / "A/inside"):
            with pytest.raises(InputError, match="overlaps the input"):
                check_writable(output, overwrite=True, inputs=[None, np.ones(2), given])
    write(data / "A2", 1, inputs=[data / "A"])
    write(data / "A", 2, overwrite=True)
    write(data, 3, overwrite=True)
    assert stored(data) == 3


def test_leftovers_are_cleared_and_a_displaced_output_comes_back(tmp_path):
    out = tmp_path / "out.zarr"
    write(out, 1)
    killed, elsewhere, ancient = [workspace.Workspace(locate(out), True, []) for _ in range(3)]
    roots = [space.folder.witness.split()[0].path for space in (killed, elsewhere, ancient)]
    for space in (killed, elsewhere, ancient):
        space._owner.close()
    shutil.move(out, f"{roots[0]}/old")
    for root in roots[1:]:
        with open(f"{root}/owner", "w") as file:
            file.write("another-host\nout.zarr")
    for name in ("owner", "new", "scratch", ""):
        os.utime(f"{roots[2]}/{name}", (0, 0))
    with pytest.raises(InputError, match="exists"):
        write(out, 2)
    assert stored(out) == 1
    assert [os.path.exists(root) for root in roots] == [False, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"complete": False}, "incomplete"),
        ({"format_version": 2}, "upgrade"),
        ({"kind": "volume"}, "'volume'"),
    ],
)
def test_open_group_refuses(tmp_path, change, message):
    write(tmp_path / "out", 1)
    attrs = zarr.open_group(tmp_path / "out", mode="r+").attrs
    attrs["tsrgsvd"] = attrs["tsrgsvd"] | change
    with pytest.raises(InputError, match=message):
        open_group(tmp_path / "out", kind="solution")


def test_names_and_messages_hold_no_credentials():
    place = (
        locate("https://ann:hunter2@127.0.0.1/a.zarr?sig=abcdef", {"client_kwargs": {"secret": "s3cr3t"}})
        / "x"
    )
    assert place.path == "https://ann:hunter2@127.0.0.1/a.zarr/x?sig=abcdef"
    assert f"{place} {place!r}" == "https://127.0.0.1/a.zarr/x https://127.0.0.1/a.zarr/x"
    assert place.describe(ValueError(f"bad s3cr3t for {place.path}")) == f"bad *** for {place.name}"
