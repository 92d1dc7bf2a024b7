import collections
import multiprocessing
import pickle
import shutil
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, WrapperStore

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.zarr_source import ZarrSource
from tsrgsvd_dask.stores.staging import staged_array

LAYOUTS = {
    "raw": {"compressors": None},
    "zstd": {"compressors": ZstdCodec()},
    "blosc": {"compressors": BloscCodec()},
    "gzip": {"compressors": GzipCodec()},
    "checksum": {"compressors": [ZstdCodec(), Crc32cCodec()]},
    "big-endian": {"compressors": None, "serializer": BytesCodec(endian="big")},
    "transposed": {"compressors": None, "filters": [TransposeCodec(order=(1, 0))]},
    "v2": {"zarr_format": 2, "compressors": None},
    "v2-fortran": {"zarr_format": 2, "order": "F", "compressors": numcodecs.Blosc()},
    "v2-zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "sharded": {},
}


def make(store, values, chunks, layout="raw", **options):
    options |= LAYOUTS[layout]
    if layout == "sharded":
        options["shards"] = tuple(2 * size for size in chunks)
    array = zarr.create_array(store, shape=values.shape, dtype=values.dtype, chunks=chunks, **options)
    array[...] = values
    return array


def values_of(shape, dtype="f8"):
    return (1 + 100 * np.random.default_rng(0).random(shape)).astype(dtype)


class Counting(WrapperStore):
    def __init__(self, store):
        super().__init__(store)
        self.gets = collections.Counter()

    async def get(self, key, prototype, byte_range=None):
        self.gets[key] += 1
        return await self._store.get(key, prototype, byte_range)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_block_equals_numpy(tmp_path, layout):
    rng = np.random.default_rng(1)
    for i, (dtype, chunks) in enumerate([("f8", (4, 9)), ("f4", (13, 2)), ("c16", (5, 4)), (">i2", (6, 5))]):
        values = values_of((13, 9), dtype)
        make(tmp_path / str(i), values, chunks, layout)
        source = pickle.loads(pickle.dumps(ZarrSource(tmp_path / str(i))))
        assert (source.shape, source.chunks, source.notices()) == (values.shape, chunks, [])
        blocks = [(), (slice(0, chunks[0]),), (slice(None, None, -2), slice(1, 8, 3))]
        blocks += [tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in values.shape) for _ in range(8)]
        for index in blocks:
            block = source.read(*index)
            assert block.dtype.isnative
            np.testing.assert_array_equal(block, values[index], strict=values.dtype.isnative)


@pytest.mark.parametrize("shape", [(), (5,), (0, 3), (3, 4, 5)])
def test_other_dimensions(tmp_path, shape):
    values = np.asarray(values_of(shape))
    make(tmp_path, values, (2,) * len(shape), "zstd")
    np.testing.assert_array_equal(ZarrSource(tmp_path).read(), values, strict=True)


def test_a_store_object_is_used_and_each_chunk_is_fetched_once(tmp_path):
    values = values_of((12, 6))
    for inner in (LocalStore(tmp_path), MemoryStore()):
        make(inner, values, (4, 3), name="group/A")
        store = Counting(inner)
        source = ZarrSource(zarr.open_array(store, path="group/A"))
        assert source.notices() == []
        np.testing.assert_array_equal(np.vstack([source.read(slice(i, i + 4)) for i in (0, 4, 8)]), values)
        assert [count for key, count in store.gets.items() if "/c/" in key] == [1] * 6


def test_a_relative_path_survives_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = values_of((4, 4))
    sources = [ZarrSource(make("A.zarr", values, (2, 4))), ZarrSource("A.zarr")]
    monkeypatch.chdir("/")
    for source in sources:
        np.testing.assert_array_equal(source.read(), values)


def test_what_is_not_an_array_is_named_and_nothing_is_created(tmp_path):
    with pytest.raises(InputError, match="typo does not exist"):
        ZarrSource(tmp_path / "typo")
    with pytest.raises(InputError, match="not a Zarr array"):
        ZarrSource(tmp_path)
    assert not list(tmp_path.iterdir())
    zarr.create_group(tmp_path)
    with pytest.raises(InputError, match="group"):
        ZarrSource(tmp_path)
    for document in ('{"zarr_format": 3, "no', "[]", '{"zarr_format": 3, "node_type": "array"}'):
        (tmp_path / "zarr.json").write_text(document)
        with pytest.raises(InputError, match="metadata"):
            ZarrSource(tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_truncated_chunk_is_named(tmp_path, layout, keep):
    array = make(tmp_path, values_of((16, 8)), (4, 8), layout)
    key = array.metadata.encode_chunk_key((1, 0))
    data = (tmp_path / key).read_bytes()
    (tmp_path / key).write_bytes(data[: int(keep * len(data))])
    rows = slice(8, 12) if layout == "sharded" else slice(4, 8)
    for index in ((), (rows,)):
        with pytest.raises(InputError, match=f"chunk {key} of .* (is corrupt|cannot be read)"):
            ZarrSource(tmp_path).read(*index)


@pytest.mark.parametrize("layout", ["raw", "zstd", "blosc"])
def test_a_valid_chunk_of_another_size_is_refused(tmp_path, layout):
    make(tmp_path / "A", values_of((1024, 512)), (512, 512), layout)
    make(tmp_path / "B", values_of((400, 512)), (400, 512), layout)
    shutil.copy(tmp_path / "B/c/0/0", tmp_path / "A/c/1/0")
    for index in ((), (slice(512, None),)):
        with pytest.raises(InputError, match=r"chunk c/1/0 .* is corrupt"):
            ZarrSource(tmp_path / "A").read(*index)


@pytest.mark.parametrize("layout", ["raw", "gzip", "v2"])
def test_absent_chunks_of_a_foreign_store_are_counted(tmp_path, layout):
    values = values_of((8, 4))
    values[2:6] = 0
    make(tmp_path, values, (2, 4), layout, fill_value=0)
    source = ZarrSource(tmp_path)
    np.testing.assert_array_equal(source.read(), values)
    (notice,) = source.notices()
    assert notice.code == "absent-chunks"
    assert "2 of 4 chunks" in notice.message


@pytest.mark.parametrize("through_zarr", [False, True])
@pytest.mark.parametrize("compression", [None, "zstd"])
@pytest.mark.parametrize("dtype", ["f8", "i4"])
def test_damage_to_an_own_store_is_an_error(tmp_path, through_zarr, compression, dtype):
    path, values = tmp_path / "A.zarr", values_of((8, 4), dtype)
    values[:2] = 0
    with staged_array(path, values.shape, dtype, (2, 4), compression=compression) as target:
        target.write((), values)
    source = ZarrSource(zarr.open_array(Counting(LocalStore(path))) if through_zarr else path)
    np.testing.assert_array_equal(source.read(), values)
    data = bytearray((path / "c/1/0").read_bytes())
    data[len(data) // 2] ^= 1
    (path / "c/1/0").write_bytes(data)
    (path / "c/3/0").unlink()
    for rows in (slice(2, 4), slice(0, 6), slice(2, 3)):
        with pytest.raises(InputError, match=r"chunk c/1/0 .* is corrupt"):
            source.read(rows)
    with pytest.raises(InputError, match=r"chunk c/3/0 .* is absent"):
        source.read(slice(4, 8))
    with pytest.raises(InputError, match=r"1 of 4 chunks .* \(c/3/0\)"):
        source.notices()


@pytest.mark.parametrize("layout", ["raw", "gzip"])
def test_a_store_that_changed_or_vanished_never_reads_as_zeros(tmp_path, layout):
    path = tmp_path / "A.zarr"
    make(path, values_of((4, 4)), (2, 4), layout)
    old = ZarrSource(path)
    old.read()
    values = values_of((6, 2), "f4")
    make(path, values, (3, 2), layout, overwrite=True)
    np.testing.assert_array_equal(ZarrSource(path).read(), values)
    for use in (old.probe, old.read):
        with pytest.raises(InputError, match="rewritten"):
            use()
    shutil.rmtree(path)
    for use in (old.probe, old.read):
        with pytest.raises(InputError, match="not mounted"):
            use()


@pytest.fixture(scope="module")
def quiet_process():
    """tracemalloc counts every thread, and in this process the shared cluster's keep allocating."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def peak_of_read(path, rows):
    source = ZarrSource(path)
    source.read(slice(0, 1))
    tracemalloc.start()
    source.read(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("layout", LAYOUTS)
def test_read_copies_bounds_the_memory_allocated(tmp_path, layout, quiet_process):
    make(tmp_path, values_of((512, 512)), (256, 512), layout)
    source = ZarrSource(tmp_path)
    for rows in (slice(0, 256), slice(0, 512)):
        peak = quiet_process.submit(peak_of_read, tmp_path, rows).result()
        assert peak <= source.read_copies * source.block_bytes(rows) + 100_000


def test_a_whole_raw_chunk_is_mapped(tmp_path):
    values = values_of((512, 512))
    make(tmp_path, values, (256, 512))
    block = ZarrSource(tmp_path).read(slice(256, 512))
    np.testing.assert_array_equal(block, values[256:])
    with open(tmp_path / "c/1/0", "r+b") as file:
        file.write(np.float64(-1).tobytes())
    assert block[0, 0] == -1
