import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats.open import read_array
from tsrgsvd_dask.formats.text import lines
from tsrgsvd_dask.stores.convert import convert

RNG = np.random.default_rng(0)
A = RNG.standard_normal((13, 7)) * (RNG.random((13, 7)) < 0.5)
Z = A + 1j * A[::-1]


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_symmetries(tmp_path, layout, symmetry):
    S = Z[:7]
    S = S + {"symmetric": S.T, "skew-symmetric": -S.T, "hermitian": S.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(S), symmetry=symmetry)
    assert_array_equal(read_array(tmp_path / "a.mtx"), S)
    assert (convert(tmp_path / "a.mtx", tmp_path / "a.zarr").nnz is None) == (layout is np.asarray)
    assert_array_equal(read_array(tmp_path / "a.zarr"), S)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("pattern general\n% é\n\n2 2 2\n1 2\n2 1\n", [[0, 1], [1, 0]]),
        ("Real General\r\n2 2 3\r\n1 1 1.5D1\r\n% c\r\n2 2 1,5\r\n1 1 1\r\n", [[16, 0], [0, 1.5]]),
        ("integer general\n2 2 0\n", [[0, 0], [0, 0]]),
        ("real general\n2 2 1\n0 1 1.5\n", r"line 3: \(0, 1\) is outside"),
        ("real general\n2 2 1\n1.5 1 1.5\n", r"line 3: \(1.5, 1\) is outside"),
        ("real general\n2 2 1\n1 1 1\n2 2 1\n", "line 4: more entries"),
        ("real general\n2 2 2\n1 1 1\n", "truncated: it declares 2 entries and holds 1"),
        ("real general\n2 2 1\n1 1 x\n", "line 3: 'x' is not a number"),
        ("real general\r2 2 1\r1 1 1.5-100", "line 3: '1.5-100' is not a number"),
        ("integer general\n2 2 2\n1 1 1.5\n2.0 2 +2\n", [[1.5, 0], [0, 2]]),
        ("real general\n2 2 2\n1 1 1.500-100\n2 2 1e999", [[1.5e-100, 0], [0, np.inf]]),
        ("real general\n2 2 1\n1 1.5 1\n", r"line 3: \(1, 1.5\) is outside"),
        ("real general\n2 2 1\n1 99999999999999999999 1\n", "line 3: .* is outside"),
        ("real general\n2 2 1\n1 1 1 2\n", "line 3: 4 numbers"),
        ("pattern general\n2 2 1\n1 1 5\n", "line 3: 3 numbers"),
        ("real general\n2 2 1\n1 1 1.2.3\n", "line 3: '1.2.3' is not a number"),
        ("real general\n2 2 1\n1 1 1e", "line 3: '1e' is not a number"),
        ("integer general\n2 2 1\n1 1 1.5\n", [[1.5, 0], [0, 0]]),
        ("integer symmetric\n2 2 2\n1 2 3\n1 2 1\n", [[0, 4], [4, 0]]),
        ("pattern skew-symmetric\n2 2 1\n2 1\n", [[0, -1], [1, 0]]),
        ("unsigned-integer skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("real general\n2 2 2\n1 1 1\r2 2 1e-400\n", [[1, 0], [0, 0]]),
        ("real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both sides of the diagonal"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_matrix_market_text(tmp_path, text, outcome, encoding):
    (path := tmp_path / "a.MTX").write_bytes(f"%%MatrixMarket matrix coordinate {text}".encode(encoding))
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            read_array(path)
    else:
        assert_array_equal(read_array(path), outcome)


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_scipy_reads_all_blocks_but_those_that_it_would_misread(tmp_path, monkeypatch, layout, newline):
    path, counts, mmread = tmp_path / "a.mtx", [], scipy.io.mmread
    scipy.io.mmwrite(path, layout(Z), precision=17)
    text = path.read_text().splitlines()

    def counting(*arguments, **options):
        counts.append((matrix := mmread(*arguments, **options)).size)
        return matrix

    def read(line):
        counts.clear()
        path.write_text("\n".join([*text[:39], line, *text[40:]]), newline=newline)
        return read_array(path)

    monkeypatch.setattr(scipy.io, "mmread", counting)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 200)
    assert_array_equal(read(text[39]), Z)
    assert sum(counts) == layout(Z).size
    counts.clear()
    path.write_text("\n".join([*text, ""]), newline=newline)
    assert_array_equal(read_array(path), Z)
    assert counts == [layout(Z).size]
    assert_array_equal(read(text[39].replace("e", "D")), Z)
    assert 0 < layout(Z).size - sum(counts) < 10
    with pytest.raises(InputError, match=r"line 40: .*x' is not a number"):
        read(text[39] + "x")
