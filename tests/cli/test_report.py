import base64
import io
import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import tsrgsvd_dask as ts

MARKUP = "<img src=x onerror=\"document.title='ran'\"><script>$x_&amp;é"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(source)
        self.text = "|".join(self.pieces)
        self.images = [attributes for name, attributes in self.tags if name == "img"]

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        self.pieces.append(text)


@pytest.fixture(scope="module")
def unconverged(tmp_path_factory):
    """A stored solution of two columns, with markup in every name, whose inputs are gone."""
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    A, b, store = (folder / f"{MARKUP}{end}" for end in ("A.npy", "b.npy", ".zarr"))
    np.save(A, rng.standard_normal((150, 120)))
    np.save(b, rng.standard_normal((150, 2)))
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve(A, b, lam=0.1, rank=8, max_passes=4, grid=(10, 12), rng=7, out=store)
    A.unlink()
    b.unlink()
    return store, result


def assert_markup_stayed_text(page):
    assert f"{MARKUP}.zarr" in page.pieces
    assert f"{MARKUP}A.npy" in page.text
    assert not {"script", "link", "iframe", "a"} & {name for name, _ in page.tags}
    assert all(image["src"].startswith("data:image/png;base64,") for image in page.images)


def test_page_tells_everything_from_the_store_alone(tsrgsvd, unconverged):
    store, result = unconverged
    written = tsrgsvd("report --json", store).json["output"]
    assert written == str(store.with_suffix(".html"))
    page = Page(Path(written).read_text(encoding="utf-8"))
    assert_markup_stayed_text(page)
    assert [image["alt"] for image in page.images] == [
        "Solution, column 0 of 2",
        "All right-hand sides",
        "Picard plot",
        "Spectrum of the sketch",
        "Convergence",
    ]
    for image in page.images:
        assert imread(io.BytesIO(base64.b64decode(image["src"].partition(",")[2]))).std() > 0.05
    (notice,) = result.warnings
    assert f"{notice.message}|What to do: |{notice.advice}" in page.text
    assert "Not converged." in page.pieces
    assert "seed|7" in page.text
    assert f"1|sketch|{result.history[0].seconds:.3g} s|140.6 KiB|8" in page.text
    assert f"In all: {result.passes} passes" in page.text
    tsrgsvd("report", store).refused("--overwrite")


@pytest.mark.system
def test_page_in_a_browser(tsrgsvd, unconverged, tmp_path):
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    assert tsrgsvd("report -o page.html", unconverged[0]).code == 0
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom --enable-logging=stderr"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [chromium, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*command, (tmp_path / "page.html").as_uri()], capture_output=True, timeout=120)
    page = Page(shown.stdout.decode())
    assert_markup_stayed_text(page)
    assert page.images == Page((tmp_path / "page.html").read_text(encoding="utf-8")).images != []
    assert b"Content Security Policy" not in shown.stderr


def test_volume(tsrgsvd):
    angles = np.arange(0, 180, 6.0)
    sinogram = ts.tomo.parallel_beam(24, angles, 32) @ ts.tomo.shepp_logan(24).ravel()
    scan = ts.problems.add_noise(np.tile(sinogram[:, None], 4), 0.02, rng=0).reshape(30, 32, 4)
    result = ts.tomo.reconstruct(
        scan.transpose(0, 2, 1), "v.zarr", angles=angles, center=15.5, log=False, rng=0
    )
    assert tsrgsvd("report v.zarr").code == 0
    page = Page(Path("v.html").read_text(encoding="utf-8"))
    assert {"Slices", "Sinogram as measured", "L-curve"} <= {image["alt"] for image in page.images}
    for fact in ("Converged.", "4 × 32 × 32", "column 15.5", f"λ|{result.lam:.4g}", "bytes per pass"):
        assert fact in page.text


def test_other_stores_and_outputs_are_refused(tsrgsvd, unconverged):
    ts.problems.generate("shaw", "p.zarr", 8)
    np.save("x.npy", np.ones(3))
    tsrgsvd("report p.zarr").refused("kind 'problem'")
    tsrgsvd("report absent.zarr").refused("does not exist")
    tsrgsvd("report x.npy").refused("-o OUT.zarr")
    tsrgsvd("report -o x.npy --overwrite", unconverged[0]).refused(".html")
    metadata = Path(shutil.copytree(unconverged[0], "edited.zarr")) / "zarr.json"
    edited = json.loads(metadata.read_text())
    del edited["attributes"]["tsrgsvd"]["history"]
    metadata.write_text(json.dumps(edited))
    tsrgsvd("report edited.zarr").refused("damaged")
    assert sorted(os.listdir()) == ["edited.zarr", "p.zarr", "x.npy"]


def test_missing_matplotlib_gives_the_install_command(tsrgsvd, unconverged, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    failed = tsrgsvd("report -o page.html", unconverged[0])
    (line,) = failed.err.splitlines()
    assert failed.code == 1
    assert 'pip install ".[plot]"' in line


@pytest.mark.parametrize(
    ("flags", "words", "pictures"),
    [
        (
            "--reg d1 --uncertainty",
            "white Gaussian noise",
            {"Standard deviation", "Resolution", "Picard plot"},
        ),
        ("--reg tv --bounds 0: --lam 0.3", "The objective exceeds its minimum", set()),
    ],
)
def test_the_page_follows_what_was_solved(tsrgsvd, flags, words, pictures):
    problem = ts.problems.gravity(20, m=30)
    np.savez("p.npz", A=problem.A, b=ts.problems.add_noise(problem.b, 0.01, rng=0))
    assert tsrgsvd(f"solve p.npz:A p.npz:b -o x.zarr {flags}").code == tsrgsvd("report x.zarr").code == 0
    page = Page(Path("x.html").read_text(encoding="utf-8"))
    assert words in page.text
    assert {image["alt"] for image in page.images} & {
        "Standard deviation",
        "Resolution",
        "Picard plot",
    } == pictures
