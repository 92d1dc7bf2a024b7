"""Which form of A the extras are answered from, and the reads that it takes."""

import dask.array as da
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import tsrgsvd_dask as ts
from tests.constrained import blocky, bumps, within
from tests.planted import distance, planted
from tsrgsvd_dask.regularizers import derivative, total_variation

EXTRAS = {
    "bounds": lambda n: {"L": derivative(n), "bounds": (0, None)},
    "tv": lambda n: {"L": total_variation(n)},
    "uncertainty": lambda n: {"L": derivative(n), "uncertainty": True},
}


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize(
    ("spectrum", "shape", "chunks"),
    [
        ("fast", (900, 200), (300, 200)),
        ("fast", (200, 400), (200, 150)),
        ("slow", (500, 160), (200, 160)),
        ("slow", (150, 300), (150, 100)),
    ],
)
def test_out_of_core_takes_at_most_one_more_read(extra, spectrum, shape, chunks):
    A, options = planted(np.random.default_rng(0), *shape, spectrum), EXTRAS[extra](shape[1])
    b, lazy = ts.problems.add_noise(A @ blocky(shape[1]), 0.01, rng=0), da.from_array(A, chunks)
    s, plain = ts.solve(lazy, b, rng=0, **options), ts.solve(lazy, b, derivative(shape[1]), rng=0)
    assert s.converged and not s.warnings and s.passes <= plain.passes + 1 and s.route != "iterate"
    held = ts.solve(A, b, lam=s.lam, rng=0, **options)
    assert distance(s.x, held.x) < (0.05 if extra == "tv" else 2e-3)
    assert extra != "uncertainty" or distance(s.resolution, held.resolution) < 0.05


def test_where_a_gram_matrix_loses_too_much_the_triangle_takes_over():
    A = planted(np.random.default_rng(0), 400, 150, "slow")
    x = bumps(150) + 0.01
    b = ts.problems.add_noise(A @ x, 1e-9, rng=0)
    noise = np.linalg.norm(b - A @ x)
    s = ts.solve(da.from_array(A), b, noise=noise, bounds=(0, None), rng=0)
    assert s.converged and s.route == "short-side"
    assert np.linalg.norm(A @ s.x - b) == pytest.approx(noise, rel=0.01)


def test_columns_in_many_batches(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.solver.api.batch_width", lambda layout: 3)
    A = planted(np.random.default_rng(0), 300, 140, "slow")
    B = np.stack([ts.problems.add_noise(A @ bumps(140), 0.02, rng=seed) for seed in range(7)], 1)
    s = ts.solve(A, B, bounds=(0, None), shared_lam=True, rng=0)
    assert s.converged and distance(s.x[:, 6], within(A, B[:, 6], None, s.lam, (0, None))) < 1e-3
    std = ts.solve(A, B, lam=0.1, noise=np.arange(1.0, 8), uncertainty=True, rng=0).std
    assert std == pytest.approx(np.outer(std[:, 0], np.arange(1, 8)), rel=0.05)


def test_the_plan_says_where_the_extras_take_more_reads():
    A = aslinearoperator(np.ones((300, 200)))
    plain = ts.plan(A, max_rank=8).routes
    for extra in EXTRAS.values():
        sketch, _, iterate = ts.plan(A, max_rank=8, **extra(200)).routes
        assert sketch.passes == plain[0].passes and "take no read" in sketch.note
        assert f"take about {iterate.passes - plain[2].passes} of the reads" in iterate.note
    with pytest.raises(ts.InputError, match="above the upper"):
        ts.plan(A, bounds=(1, 0))
