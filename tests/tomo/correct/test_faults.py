"""Each fault must spoil the volume when its correction is off, and cost under 20% when it is on."""

from functools import cache

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo.beamline import (
    ANGLES,
    RODS,
    WIDE,
    darks,
    exposed,
    flats,
    integrals,
    reconstruct,
    volume,
    worst,
)
from tests.tomo.synthetic import codes

pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
LINES, RODS_VOLUME = integrals(), volume()
FADE = np.linspace(1, 0.6, 90)


@cache
def clean_error(bodies=RODS):
    return worst(reconstruct(exposed(integrals(bodies=bodies))), volume(bodies=bodies))


def specked(frames, share, width=1):
    rng = np.random.default_rng(3)
    hits = rng.random(frames.shape) < share
    for _ in range(width - 1):
        hits |= np.roll(hits, 1, axis=2)
    return np.where(hits, frames + rng.integers(15000, 34000, frames.shape), frames).astype(np.uint16)


def spliced(frames, start, stop, others):
    return np.concatenate([frames[:start], others, frames[stop:]])


FRAMES = exposed(LINES)
RANGE = {"angles": "0:180"}
FAULTS = {
    "zingers": ("zingers", specked(FRAMES, 4e-3), {}),
    "wide zingers": ("zingers", specked(FRAMES, 2e-3, 3), {}),
    "zingers in flats": ("zingers", FRAMES, {"flats": specked(flats(5), 0.02)}),
    "zingers in the only flat": ("zingers", FRAMES, {"flats": specked(flats(30).mean(axis=0)[None], 0.04)}),
    "beam off": ("lost-views", spliced(FRAMES, 40, 43, darks(3)), RANGE),
    "beam off at the end": ("lost-views", spliced(FRAMES, 88, 90, darks(2)), RANGE),
    "fading beam": ("drift", exposed(LINES, FADE), {"flats": np.r_[flats(4), flats(4, beam=0.6)]}),
    "top-ups": ("drift", exposed(LINES, 1 - 0.01 * (np.arange(90) % 25)), {}),
    "shorter flats": ("exposure", FRAMES, {"flats": flats(16, beam=0.5)}),
    "longer flats": ("exposure", FRAMES, {"flats": flats(beam=1.6)}),
    "flats first": ("stray-views", np.r_[darks(2), flats(3), FRAMES], RANGE),
    "flats between": ("stray-views", spliced(FRAMES, 45, 45, flats(4)), RANGE),
    "flats instead": ("stray-views", spliced(FRAMES, 45, 47, flats(2)), RANGE),
    "alignment views": ("stray-views", np.r_[FRAMES, exposed(integrals([90, 0, 45]))], RANGE),
    "moved alignment views": (
        "stray-views",
        np.r_[FRAMES, exposed(integrals([135, 90, 45], across=6))],
        {"angles": np.r_[ANGLES, 135, 90, 45]},
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_undone_and_named_unless_that_is_switched_off(fault):
    name, frames, options = FAULTS[fault]
    result = reconstruct(frames, **options)
    assert worst(result, RODS_VOLUME) < 1.2 * clean_error()
    assert set(result.corrections) - {"lost-views"} <= {name} <= set(codes(result))
    assert not {"poor-fit", "wide-object", "stripes"} & set(codes(result))
    assert (
        worst(
            reconstruct(frames, **options, no_correct=[name, "stray-views", "exposure"], size=64), RODS_VOLUME
        )
        > 1.2 * clean_error()
    )


def test_the_views_that_were_left_out_are_named():
    frames = spliced(spliced(FRAMES, 70, 71, flats(1)), 40, 43, darks(3))
    done = reconstruct(frames, exclude="3:5,-1").corrections
    assert "40 to 42" in done["lost-views"]
    assert "Frames 70 " in done["stray-views"]
    assert "3 to 4, 89" in done["exclude"]


def test_a_list_of_angles_may_lack_the_frames_that_are_no_views():
    frames = np.r_[flats(3), FRAMES, flats(2)]
    assert worst(reconstruct(frames), RODS_VOLUME) < 1.2 * clean_error()
    assert worst(reconstruct(frames, exclude="0:3,93:", no_correct="all"), RODS_VOLUME) < 1.2 * clean_error()
    with pytest.raises(ts.InputError, match=r"90 angles for the 95 projections.*--exclude"):
        reconstruct(frames, no_correct="stray-views")


@pytest.mark.parametrize("order", [1, -1])
def test_beside_a_wide_object_the_flats_tell_how_the_beam_faded(order):
    both = np.r_[flats(4), flats(4, beam=0.6)][::order]
    result = reconstruct(exposed(integrals(bodies=WIDE), FADE), flats=both)
    assert "flats before and after" in result.corrections["drift"]
    assert worst(result, volume(bodies=WIDE)) < 1.2 * clean_error(WIDE)


def scattered(count, radius, value):
    return [(x, y, None, radius, value) for x, y in np.random.default_rng(4).uniform(-14, 14, (count, 2))]


SOUND = {
    "plain": RODS,
    "dense grains": [*RODS, *scattered(15, 0.7, 0.5)],
    "pores": [(0, 0, None, 24, 0.05), *scattered(15, 1, -0.05)],
    "a gap that opens": [(0, 4.1, None, 4, 0.3), (0, -4.1, None, 4, 0.3), *RODS[:1]],
    "a tube with a wire on the axis": [(0, 0, None, 22, 0.06), (0, 0, None, 20, -0.06), (0, 0, None, 1, 0.4)],
    "wide": WIDE,
    "three times as wide": [*RODS, (0, 0, None, 96, 0.005)],
    "wide on one side": [*RODS, (12, 4, None, 28, 0.01)],
}


@pytest.mark.parametrize("angles", [ANGLES, np.arange(20) * 111.246], ids=["full", "few golden"])
@pytest.mark.parametrize("sample", SOUND)
def test_a_sound_scan_is_left_as_it_is(sample, angles):
    frames = exposed(integrals(angles, 3, SOUND[sample]))
    result = reconstruct(frames, angles=angles, rtol=0.1)
    assert result.corrections == {}
    assert "stripes" not in codes(result)


@pytest.mark.parametrize("stripe", ["one", "all"])
def test_stripes_are_pointed_out(stripe):
    gain = 0.05 * (np.arange(64) == 40) if stripe == "one" else np.random.default_rng(5).normal(0, 0.02, 64)
    frames = exposed(LINES + gain)
    (notice,) = reconstruct(frames).warnings
    assert (notice.code, "--remove-stripes" in notice.advice) == ("stripes", True)
    assert codes(reconstruct(frames, remove_stripes=True)) == []


def test_a_bright_object_on_a_background_is_not_taken_for_a_shadow():
    counts = np.random.default_rng(6).poisson(1000 + 8000 * LINES).astype(np.uint16)
    result = reconstruct(counts, flats=None, darks=None)
    assert worst(result, 8000 * RODS_VOLUME) < 0.12
    assert "background of 1000" in result.warnings[0].message.replace("999.", "1000")


@pytest.mark.parametrize("seed", range(12))
def test_noise_is_not_mistaken_for_a_fault(seed):
    """Few photons and one flat, on objects that fit the detector or pass its edge as they turn."""
    rng = np.random.default_rng(seed)
    bodies = [*RODS, (*rng.uniform(-12, 12, 2), None, rng.uniform(10, 45), 0.006)]
    frames = exposed(integrals(2 * ANGLES, 4, bodies), 0.02, seed)
    fields = {"flats": flats(1, 4, 0.02, seed + 100), "angles": 2 * ANGLES}
    assert reconstruct(frames, **fields, lam=20, rtol=0.5).corrections == {}
