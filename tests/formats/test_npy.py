import pickle

import numpy as np
import pytest

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.npy import open_memmap
from tsrgsvd_dask.formats.open import open_array


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">c16", "u1"])
@pytest.mark.parametrize("shape", [(), (7,), (0, 3), (9, 5), (4, 3, 5), (1100, 1000)])
def test_any_block_equals_numpy(tmp_path, order, dtype, shape):
    rng = np.random.default_rng(0)
    values = np.array(100 * rng.random(shape), dtype, order=order)
    np.save(tmp_path / "A.npy", values)
    source = pickle.loads(pickle.dumps(open_array(tmp_path / "A.npy")))
    blocks = [tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in shape) for _ in range(4)]
    for index in [(), blocks[0][:1], (slice(None, None, -3),) * len(shape), *blocks]:
        block = source.read(*index)
        assert block.dtype.isnative
        assert block.shape == values[index].shape
        assert np.array_equal(block, values[index])


def test_views_of_a_memmap(tmp_path):
    values = np.arange(60.0).reshape(10, 6)
    np.save(tmp_path / "A.npy", values)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for view in (lambda a: a, lambda a: a[3:8], lambda a: a[2:].T, lambda a: a.reshape(5, 12)[1:]):
        np.testing.assert_array_equal(open_memmap(view(mapped)).read(), view(values))
    private = np.load(tmp_path / "A.npy", mmap_mode="c")
    for other in (mapped[:, 1:3], mapped.copy(), (mapped + 1).view(np.memmap), private):
        assert open_memmap(other) is other
    (tmp_path / "A.npy").unlink()
    np.save(tmp_path / "A.npy", -values)
    assert open_memmap(mapped) is mapped


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "A.npy"
    np.save(path, np.array([{}, None]), allow_pickle=True)
    with pytest.raises(InputError, match="Python objects"):
        open_array(path)
    np.save(path, np.ones((4, 4)))
    whole, source = path.read_bytes(), open_array(path)
    for length in (0, 5, 9, 60, len(whole) - 1):
        path.write_bytes(whole[:length])
        for use in (lambda: open_array(path), source.read):
            with pytest.raises(InputError, match=r"truncated|is empty"):
                use()
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10**12)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="truncated"):
        open_array(path)
    np.save(path, np.zeros((4, 4)))
    with pytest.raises(InputError, match="rewritten"):
        source.probe()
