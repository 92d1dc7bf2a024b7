import re
import shutil

import numpy as np
import pytest

from benchmarks.reporting import ROOT, Run, refreshed, rounded, table


def test_a_run_measures_everything_unless_told_to_resume(tmp_path):
    def values(value, *arguments):
        run = Run("test", "", arguments, tmp_path)
        return [run.job(name, lambda: {"value": value})["value"] for name in ("ours", "theirs")]

    assert values(1) == [1, 1]
    assert values(2, "--resume") == [1, 1]
    assert values(3, "--again", "^ours") == [3, 1]
    assert values(4, "--quick") == [4, 4]
    assert values(5, "--resume", "--seconds", "0") == [3, 1]
    with pytest.raises(SystemExit, match="--resume"):
        values(6, "--again", "theirs", "--seconds", "0")
    assert values(7, "--resume") == [3, 7]
    assert values(8) == [8, 8]


def test_blocks_are_replaced_and_the_prose_is_kept():
    text = "a\n<!-- one -->\nold\n<!-- end -->\nb\n<!-- open -->\nc\n<!-- two -->\n<!-- end -->\n"
    after = refreshed(text, {"one": table(["", "x"], [["y"]])})
    assert after == text.replace("old\n", "\n|  | x |\n| --- | --: |\n| y |  |\n\n")
    with pytest.raises(ValueError, match="open"):
        refreshed(text, {"two": "new", "open": "new"})


def test_a_new_benchmark_adds_its_section_and_a_new_table_stays_within_it(tmp_path):
    (tmp_path / "docs").mkdir()
    (page := tmp_path / "docs" / "measurements.md").write_text("# Measurements\n")
    Run("first", "One.\n\nIts method.", [], tmp_path).publish({"times": "stale"})
    Run("second", "Two.", [], tmp_path).publish({"times": "other"})
    Run("first", "One.\n\nIts method.", [], tmp_path).publish({"times": "fresh", "reads": "added"})
    Run("first", "One.", ["--quick"], tmp_path).publish({"times": "quick"})
    shown = [line for line in page.read_text().splitlines()[1:] if line and line[0] not in "<`"]
    assert shown == ["## One", "Its method.", "fresh", "added", "## Two", "other"]


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.1, "0.10"), (0.00996, "0.010"), (2846.8, "2,800"), (5.17e-11, "5.2e-11"), (0, "0"), (np.nan, "–")],
)
def test_rounded(value, text):
    assert rounded(value) == text


@pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning", "ignore::tsrgsvd_dask.ConvergenceWarning")
def test_the_paper_s_experiments_fill_every_section_of_their_page(tmp_path):
    pytest.importorskip("matplotlib")
    from benchmarks.paper import experiments, page

    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "measurements.md", tmp_path / "docs")
    run = Run("paper", "", [], tmp_path)
    cases = [
        ("square", "shaw", 32),
        ("wide", "shaw", 32),
        ("wide", "parallax", 32),
        ("tomography", "ppower", 36),
    ]
    results = {case: experiments.measure(run, case) for case in (experiments.Case(*c, 1) for c in cases)}
    shaw = next(iter(results.values()))
    np.testing.assert_allclose(shaw["default"]["error"], shaw["gsvd"]["error"], rtol=0.05)
    np.testing.assert_allclose(shaw["paper"]["error"], shaw["bare"]["error"], rtol=1e-4)

    sections = page.sections(results)
    text = run.page.read_text(encoding="utf-8")
    assert set(re.findall("<!-- paper: (.*) -->", text)) == set(sections)
    assert f"| GSVD | {rounded(shaw['gsvd']['error'][0, 1])} (0.039) |" in sections["table 6.2"]
