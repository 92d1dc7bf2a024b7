import operator
import os
import signal
import socket
import threading
import time

import dask
import numpy as np
import psutil
import pytest
import threadpoolctl
import zarr

from tsrgsvd_dask import ClusterError, InputError
from tsrgsvd_dask.formats.zarr_source import ZarrSource
from tsrgsvd_dask.stores.staging import staged_group
from tsrgsvd_dask.stream import preflight
from tsrgsvd_dask.stream.cluster import connect
from tsrgsvd_dask.stream.dask_engine import open_engine
from tsrgsvd_dask.stream.engine import Foreign
from tsrgsvd_dask.stream.preflight import check_cluster


def tasks_left(client):
    for _ in range(200):
        if not client.cluster.scheduler.tasks:
            break
        time.sleep(0.05)
    return set(client.cluster.scheduler.tasks)


def test_a_local_cluster_is_private_and_leaves_nothing(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    me = psutil.Process()
    with connect(workers=1, memory_limit="500MB") as client:
        assert dict(os.environ) == before
        (worker,) = map(psutil.Process, client.run(os.getpid).values())
        listening = [c for p in (me, worker) for c in p.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        worker.send_signal(signal.SIGINT)
        assert client.submit(os.getpid).result() == worker.pid
        busy = client.submit(time.sleep, 1000)
    assert not worker.is_running()
    assert dict(os.environ) == before
    with pytest.raises(ClusterError, match="closed"), open_engine(busy.client):
        pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"memory_limit": "lots"}, "not a size"),
        ({"memory_limit": "4"}, "too little"),
        ({"scheduler": "nonsense://127.0.0.1"}, "not a scheduler address"),
        ({"scheduler_file": "absent.json"}, "absent.json: No such file"),
        ({"scheduler_file": __file__}, "not the JSON"),
    ],
)
def test_bad_options(options, message):
    quick = dask.config.set({"distributed.comm.timeouts.connect": "100ms"})
    with quick, pytest.raises(InputError, match=message), connect(**options):
        pass


@pytest.mark.parametrize(("listen", "cause"), [(False, "nothing listens"), (True, "it does not answer")])
def test_an_address_with_no_scheduler(listen, cause):
    with socket.socket() as reserved, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        reserved.bind(("127.0.0.1", 0))
        if listen:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"{address}: {cause}"), connect(scheduler=address):
            pass


def test_the_check_names_the_worker_and_the_cause(client, tmp_path, monkeypatch):
    source = ZarrSource(zarr.create_array(tmp_path / "A", data=np.ones(3)))
    with staged_group(tmp_path / "out", kind="solution") as group:
        check_cluster(client, [source], [group])
    assert os.listdir(tmp_path / "out") == ["zarr.json"]
    with pytest.raises(ClusterError, match=r"worker tcp://\S+ cannot write .*out: .*not shared.*1 more"):
        check_cluster(client, [source], [group])
    (tmp_path / "A").rename(tmp_path / "elsewhere")
    with pytest.raises(ClusterError, match=r"worker tcp://\S+ cannot read .*A: .*not mounted"):
        check_cluster(client, [source])
    monkeypatch.setattr(preflight, "__version__", "99.0")
    with pytest.raises(ClusterError, match=r"scheduler at .* and the client has 99\.0"):
        check_cluster(client)
    monkeypatch.setattr(preflight.remote_check, "python_version", lambda: "4.0")
    with pytest.raises(ClusterError, match=r"runs Python 3\.\d+ and the client runs 4\.0"):
        check_cluster(client)


def test_tasks_get_one_blas_thread_and_the_worker_gets_its_setting_back(client):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def allow(count):
        import scipy.linalg  # noqa: F401

        threadpoolctl.threadpool_limits(count, "blas")
        assert threads() == {count}

    client.run(allow, 2)
    try:
        with open_engine(client) as engine:
            foreign = dask.delayed(threads)()
            adopted = engine.adopt(Foreign([(dict(foreign.dask), None)]), foreign.key)
            assert engine.fetch(engine.work(threads), adopted) == [{1}, {1}]
        assert list(client.run(threads).values()) == [{2}, {2}]
    finally:
        client.run(allow, 1)


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("ending", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_or_ctrl_c_cancels_the_rest(client, tmp_path, progress, ending):
    def slow(i, pid=os.getpid()):  # noqa: B008
        (tmp_path / str(i)).touch()
        try:
            os.mkdir(tmp_path / "first")
        except FileExistsError:
            return time.sleep(0.1)
        return os.kill(pid, signal.SIGINT) if ending is KeyboardInterrupt else 1 / 0

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(ending) as caught, open_engine(client, progress=progress) as engine:
            engine.fetch(*[engine.work(slow, i) for i in range(300)])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert caught.traceback  # Held, as a notebook holds it.
    assert tasks_left(client) == set()
    assert len(os.listdir(tmp_path)) < 150


def test_one_job_ending_does_not_disturb_another(client):
    with open_engine(client) as first:
        kept = first.work(operator.add, 1, 2)
        first.fetch(kept)

        def other():
            with open_engine(client) as second:
                answers.extend(second.fetch(second.work(operator.add, 1, 2)))

        answers = []
        thread = threading.Thread(target=other)
        thread.start()
        thread.join()
        assert first.fetch(first.call(operator.neg, kept)) + answers == [-3, 3]
    assert tasks_left(client) == set()


def test_what_is_not_a_client_is_refused():
    with pytest.raises(InputError, match=r"distributed\.Client, not str"), open_engine("127.0.0.1"):
        pass
