"""A round object keeps its outline where a short arc does not show it, and no other object is cut."""

import numpy as np
import pytest
from scipy import ndimage

import tsrgsvd_dask as ts
from tests.tomo.synthetic import error, image, noisy, sinogram
from tsrgsvd_dask.tomo.correct.outline import round_support
from tsrgsvd_dask.tomo.geometry.beams import Geometry

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
ANGLES = np.linspace(0, 60, 61)
DISC = (0.05, -0.03, 0.8, 0.8, 0, 1)


def support_of(ellipses, angles=ANGLES, source=np.inf, n=256, noise=0.003):
    views = noisy(sinogram(angles, n, n / 2, ellipses=ellipses, source_distance=source), noise)
    return round_support(views, Geometry(n, angles, n, (n - 1) / 2, 1.0, source))


@pytest.mark.parametrize("seed", range(12))
def test_the_support_holds_the_disc_and_little_more(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.uniform(-0.1, 0.1, 2), *[rng.uniform(0.55, 0.75)] * 2, 0, 1)
    angles = rng.uniform(-360, 360) + np.linspace(0, rng.uniform(60, 110), 70)
    support = support_of([shape], angles, [np.inf, 700.0, -700.0][seed % 3])
    occupied = image(256, 128, [shape]) > 0
    assert support[occupied].all()
    assert support.sum() < 1.1 * occupied.sum()


@pytest.mark.parametrize(
    "ellipses",
    [
        [(-0.4, 0.3, 0.4, 0.4, 0, 1), (0.2, -0.45, 0.3, 0.3, 0, 1)],
        [(0, 0, 0.6, 0.6, 0, 1), (0.55, 0.32, 0.04, 0.04, 0, 1)],
        [(0, 0, 0.4, 0.4, 0, 1), (0, 0, 0.9, 0.9, 0, 0.015)],
        [(0, 0, 0.7, 0.66, 30, 1)],
        [(0, 0, 1.2, 1.2, 0, 1)],
        [(0, 0, 0.5, 0.5, 0, 0)],
    ],
    ids=["two discs", "a bump", "a faint holder", "an ellipse", "wider than the detector", "nothing"],
)
def test_other_objects_have_none(ellipses):
    assert support_of(ellipses) is None


@pytest.mark.parametrize("seed", range(40))
def test_what_lies_outside_is_little(seed):
    """Overlapping ellipses can pass for one, whose outline must then hold them."""
    rng = np.random.default_rng(seed)
    shapes = [
        (*rng.uniform(-0.25, 0.25, 2), *rng.uniform(0.3, 0.55, 2), rng.uniform(0, 180), 1) for _ in "ab"
    ]
    support, mass = support_of(shapes), image(256, 128, shapes)
    assert support is None or mass[~support].sum() < 0.01 * mass.sum()


def test_a_very_short_arc_does_not_fix_a_circle():
    assert support_of([DISC], np.linspace(0, 8, 30)) is None


def test_a_disc_with_holes_comes_out_better_and_the_result_says_why():
    ellipses = [DISC, (0.3, 0.2, 0.15, 0.15, 0, -1), (-0.3, -0.2, 0.2, 0.15, 30, -1)]
    views, expected = noisy(sinogram(ANGLES, 96, 48, ellipses=ellipses), 0.003), image(96, 48, ellipses)
    options = {"angles": ANGLES, "center": 47.5, "reg": "tv", "bounds": (0, None)}
    held, free = (ts.tomo.reconstruct(views, **options, no_correct=off) for off in ((), "outline"))
    assert "1 of 1 slices" in held.corrections["outline"]
    assert "outline" not in free.corrections
    assert error(held.volume[0], expected) < 0.7 * error(free.volume[0], expected)


def test_the_helsinki_disc_is_round_and_a_threshold_finds_its_holes(measured):
    struct = f"{measured / 'htc2022_ta_sparse_example.mat'}:CtDataLimited"
    fan = {"source_distance": 410.66, "detector_distance": 553.74, "pixel_size": 0.2, "source_below": True}
    options = {"angles": f"{struct}.parameters.angles", "binning": 4, "reg": "tv", "bounds": (0, None)}
    (found,) = ts.tomo.reconstruct(f"{struct}.sinogram", **options, **fan).volume
    solid = found > 0.6 * np.median(found[found > 0])
    disc = ndimage.binary_fill_holes(solid)
    half_axes = 2 * np.linalg.eigvalsh(np.cov(np.nonzero(disc))) ** 0.5
    assert np.ptp(half_axes) < 1.75  # The support's widest margin, in pixels.
    assert np.count_nonzero(np.bincount(ndimage.label(disc & ~solid)[0].ravel())[1:] > 20) >= 5
