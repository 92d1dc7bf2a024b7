import subprocess
import sys

import distributed.system

from tsrgsvd_dask.stream.resources import cores, machine_memory


def test_a_containers_limits_count(monkeypatch):
    assert machine_memory() == distributed.system.MEMORY_LIMIT
    monkeypatch.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (50_000, 100_000))
    assert cores() == 1


def test_a_solve_in_memory_loads_no_dask():
    script = (
        "import sys, numpy as np, tsrgsvd_dask as ts; ts.solve(np.eye(3), np.ones(3), lam=1.0);"
        "sys.exit(' '.join({'dask', 'distributed', 'zarr'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
