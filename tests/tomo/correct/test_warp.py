"""Tilt, recorded shifts, phase contrast and beam hardening, against simulated physics."""

import h5py
import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo.beamline import (
    ANGLES,
    CENTER,
    RODS,
    darks,
    exposed,
    flats,
    integrals,
    reconstruct,
    volume,
    worst,
)
from tests.tomo.synthetic import codes, error
from tsrgsvd_dask.stream.engine import InlineEngine
from tsrgsvd_dask.tomo.correct.recipe import Recipe, Stack
from tsrgsvd_dask.tomo.correct.warp import Warp
from tsrgsvd_dask.tomo.scan.frames import Frames, as_source
from tsrgsvd_dask.tomo.volume import copies

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
ROWS, INNER = 20, slice(3, -3)
BALLS = (*RODS[:1], *[(16 * np.cos(z), 16 * np.sin(z), z, 3, 0.08) for z in range(-12, 13, 2)])
EXPECTED = volume(ROWS, BALLS)


def inner_error(result):
    return error(result.volume[INNER], EXPECTED[INNER])


@pytest.fixture(scope="module")
def clean():
    result = reconstruct(exposed(integrals(rows=ROWS, bodies=BALLS)))
    assert (result.tilt, result.corrections) == (0, {})
    return inner_error(result)


@pytest.mark.parametrize(("lean", "degrees"), [({"roll": 5}, 5), ({"roll": -2}, -2), ({"skew": 0.2}, 11.3)])
def test_a_tilted_axis_is_found_and_set_upright(clean, lean, degrees):
    frames = exposed(integrals(rows=ROWS, bodies=BALLS, **lean))
    result = reconstruct(frames)
    ends = result.center + np.tan(np.radians(result.tilt)) * np.array([-9.5, 9.5])
    assert ends == pytest.approx(CENTER + np.tan(np.radians(degrees)) * np.array([-9.5, 9.5]), abs=0.1)
    assert codes(result) == ["tilt"]
    assert inner_error(result) < 1.2 * clean


def test_a_given_tilt_holds_for_a_few_rows_too():
    upright = reconstruct(exposed(integrals(rows=ROWS, bodies=BALLS)), slices="14:16")
    clean = error(upright.volume, EXPECTED[14:16])
    frames = exposed(integrals(rows=ROWS, bodies=BALLS, roll=5))
    result = reconstruct(frames, tilt=5, slices="14:16")
    assert (codes(result), list(result.corrections)) == ([], ["tilt"])
    assert error(result.volume, EXPECTED[14:16]) < 1.2 * clean
    assert error(reconstruct(frames, tilt=0, slices="14:16").volume, EXPECTED[14:16]) > 1.5 * clean


def write_nxtomo(path, frames, fields, exposures=None, **motions):
    with h5py.File(path, "w") as file:
        detector, extra = file.create_group("entry/instrument/detector"), len(fields) + 4
        file["entry/definition"] = "NXtomo"
        detector["data"] = np.r_[darks(rows=frames.shape[1]), fields, frames]
        detector["image_key"] = np.repeat([2, 1, 0], [4, len(fields), len(frames)])
        detector["x_pixel_size"] = 2.0
        detector["x_pixel_size"].attrs["units"] = "um"
        if exposures is not None:
            detector["count_time"] = exposures
        for name, values in {"rotation_angle": ANGLES, **motions}.items():
            file[f"entry/sample/{name}"] = np.r_[np.zeros(extra), values]
            file[f"entry/sample/{name}"].attrs["units"] = "degree" if name == "rotation_angle" else "mm"
    return path


@pytest.mark.parametrize(("sign", "upward"), [(1, "y_translation"), (-1, "z_translation")])
def test_recorded_shifts_are_undone_whichever_way_they_count(tmp_path, clean, sign, upward):
    across, down = np.random.default_rng(0).uniform(-2, 2, (2, 90))
    frames = exposed(integrals(rows=ROWS, bodies=BALLS, across=across, down=down))
    motions = {"x_translation": sign * 0.002 * across, upward: -sign * 0.002 * down}
    scan = write_nxtomo(tmp_path / "a.nx", frames, flats(rows=ROWS), **motions)
    result = ts.tomo.reconstruct(scan, lam=2.5, rtol=0.01)
    assert codes(result) == ["shifts", "shifts"]
    assert inner_error(result) < 1.2 * clean
    assert "poor-fit" in codes(ts.tomo.reconstruct(scan, slices="9:10", lam=2.5, no_correct="shifts"))


def test_a_translation_that_the_frames_do_not_show_is_named(tmp_path):
    along_beam = np.random.default_rng(0).uniform(-0.01, 0.01, 90)
    scan = write_nxtomo(tmp_path / "a.nx", exposed(integrals()), flats(), z_translation=along_beam)
    (notice,) = ts.tomo.reconstruct(scan, lam=2.5).warnings
    assert (notice.code, "z_translation" in notice.message) == ("shifts-ignored", True)


def test_recorded_exposures_need_no_air(tmp_path):
    wide, times = (*RODS, (0, 0, None, 42, 0.006)), np.tile([0.2, 0.3], 45)
    frames = exposed(integrals(bodies=wide), times / 0.2)
    scan = write_nxtomo(tmp_path / "a.nx", frames, flats(beam=0.5), np.r_[[0.1] * 12, times])
    result = ts.tomo.reconstruct(scan, lam=2.5, rtol=0.01)
    assert "2 to 3 times" in result.corrections["exposure"]
    assert error(result.volume, reconstruct(exposed(integrals(bodies=wide))).volume) < 0.05


def test_phase_retrieval_undoes_fresnel_propagation():
    """The wave behind balls of one material is propagated exactly, on a grid three times as fine."""
    ratio, energy, distance, pixel, mu = 300, 20, 30, 2e-3, 1e-4
    balls, rows = [(0, 0, 0, 17, mu), (6, 5, 2, 6, -mu)], 56
    u, v = (np.arange(192) - 1) / 3 - CENTER, ((np.arange(3 * rows) - 1) / 3 - (rows - 1) / 2)[:, None]
    wavelength = 1.239842e-6 / energy
    squares = np.fft.fftfreq(192, pixel / 3) ** 2 + np.fft.fftfreq(3 * rows, pixel / 3)[:, None] ** 2
    frames = []
    for theta in np.radians(ANGLES[::2]):
        chords = sum(
            2
            * value
            * np.sqrt(np.maximum(r**2 - (u - x * np.cos(theta) - y * np.sin(theta)) ** 2 - (v - z) ** 2, 0))
            for x, y, z, r, value in balls
        )
        wave = np.fft.fft2(np.exp(-chords / 2 * (1 + 1j * ratio)))
        light = np.abs(np.fft.ifft2(wave * np.exp(-1j * np.pi * wavelength * distance * squares))) ** 2
        frames.append(light.reshape(rows, 3, 64, 3).mean(axis=(1, 3)))
    options = {"flats": np.ones((rows, 64)), "darks": None, "angles": ANGLES[::2], "slices": "27:29"}
    options |= {"center": CENTER, "pixel_size": "2um", "lam": 1}
    physics = {"delta_beta": ratio, "energy": energy, "propagation": "3cm"}
    expected, result = volume(rows, balls)[27:29], reconstruct(np.array(frames), **options, **physics)
    assert list(result.corrections) == ["phase"]
    assert worst(result, expected) < 0.15
    assert worst(reconstruct(np.array(frames), **options), expected) > 1
    with pytest.raises(ts.InputError, match="--energy"):
        reconstruct(np.array(frames), **options, delta_beta=ratio)


def test_a_polynomial_undoes_the_cupping_of_a_two_colour_beam():
    def measured(thickness):
        return -np.log(0.5 * np.exp(-1.6 * thickness) + 0.5 * np.exp(-0.4 * thickness))

    wedge = np.linspace(0.01, 2.2, 30)
    p = measured(wedge)
    coefficients = np.linalg.lstsq(np.c_[p**2, p**3], wedge - p)[0]
    rod = [(2, 1, None, 24, 0.04)]
    frames, core = exposed(measured(integrals(bodies=rod))), np.s_[:, 25:37, 28:40]
    assert reconstruct(frames).volume[core].mean() < 0.03
    corrected = reconstruct(frames, beam_hardening=coefficients)
    assert corrected.volume[core].mean() == pytest.approx(0.04, rel=0.02)
    one_colour, expected = reconstruct(exposed(integrals(bodies=rod))), volume(bodies=rod)
    assert worst(corrected, expected) < 1.2 * worst(one_colour, expected)


def test_frames_corrected_in_blocks_are_those_corrected_whole(monkeypatch):
    frames = exposed(integrals(ANGLES[::3], 60, BALLS))
    frames[np.random.default_rng(0).random(frames.shape) < 1e-3] = 65535
    stack = Stack(Frames.of(as_source(frames, ""), "fyx"), range(60))
    warp = Warp((0.3, 0.3), 0.02, (30, 32), down=tuple(np.linspace(-1, 1, 30)))
    recipe = Recipe(tuple(range(30)), tuple(ANGLES[::3]), (3e4,) * 30, True, despeckle=True, warp=warp)
    whole, zingers = recipe.frames(stack, np.arange(30), range(60))
    monkeypatch.setattr(copies, "_BLOCK_BYTES", 1)
    blocks, found = copies.Copier(InlineEngine(), None, 2).corrected(stack, recipe, range(60), 64)
    assert error(blocks.read(slice(None), slice(None)), whole) < 1e-3
    assert found == zingers == np.count_nonzero(frames == 65535)
