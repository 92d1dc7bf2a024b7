from functools import partial

import numpy as np

from tests.tomo.synthetic import noisy, sinogram
from tsrgsvd_dask.tomo.correct.fields import Field
from tsrgsvd_dask.tomo.correct.recipe import Recipe, Stack
from tsrgsvd_dask.tomo.scan.frames import Frames, as_source


def sinograms(raw, flat=None, dark=None, **options):
    views, rows = len(raw), range(raw.shape[1])
    fields = [None if field is None else Field(field, np.ones(1), 0) for field in (flat, dark)]
    recipe = Recipe(tuple(range(views)), tuple(np.arange(views) * 180 / views), (1,) * views, **options)
    return recipe.sinograms(Stack(Frames.of(as_source(raw, ""), "fyx"), rows, 0, *fields), rows)[0]


def test_bad_values_are_masked_and_the_others_are_exact():
    raw = np.random.default_rng(0).integers(200, 1000, (6, 1, 9)).astype(np.uint16)
    flat, dark = np.full((1, 9), 1100, np.float32), np.full((1, 9), 100, np.float32)
    expected = -np.log((raw[:, 0] - 100.0) / 1000)
    raw[0, 0, 0], raw[1, 0, 0], raw[2, 0, 0] = 99, 100, 0
    flat[0, 2], flat[0, 3], flat[0, 4] = 100, 103, np.nan
    raw[:, 0, 7] = 65535
    expected[:3, 0] = expected[:, [2, 3, 4, 7]] = np.nan
    np.testing.assert_allclose(sinograms(raw, flat, dark, log=True)[0], expected, rtol=1e-5)


def test_without_the_logarithm_only_what_is_not_finite_is_masked():
    raw = np.array([[-1, 0, np.inf, 2], [1, 2, 3, np.nan]])[:, None]
    found = sinograms(raw, log=False)[0]
    np.testing.assert_array_equal(found, [[-1, 0, np.nan, 2], [1, 2, 3, np.nan]])


def test_binning_averages_the_valid_transmissions():
    raw = np.random.default_rng(0).uniform(0.1, 1, (3, 4, 7))
    raw[0, 0, 0] = np.nan
    expected = -np.log(np.nanmean(raw[:, :, :6].reshape(3, 2, 2, 3, 2), axis=(2, 4))).transpose(1, 0, 2)
    np.testing.assert_allclose(sinograms(raw, log=True, binning=(2, 2)), expected, rtol=1e-5)


def test_stripes_go_and_the_object_stays():
    clean = noisy(sinogram(np.arange(180.0), 256, 120) / 100, 0.005)
    offsets = np.zeros(256)
    offsets[[20, 90, 91, 128, 150]] = 0.1, -0.08, -0.08, 0.1, 0.06
    remove = partial(sinograms, log=False, remove_stripes=True)
    assert np.abs(remove(clean[:, None])[0] - clean).max() < 0.015
    assert np.abs(remove((clean + offsets)[:, None])[0] - clean).max() < 0.025
