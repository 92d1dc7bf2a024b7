"""Files that another process is still writing."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

from tsrgsvd_dask import InputError, SolverWarning
from tsrgsvd_dask.formats import open as opening
from tsrgsvd_dask.formats.open import read_array

WRITER = """
import h5py, numpy as np
values = np.ones((4, 3))
plain, swmr = h5py.File("a.h5", "w"), h5py.File("swmr.h5", "w", libver="latest")
unlocked = h5py.File("unlocked.h5", "w", locking=False)
for file in (plain, swmr, unlocked):
    file["A"] = values
    file.flush()
swmr.swmr_mode = True
with h5py.File("link.h5", "w") as file:
    file["A"] = h5py.ExternalLink("a.h5", "A")
with h5py.File("virtual.h5", "w") as file:
    layout = h5py.VirtualLayout(values.shape, "f8")
    layout[:] = h5py.VirtualSource("a.h5", "A", values.shape)
    file.create_virtual_dataset("A", layout)
mapped = np.lib.format.open_memmap("a.npy", "w+", float, values.shape)
mapped[:] = 1
print("1.0,1.0,1.0", file=(text := open("a.csv", "w")), flush=True)
print(flush=True)
input()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not tell who writes to a file")
def test_a_live_writer_is_an_error_or_a_warning_until_it_has_finished(tmp_path):
    refused, doubted = ["a.h5", "swmr.h5", "link.h5", "virtual.h5"], ["unlocked.h5", "a.npy", "a.csv"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        for name in refused:
            with pytest.raises(InputError, match="still being written"):
                read_array(tmp_path / name)
        for name in doubted:
            with pytest.warns(SolverWarning, match="open for writing in another process"):
                read_array(tmp_path / name)
        writer.communicate(b"\n")
    with warnings.catch_warnings(action="error"), open(tmp_path / "a.npy", "r+b"):
        assert all(np.all(read_array(tmp_path / name) == 1) for name in refused + doubted)


def test_a_file_that_grows_while_it_is_read(tmp_path, monkeypatch):
    (path := tmp_path / "b.csv").write_text("1.5\n2.5\n")
    read_table = opening.read_table

    def read_then_append(*arguments, **options):
        table = read_table(*arguments, **options)
        path.write_text("1.5\n2.5\n3.5\n")
        return table

    monkeypatch.setattr(opening, "read_table", read_then_append)
    with pytest.raises(InputError, match="changed while it was read"):
        read_array(path)
