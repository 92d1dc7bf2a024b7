"""A program written against a release keeps working: additions pass here, and removals fail."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASED = json.loads((Path(__file__).parent / "2aaec59" / "interface.json").read_text())


def breaks(released, today):
    """The parameters through which a released call would now fail, or mean something else."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(today)}
    found = []
    for position, (name, kind, default) in enumerate(released):
        place, kind_now, default_now = now.pop(name, (None, None, None))
        if kind == "KEYWORD_ONLY":
            reachable = kind_now in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            reachable = kind_now == kind and (place == position or kind == "VAR_KEYWORD")
        if not reachable or default not in (None, default_now):
            found.append(name)
    return found + [name for name, (_, kind, default) in now.items() if default is None and "VAR" not in kind]


def test_every_released_name_and_signature_stands():
    today = surface.python_names()
    assert not RELEASED["python"].keys() - today.keys()
    changed = {name: breaks(old, today[name] or []) for name, old in RELEASED["python"].items() if old}
    assert not {name: found for name, found in changed.items() if found}


def test_every_released_flag_stands():
    released, today = RELEASED["command line"], surface.command_line()
    assert not released.keys() - today.keys()
    assert not [
        flag
        for flag, old in released.items()
        if set(old["choices"]) - set(today[flag]["choices"] or old["choices"])
    ]
    commands = {flag.split()[0] for flag in released}
    required = {flag for flag, now in today.items() if now["required"] and flag.split()[0] in commands}
    assert required <= {flag for flag, old in released.items() if old["required"]}


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (lambda A, L=None, *, rtol=1, more=0: 0, []),
        (lambda A, L=None: 0, ["rtol"]),
        (lambda A, L=None, *, rtol=2: 0, ["rtol"]),
        (lambda A, *, L=None, rtol=1: 0, ["L"]),
        (lambda A, b, L=None, *, rtol=1: 0, ["L", "b"]),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(today, broken):
    released = surface.parameters(lambda A, L=None, *, rtol=1: 0)
    assert breaks(released, surface.parameters(today)) == broken
