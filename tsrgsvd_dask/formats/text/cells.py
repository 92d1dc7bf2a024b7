"""Split one line into cells, and read one cell as a number."""

import csv
import re

#: The delimiter that stands for any run of spaces and tabs.
SPACES = " "

# Possessive quantifiers keep every match linear in the length of the cell.
_UNSIGNED = r"(?:(?:[0-9]++(?:\.[0-9]*+|,[0-9]++)?|\.[0-9]++)(?:[ed][+-]?[0-9]++)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE | re.ASCII)
# Fortran drops the letter from an exponent of three digits: 1.5-100.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]{3,}+)([+-][1-3][0-9]{2})")
_COMPLEX = re.compile(
    rf"\(?(?:([+-]?{_UNSIGNED}) ?(?=[+-]))?([+-] ?|\+-)?({_UNSIGNED})[ij]\)?", re.IGNORECASE | re.ASCII
)
_SPELLING = str.maketrans("dD,", "ee.")

_FIRST_GROUP = r"[+-]?[1-9][0-9]{0,2}"
#: Reads either as a decimal or as an integer with a thousands comma.
THOUSANDS_OR_DECIMAL = re.compile(rf"{_FIRST_GROUP},[0-9]{{3}}")
#: A number with thousands separators of any country.
GROUPED = re.compile(rf"{_FIRST_GROUP}(?:[,.'\s][0-9]{{3}}(?![0-9]))++(?:[.,][0-9]++)?")
#: What spreadsheets and statistics packages write in place of a value.
MISSING = re.compile(
    r"n/?a|<na>|null|none|-++|\?|err:[0-9]++|#(?:n/a|nv|[^\W\d][\w/¡]*+[!?]|#++)", re.IGNORECASE
)
INTEGER = re.compile(r"[+-]?[0-9]++")

_COMMENT = re.compile(r'"?(?:[#%!]|//)')
_SPREADSHEET_ERROR = re.compile(
    r'"?#(?:N/A|NV|[A-ZÀ-Þ¡][A-ZÀ-Þ/0]++[!?])"?(?:[,;|\s]|$)|#++[,;\t][ +-]*+[0-9]'
)
_TRAILING_COMMENT = re.compile(r"(?<=[0-9.])\s++(?:#(?![A-Z]{2}|N/A|#)|[%!] *+(?=[^\W\d]))")
_WORD = re.compile(r'"([^"]*+)"(?!\S)|(\S++)')


def content(line: str) -> str:
    """The line without its comment; empty if it holds nothing but a comment, spaces and delimiters."""
    text = line.lstrip()
    if not text.strip(",;| \t") or (_COMMENT.match(text) and not _SPREADSHEET_ERROR.match(text)):
        return ""
    if ("#" in line or "%" in line or "!" in line) and '"' not in line:
        comment = _TRAILING_COMMENT.search(line)
        return line[: comment.start()] if comment else line
    return line


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes and surrounding spaces."""
    if delimiter == SPACES:
        return (
            [quoted.strip() or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
        )
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return cells
    return [cell.strip() for cell in cells]


def to_number(cell: str) -> float | complex | None:
    """The value of a cell, with a point or a comma as its decimal mark, or None if it is no number."""
    if _REAL.fullmatch(cell):
        return float(cell.translate(_SPELLING))
    if match := _COMPLEX.fullmatch(cell.translate(_SPELLING)):
        real, sign, imaginary = match.groups("")
        return complex(float(real or 0), -float(imaginary) if "-" in sign else float(imaginary))
    if match := _BARE_EXPONENT.fullmatch(cell):
        return float("e".join(match.groups()))
    return None


def is_number(cell: str) -> bool:
    return to_number(cell) is not None


def resembles_number(cell: str) -> bool:
    """Whether a cell is a number, a mistyped one, or the mark of a missing one, rather than a word."""
    if is_number(cell) or MISSING.fullmatch(cell):
        return True
    if any(map(is_number, words := cell.split())) and len(words) == 2 and "." in cell:
        return True
    return not cell[:1].isalpha() and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell))


def quote(text: str) -> str:
    """Text from the file, shortened and escaped for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
