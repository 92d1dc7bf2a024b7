"""Workers die, and the answer stays the same."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client

import tsrgsvd_dask as ts
from tsrgsvd_dask.stores.staging import staged_array
from tsrgsvd_dask.stream.dask_engine import open_engine
from tsrgsvd_dask.stream.preflight import check_cluster

pytestmark = pytest.mark.system


def assert_close(x, expected, tolerance):
    assert np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


def solve(client, problem, **options):
    return ts.solve(problem.store, problem.b, lam=problem.lam, rng=0, client=client, **options)


@pytest.fixture
def ready(cluster):
    cluster.client.wait_for_workers(2, timeout=60)
    return cluster


@pytest.mark.parametrize("nth", [1, 9, 16])
def test_killed_during_a_pass(ready, problem, nth):
    calm = solve(ready.client, problem)
    ready.set_trap("read", nth, "kill")
    x = solve(ready.client, problem).x
    assert ready.sprung()
    assert_close(x, calm.x, 1e-9)
    assert_close(x, problem.x, 3e-3)


@pytest.mark.parametrize("share", [0.4, 0.9])
def test_killed_during_refinement(ready, tmp_path, share):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((16384, 256)), rng.standard_normal(16384)
    with staged_array(tmp_path / "A", A.shape, A.dtype, (4096, 256)) as target:
        target.write((), A)
    options = {"lam": 1.0, "rng": 0, "max_rank": 16, "rtol": 1e-8, "client": ready.client}
    before = ready.count("read")
    calm = ts.solve(tmp_path / "A", b, **options)
    refining = sum(step.passes for step in calm.history if step.kind == "refine")
    assert refining > (1 - share) * calm.passes
    ready.set_trap("read", int(share * (ready.count("read") - before)), "kill")
    x = ts.solve(tmp_path / "A", b, **options).x
    assert ready.sprung()
    assert_close(x, calm.x, 1e-9)
    assert_close(x, np.linalg.solve(A.T @ A + np.eye(256), A.T @ b), 3e-8)


@pytest.mark.parametrize(("shape", "chunks"), [((8192, 256), (1024, 256)), ((256, 8192), (32, 8192))])
def test_killed_on_the_short_side(ready, tmp_path, shape, chunks):
    rng, L = np.random.default_rng(0), ts.regularizers.derivative(shape[1])
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    with staged_array(tmp_path / "A", A.shape, A.dtype, chunks) as target:
        target.write((), A)
    before = ready.count("read")
    calm = ts.solve(tmp_path / "A", b, L, lam=1.0, rng=0, client=ready.client)
    ready.set_trap("read", ready.count("read") - before - 2, "kill")
    solution = ts.solve(tmp_path / "A", b, L, lam=1.0, rng=0, client=ready.client)
    assert ready.sprung() and solution.route == "short-side" and solution.converged
    assert_close(solution.x, calm.x, 1e-9)


@pytest.mark.parametrize("last", [False, True])
def test_killed_while_writing_a_factorization(ready, problem, tmp_path, last):
    F = ts.factorize(problem.store, rank=48, rng=0, client=ready.client)
    before = ready.count("write")
    F.save(tmp_path / "calm")
    ready.set_trap("write", ready.count("write") - before if last else 1, "kill")
    F.save(tmp_path / "F")
    assert ready.sprung()
    calm, x = (ts.load(tmp_path / name).solve(problem.b, lam=problem.lam).x for name in ("calm", "F"))
    assert_close(x, calm, 1e-9)
    assert_close(x, problem.x, 3e-3)
    assert sorted(os.listdir(tmp_path)) == ["F", "calm"]


def test_killed_while_writing_x(ready, problem, tmp_path):
    calm = solve(ready.client, problem)
    ready.set_trap("write", 1, "kill")
    solve(ready.client, problem, out=tmp_path / "x")
    assert ready.sprung()
    assert_close(np.asarray(ts.load(tmp_path / "x").x), calm.x, 1e-9)


def test_all_workers_replaced(lab, problem):
    lab.scheduler()
    workers = lab.workers(2)
    with Client(lab.address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        calm = solve(client, problem)
        lab.set_trap("read", 12, "hold")
        job = pool.submit(solve, client, problem)
        lab.until(lab.sprung)
        for worker in workers:
            worker.kill()
        lab.until(lambda: not client.nthreads())
        lab.workers(1)
        assert_close(job.result().x, calm.x, 1e-9)


def test_no_workers_at_the_start_or_any_more(lab, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.stream.preflight._FIRST_WORKER_SECONDS", 0.2)
    monkeypatch.setattr("tsrgsvd_dask.stream.watch._PING_SECONDS", 0.1)
    lab.scheduler(env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"})
    with Client(lab.address, set_as_default=False) as client:
        with pytest.raises(ts.ClusterError, match="has no workers"):
            check_cluster(client)
        lab.workers(1)
        with (
            pytest.raises(ts.ClusterError, match=r"died .* too little memory"),
            open_engine(client) as engine,
        ):
            engine.fetch(engine.work(signal.raise_signal, signal.SIGKILL))
        brief = dask.config.set({"distributed.scheduler.no-workers-timeout": "500ms"})
        with brief, pytest.raises(ts.ClusterError, match="has had no workers"), open_engine(client) as engine:
            engine.fetch(engine.work(abs, 1))


def test_a_worker_without_the_package_is_named(lab, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['tsrgsvd_dask'] = None\n")
    lab.scheduler()
    lab.workers(1, env={"PYTHONPATH": str(tmp_path), "DASK_DISTRIBUTED__WORKER__PRELOAD": "[]"})
    with Client(lab.address, set_as_default=False) as client:
        (address,) = client.nthreads()
        with pytest.raises(ts.ClusterError, match=f"worker {address} cannot import tsrgsvd-dask"):
            check_cluster(client)


def test_two_jobs_share_a_cluster_and_leave_nothing(ready, problem):
    def job(scale):
        with Client(ready.address, set_as_default=False) as client:
            x = ts.solve(problem.store, scale * problem.b, lam=problem.lam, rng=0, client=client).x
            together.wait()
            ready.until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
            return x

    together = threading.Barrier(2, timeout=120)
    with ThreadPoolExecutor() as pool:
        for scale, x in zip((1, -2), pool.map(job, (1, -2)), strict=True):
            assert_close(x, scale * problem.x, 3e-3)
    ready.until(lambda: not any(ready.client.run(lambda dask_worker: len(dask_worker.data)).values()))
