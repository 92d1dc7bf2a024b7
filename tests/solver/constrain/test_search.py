import itertools

import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.constrained import ROUTES, blocky, bumps, on_route, within
from tests.planted import distance
from tsrgsvd_dask.regularizers import derivative, total_variation

N = 60
KINDS = {
    "identity": (None, (0, None)),
    "differences": (derivative(N), (0, None)),
    "tv": (total_variation(N), None),
    "bounded tv": (total_variation(N), (0, None)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
def test_the_error_is_near_that_of_the_best_lambda(kind):
    (L, bounds), ratios = KINDS[kind], []
    cases = itertools.product(("gravity", "heat"), (blocky(N), bumps(N)), (0.001, 0.01, 0.05))
    for seed, (name, x, level) in enumerate(cases):
        A = getattr(ts.problems, name)(N).A
        F, b = ts.factorize(A, L, rng=0), ts.problems.add_noise(A @ x, level, rng=seed)
        s = F.solve(b, bounds=bounds)
        others = s.lam * 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])
        errors = [distance(y, x) for y in F.solve(np.tile(b, (8, 1)).T, others, bounds=bounds).x.T]
        assert s.converged
        ratios.append(distance(s.x, x) / min(errors))
    assert np.median(ratios) <= 1.25 and max(ratios) <= 3


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("L", [derivative(120), total_variation(120)], ids=repr)
def test_the_discrepancy_principle_holds_for_the_constrained_x(route, L):
    A, given, options = on_route(route, 120, np.random.default_rng(0))
    b = ts.problems.add_noise(A @ blocky(120), 0.02, rng=0)
    noise = 1.1 * np.linalg.norm(b - A @ blocky(120))
    s = ts.solve(given, b, L, noise=noise, bounds=(0, None), rng=0, **options)
    assert s.converged and np.linalg.norm(A @ s.x - b) == pytest.approx(noise, rel=2e-3)


@pytest.mark.parametrize("L", [derivative(120), total_variation(120)], ids=repr)
def test_iterating_chooses_about_the_same_lambda(L):
    A, operator, options = on_route("iterate", 120, np.random.default_rng(0))
    b = ts.problems.add_noise(A @ blocky(120), 0.05, rng=0)
    iterated = ts.solve(operator, b, L, bounds=(0, None), rng=0, **options)
    assert iterated.converged and 0.5 < iterated.lam / ts.solve(A, b, L, bounds=(0, None), rng=0).lam < 2


@pytest.mark.parametrize(("noise", "message"), [(1e-6, "smallest λ"), (1e3, "largest λ")])
def test_a_noise_level_out_of_reach_is_said(noise, message):
    A = ts.problems.gravity(N).A
    with pytest.warns(ts.SolverWarning, match=message):
        s = ts.solve(
            A, ts.problems.add_noise(A @ bumps(N), 0.01, rng=0), noise=noise, bounds=(0, None), rng=0
        )
    assert s.x.min() >= 0


@pytest.mark.parametrize("rule", ["gcv", "lcurve"])
@pytest.mark.filterwarnings("ignore:λ ended")
def test_the_classical_rules_use_the_constrained_curves(rule):
    A, L = ts.problems.gravity(N, m=300, depth=0.1).A, derivative(N)
    b = ts.problems.add_noise(A @ bumps(N), 0.02, rng=0)
    s = ts.solve(A, b, L, lam=rule, bounds=(0, None), rng=0)
    curves = s.diagnostics
    for lam, residual in zip(curves.lambdas, curves.residual_norms, strict=True):
        assert residual == pytest.approx(np.linalg.norm(A @ within(A, b, L, lam, (0, None)) - b), rel=1e-6)
    assert distance(s.x, bumps(N)) < 0.2
    assert rule == "lcurve" or 0.5 <= s.lam / curves.lambdas[curves.gcv.argmin()] <= 2


def test_columns_have_a_lambda_each_or_share_one():
    A = ts.problems.gravity(N).A
    B = np.stack(
        [ts.problems.add_noise(A @ bumps(N), level, rng=0) for level in (0.001, 0.05)] + [np.zeros(N)], 1
    )
    F = ts.factorize(A, derivative(N), rng=0)
    own, shared = F.solve(B, bounds=(0, None)), F.solve(B, bounds=(0, None), shared_lam=True)
    assert own.converged and own.lam[1] > 5 * own.lam[0] and not own.x[:, 2].any()
    assert own.lam[1] == pytest.approx(F.solve(B[:, 1], bounds=(0, None)).lam)
    assert own.lam[0] < shared.lam < 2 * own.lam[1]
    with pytest.raises(ts.InputError, match="groups cannot be used"):
        F.solve(B, bounds=(0, None), groups=np.arange(N) % 5)


def test_the_sandstone_has_the_log_mean_that_its_instrument_reports(shared_data):
    t, _, real, imaginary = np.loadtxt(shared_data / "measured" / "CPMG_bunter.txt", skiprows=168).T
    echoes, T2 = real + 1j * imaginary, np.geomspace(0.1, 1e4, 100)
    decay = (echoes * np.exp(-1j * np.angle(echoes[:10].sum()))).real
    s = ts.solve(np.exp(-t[:, None] / T2), decay, bounds=(0, None), rng=0)
    assert s.converged and s.x.min() == 0
    assert np.exp(s.x @ np.log(T2) / s.x.sum()) == pytest.approx(12.777, rel=0.1)


@pytest.mark.parametrize("lam", [1e-3, 0.3])
def test_every_isttok_frame_is_that_of_nnls(shared_data, lam):
    folder, L = shared_data / "measured" / "isttok", derivative((15, 15))
    A, B = np.load(folder / "projections.npy").reshape(32, 225), np.load(folder / "signals_data.npy")[:, ::6]
    s = ts.factorize(A, L, rng=0).solve(B, lam, bounds=(0, None))
    assert s.converged and s.x.min() == 0
    for j in range(0, B.shape[1], 9):
        x = within(A, B[:, j], L, lam, (0, None))
        assert np.linalg.norm(s.x[:, j] - x) <= 1e-3 * np.linalg.norm(x)


@pytest.mark.parametrize("grid", [(200,), (16, 16)])
@pytest.mark.parametrize("seed", range(2))
def test_denoising(grid, seed):
    x = blocky(grid)
    b = x + 0.05 * np.random.default_rng(seed).standard_normal(len(x))
    s = ts.solve(scipy.sparse.eye_array(len(x)), b, total_variation(grid), rng=0)
    assert s.converged and not s.warnings and distance(s.x, x) < 0.7 * distance(b, x)
