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
