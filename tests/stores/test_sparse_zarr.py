import pickle

import numpy as np
import pytest
import zarr
from scipy import sparse

from tsrgsvd_dask import InputError
from tsrgsvd_dask.stores.sparse_zarr import SparseZarrSource, write_sparse
from tsrgsvd_dask.stream.dask_engine import open_engine
from tsrgsvd_dask.stream.engine import InlineEngine


def matrix(dtype="f8"):
    rng = np.random.default_rng(0)
    dense = (rng.random((23, 11)) * (rng.random((23, 11)) < 0.3)).astype(dtype)
    dense[5:10] = 0
    return dense


def write(path, dense, engine=None, **options):
    return write_sparse(
        path, dense.shape, dense.dtype, 5, lambda a, b: dense[a:b], engine or InlineEngine(), **options
    )


def size(block):
    return block.data.nbytes + block.indices.nbytes + block.indptr.nbytes


@pytest.mark.parametrize(("dtype", "compression"), [("f8", None), ("f4", "zstd"), ("c16", None)])
def test_blocks_and_their_sizes(tmp_path, dtype, compression):
    dense, rng = matrix(dtype), np.random.default_rng(1)
    source = pickle.loads(pickle.dumps(write(tmp_path / "A", dense, compression=compression)))
    assert source.nbytes == size(sparse.csr_array(dense))
    for _ in range(20):
        rows, columns = (slice(*sorted(rng.integers(0, n + 1, 2))) for n in dense.shape)
        np.testing.assert_array_equal(source.read(rows, columns).toarray(), dense[rows, columns], strict=True)
        assert source.block_bytes(rows) == size(source.read(rows))


def test_workers_write_what_plain_zarr_reads_as_documented(tmp_path, client):
    dense = matrix()
    with open_engine(client) as engine:
        write(tmp_path / "A", dense, engine)
    group = zarr.open_group(tmp_path / "A", mode="r")
    blocks = range(group["block_nnz"].shape[0])
    data, indices = (
        np.concatenate([group[f"{name}/{i}"][:] for i in blocks]) for name in ("data", "indices")
    )
    indptr = np.r_[0, np.cumsum(group["row_nnz"][:])]
    stored = sparse.csr_array((data, indices, indptr), shape=group.attrs["tsrgsvd"]["shape"])
    np.testing.assert_array_equal(stored.toarray(), dense)


def test_damage_is_named(tmp_path):
    path = tmp_path / "A"
    write(path, matrix())
    zarr.open_array(path / "indices/0", mode="r+")[0] = 11
    (path / "data/2/c/0").unlink()
    source = SparseZarrSource(path)
    with pytest.raises(InputError, match=r"block 0 of .* is corrupt"):
        source.read(slice(0, 5))
    with pytest.raises(InputError, match=r"chunk c/0 of .*data/2 is absent"):
        source.read(slice(10, 15))


def test_a_block_of_the_wrong_shape_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match=r"rows 0:2 should have shape \(2, 3\)"):
        write_sparse(tmp_path / "A", (4, 3), "f8", 2, lambda a, b: np.ones((2, 4)), InlineEngine())
    assert not list(tmp_path.iterdir())
