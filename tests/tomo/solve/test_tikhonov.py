"""What a slice costs, and whether the shortcuts keep the error within rtol."""

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import HEAD, error, noisy, sinogram

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
ANGLES = np.arange(48) * 180 / 48
OPTIONS = {"angles": ANGLES, "center": 31.5, "log": False, "rng": 0}


@pytest.mark.parametrize("dead", [[], [20], [15, 16, 45]])
@pytest.mark.parametrize("lam", [2, 10])
def test_further_slices_take_few_products_and_meet_rtol(dead, lam):
    views = noisy(np.stack([sinogram(ANGLES, 64, 30, ellipses=HEAD)] * 3, axis=1), 0.01)
    views[:, :, dead] = np.nan
    result = ts.tomo.reconstruct(views, **OPTIONS, lam=lam)
    exact = ts.tomo.reconstruct(views[:, 2], **OPTIONS, lam=lam, rtol=1e-4)
    assert result.converged
    assert error(result.volume[2], exact.volume[0]) < 3e-3
    if lam == 10:
        assert result.passes <= 6


@pytest.mark.parametrize(
    ("reg", "rule", "excess"), [("d1", "gcv", 1.1), ("identity", "auto", 1.1), ("d1", "lcurve", 1.6)]
)
def test_each_rule_is_near_the_best_on_uneven_angles(reg, rule, excess):
    angles = np.random.default_rng(0).uniform(0, 180, 60)
    views, expected = noisy(sinogram(angles, 48, 22), 0.05), synthetic.image(48, 22)
    options = {"angles": angles, "center": 23.5, "log": False, "rng": 0, "reg": reg, "rtol": 0.01}
    errors = [
        error(ts.tomo.reconstruct(views, **options, lam=lam).volume[0], expected)
        for lam in (rule, 2, 4, 6, 9, 14)
    ]
    assert errors[0] <= excess * min(errors[1:])
