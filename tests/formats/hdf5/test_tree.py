import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tsrgsvd_dask import InputError
from tsrgsvd_dask.formats.open import open_array

A = np.random.default_rng(0).standard_normal((5, 3))


def test_links_behind_a_url_lead_where_they_do_on_disk(tmp_path, web):
    (tmp_path / "raw").mkdir()
    with h5py.File(tmp_path / "last.h5", "w") as file:
        file["data"] = 2 * A
    with h5py.File(tmp_path / "raw/other.h5", "w") as file:
        file["data"], file["group/data"], file["group/up"] = A, 3 * A, h5py.SoftLink("/data")
        file["onward"], file["back"] = (h5py.ExternalLink(f"../{n}.h5", "/data") for n in ("last", "main"))
    with h5py.File(tmp_path / "main.h5", "w") as file:
        file["data"], file["soft"], file["loop"] = -A, h5py.SoftLink("/group/up"), h5py.SoftLink("/loop")
        for name, path in {"b": "data", "group": "/group", "chain": "onward", "home": "back"}.items():
            file[name] = h5py.ExternalLink("raw/other.h5", path)
        file["moved"] = h5py.ExternalLink("/beamline/last.h5", "data")
        file["lost"], file["outside"] = (h5py.ExternalLink(n, "data") for n in ("lost.h5", "../last.h5"))
    web.query = "token=abc"
    factors = {"b": 1, "group/data": 3, "soft": 1, "chain": 2, "home": -1, "moved": 2}
    for name, factor in factors.items():
        for location in (f"{tmp_path}/main.h5:{name}", f"{web.url}/main.h5:{name}?token=abc"):
            assert_array_equal(open_array(location).read(), factor * A)
    causes = {"lost": r"lost\.h5, which is missing", "outside": "missing", "loop": "circle", "": "several"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_array(f"{web.url}/main.h5:{name}?token=abc")


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = A
    real = h5py.File

    def without_locks(*arguments, locking=None):
        if locking is not False:
            raise OSError(37, "Unable to open file (unable to lock file, errno = 37)")
        return real(*arguments, locking=locking)

    monkeypatch.setattr(h5py, "File", without_locks)
    assert_array_equal(open_array(tmp_path / "a.h5").read(), A)
