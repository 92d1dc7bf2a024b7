import numpy as np
import pytest

from tests.tomo.synthetic import HEAD, noisy, sinogram
from tsrgsvd_dask.tomo.correct.center import find_center

SCANS = {
    "180": np.arange(180.0),
    "180 inclusive, backwards": np.linspace(270, 90, 121),
    "360": np.arange(0.0, 360, 2),
    "360 with no opposite pair": np.arange(201) * 360 / 201 - 77,
    "golden": np.arange(150) * 111.246 % 180,
}


def found(angles, center, radius, **options):
    views = noisy(sinogram(angles, 200, radius, center, HEAD, **options), 0.01)
    views[:, 77] = views[5] = np.nan
    return find_center(views[None], angles, **options)


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(
    ("center", "radius"), [(99.5, 90), (111.3, 80), (52.7, 50), (160.2, 36), (94.4, 160), (62.3, 140)]
)
def test_centres_near_and_far_from_the_middle(scan, center, radius):
    assert found(SCANS[scan], center, radius) == (pytest.approx(center, abs=0.25), [])


@pytest.mark.parametrize("center", [12.3, 185.6])
def test_a_full_turn_with_the_axis_near_an_edge(center):
    assert found(SCANS["360"], center, 170) == (pytest.approx(center, abs=0.1), [])


def test_fifteen_views_are_enough():
    assert found(np.arange(15) * 12.0, 107.3, 80) == (pytest.approx(107.3, abs=0.25), [])


@pytest.mark.parametrize("source", [300, -300])
def test_a_full_fan_beam_turn(source):
    assert found(SCANS["360"], 85.4, 70, source_distance=source) == (pytest.approx(85.4, abs=0.1), [])


@pytest.mark.parametrize(
    ("angles", "center", "radius", "code"),
    [
        (np.arange(120.0), 105, 80, "center-uncertain"),
        (np.arange(180.0), 14, 170, "center-uncertain"),
        (np.arange(15) * 12.0, 105, 170, "center-uncertain"),
        (np.arange(120.0), 105, 170, "center-assumed"),
        (np.arange(60.0), 105, 80, "center-assumed"),
    ],
)
def test_doubt_is_reported(angles, center, radius, code):
    assert [notice.code for notice in found(angles, center, radius)[1]] == [code]


@pytest.mark.parametrize("level", [0, 1])
def test_an_empty_scan_has_no_centre(level):
    views = level * np.random.default_rng(0).standard_normal((1, 180, 64))
    assert find_center(views, np.arange(180.0))[1]
