"""Labels for cross-validation in files, and beside the other options."""

import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.held_out import refit_lam
from tests.planted import gaussian

rng = np.random.default_rng(0)
A = gaussian(rng, (24, 9)) / np.arange(1, 10)
b, GROUPS = A @ gaussian(rng, 9) + 0.5 * gaussian(rng, 24), np.arange(24) % 4
NAMES = np.array(["Zürich", "Oslo 2", "a,b", "7"])[GROUPS]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("heading", "end"), [([], "\n"), (["site"], "\r\n"), ([], "\r")])
@pytest.mark.parametrize("labels", [NAMES, GROUPS], ids=["names", "numbers"])
def test_labels_in_a_text_file(tmp_path, labels, heading, end, encoding):
    (path := tmp_path / "sites [1].csv").write_bytes(
        (end.join([*heading, *map(str, labels)]) + end).encode(encoding)
    )
    assert ts.solve(A, b, groups=path).lam == pytest.approx(ts.solve(A, b, groups=GROUPS).lam)


def test_blank_lines_among_complete_names_are_passed_over(tmp_path):
    (path := tmp_path / "sites.csv").write_text("\n".join(["site", *NAMES[:9], "  ", *NAMES[9:]]))
    assert ts.solve(A, b, groups=path).lam == pytest.approx(ts.solve(A, b, groups=GROUPS).lam)


@pytest.mark.parametrize(
    "rest", [NAMES[1:], [*NAMES[:-1], ""], [*NAMES[:5], "", *NAMES[6:9], "", *NAMES[9:]]]
)
def test_a_heading_never_stands_in_for_a_missing_label(tmp_path, rest):
    (path := tmp_path / "sites.csv").write_text("\n".join(["site", *rest]))
    with pytest.raises(ts.InputError, match="only the first, 'site', does not recur"):
        ts.solve(A, b, groups=path)


@pytest.mark.parametrize(
    ("heading", "names"), [(["site"], ["Bern", *NAMES[1:]]), ([], [f"site {k}" for k in range(24)])]
)
def test_a_first_group_of_one_row(tmp_path, heading, names):
    (path := tmp_path / "sites.csv").write_text("\n".join([*heading, *names]))
    assert ts.solve(A, b, groups=path).lam == pytest.approx(ts.solve(A, b, groups=names).lam)


def test_a_file_with_too_few_labels_or_a_gap(tmp_path):
    np.save(tmp_path / "short.npy", GROUPS[:-1])
    (tmp_path / "gap.txt").write_text("\n".join(["a", "b", "", *["c"] * 21]))
    with pytest.raises(ts.InputError, match="A has 24 rows"):
        ts.solve(A, b, groups=tmp_path / "short.npy")
    (tmp_path / "long.txt").write_text("\n".join(["a", "b"] * 12 + ["c"]))
    with pytest.raises(ts.InputError, match=r"long\.txt.* 25 lines for 24 rows"):
        ts.solve(A, b, groups=tmp_path / "long.txt")
    with pytest.raises(ts.InputError, match="no label for row 2"):
        ts.solve(A, b, groups=tmp_path / "gap.txt")


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
def test_both_parts_of_a_complex_datum_are_held_out_together(groups):
    Z, z = A + 1j * A[::-1], b + 1j * b[::-1] + 0.3j * np.cos(np.arange(24) ** 2)
    lam = ts.solve(Z, z, lam="cv", groups=groups, real=True).lam
    labels = np.tile(np.arange(24) if groups is None else groups, 2)
    expected = refit_lam(np.vstack([Z.real, Z.imag]), np.hstack([z.real, z.imag]), np.eye(9), labels, lam)
    assert lam == pytest.approx(expected, rel=1e-3)
