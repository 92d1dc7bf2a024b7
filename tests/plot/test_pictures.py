import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import tsrgsvd_dask as ts
from tsrgsvd_dask.results.solution import Diagnostics, Step

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def result():
    problem = ts.problems.gravity(48, m=60)
    b = ts.problems.add_noise(problem.b, 1e-2, rng=0)
    return ts.solve(problem.A, b, ts.regularizers.derivative(48), lam="gcv", rng=0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def lines(ax):
    return [np.array([line.get_xdata(), line.get_ydata()], float) for line in ax.lines]


def test_new_figures_are_made_only_without_axes(result, ax):
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    before = plt.get_fignums()
    assert ts.plot.solution(result, ax=ax) is ax
    assert plt.get_fignums() == before
    for figure in (ts.plot.solution(result).figure, ts.plot.overview(result)):
        assert figure.number not in before
        plt.close(figure)


def test_curve_and_complex_curve(result, ax):
    ts.plot.solution(result, ax=ax)
    ts.plot.solution(replace(result, x=(2 + 3j) * result.x), ax=ax)
    np.testing.assert_allclose([line[1] for line in lines(ax)], np.outer([1, 2, 3], result.x))


def test_image_of_one_stored_column(result, ax, tmp_path):
    x = np.arange(96.0).reshape(48, 2)
    replace(result, x=x, settings=result.settings | {"grid": [6, 8]}).save(tmp_path / "x.zarr")
    (image,) = ts.plot.solution(ts.load(tmp_path / "x.zarr"), ax=ax, column=1).images
    np.testing.assert_array_equal(image.get_array(), x[:, 1].reshape(6, 8))
    assert ax.yaxis_inverted()


def test_volume_is_shown_as_slices_on_one_scale(result, ax):
    images = ts.plot.solution(result, ax=ax, grid=(6, 2, 4)).images
    np.testing.assert_array_equal([image.get_array() for image in images], result.x.reshape(6, 2, 4)[1::2])
    assert len({image.get_clim() for image in images}) == 1
    assert [label.get_text() for label in ax.get_xticklabels()] == ["z = 1", "z = 3", "z = 5"]


def test_slices_reads_only_what_it_shows_and_averages_large_ones(ax):
    read = []

    class Volume:
        shape, dtype = (900, 3, 2051), np.dtype("f4")

        def __getitem__(self, z):
            read.append(z)
            return np.tile(np.arange(2051, dtype="f4"), (3, 1))

    images = ts.plot.slices(Volume(), ax=ax, indices=[7, -1]).images
    assert read == [7, 899]
    np.testing.assert_array_equal(images[0].get_array()[0], [*range(1, 2049, 3), 2049.5])


def test_lcurve_passes_through_the_marked_solution(result, ax):
    curve, mark = lines(ts.plot.lcurve(result, ax=ax))
    np.testing.assert_array_equal(mark[:, 0], [result.residual_norm, result.seminorm])
    at = [np.interp(np.log(result.lam), np.log(result.diagnostics.lambdas), values) for values in curve]
    np.testing.assert_allclose(at, mark[:, 0], rtol=1e-2)


def test_gcv_marks_its_minimum(result, ax):
    (lambdas, values), mark = lines(ts.plot.gcv(result, ax=ax))
    best = np.argmin(values)
    assert lambdas[best - 1] < mark[0, 0] == result.lam < lambdas[best + 1]


def test_picard_plot_and_spectrum_are_those_of_an_svd(ax):
    problem = ts.problems.heat(20)
    result = ts.solve(problem.A, problem.b, lam=1e-3, rng=0)
    U, sigma, _ = np.linalg.svd(problem.A)
    beta = np.abs(U.T @ problem.b)
    drawn = [line[1, :10] for line in lines(ts.plot.picard(result, ax=ax))[:3]]
    np.testing.assert_allclose(drawn, np.array([sigma, beta, beta / sigma])[:, :10], rtol=1e-8)
    bounded = replace(result, diagnostics=replace(result.diagnostics, residual_bound=1e-5))
    curve, bound = lines(ts.plot.spectrum(bounded, ax=Figure().add_subplot()))
    np.testing.assert_allclose(curve[1, :10], sigma[:10], rtol=1e-8)
    assert bound[1, 0] == 1e-5


def test_convergence_counts_passes_and_skips_stages_without_an_estimate(result, ax):
    stages = [("sketch", 1, 0.5), ("lambda", 9, np.nan), ("refine", 2, np.inf), ("refine", 1, 1e-4)]
    history = tuple(Step(kind, passes, 1.0, 8, 4, error) for kind, passes, error in stages)
    path, *_, rtol = lines(ts.plot.convergence(replace(result, history=history), ax=ax))
    np.testing.assert_array_equal(path, [[1, 13], [0.5, 1e-4]])
    assert rtol[1, 0] == 1e-3


@pytest.mark.parametrize("values", [np.zeros(0), np.zeros(3), np.full(3, np.nan)])
def test_nothing_to_draw_is_explained(result, values):
    blank = Diagnostics(values, values, values, np.nan, values, values, values, values)
    result = replace(result, diagnostics=blank, history=(), lam=0.0, error_estimate=0.0)
    figure = ts.plot.overview(result, figure=Figure())
    figure.savefig(io.BytesIO(), dpi=30)
    assert [len(ax.texts) for ax in figure.axes] == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: ts.plot.solution(s, grid=(7, 7)), "48 points"),
        (lambda s: ts.plot.solution(s, column=1), "no column 1"),
        (lambda s: ts.plot.lcurve(s.x), "not ndarray"),
        (lambda s: ts.plot.resolution(s), "uncertainty=True"),
        (lambda s: ts.plot.slices(s.x), r"\(z, y, x\)"),
        (lambda s: ts.plot.slices(np.ones((2, 3, 3)), indices=[2]), "2 slices"),
    ],
)
def test_bad_input_is_named(result, draw, message):
    with pytest.raises(ts.InputError, match=message):
        draw(result)


def test_the_band_is_two_standard_deviations_of_that_column(result, ax):
    x, std = np.outer(result.x, [1, 3]), np.outer(np.linspace(0.1, 1, 48), [1, 2])
    (band,) = ts.plot.solution(replace(result, x=x, std=std), ax=ax, column=1).collections
    index, value = band.get_paths()[0].vertices.T
    edges = [(value[index == i].min(), value[index == i].max()) for i in range(48)]
    np.testing.assert_allclose(edges, x[:, 1:] + [-2, 2] * std[:, 1:])


@pytest.mark.parametrize("grid", [(48,), (6, 8), (3, 4, 4)])
def test_std_and_resolution_lie_on_the_grid(result, grid):
    std, resolution = np.linspace(1, 2, 48), np.linspace(0.5, 0, 48)
    result = replace(result, std=std, resolution=resolution, settings=result.settings | {"grid": grid})
    axes = {ax.get_title(): ax for ax in ts.plot.overview(result, figure=Figure()).axes}
    for title, values in (("Standard deviation", std), ("Resolution", resolution)):
        drawn = [image.get_array() for image in axes[title].images] or lines(axes[title])[0][1]
        np.testing.assert_array_equal(np.ravel(drawn), values)


@pytest.mark.parametrize("grid", [(48,), (6, 8), (3, 4, 4)])
@pytest.mark.parametrize("count", [5, 48])
def test_an_error_bar_that_cannot_be_drawn_is_counted(result, grid, count):
    std = np.where(np.arange(48) < count, np.tile([np.inf, np.nan], 24), 1)
    left, right = (figure := Figure()).subplots(1, 2)
    assert f"{count} of 48" in ts.plot.std(replace(result, std=std), ax=left, grid=grid).get_title()
    (label,) = ts.plot.solution(replace(result, std=std), ax=right).get_legend().get_texts()
    assert f"{count} of 48" in label.get_text()
    figure.savefig(io.BytesIO(), dpi=20)


def test_only_a_bound_near_the_curve_is_drawn(result, ax):
    bounded = replace(result, x=np.linspace(0, 1, 48), settings=result.settings | {"bounds": [0.0, 50.0]})
    assert [line[1, 0] for line in lines(ts.plot.solution(bounded, ax=ax))[1:]] == [0]
