import numpy as np
import pytest
import scipy.sparse as sp

import tsrgsvd_dask as ts
from tsrgsvd_dask.tomo.phantoms import patches


@pytest.fixture(scope="module")
def airtools(shared_data):
    return np.load(shared_data / "reference" / "airtools.npz")


def stored_matrix(airtools, name):
    """The reference matrix, with its columns moved from Fortran order to C order."""
    parts = (airtools[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
    matrix = sp.csr_array(tuple(parts), shape=tuple(airtools[f"{name}_shape"])).toarray()
    return matrix.reshape(-1, 16, 16).transpose(0, 2, 1).reshape(-1, 256)


@pytest.mark.parametrize("name", ["parallel", "fanlinear"])
def test_matrices_match_air_tools(airtools, name):
    angles = airtools[f"{name}_theta"]
    if name == "parallel":
        A = ts.tomo.parallel_beam(16, angles, 24)
    else:
        A = ts.tomo.fan_beam(16, angles, 24, source_distance=32, detector_distance=48, spacing=2.5 * 16 / 24)
    expected = stored_matrix(airtools, name)
    assert A.nnz == np.count_nonzero(expected)
    np.testing.assert_allclose(A.toarray(), expected, rtol=0, atol=1e-11)


def test_the_papers_example_matches_air_tools(airtools):
    A = ts.tomo.parallel_beam(50, np.arange(0, 180, 12), 200)
    assert A.shape == (3000, 2500)
    assert A.nnz == airtools["example3_nnz"]
    image = ts.tomo.shepp_logan(50)
    np.testing.assert_allclose(image, airtools["shepplogan"], rtol=0, atol=1e-14)
    np.testing.assert_allclose(A @ image.ravel(), airtools["example3_shepplogan_b"], rtol=0, atol=1e-10)


def test_ppower_matches_air_tools(airtools):
    for normals, image in zip(airtools["ppower_normals"], airtools["ppower_images"], strict=True):
        np.testing.assert_allclose(patches(normals, 0.3, 2), image, rtol=0, atol=1e-11)


def test_ppower_is_seeded_and_has_the_fraction_asked_for():
    image = ts.tomo.ppower(40, fraction=0.25, rng=3)
    assert np.count_nonzero(image) == 400
    assert image.max() == 1
    np.testing.assert_array_equal(image, ts.tomo.ppower(40, fraction=0.25, rng=3))
    assert ts.tomo.ppower(7, rng=0).shape == (7, 7)


def clipped_lengths(n, start, direction):
    """The length of a line inside every pixel, by clipping it against each pixel's four sides."""
    edges = np.arange(n + 1) - n / 2
    tx, ty = (edges - start[0]) / direction[0], (edges[::-1] - start[1]) / direction[1]
    enter = np.maximum(np.minimum(tx[:-1], tx[1:]), np.minimum(ty[:-1], ty[1:])[:, None])
    leave = np.minimum(np.maximum(tx[:-1], tx[1:]), np.maximum(ty[:-1], ty[1:])[:, None])
    return (np.maximum(leave - enter, 0) * np.hypot(*direction)).ravel()


@pytest.mark.parametrize("seed", range(8))
def test_random_geometries_match_line_clipping(seed):
    rng = np.random.default_rng(seed)
    n, rays = int(rng.integers(1, 12)), int(rng.integers(1, 15))
    angles, center, spacing = rng.uniform(-400, 400, 5), rng.uniform(0, rays), rng.uniform(0.5, 2)
    source, detector = n * rng.uniform(1, 3), n * rng.uniform(3, 5)
    parallel, fan = [], []
    for angle in np.radians(angles):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        for offset in (np.arange(rays) - center) * spacing:
            parallel.append(clipped_lengths(n, turn @ [offset, 0], turn @ [0, 1]))
            fan.append(clipped_lengths(n, turn @ [0, source], turn @ [offset, -detector]))
    options = {"center": center, "spacing": spacing}
    np.testing.assert_allclose(
        ts.tomo.parallel_beam(n, angles, rays, **options).toarray(), parallel, atol=1e-9
    )
    A = ts.tomo.fan_beam(n, angles, rays, source_distance=source, detector_distance=detector, **options)
    np.testing.assert_allclose(A.toarray(), fan, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.tomo.parallel_beam(0, [0], 4), "n must be a positive integer"),
        (lambda: ts.tomo.parallel_beam(4, [], 4), "angles must be a list"),
        (lambda: ts.tomo.parallel_beam(4, [0, np.nan], 4), "angle number 1"),
        (lambda: ts.tomo.parallel_beam(4, [0], 4, dtype=int), "float32 or float64"),
        (lambda: ts.tomo.fan_beam(8, [0], 4, source_distance=3, detector_distance=9), "passes through"),
        (lambda: ts.tomo.fan_beam(8, [0], 4, source_distance=30, detector_distance=9), "from the source"),
        (lambda: ts.tomo.ppower(8, fraction=2), "at most 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


def test_a_matrix_is_written_to_zarr_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.geometry.rays._BLOCK_CROSSINGS", 12 * 50)
    arguments, options = (12, np.arange(0, 360, 30), 17), {"source_distance": 30, "detector_distance": 45}
    stored = ts.tomo.fan_beam(*arguments, **options, out=tmp_path / "A.zarr")
    assert stored.chunks[0] == 50
    assert (stored.read() != ts.tomo.fan_beam(*arguments, **options)).nnz == 0
