import sys

import numpy as np
import pytest
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import distance, exact, gaussian, planted
from tsrgsvd_dask.solver.plan import decision

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ITERATING = {"rank": 6}


def noisy(name, n=150):
    problem = getattr(ts.problems, name)(n)
    return problem.A, ts.problems.add_noise(problem.b, 1e-2, rng=0), ts.regularizers.derivative(n)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("name", "dtype", "options", "tolerance"),
    [
        ("shaw", np.float64, {}, 1e-8),
        ("heat", np.float64, {}, 1e-8),
        ("heat", np.float64, ITERATING, 1e-3),
        ("shaw", np.float32, {}, 1e-5),
        ("heat", np.float32, ITERATING, 1e-3),
    ],
)
def test_units_do_not_matter(name, dtype, options, tolerance, scale):
    A, b, L = noisy(name)
    if dtype == np.float32:
        scale = 2.0 ** round(np.log2(scale))  # Any other factor would change the data in the 8th digit.
    plain, scaled = (
        ts.solve((s * A).astype(dtype), (s * b).astype(dtype), L, rng=0, **options) for s in (1, scale)
    )
    assert distance(scaled.x, plain.x) < tolerance
    assert (scaled.lam / scale, scaled.converged) == (
        pytest.approx(plain.lam, rel=tolerance),
        plain.converged,
    )


@pytest.mark.parametrize(
    "options", [{}, ITERATING, {"lam": "lcurve"}, {"lam": 0.5}, {"lam": 0.5, **ITERATING}]
)
@pytest.mark.parametrize("name", ["shaw", "heat"])
def test_zero_data(name, options):
    A, b, L = noisy(name)
    solution = ts.solve(A, 0 * b, L, rng=0, **options)
    assert solution.converged and not solution.x.any()
    assert np.isfinite(
        [solution.lam, solution.residual_norm, solution.seminorm, solution.error_estimate]
    ).all()


@pytest.mark.parametrize("n", [1, 30, 20_000])
def test_the_identity(n):
    b = gaussian(np.random.default_rng(0), n)
    solution = ts.solve(scipy.sparse.eye_array(n), b, lam=2.0, rng=0)
    assert solution.converged and solution.passes <= 20
    assert distance(solution.x, b / 5) <= 1e-3


@pytest.mark.filterwarnings("ignore:λ ended")
@pytest.mark.parametrize("name", ["shaw", "gravity", "deriv2"])
def test_data_without_noise(name):
    problem = getattr(ts.problems, name)(200)
    solution = ts.solve(problem.A, problem.A @ problem.x, ts.regularizers.derivative(200), rng=0)
    assert solution.converged
    assert distance(solution.x, problem.x) < 1e-2


def test_zero_rows_and_columns():
    A, b, L = noisy("heat")
    A[40:90], A[:, :30] = 0, 0
    solution = ts.solve(A, b, L, lam=0.01, rng=0)
    assert distance(solution.x, exact(A, b, L, 0.01)) <= 1e-3


@pytest.mark.parametrize("n", [5, 300])
def test_a_zero_matrix_is_pointed_out(n):
    with pytest.warns(ts.SolverWarning, match="A is zero"):
        solution = ts.solve(np.zeros((n, n)), np.ones(n), rng=0)
    assert not solution.x.any()


@pytest.mark.parametrize("shape", [(200, 120), (120, 200), (30, 10)])
def test_no_regularization_gives_the_least_squares_solution(shape):
    rng = np.random.default_rng(1)
    A, b = planted(rng, *shape, "slow"), gaussian(rng, shape[0])
    solution = ts.solve(A, b, lam=0, rng=0)
    assert solution.converged
    assert distance(solution.x, np.linalg.lstsq(A, b)[0]) <= 1e-3


@pytest.mark.parametrize("options", [{}, ITERATING])
def test_a_null_space_shared_with_the_penalty(options):
    A, b, L = noisy("heat")
    A = A - A.mean(axis=1, keepdims=True)
    with pytest.warns(ts.SolverWarning, match="share a null space of dimension 1"):
        solution = ts.solve(A, b, L, lam=0.01, rng=0, **options)
    assert solution.converged
    assert distance(solution.x, exact(A, b, L, 0.01)) <= 1e-3


@pytest.mark.parametrize("options", [{}, ITERATING])
def test_masked_data_count_for_nothing(options):
    A, b, L = noisy("heat")
    weights = (np.arange(150) % 3 > 0) * 1.0
    masked = ts.solve(A, np.where(weights > 0, b, np.nan), L, weights=weights, rng=0, **options)
    dropped = ts.solve(A[weights > 0], b[weights > 0], L, rng=0)
    assert masked.lam == pytest.approx(dropped.lam, rel=0.25 if options else 1e-2)
    assert distance(masked.x, exact(A[weights > 0], b[weights > 0], L, masked.lam)) <= 1e-3


def test_a_limit_on_passes_gives_the_best_x_so_far_and_a_warning():
    problem = ts.problems.blur(24)
    reference, errors = exact(problem.A, problem.b, None, 0.01), []
    for limit in (1, 4, 12):
        with pytest.warns(ts.ConvergenceWarning, match="limit on passes"):
            solution = ts.solve(problem.A, problem.b, lam=0.01, max_passes=limit, max_rank=20, rng=0)
        assert not solution.converged and solution.passes <= limit
        assert solution.passes == sum(step.passes for step in solution.history)
        errors.append(distance(solution.x, reference))
        assert errors[-1] <= solution.error_estimate
    assert errors == sorted(errors, reverse=True)


def test_an_iteration_ends_without_a_limit_from_the_user(monkeypatch):
    monkeypatch.setattr(decision, "_MOST_STEPS", 30)
    problem = ts.problems.blur(24)
    with pytest.warns(ts.ConvergenceWarning, match="limit on passes"):
        assert ts.solve(problem.A, problem.b, lam=1e-5, max_rank=20, rng=0).passes <= 1 + 30


def test_a_slow_iteration_gives_way_to_a_complete_factorization(monkeypatch):
    monkeypatch.setattr(decision, "_cheapest", lambda *facts: decision.Move(decision.Way.ITERATE, steps=8))
    problem = ts.problems.blur(20)
    solution = ts.solve(problem.A, problem.b, lam=1e-6, rng=0)
    assert [step.kind for step in solution.history[-2:]] == ["refine", "short-side"]
    assert distance(solution.x, exact(problem.A, problem.b, None, 1e-6)) <= 1e-3


@pytest.mark.parametrize("lam", [0, 1e-18, 1e-14])
def test_a_lambda_below_rounding_is_given_up_at_once(lam):
    A, b, _ = noisy("shaw")
    with pytest.warns(ts.ConvergenceWarning, match="Rounding errors"):
        assert ts.solve(A, b, lam=lam, rng=0).passes <= 2


def test_data_are_believed_when_nothing_tells_them_from_noise():
    b = np.arange(1.0, 9)
    with pytest.warns(ts.SolverWarning, match="lower bound"):
        assert distance(ts.solve(np.eye(8), b).x, b) < 1e-6


def test_single_precision_says_when_it_cannot_meet_rtol():
    A, b, L = noisy("shaw")
    with pytest.warns(ts.ConvergenceWarning, match="Rounding errors"):
        assert not ts.solve(A.astype(np.float32), b, L, lam=1e-3, rtol=1e-9, rng=0).converged


def test_inputs_are_left_untouched():
    A, b, _ = noisy("heat")
    arrays = {"A": A, "b": b, "L": np.eye(150), "weights": np.linspace(0, 1, 150), "x0": np.ones(150)}
    for array in arrays.values():
        array.flags.writeable = False
    assert ts.solve(**arrays, rng=0).converged


def with_entry(shape, index, value):
    array = np.ones(shape)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": np.ones(5)}, r"b has shape \(5,\), but A has 6 rows$"),
        ({"b": np.ones(4)}, "fits the transpose of A"),
        ({"b": np.ones((3, 6))}, "once transposed"),
        ({"b": np.ones((6, 0))}, "b is empty"),
        ({"b": with_entry(6, 2, np.nan)}, r"b holds nan at \[2\]; a weight of 0"),
        ({"b": list("abcdef")}, "b must hold numbers"),
        ({"A": np.ones((0, 4))}, "A is empty"),
        ({"A": np.ones(6)}, "A must be a matrix"),
        ({"A": {"a": 1}}, "not dict"),
        ({"A": "no/such/file.zarr"}, "does not exist"),
        (
            {"A": with_entry((6, 4), (3, 1), np.inf)},
            r"A holds inf in the block \[0:6, 0:4\], first at \[3, 1\]",
        ),
        ({"A": scipy.sparse.csr_array(with_entry((6, 4), (3, 1), np.nan))}, r"first at \[3, 1\]"),
        ({"L": np.eye(5)}, "L has 5 columns, but A has 4"),
        ({"L": with_entry((4, 4), (0, 1), np.nan)}, "L holds nan"),
        ({"weights": -np.ones(6)}, "not negative"),
        ({"weights": np.zeros(6)}, "all zero"),
        ({"weights": np.eye(6, 2)}, "one vector"),
        ({"x0": np.ones(6)}, "A has 4 columns"),
        ({"x0": np.ones((4, 2))}, "b has 1"),
        ({"lam": -1}, "not negative"),
        ({"rtol": 0}, "rtol must"),
        ({"rank": 2.5}, "positive integer"),
        ({"rank": 2, "tol": 1.0}, "not both"),
        ({"method": "svd"}, "method must"),
        ({"rng": -1}, "rng must"),
        ({"grid": (3, 3)}, "9 points"),
        ({"method": "paper", "tol": 1e6}, "keeps nothing"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(**{"A": np.eye(6, 4), "b": np.ones(6)} | changes)


@pytest.mark.parametrize("progress", [True, None])
def test_a_solve_in_memory_counts_its_passes_aloud(progress, monkeypatch, capsys):
    monkeypatch.setattr("tsrgsvd_dask.stream.progress._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    ts.solve(np.eye(5), np.ones(5), lam=1, rng=0, progress=progress)
    assert ("pass 1: sketch" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("name", ["A", "b", "L"])
@np.errstate(all="ignore")
def test_sizes_that_cannot_be_squared_are_refused(name, scale):
    rng = np.random.default_rng(0)
    given = {"A": planted(rng, 30, 20, "slow"), "b": gaussian(rng, 30), "L": np.eye(20)}
    given[name] = given[name] * scale
    with pytest.raises(ts.InputError, match=f"size of {name}"):
        ts.solve(**given, rng=0)
    with pytest.raises(ts.InputError, match=f"size of {name}"):
        ts.gsvd(given["A"], given["L"]).solve(given["b"])
    with pytest.raises(ts.InputError):
        ts.solve(**given, method="paper", rng=0)


@pytest.mark.parametrize("options", [{}, ITERATING])
@pytest.mark.parametrize(("of_A", "of_b"), [(1e-45, 1e95), (1e45, 1e-95), (1e-45, 1e-95), (1e45, 1e95)])
def test_the_most_extreme_units_that_are_accepted(of_A, of_b, options):
    rng = np.random.default_rng(0)
    A, b, L = planted(rng, 160, 120, "slow"), gaussian(rng, 160), ts.regularizers.derivative(120)
    with np.errstate(over="ignore", invalid="ignore"):
        solution = ts.solve(A * of_A, b * of_b, L, lam=0.1 * of_A, rng=0, **options)
    assert solution.converged
    assert distance(solution.x * of_A / of_b, exact(A, b, L, 0.1)) < 3e-3
