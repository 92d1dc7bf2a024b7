import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.formats.writers import save_hdf5
from tsrgsvd_dask.errors import InputError, SolverWarning
from tsrgsvd_dask.formats.open import open_array, read_array

RNG = np.random.default_rng(0)
A = RNG.standard_normal((13, 7)) * (RNG.random((13, 7)) < 0.5)


def test_hdf5_links_and_virtual_sources(tmp_path):
    save_hdf5(tmp_path / "frames.h5", A)
    layout = h5py.VirtualLayout(A.shape, "f8")
    layout[:] = h5py.VirtualSource("frames.h5", "group/A", A.shape)
    with h5py.File(path := tmp_path / "main.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["external"] = h5py.ExternalLink("frames.h5", "/group")
        file["soft"], file["loop/up"] = h5py.SoftLink("/external/A"), h5py.SoftLink("/")
    names = ("virtual", "external/A", "external", "soft")
    sources = [open_array(f"{path}:{name}") for name in names]
    for source in sources:
        assert_array_equal(source.read(), A)
    (tmp_path / "frames.h5").unlink()
    for name, source in zip(names, sources, strict=True):
        with pytest.raises(InputError, match=r"frames\.h5.* missing"):
            open_array(f"{path}:{name}")
        with pytest.raises(InputError, match=r"frames\.h5.* missing"):
            source.probe()
    with pytest.raises(InputError, match=r"virtual \(13 × 7\), external \(a broken link\)"):
        open_array(path)


def test_a_read_checks_the_virtual_sources_under_its_block(tmp_path):
    layout = h5py.VirtualLayout((26, 7), "f8")
    for i in range(2):
        save_hdf5(tmp_path / f"{i}.h5", A)
        layout[13 * i : 13 * i + 13] = h5py.VirtualSource(f"{i}.h5", "group/A", A.shape)
    with h5py.File(tmp_path / "main.h5", "w") as file:
        file.create_virtual_dataset("A", layout)
    source = open_array(tmp_path / "main.h5")
    (tmp_path / "1.h5").unlink()
    assert_array_equal(source.read(slice(0, 13)), A)
    for rows in (slice(0, 14), slice(25, 26)):
        with pytest.raises(InputError, match=r"1\.h5 is missing"):
            source.read(rows)


def test_hdf5_parts_never_written_or_corrupt(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("A", (4, 7), "f8", chunks=(1, 7), compression="gzip")
        dataset[:3] = A[:3]
        offset = dataset.id.get_chunk_info(1).byte_offset
    with pytest.warns(SolverWarning, match="25% of .* was never written"):
        read_array(path)
    with open(path, "r+b") as file:
        file.seek(offset + 5)
        file.write(b"\xff" * 8)
    with pytest.raises(InputError, match=r"A\[1:2, 0:7\] is corrupt"):
        open_array(path).read(slice(1, 2))


def test_workers_load_hdf5_filters_themselves(tmp_path, client):
    import hdf5plugin

    save_hdf5(tmp_path / "a.h5", A, **hdf5plugin.Bitshuffle())
    assert_array_equal(client.submit(open_array(tmp_path / "a.h5").read, pure=False).result(), A)
