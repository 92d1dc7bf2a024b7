"""A script that reads ``--json`` keeps working: each released key stays, with a value of the same type."""

import json
from pathlib import Path

import pytest

from tests.released import commands

RELEASED = json.loads((Path(__file__).parent / "2aaec59" / "json.json").read_text())


def lost(released, today):
    """A key that was null may have gained a value."""
    return [key for key, kind in released.items() if key not in today or kind not in ("NoneType", today[key])]


@pytest.mark.parametrize(
    "lines",
    [commands.LINES, pytest.param(commands.SLOW_LINES, marks=pytest.mark.system)],
    ids=["quick", "slow"],
)
def test_every_released_key_stands(lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = commands.printed(lines)
    assert {name: lost(RELEASED[name], today[name]) for name in lines} == {name: [] for name in lines}


def test_the_guard_tells_an_addition_from_a_break():
    released = commands.keys({"lam": 1.0, "warnings": [{"code": "a"}], "nnz": None})
    assert not lost(released, commands.keys({"lam": 2, "warnings": [{"code": "b"}], "nnz": 1, "more": 0}))
    today = commands.keys({"lam": "1", "warnings": [{"name": "a"}]})
    assert lost(released, today) == [".lam", ".warnings[].code", ".nnz"]
