"""The route in the summary, the JSON, the report and the plan, and the notice before a long solve."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_solve import distance, stored_x, tikhonov
from tsrgsvd_dask.solver.plan import warning


@pytest.fixture
def files(tsrgsvd):
    """b.npy, and two 600 × 200 matrices whose singular values fall fast and slowly."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 200)))[0] for rows in (600, 200))
    for name, sigma in (("fast", 0.5 ** np.arange(200)), ("slow", 1 / np.arange(1, 201))):
        np.save(name, U * sigma @ V.T)
    np.save("b.npy", rng.standard_normal(600))


@pytest.mark.parametrize(
    ("matrix", "flags", "route"),
    [("fast", "--rank 60", "sketch"), ("slow", "", "short-side"), ("slow", "--max-rank 20", "iterate")],
)
def test_every_output_names_the_route(tsrgsvd, files, matrix, flags, route):
    line = f"solve {matrix}.npy b.npy -o x.zarr --lam 0.01 --overwrite {flags}"
    assert ["route", route] in [row.split() for row in tsrgsvd(line).out.splitlines()]
    assert tsrgsvd(f"{line} --json").json["route"] == route
    assert (
        distance(stored_x(), tikhonov(np.load(f"{matrix}.npy"), np.load("b.npy"), np.eye(200), 0.01)) < 1e-3
    )
    assert tsrgsvd("report x.zarr").code == 0
    assert f"<th>route</th><td>{route}</td>" in Path("x.html").read_text(encoding="utf-8")


def test_a_factorization_keeps_its_route(tsrgsvd, files):
    made = tsrgsvd("factorize slow.npy -o F.zarr --json").json["route"]
    assert made == tsrgsvd("solve F.zarr b.npy -o x.zarr --lam 0.01 --json").json["route"] == "short-side"


def test_the_plan_says_which_routes_fit_and_honours_max_rank(tsrgsvd, files):
    def fitting(flags):
        plan = tsrgsvd(f"plan slow.npy --json {flags}").json
        return plan["max_rank"], [route["name"] for route in plan["routes"] if route["fits"]]

    assert fitting("") == (200, ["sketch", "short-side", "iterate"])
    assert fitting("--max-rank 20") == (20, ["sketch", "iterate"])
    (refusal,) = (row for row in tsrgsvd("plan slow.npy --max-rank 20").out.splitlines() if "no:" in row)
    assert "short-side" in refusal


@pytest.mark.parametrize("flag", ["--bounds 0:", "--reg tv", "--uncertainty"])
def test_the_plan_counts_the_reads_that_an_iteration_spends_on_the_extras(tsrgsvd, files, flag):
    plain, extra = (tsrgsvd(f"plan slow.npy --json {flags}").json["routes"][-1] for flags in ("", flag))
    assert extra["name"] == "iterate"
    assert extra["passes"] > plain["passes"]


def test_a_long_solve_is_announced_before_it_runs(tsrgsvd, files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(warning, "_LONG_SECONDS", 0)
    monkeypatch.setattr("tsrgsvd_dask.solver.routes.iteration.Iteration.advance", interrupt)
    stopped = tsrgsvd("solve slow.npy b.npy -o x.zarr --lam 0.01 --max-rank 20")
    assert stopped.code == 1
    assert re.match(r"warning: This solve .*: expect about \d+ .*read", stopped.err)
