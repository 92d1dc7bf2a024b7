"""The automatic λ where the noise is not white, and where it is."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.ndimage

import tsrgsvd_dask as ts
from tests.noise import COLOURED, autoregressive, noisy, white
from tests.planted import distance, gaussian

NAMES = ["baart", "deriv2", "foxgood", "gravity", "heat", "phillips", "shaw"]
pytestmark = pytest.mark.filterwarnings("ignore:λ ended")


@cache
def decomposed(name, order):
    problem = getattr(ts.problems, name)(256)
    return problem.A @ problem.x, problem.x, ts.gsvd(problem.A, np.diff(np.eye(256), order, axis=0))


def median_error(solution, x):
    return np.median(np.linalg.norm(solution.x - x[:, None], axis=0)) / np.linalg.norm(x)


def warns(G, b):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        G.solve(b)
    return any("not white" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["AR(1), 0.8", "AR(1), 0.95"])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("name", NAMES)
def test_coloured_noise_is_noticed_and_not_fitted(name, order, kind):
    b, x, G = decomposed(name, order)
    B = noisy(b, COLOURED[kind], 1e-2, 41)
    with pytest.warns(ts.SolverWarning, match="not white"):
        automatic = G.solve(B)
    assert median_error(automatic, x) <= 2 * median_error(G.solve(B, "lcurve"), x)


@pytest.mark.parametrize("kind", ["drifting", "smooth"])
@pytest.mark.parametrize("name", ["baart", "foxgood", "gravity", "shaw"])
def test_other_noise_where_no_moderate_x_could_explain_it(name, kind):
    test_coloured_noise_is_noticed_and_not_fitted(name, 1, kind)


def test_noise_that_is_smooth_over_a_survey_whose_rows_come_in_no_order():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 20)
    points = np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2)
    A = (0.09 + np.sum((points[:, None] - points) ** 2, axis=2)) ** -1.5
    x, order = np.sin(np.pi * points).prod(axis=1), rng.permutation(400)
    field = scipy.ndimage.gaussian_filter(gaussian(rng, (20, 20, 21)), (1, 1, 0)).reshape(400, 21)
    B = (A @ x)[:, None] + 0.01 * (A @ x).std() * (field / field.std() + 0.3 * gaussian(rng, field.shape))
    G, B = ts.gsvd(A[order], np.eye(400)), B[order]
    with pytest.warns(ts.SolverWarning, match="falls off too slowly"):
        automatic = median_error(G.solve(B), x)
    assert automatic <= 2 * median_error(G.solve(B, "lcurve"), x) < median_error(G.solve(B, "gcv"), x)


def test_white_noise_rarely_warns_even_if_its_size_varies():
    warned = []
    for seed, name in enumerate(NAMES):
        for order, level in ((0, 1e-2), (1, 1e-3)):
            b, _, G = decomposed(name, order)
            warned += [warns(G, column) for column in noisy(b, white, level, 15, seed).T]
    assert np.mean(warned) < 0.02
    rng = np.random.default_rng(0)
    A = gaussian(rng, (300, 10))
    G, sizes = ts.gsvd(A, np.eye(10)), np.geomspace(1e-3, 1, 300)
    assert np.mean([warns(G, A[:, 0] + sizes * gaussian(rng, 300)) for _ in range(100)]) < 0.02


@pytest.mark.filterwarnings("error")
def test_many_white_columns_do_not_add_up_to_a_warning():
    b, x, G = decomposed("gravity", 1)
    assert median_error(G.solve(noisy(b, white, 1e-2, 1500)), x) < 0.1


@pytest.mark.parametrize(
    ("rho", "message"), [(0.8, r"correlation of 0\.[78].*too small"), (-0.8, "too large")]
)
def test_a_regression_keeps_its_lambda_and_is_told(rho, message):
    rng = np.random.default_rng(0)
    A, x = gaussian(rng, (500, 20)), gaussian(rng, 20)
    with pytest.warns(ts.SolverWarning, match=message):
        assert (
            distance(ts.gsvd(A, np.eye(20)).solve(noisy(A @ x, autoregressive(rho), 0.1, 1)[:, 0]).x, x)
            < 0.04
        )


@pytest.mark.filterwarnings("error")
def test_small_columns_with_large_coefficients_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    scales = np.geomspace(1, 1e-4, 30)
    A, x = gaussian(rng, (600, 30)) * scales, gaussian(rng, 30) / scales
    x[0] = 100
    b = A @ x + 0.3 * gaussian(rng, 600)
    assert distance(ts.gsvd(A, np.eye(30)).solve(b).x, x) < 0.1
