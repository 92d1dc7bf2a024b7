import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.open import open_array

A = 1 + np.random.default_rng(0).random((12, 4))
ALL = np.s_[...]


def save(path, rows=12, written=12):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (rows, 4), "f8", chunks=(2, 4), maxshape=(None, 4))[:written] = A[:written]


def save_virtual(path, *mappings, rows=12):
    """Each mapping is the target, the source's file and declared rows, and the selection from it."""
    layout = h5py.VirtualLayout((rows, 4), "f8", maxshape=(None, 4) if mappings else None)
    for target, name, declared, origin in mappings:
        source = h5py.VirtualSource(name, "A", (declared, 4), maxshape=(None, 4))
        layout[target] = source if origin is ALL else source[origin]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout)


def reported(source):
    return sum(float(notice.message.partition("%")[0]) for notice in source.notices())


@pytest.mark.parametrize(
    "mappings",
    [
        [(ALL, "whole.h5", 12, ALL)],
        [(ALL, "half.h5", 12, ALL)],
        [(np.s_[:6], "short.h5", 6, ALL)],
        [(np.s_[:6], "half.h5", 12, np.s_[:6]), (np.s_[6:], "short.h5", 6, ALL)],
        [(np.s_[:6], "half.h5", 12, np.s_[4:10]), (np.s_[6:], "short.h5", 6, ALL)],
        [(np.s_[:6], "short.h5", 6, ALL), (np.s_[3:9], "short.h5", 6, ALL)],
        [(np.s_[::2], "short.h5", 6, ALL), (np.s_[1::2], "short.h5", 6, ALL)],
        [(np.s_[::2], "short.h5", 6, ALL)],
        [(np.s_[:, :3], "whole.h5", 12, np.s_[:, 1:])],
        [(ALL, "gap.h5", 12, ALL)],
        [(np.s_[:6], "gap.h5", 12, np.s_[:6]), (np.s_[6:], "gap.h5", 12, np.s_[:6])],
        [(np.s_[0 : h5py.h5s.UNLIMITED], "whole.h5", 12, np.s_[0 : h5py.h5s.UNLIMITED])],
        [
            (np.s_[i : h5py.h5s.UNLIMITED : 2], name, 12, np.s_[0 : h5py.h5s.UNLIMITED])
            for i, name in enumerate(["short.h5", "whole.h5"])
        ],
        [],
    ],
)
def test_the_share_that_is_reported_is_the_share_of_fill_values(tmp_path, mappings):
    save(tmp_path / "whole.h5")
    save(tmp_path / "half.h5", written=6)
    save(tmp_path / "short.h5", 6, 6)
    save_virtual(tmp_path / "gap.h5", (np.s_[:6], "short.h5", 6, ALL))
    save_virtual(tmp_path / "v.h5", *mappings)
    source = open_array(tmp_path / "v.h5")
    assert reported(source) == pytest.approx(100 * np.mean(source.read() == 0), abs=0.051)


@pytest.mark.parametrize("origin", [ALL, np.s_[:12]])
def test_a_source_that_is_shorter_than_its_mapping(tmp_path, origin):
    save(tmp_path / "short.h5", 6, 6)
    save_virtual(tmp_path / "v.h5", (ALL, "short.h5", 12, origin))
    assert reported(open_array(tmp_path / "v.h5")) == 50


def test_a_numbered_series(tmp_path):
    for i in range(3):
        save(tmp_path / f"part{i}.h5", 6, 2 if i == 1 else 6)
    space = h5py.h5s.create_simple((6, 4), (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (6, 1), (6, 4))
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_virtual(space, b"part%b.h5", b"A", h5py.h5s.create_simple((6, 4)))
    with h5py.File(tmp_path / "v.h5", "w") as file:
        h5py.h5d.create(file.id, b"A", h5py.h5t.NATIVE_DOUBLE, space, dcpl=creation)
    source = open_array(tmp_path / "v.h5")
    assert reported(source) == pytest.approx(100 * np.mean(source.read() == 0), abs=0.051)
    assert (source.shape, len(source.files())) == ((18, 4), 4)


def test_files_at_any_depth_are_known(tmp_path):
    (tmp_path / "raw").mkdir()
    save(tmp_path / "raw/frames.h5")
    save_virtual(tmp_path / "raw/inner.h5", (ALL, "frames.h5", 12, ALL))
    save_virtual(tmp_path / "outer.h5", (ALL, "raw/inner.h5", 12, ALL))
    with h5py.File(tmp_path / "main.h5", "w") as file:
        file["A"] = h5py.ExternalLink("outer.h5", "A")
    source = open_array(tmp_path / "main.h5")
    assert_array_equal(source.read(), A)
    names = ["main.h5", "outer.h5", "raw/inner.h5", "raw/frames.h5"]
    assert [place.path for place in source.files()] == [str(tmp_path / name) for name in names]


def test_other_files_are_never_sought_here_for_a_url(tmp_path, web, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("whole.h5")
    save_virtual("v.h5", (ALL, "whole.h5", 12, ALL))
    with h5py.File("e.h5", "w") as file:
        file.create_dataset("A", data=A, external="A.bin")
    for name in ("v.h5", "e.h5"):
        with pytest.raises(InputError, match="cannot reach from a URL"):
            open_array(f"{web.url}/{name}")
