"""The short side against least squares on [A; λL], and what it reads and leaves behind."""

import os
import socket
import subprocess
import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed.protocol import pickle

import tsrgsvd_dask as ts
from tests.planted import distance, exact, gaussian, hard_case, planted
from tsrgsvd_dask.errors import ClusterError
from tsrgsvd_dask.solver import inputs
from tsrgsvd_dask.solver.plan import decision, short_side
from tsrgsvd_dask.stream import preflight, scratch
from tsrgsvd_dask.stream.dask_engine import ThreadEngine


class CountingStore(zarr.storage.WrapperStore):
    reads = Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(decision, "_INSTANT", 0)


@pytest.fixture
def at_once(monkeypatch):
    """No sketch comes first, and no other route after."""
    decide = decision.decide

    def short_only(facts):
        if facts.last is None or (not facts.last.settled and facts.short):
            return decision.Move(decision.Way.SHORT_SIDE)
        return decision.Stop() if facts.last.way is decision.Way.SHORT_SIDE else decide(facts)

    monkeypatch.setattr("tsrgsvd_dask.solver.driver.decide", short_only)


@pytest.fixture
def scratch_folder(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


@pytest.fixture
def tight(monkeypatch):
    """A task has no room for a panel across the chunks."""
    cuts = short_side._cuts
    monkeypatch.setattr(short_side, "_cuts", lambda s, r, f, spare, **k: cuts(s, r, f, 1.5e6, **k))


def slow(m, n, noise=1e-2, dtype=np.float64, columns=None):
    rng = np.random.default_rng(m + n)
    A = planted(rng, m, n, "slow", dtype)
    b = A @ np.cumsum(gaussian(rng, (n, columns or 1)), axis=0)
    b = b + noise * np.linalg.norm(b) / np.sqrt(b.size) * gaussian(rng, b.shape)
    return A, b if columns else b[:, 0]


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
@pytest.mark.parametrize("seed", range(80))
def test_converged_means_within_rtol(at_once, seed):
    case = hard_case(seed)
    solution = ts.solve(case.A, case.b, case.L, **case.options)
    condition = case.condition(np.min(solution.lam))
    if solution.converged and condition < 1e15:
        assert np.all(case.errors(solution) <= np.maximum(solution.error_estimate, 1e-11)), case.label
    if condition < 1e4 and case.options["rtol"] == 1e-3:
        assert solution.converged, case.label


def wide_in_single(seed):
    case = hard_case(seed)
    case.A = case.A.astype(np.complex64 if np.iscomplexobj(case.A) else np.float32)
    case.options["lam"] = [case.options["lam"], 1e-2, 1e-1, 3e-3, 1.0][seed % 5]
    return case


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
@pytest.mark.parametrize("seed", [*range(40), 864, 1154, 1265, 1526, 1887])
def test_single_precision_is_within_rtol_too(at_once, seed):
    """The last five have one column so long that its rounding errors exceed what A makes of null(L)."""
    case = wide_in_single(seed)
    solution = ts.solve(case.A, case.b, case.L, **case.options)
    if solution.converged and case.condition(np.min(solution.lam)) < 1e12:
        assert np.all(case.errors(solution) <= case.options["rtol"]), case.label


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_rounding_of_sums_in_single_precision_is_counted(monkeypatch, seed):
    monkeypatch.undo()
    case = wide_in_single(430)
    solution = ts.solve(case.A, case.b, case.L, **case.options | {"rng": seed})
    assert case.errors(solution) <= solution.error_estimate


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("smallness", [0, 0.1])
def test_a_rough_standard_form_gives_x_in_double_precision(at_once, dtype, smallness):
    (A, b), weights = slow(150, 400, dtype=dtype), np.linspace(0.7, 1.3, 150)
    terms = [smallness * scipy.sparse.eye_array(400), ts.regularizers.derivative((20, 20)).tocsr()]
    L = scipy.sparse.vstack(terms)
    solution = ts.solve(A, b, L, lam=0.3, weights=weights, rtol=1e-10)
    assert solution.converged
    assert [step.kind for step in solution.history].count("short-side") == 1
    assert solution.passes > 1
    assert distance(solution.x, exact(A, b, L, 0.3, weights)) < 1e-10


@pytest.mark.parametrize("shape", [(600, 240), (240, 600)])
@pytest.mark.parametrize("rule", ["auto", "gcv", "lcurve", "discrepancy"])
@pytest.mark.parametrize("order", [0, 1])
def test_the_rules_choose_as_on_the_dense_gsvd(at_once, shape, rule, order):
    (A, b), n = slow(*shape, noise=0.1), shape[1]
    L = ts.regularizers.derivative(n) if order else ts.regularizers.identity(n)
    options = {"lam": rule, "noise": 0.1 * np.linalg.norm(b) if rule == "discrepancy" else None}
    solution, dense = ts.solve(A, b, L, **options), ts.gsvd(A, L).solve(b, **options)
    assert solution.route == "short-side" and solution.converged and solution.rank == 240
    assert solution.lam == pytest.approx(dense.lam, rel=1e-4)
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ solution.x - b), rel=1e-7)
    assert solution.seminorm == pytest.approx(np.linalg.norm(L @ solution.x), rel=1e-7)


@pytest.mark.parametrize("noise", [1e-7, 1e-10])
def test_a_misfit_lost_to_cancellation_is_read_again(at_once, noise):
    A, b = slow(900, 150, noise)
    solution, dense = ts.solve(A, b), ts.gsvd(A, np.eye(150)).solve(b)
    assert solution.converged and solution.passes == 2
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ solution.x - b), rel=1e-3)
    assert distance(solution.x, dense.x) < 1e-7


@pytest.mark.parametrize("shape", [(1500, 400), (400, 1500)])
def test_a_slow_spectrum_in_memory_is_not_sketched(shape):
    A, b = slow(*shape)
    assert [step.kind for step in ts.solve(A, b).history] == ["short-side"]
    fast = planted(np.random.default_rng(0), *shape, "fast")
    assert ts.solve(fast, fast @ np.ones(shape[1]) + 1e-3 * b).route == "sketch"


@pytest.mark.parametrize("option", [{"max_rank": 100}, {"rank": 100}, {"tol": 0.2}])
def test_options_that_limit_the_sketch_rule_it_out(option):
    A, b = slow(600, 240)
    solution = ts.solve(A, b, lam=1e-2, **option)
    assert solution.route == "iterate" and solution.rank <= 100


@pytest.mark.parametrize("density", [0.01, 0.2])
@pytest.mark.parametrize("shape", [(900, 200), (200, 900)])
def test_a_sparse_matrix(at_once, shape, density):
    rng = np.random.default_rng(0)
    A, b = scipy.sparse.random_array(shape, density=density, rng=rng), gaussian(rng, shape[0])
    for L in (None, ts.regularizers.derivative(shape[1])):
        assert distance(ts.solve(A, b, L, lam=0.3).x, exact(A, b, L, 0.3)) < 1e-9


@pytest.mark.parametrize("shape", [(400, 150), (150, 400)])
def test_a_null_space_shared_with_l_is_reported(shape):
    A, b = slow(*shape)
    A, L = A - A.mean(axis=1, keepdims=True), ts.regularizers.derivative(shape[1])
    with pytest.warns(ts.SolverWarning, match="share a null space of dimension 1"):
        solution = ts.solve(A, b, L, lam=1e-2)
    assert solution.converged and distance(solution.x, exact(A, b, L, 1e-2)) < 1e-6


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((3000, 160), (250, 160)),
        ((3000, 160), (3000, 10)),
        ((160, 3000), (160, 250)),
        ((160, 3000), (10, 3000)),
    ],
)
def test_reads_out_of_core(tight, scratch_folder, shape, chunks, order):
    (A, b), rng = slow(*shape), np.random.default_rng(0)
    L = ts.regularizers.derivative((30, 100) if shape[1] == 3000 else 160) if order else None
    stored = zarr.create_array(CountingStore(zarr.storage.MemoryStore()), data=A, chunks=chunks)
    weights, x0 = rng.uniform(0.5, 2, len(b)), gaussian(rng, shape[1])
    (forecast,) = (route for route in ts.plan(stored, L).routes if route.name == "short-side")
    CountingStore.reads.clear()
    solution = ts.solve(stored, b, L, weights=weights, rng=0)
    assert solution.route == "short-side" and solution.converged
    assert set(CountingStore.reads.values()) == {solution.passes} == {forecast.passes}
    assert solution.passes <= (2 if shape[0] > shape[1] else 3)
    assert scratch_folder.exists() == bool(forecast.scratch_bytes) and not list(scratch_folder.glob("*"))
    with_prior = ts.solve(stored, b, L, weights=weights, x0=x0, lam=solution.lam, rng=0)
    assert with_prior.passes <= 4
    W, K = weights[:, None] * A, scipy.sparse.eye_array(shape[1]) if L is None else L.tocsr()
    for x, prior in ((solution.x, 0), (with_prior.x, x0)):
        gradient = W.T @ (W @ x - weights * b) + solution.lam**2 * (K.T @ (K @ (x - prior)))
        assert np.linalg.norm(gradient) < 1e-9 * np.linalg.norm(W.T @ (weights * b))


@pytest.mark.parametrize("shape", [(640, 144), (144, 640)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_on_a_cluster(store, client, shape, dtype):
    (A, B), L = slow(*shape, dtype=dtype, columns=3), ts.regularizers.derivative((16, shape[1] // 16))
    for given in (store(A, (48, 72)), da.from_array(A, (48, 72))):
        solution = ts.solve(given, B, L, lam=1e-3, client=client)
        assert solution.route == "short-side" and solution.converged
        assert distance(solution.x, exact(A, B, L, 1e-3)) < 1e-8


@pytest.mark.parametrize("shape", [(640, 144), (144, 640)])
def test_many_batches_share_one_decomposition(monkeypatch, shape):
    monkeypatch.setattr("tsrgsvd_dask.solver.api.batch_width", lambda layout: 20)
    A, B = slow(*shape, columns=50)
    solution, dense = ts.solve(A, B, shared_lam=True), ts.gsvd(A, np.eye(shape[1]))
    assert solution.route == "short-side"
    assert distance(solution.x, dense.solve(B, solution.lam).x) < 1e-8
    monkeypatch.undo()
    assert solution.lam == pytest.approx(ts.solve(A, B, shared_lam=True).lam, rel=1e-6)


def test_nothing_as_long_as_a_tall_matrix_is_kept(store, monkeypatch):
    kept = []

    def run(engine, graph, original=ThreadEngine._run):
        results = original(engine, graph)
        kept.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(ThreadEngine, "_run", run)
    A, b = slow(24_000, 120)
    assert ts.solve(store(A, (500, 120)), b, rng=0).route == "short-side"
    assert kept[-2:] < [2.5 * 8 * 120**2] * 2 and max(kept) < A.nbytes / 8


def test_a_value_that_is_not_finite_is_named(at_once, tight, store, scratch_folder):
    A, b = slow(160, 3000)
    A[37, 2011] = np.nan
    for given, L in (
        (A, None),
        (A.T, None),
        (store(A, (10, 3000)), None),
        (A, ts.regularizers.derivative(3000)),
    ):
        with pytest.raises(ts.InputError, match=r"holds nan.*\[(37, 2011|2011, 37)\]"):
            ts.solve(given, np.ones(3000) if given is not A and hasattr(given, "T") else b, L)
    assert not list(scratch_folder.glob("*"))


def test_the_scratch_of_a_killed_job_is_removed_by_the_next(scratch_folder):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    left, living = (
        scratch_folder / f"tsrgsvd-scratch-{socket.gethostname()}-{pid}-x" for pid in (dead.pid, os.getpid())
    )
    for folder in (left, living):
        folder.mkdir(parents=True)
    with scratch.open_scratch():
        assert living.exists() and not left.exists()


def test_workers_that_do_not_share_the_scratch_are_named(monkeypatch, store, client, scratch_folder):
    def check(client, sources, targets):
        if any(isinstance(target, scratch.Scratch) for target in targets):
            raise ClusterError("worker cannot write")

    monkeypatch.setattr(preflight, "check_cluster", check)
    monkeypatch.setattr(inputs, "check_reach", lambda *arguments: None)
    (A, b), L = slow(144, 640), ts.regularizers.derivative(640)
    with pytest.warns(ts.SolverWarning, match="temporary-directory"):
        solution = ts.solve(store(A, (48, 640)), b, L, lam=1e-3, client=client)
    assert solution.converged and distance(solution.x, exact(A, b, L, 1e-3)) < 1e-3
