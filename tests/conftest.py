import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference and measured files, which is not part of the repository."""
    folder = os.environ.get("TSRGSVD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("reference and measured data are absent: TSRGSVD_TEST_DATA names no folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. Not the default client: pass it explicitly."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
