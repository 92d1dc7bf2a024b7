import numpy as np
import pytest

import tsrgsvd_dask as ts
from tsrgsvd_dask.tomo.scan.angles import in_degrees

HALF_TURN = np.arange(90) * 2.0


@pytest.mark.parametrize(
    ("angles", "label", "units", "expected"),
    [
        (100 + np.radians(HALF_TURN), None, None, np.degrees(100) + HALF_TURN),
        (100 + np.radians(HALF_TURN), "rad", None, np.degrees(100) + HALF_TURN),
        (HALF_TURN - 90, "undefined", None, HALF_TURN - 90),
        (HALF_TURN / 15, " Deg", None, HALF_TURN / 15),
        (HALF_TURN, "radians", "degrees", HALF_TURN),
    ],
)
def test_angle_units(angles, label, units, expected):
    np.testing.assert_allclose(in_degrees(angles, label=label, units=units), expected)


@pytest.mark.parametrize(
    ("angles", "label", "message"),
    [
        (HALF_TURN, "rad", "labelled as radians but span 178"),
        (np.radians(HALF_TURN), "degrees", "looks like radians"),
        (HALF_TURN / 15, None, "could be degrees or radians"),
        (HALF_TURN * 0, None, "did not turn"),
    ],
)
def test_doubtful_angles_are_refused(angles, label, message):
    with pytest.raises(ts.InputError, match=message):
        in_degrees(angles, label=label)


@pytest.mark.parametrize("label", [None, "rad"])
@pytest.mark.parametrize("step", [111.246118, 137.507764, 23.628143])
def test_golden_angles_that_are_not_wrapped(step, label):
    for given in (np.radians(step * np.arange(90)), step * np.arange(90))[: 1 if label else 2]:
        np.testing.assert_allclose(in_degrees(given, label=label), step * np.arange(90))


def test_many_turns_in_radians_need_their_label():
    turns = np.arange(900) * 2.5
    np.testing.assert_allclose(in_degrees(np.radians(turns), label="rad"), turns)
    with pytest.raises(ts.InputError, match=r"unwrapped.*--angle-units"):
        in_degrees(np.radians(turns))
