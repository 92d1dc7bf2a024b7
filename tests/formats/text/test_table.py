"""Text tables as people save them give the numbers that were written, or name the line that stops them."""

import gzip
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tsrgsvd_dask.errors import InputError
from tsrgsvd_dask.formats.access import limits
from tsrgsvd_dask.formats.access.assembly import Assembler
from tsrgsvd_dask.formats.open import read_array, read_vector
from tsrgsvd_dask.formats.text import lines, table

M = [[1.5, -2.25], [300.0, 0.004]]
V = [[1.5], [-2.25], [300.0]]


def parse(text, **hints):
    data = text if isinstance(text, bytes) else text.encode()
    return table.read_table(io.BytesIO(data), "t.csv", Assembler(), **hints)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5,-2.25\n300,0.004", M),
        ("1.5, -2.25,\n300, 4e-3,\n,,\n", M),
        ("1,5;-2,25\r\n300;0,004\r\n", M),
        ("1,5 -2,25\r300 0,004\r\x1a", M),
        ('"1,5","-2,25"\n300,"0,004"\n', M),
        ("  0.15D+01  -0.225d1\n  0.3D+03   0.4D-02\n", M),
        ("1.5\t\t-2.25\n300\t0.004\n", M),
        ("1.5 | −2.25\n３００ | 0.004\n", M),
        ("Run 7, May 2024\n\nleft (µm),right (µm)\n1.5,-2.25\n\n300,0.004\n", M),
        ("Gain: 45\nBias: 3\nGate: 12\nLoops: 8\na;b\n1,5;-2,25\n300;0,004\n", M),
        ("Title,\nSamples:,2\na,b\nmm,-\n1.5,-2.25\n300,0.004\n", M),
        ("# a b\n% c\n1.5 -2.25 # first\n// d\n! e\n300 0.004\n", M),
        (",,\n,a,b\n,1.5,-2.25\n,300,0.004\n", M),
        ("sep=;\n1,5;-2,25\n300;0,004\n", M),
        (",0,1\n0,1.5,-2.25\n1,300.0,0.004\n", M),
        ("\t0\t1\n0\t1.5\t-2.25\n1\t300.0\t0.004\n", M),
        (",a,b\n7,1.5,-2.25\n3,300.0,0.004\n", M),
        (",0,1\nfront lens,1.5,-2.25\nback lens,300.0,0.004\n", M),
        (",Unnamed: 0,a,b\n0,0,1.5,-2.25\n1,1,300.0,0.004\n", M),
        ("row,0,1\n0,1.5,-2.25\n1,300.0,0.004\n", M),
        ("       0      1\n0    1.5 -2.250\n1  300.0  0.004\n", M),
        ('"V1" "V2"\n"1" 1.5 -2.25\n"2" 300 0.004\n', M),
        (" a b\n0 1.5 -2.25\n1 300.0 0.004\n", M),
        ("1,234;5,678\n", [[1.234, 5.678]]),
        (",0\n0,1.5\n1,-2.25\n2,300.0\n", V),
        (";0\n0;1,5\n1;-2,25\n2;300,0\n", V),
        (",0\n0,15\n1,22\n", [[15], [22]]),
        (",0,1,2\n0,1.5,2.5,3.5\n", [[1.5, 2.5, 3.5]]),
        ("0,1,2\n1.5,2.5,3.0\n", [[1.5, 2.5, 3]]),
        ("0\n0.0\n0.5\n", [[0], [0.5]]),
        ("1,5\n-2,25\n300\n0,04\n", [*V, [0.04]]),
        ("1,5\n300\n-2,25\n", [[1.5], [300], [-2.25]]),
        ("3,14159\n2,71828\n", [[3.14159], [2.71828]]),
        ("12,5\n-3,0\n" * 4, [[12.5], [-3]] * 4),
        ("Winkel\n1,5\n-2,25\n300,0\n", V),
        ("Scan 12\n1.5\n-2.25\n300\n", V),
        ("Version 1.2\nsignal\n1.5\n-2.25\n300\n", V),
        ("2theta (deg)\n1.5\n-2.25\n300\n", V),
        ("a,b\n1,5\n7,25\n", [[1, 5], [7, 25]]),
        ("1,5\n7,-25\n", [[1, 5], [7, -25]]),
        ("0,1,2\n3,4,5\n6,7,8\n", np.arange(9).reshape(3, 3)),
        ("0\n0.5\n1.0\n1.5\n", [[0], [0.5], [1], [1.5]]),
        ("0\n7\n3\n", [[0], [7], [3]]),
        ("0\n", [[0]]),
        ("0,1,2", [[0, 1, 2]]),
        ("nan,-Inf\n1.234-100,2\n", [[np.nan, -np.inf], [1.234e-100, 2]]),
        ("(1+2j),3-4.5i\n-2j,5\n", [[1 + 2j, 3 - 4.5j], [-2j, 5]]),
        ("# Created by Octave 9\n# name: A\n# type: matrix\n 1.5 -2.25\n 300 0.004\n", M),
    ],
)
def test_reads(text, expected):
    assert_array_equal(parse(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2: the cell is empty"),
        ("1.5,,3\n4,5,6\n7,8,9\n", "line 1, column 2: the cell is empty"),
        (",2.5,3\n4,5,6\n7,8,9\n", "line 1, column 1: the cell is empty"),
        ("1,2,\n4,5,6\n7,8,9\n", "line 1, column 3: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 2, column 3: the cell is empty"),
        ("1.5,,3\n4,,6\n", "line 1, column 2: the cell is empty"),
        ("1\t\t3\n4\t5\t\n", "line 1, column 2: the cell is empty"),
        ("1\t2\t3\n\t5\t6\n4\t5\t6\n", "line 2, column 1: the cell is empty"),
        ('b\n1.5\n""\n2.5\n', "line 3, column 1: the cell is empty"),
        ('""\n1.5\n2.5\n', "line 1, column 1: the cell is empty"),
        (",0\n0,1.5\n1,\n2,3.5\n", "line 3, column 2: the cell is empty"),
        ("1.5\n#N/A\n2.5\n", "line 2, column 1: '#N/A' marks a missing value"),
        ("#DIV/0!;2\n3;4\n", "line 1, column 1: '#DIV/0!' marks a missing value"),
        ("NA\n1.5\n2.5\n", "line 1, column 1: 'NA' marks a missing value"),
        ("1.5,2.O\n3.5,4\n5,6\n", "line 1, column 2: '2.O' is not a number"),
        ("1.5x\n3.5\n5\n", "line 1, column 1: '1.5x' is not a number"),
        ("b\nabout 1.5\n3.5\n5\n", "line 2: 2 cells"),
        ("1 2 3\n4 5 6\n7 8", "line 3: 2 cells where the other rows have 3; .* truncated"),
        ("1.5 2\n3 4\n5 6.5e", "line 3, column 2: '6.5e' is not a number"),
        ("2 3\n1.5 2 3\n4 5 6\n", "line 1: 2 cells .* start it with #"),
        ("1.5,2\n3,4\nTotal,6\n", "line 3, column 1: 'Total' is not a number"),
        ("1.5,2\n3,4\na,b\n5,6\n", "line 3, column 1: 'a' is not a number"),
        ("1,5;2\n3;4.5\n", "line 2, column 2: '4.5' has a point"),
        ("1,5;2\n3;1.234,5\n", "line 2, column 2: '1.234,5' has thousands separators"),
        ("1.5\n1_000\n2\n", "line 2, column 1: '1_000' is not a number"),
        ("50% 60%\n70% 80%\n", "holds no numbers"),
        ("1.5\n1.#inf\n", "line 2, column 1"),
        ("", "is empty"),
        ("a,b\n", "holds no numbers"),
        ("# Created by Octave\n# name: A\n1 2\n# name: B\n3 4\n", "line 4: .* save -v7"),
        ("# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 2\n", "line 3: .* save -v7"),
        ("1.5\n2.5\n".encode("utf-16")[:-1], "truncated"),
    ],
)
def test_names_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("text", "fix", "fixed", "expected"),
    [
        ("1,5\n7,25\n", "'decimal=,'", "decimal=,\n1,5\n7,25\n", [[1.5], [7.25]]),
        ("1,5\n7,25\n", "'sep=,'", "sep=,\n1,5\n7,25\n", [[1, 5], [7, 25]]),
        ("1,234\t5,678\n", "'decimal=,'", "decimal=,\n1,234\t5,678\n", [[1.234, 5.678]]),
        ("0,1.5,2.5\n1,2.5,1.5\n", ":2-", "2-", [[1.5, 2.5], [2.5, 1.5]]),
        ("1,234.5\n7,654.3\n", "'sep=,'", "sep=,\n1,234.5\n7,654.3\n", [[1, 234.5], [7, 654.3]]),
        ("1 234,5\n7 654,3\n", "'sep=space'", "sep=space\n1 234,5\n7 654,3\n", [[1, 234.5], [7, 654.3]]),
        ("0\n1.5\n0.25\n", "with #", "#0\n1.5\n0.25\n", [[1.5], [0.25]]),
        ("0\n1.5\n0.25\n", "0e0", "0e0\n1.5\n0.25\n", [[0], [1.5], [0.25]]),
        ("0,1,2\n7,3,4\n", "0e0", "0e0,1,2\n7,3,4\n", [[0, 1, 2], [7, 3, 4]]),
        ("0,1.5,2.5\n1,2.5,1.5\n2,0.5,0.5\n", ":2-", "2-", [[1.5, 2.5], [2.5, 1.5], [0.5, 0.5]]),
        ("0,1.5\n1,2.5\n2,0.5\n", ":1-", "1-", [[0, 1.5], [1, 2.5], [2, 0.5]]),
    ],
)
def test_an_ambiguous_table_is_refused_with_a_fix_that_works(text, fix, fixed, expected):
    with pytest.raises(InputError, match=f"line 1: .*ambiguous.*{re.escape(fix)}"):
        parse(text)
    assert_array_equal(parse(text, selection=fixed) if fix.startswith(":") else parse(fixed), expected)


def test_the_use_of_a_table_settles_what_its_text_leaves_open():
    assert_array_equal(parse("1,5\n7,25\n", expect="vector"), [[1.5], [7.25]])
    assert_array_equal(parse("1,5\n7,25\n", expect="matrix"), [[1, 5], [7, 25]])
    assert_array_equal(parse("0\n1.5\n0.25\n", length=2), [[1.5], [0.25]])
    assert_array_equal(parse("0\n1.5\n0.25\n", length=3), [[0], [1.5], [0.25]])
    assert_array_equal(parse("0,1.5\n1,2.5\n2,0.5\n", length=3), [[1.5], [2.5], [0.5]])
    assert_array_equal(parse("id,b\n0,1.5\n1,2.5\n2,0.5\n", length=3), [[1.5], [2.5], [0.5]])
    assert_array_equal(parse("0\n17\n4\n", length=2), [[17], [4]])
    assert_array_equal(parse("0,1,2\n17,4,9\n", length=3), [[17, 4, 9]])
    with pytest.raises(InputError, match="line 2: column 1 is ambiguous"):
        parse("id,a,b\n0,1.5,2.5\n1,2.5,1.5\n2,0.5,0.5\n", expect="matrix")
    # One angle too many is for the caller to report: it is no header.
    assert len(parse("0\n0.7854\n1.5708\n2.3562\n", expect="vector", length=3)) == 4
    with pytest.raises(InputError, match="ambiguous"):
        parse("1,10\n2,20\n3,30\n", expect="vector")


def test_columns_are_picked_by_name_or_number():
    text = "camera,x,Größe\nfront,1.5,2\nback,3.5,4\n"
    for encoding in ("utf-8", "cp1252", "utf-16"):
        assert_array_equal(parse(text.encode(encoding), selection="größe,x"), [[2, 1.5], [4, 3.5]])
    assert_array_equal(parse(text, selection="2"), [[1.5], [3.5]])
    with pytest.raises(InputError, match=r"line 2, column 1: 'front' .* :2- .* 'x'"):
        parse(text)
    with pytest.raises(InputError, match="no column 'y'; it has 'camera', 'x', 'Größe', or 1 to 3"):
        parse(text, selection="y")


SPELLINGS = [
    repr,
    "{:.18e}".format,
    "{:.6f}".format,
    lambda v: f"{v:.7E}".replace("E", "D"),
    "{:+.9g}".format,
]
ENCODINGS = {
    "utf-8": "Messung µ",
    "utf-8-sig": "Données",
    "utf-16": "測定",
    "utf-16-be": "Daten",
    "utf-32": "Daten",
    "cp1252": "Größe °C",
    "cp1251": "Данные",
    "shift_jis": "測定表",
}


def save_as_people_do(rng):
    """Random numbers in a random dress: the file's lines, its data rows, and the values written."""

    def pick(*options):
        return options[rng.integers(len(options))]

    m, n = pick((1, 7), (25, 1), (25, 1), (9, 2), (4, 5), (40, 3))
    spell, delimiter = pick(*SPELLINGS), pick(",", ", ", ";", "\t", " ", "   ")
    words = [
        [spell(float(value)) for value in row] for row in rng.standard_normal((m, n)) * pick(1e-3, 1, 30)
    ]
    values = np.array([[float(word.replace("D", "e")) for word in row] for row in words])
    if "," not in delimiter and pick(True, False):
        words = [[word.replace(".", ",") for word in row] for row in words]
    encoding = pick(*ENCODINGS)
    header = pick(None, [f"c{j}" for j in range(n)], "pandas")
    if header == "pandas":
        header = ["", *map(str, range(n))]
        words = [[str(i), *row] for i, row in enumerate(words)]
    text = pick([], [ENCODINGS[encoding]], [f"{ENCODINGS[encoding]} of day 3", ""], ["# made by 2 tools"])
    text += [delimiter.join(header)] if header else []
    rows = {}
    for row in words:
        text += pick([], [], [], [], [""], ["# 1 2"], ["  "])
        text.append(delimiter.join(row))
        rows[len(text)] = row
    return text, rows, delimiter, encoding, pick("\n", "\r\n", "\r"), values


@pytest.fixture(params=[2**19, 50], ids=["one batch", "many batches"])
def batch_size(request, monkeypatch):
    monkeypatch.setattr(lines, "BATCH_CHARACTERS", request.param)


def test_any_dress_gives_the_numbers_written(batch_size):
    for seed in range(250):
        text, _, _, encoding, end, values = save_as_people_do(np.random.default_rng(seed))
        assert_array_equal(parse(end.join(text).encode(encoding)), values, err_msg=f"seed {seed}")


def test_a_spoilt_cell_is_never_skipped(batch_size):
    for seed in range(250):
        rng = np.random.default_rng([1, seed])
        text, rows, delimiter, encoding, end, values = save_as_people_do(rng)
        number = int(rng.choice(list(rows)))
        row = list(rows[number])
        row[-1 - rng.integers(values.shape[1])] = str(rng.choice(["#N/A", "NA", "1.2.3", "12.5x", "--"]))
        text[number - 1] = delimiter.join(row)
        with pytest.raises(InputError, match=rf"line {number}\b"):
            print(seed, parse(end.join(text).encode(encoding)).shape)


def test_the_quick_and_the_careful_parser_agree_on_any_text(monkeypatch):
    def outcome(text):
        try:
            return repr(parse(text).tolist())
        except InputError as error:
            assert "\n" not in str(error)
            return str(error)

    rng = np.random.default_rng(2)
    pieces = [*'0112233,,,..;\t  \n\n\n-+eD"#_\x0c', "nan", "inf", "1.5", "x", "j"]
    starts = ["", "1.5,2\n", "1,5;2\n", "1.5 2\n", "1.5\n", "0,05\n"]
    texts = [rng.choice(starts) + "".join(rng.choice(pieces, rng.integers(1, 9))) for _ in range(2000)]
    quick = list(map(outcome, texts))
    assert sum(result.startswith("[") for result in quick) > 200
    monkeypatch.setattr(table._Parser, "_parse_plain", lambda *_: None)
    assert dict(zip(texts, quick, strict=True)) == {text: outcome(text) for text in texts}


def test_what_follows_the_sample_is_held_to_the_same_rules(batch_size):
    assert parse("7;8\n" * 1500 + "1,5;2\n")[-1, 0] == 1.5
    with pytest.raises(InputError, match=r"line 1501, column 1: .* is complex"):
        parse("7.5\n" * 1500 + "1+2j\n")
    with pytest.raises(InputError, match="line 1501: 3 cells"):
        parse("7.5,8\n" * 1500 + "1,2,3\n")


@pytest.mark.parametrize("delimiter", [",", "\t", "  "])
def test_very_long_rows(delimiter):
    values = np.random.default_rng(3).standard_normal((3, 1500))
    rows = [delimiter.join(map(repr, row)) for row in values.tolist()]
    assert_array_equal(parse(f"A title\n{rows[0]}{delimiter}\n"), values[:1])
    header = delimiter.join(["", *map(str, range(1500))])
    indexed = [header, *(f"{i}{delimiter}{row}" for i, row in enumerate(rows))]
    assert_array_equal(parse("\n".join(indexed)), values)
    with pytest.raises(InputError, match=r"line 3: .* truncated"):
        parse("\n".join(rows)[:-100])
    with pytest.raises(InputError, match="line 1, column 1500"):
        parse("\n".join([rows[0] + "x", *rows[1:]]))


def test_limits(monkeypatch):
    monkeypatch.setattr(lines, "BATCH_CHARACTERS", 10)
    monkeypatch.setattr(limits, "MAX_LINE", 100)
    with pytest.raises(InputError, match="line 2: longer than the limit"):
        parse("1.5\n" + "1 " * 100)
    monkeypatch.setattr(limits, "MAX_LOADED_BYTES", 80)
    with pytest.raises(InputError, match="tsrgsvd convert"):
        parse("1.5\n" * 11)


def test_vectors_in_files(tmp_path):
    folder = tmp_path / "mes données (2)"
    folder.mkdir()
    (folder / "ROW.CSV").write_text("1.5,2,3\n")
    (folder / "column.txt.gz").write_bytes(gzip.compress(b"1,5\n2\n3\n"))
    (folder / "both.dat").write_text("1.5 2\n3 4\n")
    assert_array_equal(read_vector(folder / "ROW.CSV"), [1.5, 2, 3])
    assert_array_equal(read_vector(folder / "column.txt.gz"), [1.5, 2, 3])
    with pytest.raises(InputError, match=r"is 2 × 2, but one row or one column is needed.* :2"):
        read_vector(folder / "both.dat")
    assert_array_equal(read_vector(f"{folder}/both.dat:2"), [2, 4])


def test_measured_tables(shared_data, tmp_path):
    angles, cameras = (
        shared_data / "measured/savu_tiffs/angles.txt",
        shared_data / "measured/isttok/cameras.csv",
    )
    assert_array_equal(read_vector(angles), np.loadtxt(angles))
    (tmp_path / "winkel.txt").write_text(angles.read_text().replace(".", ","), "utf-16", newline="\r\n")
    assert_array_equal(read_vector(tmp_path / "winkel.txt"), np.loadtxt(angles))
    expected = np.loadtxt(cameras, delimiter=",", skiprows=1, usecols=range(1, 6))
    assert_array_equal(read_array(f"{cameras}:2-"), expected)
