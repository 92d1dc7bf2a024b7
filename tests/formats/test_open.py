"""Each binary format and Matrix Market, written by another library and read back."""

import gzip
import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import fsspec
import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from tests.formats.writers import FILES, save_in_group, save_matlab73
from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats import matlab5, npy, npz
from tsrgsvd_dask.formats.access import compressed
from tsrgsvd_dask.formats.access.source import Source
from tsrgsvd_dask.formats.open import open_array, read_array, read_vector
from tsrgsvd_dask.stores.convert import convert

RNG = np.random.default_rng(0)
A = RNG.standard_normal((13, 7)) * (RNG.random((13, 7)) < 0.5)
Z = A + 1j * A[::-1]


LAZY = [
    "a.npy",
    "a.npz",
    "csr.npz",
    "csc.npz",
    "a.h5",
    "v6.mat",
    "sparse-v6.mat",
    "v73.mat",
    "sparse-v73.mat",
]


@pytest.fixture
def everything_is_large(monkeypatch):
    for module in (compressed, matlab5, npy):
        monkeypatch.setattr(module, "EAGER_BYTES", 10)
    for module in (compressed, npz):
        monkeypatch.setattr(module, "BATCH_ENTRIES", 8)


def dense(block):
    return block.toarray() if sparse.issparse(block) else block


@pytest.mark.filterwarnings("ignore:.*chunks of .* are absent")
@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in FILES for kind in "fc" if (name, kind) != ("classic.nc", "c")]
)
def test_every_format_reads_and_converts(tmp_path, name, kind):
    values = A if kind == "f" else Z
    FILES[name](tmp_path / name, values)
    assert_array_equal(read_array(tmp_path / name), values, strict=True)
    convert(tmp_path / name, tmp_path / "out.zarr", chunk_bytes=500)
    assert_array_equal(read_array(tmp_path / "out.zarr"), values, strict=True)
    assert {path.name for path in tmp_path.iterdir()} == {name, "out.zarr"}


@pytest.mark.parametrize("name", LAZY)
def test_large_binary_arrays_stay_in_their_files(tmp_path, name, everything_is_large):
    FILES[name](tmp_path / name, Z)
    source = pickle.loads(pickle.dumps(open_array(tmp_path / name)))
    assert isinstance(source, Source)
    source.probe()
    rng = np.random.default_rng(1)
    for _ in range(12):
        index = [slice(*sorted(rng.integers(0, n + 1, 2))) for n in Z.shape][: rng.integers(3)]
        index = [part if rng.random() < 0.8 else slice(None, None, rng.choice([-2, -1, 3])) for part in index]
        assert_array_equal(dense(source.read(*index)), Z[tuple(index)], strict=True)
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match=name):
        source.read()


def test_a_sparse_matrix_of_middling_size_is_loaded_if_stored_across_its_long_side(tmp_path, monkeypatch):
    for module in (compressed, npy):
        monkeypatch.setattr(module, "EAGER_BYTES", 50)
    for name, values, lazy in [("csr.npz", A, True), ("csc.npz", A, False), ("csc.npz", A.T, True)]:
        FILES[name](tmp_path / name, values)
        assert isinstance(open_array(tmp_path / name), Source) == lazy


@pytest.mark.parametrize("name", ["swapped.npy", "a.npz", "a.h5", "v73.mat", "v7.mat", "coordinate.mtx.gz"])
def test_urls(tmp_path, name, everything_is_large):
    FILES[name](tmp_path / name, A)
    url = f"memory://{tmp_path.name}/{name}"
    fsspec.filesystem("memory").pipe(url, (tmp_path / name).read_bytes())
    assert_array_equal(read_array(url), A)
    if isinstance(source := open_array(url), Source):
        assert_array_equal(source.read(slice(2, 9), slice(1, 4)), A[2:9, 1:4])
    with pytest.raises(InputError, match="does not exist"):
        open_array(f"{url}x")


@pytest.mark.parametrize("name", [name for name in FILES if "zarr" not in name])
def test_truncated_files_are_refused_in_one_line(tmp_path, name):
    FILES[name](path := tmp_path / name, A)
    data = path.read_bytes()
    for size in (0, 3, 40, len(data) // 3, len(data) // 2, len(data) - 30):
        path.write_bytes(data[:size])
        # A cut between or after its variables leaves a MATLAB file that is whole as far as it goes.
        with pytest.raises(InputError, match=r"^[^\n]*(truncated|empty)[^\n]*$"):
            read_array(path)


@pytest.mark.parametrize("name", ["packed.npz", "csc.npz", "v7.mat", "sparse-v6.mat", "coordinate.mtx.gz"])
def test_damage_gives_an_input_error_or_an_array_and_a_checksum_is_heeded(tmp_path, name):
    FILES[name](path := tmp_path / name, A)
    data, rng = path.read_bytes(), np.random.default_rng(2)
    for _ in range(80):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            found = open_array(path)
        except InputError:
            continue
        if name != "sparse-v6.mat":
            assert_array_equal(dense(found), A)


@pytest.mark.parametrize("kind", ["npz", "h5", "4", "5", "mat73", "zarr"])
def test_several_candidates_are_listed_and_one_is_picked_by_name(tmp_path, kind):
    path, arrays = tmp_path / f"run 12:30.{kind}", {"A": A, "b": A[:, :1], "noise": np.array(0.5)}
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif kind == "zarr":
        for key, values in arrays.items():
            zarr.open_group(path, mode="a").create_array(key, data=values)
    else:
        save_matlab73(path, **arrays) if kind == "mat73" else scipy.io.savemat(path, arrays, format=kind)
    with pytest.raises(InputError, match=r"several arrays: A \(13 × 7\), b \(13 × 1\); .* :A$"):
        open_array(path)
    with pytest.raises(InputError, match=r"no numeric array named 'B'; it holds A \(13 × 7\), b"):
        open_array(f"{path}:B")
    assert_array_equal(read_array(f"{path}:A"), A)
    assert_array_equal(read_vector(f"{path}:b"), A[:, 0])
    assert_array_equal(read_vector(f"{path}:noise"), [0.5])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_structs_and_cells(tmp_path, version):
    path, cell = tmp_path / "s.mat", [A, "text", Z]
    if version == "5":
        cell = np.array([*cell, None], object)[:3]
        records = np.array([(A,), (2 * A,)], [("G", object)])
        scipy.io.savemat(path, {"s": {"c": cell, "t": {"A": -A}}, "r": records}, do_compression=True)
        assert_array_equal(read_array(f"{path}:r(2).G"), 2 * A)
    else:
        save_matlab73(path, s={"c": cell, "t": {"A": -A}})
    for name, expected in {"s.c{1}": A, "s.c{3}": Z, "s.t.A": -A, "/s/t/A": -A, "s.t": -A}.items():
        assert_array_equal(read_array(f"{path}:{name}"), expected)
    with pytest.raises(InputError, match=r"s\.c\{1\} \(13 × 7\), s\.c\{3\} \(13 × 7\), s\.t\.A \(13 × 7\);"):
        open_array(f"{path}:s")


def matlab5_file(order, shape, stored_type, data, size=None):
    body = struct.pack(f"{order}8I", 6, 8, 6, 0, 5, 8, *shape) + struct.pack(f"{order}I4s", 0x10001, b"A")
    body += struct.pack(f"{order}2I", stored_type, size or len(data)) + data
    packed = zlib.compress(struct.pack(f"{order}2I", 14, len(body)) + body)
    return b"MATLAB 5.0".ljust(124) + struct.pack(f"{order}2H2I", 0x100, 0x4D49, 15, len(packed)) + packed


def test_matlab_doubles_stored_as_big_endian_short_integers(tmp_path):
    (path := tmp_path / "a.mat").write_bytes(matlab5_file(">", (2, 2), 3, struct.pack(">4h", 1, -2, 300, 4)))
    assert_array_equal(read_array(path), np.array([[1.0, 300], [-2, 4]]), strict=True)


def test_matlab_v4_big_endian(tmp_path):
    (path := tmp_path / "a.mat").write_bytes(struct.pack(">5i2s4d", 1000, 2, 2, 0, 2, b"A", 1, -2, 300, 4))
    assert_array_equal(read_array(path), np.array([[1.0, 300], [-2, 4]]), strict=True)


def test_objects_are_refused_and_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    objects = np.array([Trap(), Trap()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", A=objects)
    np.savez(tmp_path / "two.npz", A=objects, b=A)
    for name in ("a.npy", "a.npz", "two.npz", "two.npz:A"):
        with pytest.raises(InputError, match="Python objects"):
            read_array(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_huge_headers_are_refused_without_allocating(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**5)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(10, 10))
    banner = b"%%MatrixMarket matrix "
    files = {
        "a.npy": header.getvalue(),
        "a.npy.gz": gzip.compress(header.getvalue()),
        "dense.mtx": banner + b"array real general\n1000000 1000000\n1\n",
        "short.mtx": banner + b"array real general\n40000 40000\n1\n",
        "rows.mtx": banner + b"coordinate real general\n100000000000 2 1\n1 1 1\n",
        "entries.mtx": banner + b"coordinate real general\n9 9 100000000000\n1 1 1\n",
        "vast.mtx": banner + b"coordinate real general\n" + b"9" * 30 + b" 2 1\n1 1 1\n",
        "a.mat": matlab5_file("<", (2**31 - 1, 2**10), 9, bytes(8)),
        "v4.mat": struct.pack("<5i2s", 0, 2**15, 2**15, 0, 2, b"A") + bytes(8),
        "short.mat": matlab5_file("<", (2**14, 2**14), 9, bytes(8), size=2**31),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    tracemalloc.start()
    try:
        for name in [*files, "a.npz", "a.h5"]:
            with pytest.raises(InputError, match=r"limit|truncated|has none"):
                open_array(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("change", [{"indices": [0, 9]}, {"indices": [-1, 0]}, {"indptr": [0, 3, 2]}])
def test_sparse_indices_are_checked(tmp_path, change):
    parts = {"format": b"csr", "shape": (2, 2), "data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", **parts | change)
    with pytest.raises(InputError, match="damaged"):
        open_array(tmp_path / "a.npz")


def test_paths_that_hold_no_array(tmp_path):
    np.save(tmp_path / "a.npy", A)
    save_in_group(tmp_path / "g.zarr", A, 3)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(A))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    messages = {
        "typo.zarr": "typo.zarr does not exist",
        "typo.mat:A": "typo.mat:A does not exist",
        "": "a folder but not a Zarr store",
        "a.npy:A": "leave out ':A'",
        "g.zarr/B": r"no numeric array named 'B'; it holds inner/A \(13 × 7\)",
        "a.pkl": "not in a known format",
        "a.xlsx": "save the sheet as CSV",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            open_array(tmp_path / name)
    assert not (tmp_path / "typo.zarr").exists()
    assert_array_equal(read_array(zarr.open_array(tmp_path / "g.zarr/inner/A", mode="r")), A)


def test_measured_files(shared_data):
    folder = shared_data / "measured"
    for name in ("illc1033.mtx.gz", "illc1033_rhs1.mtx.gz"):
        assert_array_equal(read_array(folder / name), dense(scipy.io.mmread(folder / name, spmatrix=False)))
    scan = folder / "htc2022_ta_sparse_example.mat"
    expected = scipy.io.loadmat(scan, simplify_cells=True)["CtDataLimited"]
    assert_array_equal(read_array(f"{scan}:CtDataLimited.sinogram"), expected["sinogram"])
    assert_array_equal(read_vector(f"{scan}:CtDataLimited.parameters.angles"), np.arange(121) / 2)
    matlab = {
        n: read_array(f"{folder}/sparse_v73.mat:sparse_{n}") for n in ("eye", "zeros", "random", "complex")
    }
    assert_array_equal(matlab["eye"], np.eye(20))
    assert_array_equal(matlab["zeros"], np.zeros((20, 20)))
    assert_array_equal(matlab["random"], [[0, 6, 0], [8, 0, 1], [0, 0, 9]])
    assert_array_equal(matlab["complex"], matlab["random"] * (1 + 1j))
    assert open_array(f"{folder}/k11_diad/k11-18014.nxs:/entry/imaging/data").shape == (3201, 22, 26)
    with pytest.raises(InputError, match=r"pco1-112482\.hdf, which is missing"):
        open_array(f"{folder}/112482.nxs:/entry1/tomo_entry/data/data")
