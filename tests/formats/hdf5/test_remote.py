import gc
import io

import h5py
import numpy as np
from numpy.testing import assert_array_equal

from tsrgsvd_dask.formats.hdf5.remote import Uncollected


def test_nothing_is_collected_while_h5py_waits_for_a_read(tmp_path):
    collecting = []

    class Watched(io.BytesIO):
        def read(self, size):
            collecting.append(gc.isenabled())
            return super().read(size)

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = np.arange(12.0)
    with h5py.File(Uncollected(Watched((tmp_path / "a.h5").read_bytes()))) as file:
        assert_array_equal(file["A"], np.arange(12.0))
    assert set(collecting) == {False}
    assert gc.isenabled()
