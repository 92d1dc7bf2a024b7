"""The manual's examples run as they stand, page by page, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

from tsrgsvd_dask.cli import run

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [
    "first-solve.md",
    "guides/blocky-gravity.md",
    "guides/inputs.md",
    "guides/noise.md",
    "guides/many-columns.md",
    "guides/plots.md",
    "guides/relaxation.md",
    "reference/python.md",
    "reference/command-line.md",
]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    text, names = (DOCS / page).read_text(encoding="utf-8"), {}
    blocks = re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert blocks
    for language, block in blocks:
        if language == "python":
            exec(compile(block, page, "exec"), names)
        for command in re.findall(r"^\$ tsrgsvd (.*)", block, re.MULTILINE):
            assert run(shlex.split(command, comments=True)) == 0, command
    pyplot.close("all")
