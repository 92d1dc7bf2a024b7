"""Find the delimiter and the decimal mark of a table."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from ...errors import InputError
from . import cells
from .cells import SPACES

#: What the caller will use the array as. It settles readings that the file leaves open.
Expect = Literal["matrix", "vector"] | None

_ONE_COMMA = re.compile(r"([+-]?[0-9]++)(?:,([0-9]++))?([ed][+-]?[0-9]++)?|[+-]?(?:nan|inf)", re.IGNORECASE)
_VOTERS = 200
_VOTER_CHARACTERS = 2000
_SAY_WHICH = "add the first line 'decimal=,' if the commas are decimal marks"


class Line(NamedTuple):
    number: int
    text: str


def find_delimiter(name: str, lines: list[Line], expect: Expect, decimal: str | None) -> str:
    """The delimiter under which the sample's lines consist most nearly of numbers."""
    votes = dict.fromkeys([";", "|", SPACES, "\t", ","], 0.0)
    for line in lines[-_VOTERS:]:
        text = line.text[:_VOTER_CHARACTERS]
        shares = {
            delimiter: _share_of_numbers(text, delimiter) for delimiter in votes if delimiter in text + SPACES
        }
        for delimiter, share in shares.items():
            # The power lets a few rows of data outvote a long preamble with a number here and there.
            votes[delimiter] += share**4 if share == max(shares.values()) else 0
    if decimal == ",":
        del votes[","]
    best = max(votes, key=lambda delimiter: votes[delimiter])
    if best not in (SPACES, "\t", ","):
        return best
    rows = [line for line in lines if _share_of_numbers(line.text[:_VOTER_CHARACTERS], best) > 0.5]
    if decimal is None and rows and not any("\t" in row.text.strip() for row in rows):
        best = _settle_commas(name, lines, rows, expect) or best
    if best == ",":
        return best
    return "\t" if _tabs_delimit(rows or lines[-1:]) else SPACES


def _share_of_numbers(text: str, delimiter: str) -> float:
    if delimiter != SPACES and delimiter not in text:
        return float(cells.is_number(text.strip()))
    filled = [cell for cell in cells.split(text, delimiter) if cell]
    return sum(map(cells.is_number, filled)) / max(len(filled), 1)


def _tabs_delimit(rows: list[Line]) -> bool:
    """Whether each tab ends a cell, as a spreadsheet writes them, rather than aligning columns by eye."""
    counts = {row.text.count("\t") for row in rows}
    if len(counts) > 1 or counts == {0}:
        return False
    words = (cell.split() for row in rows for cell in row.text.split("\t"))
    return not any(len(cell) > 1 and all(map(cells.is_number, cell)) for cell in words)


def _settle_commas(name: str, lines: list[Line], rows: list[Line], expect: Expect) -> str | None:
    """Tell one column with decimal commas from two columns, if every row reads both ways."""
    texts = [row.text.strip() for row in rows]
    example = next((row for row in rows if "," in row.text), rows[0])
    where = f"{name}, line {example.number}: {cells.quote(example.text.strip())}"
    parts = [match.groups("") for text in texts if (match := _ONE_COMMA.fullmatch(text))]
    if len(parts) < len(texts):
        if expect != "matrix" and all(cells.GROUPED.fullmatch(text) for text in texts):
            _refuse_grouped(where, texts)
        return None
    pairs = [(whole, fraction) for whole, fraction, _ in parts if fraction]
    if not pairs:
        return SPACES
    # No program writes an integer as 05, -0 or 5e3.
    if any(w == "-0" or (f[0] == "0" and len(f) > 1) for w, f in pairs) or any(f and e for _, f, e in parts):
        return SPACES
    above = [line.text for line in lines if line.number < rows[0].number]
    header = cells.split(above[-1], ",") if above else []
    if len(header) == 2 and header[1] and (", " not in above[-1] or len(above[-1].split()) == 2):
        return ","
    wholes = [whole for whole, _ in pairs]
    counts = len(pairs) > 1 and any(wholes == [str(i + first) for i in range(len(texts))] for first in (0, 1))
    digits = sorted(len(fraction) for _, fraction in pairs)[len(pairs) // 2]
    if digits >= 10 or (len(pairs) > 1 and set(wholes) == {"0"}):
        return SPACES
    if expect == "matrix":
        return ","
    long_fractions = digits >= 4 and digits > max(len(whole.lstrip("+-")) for whole in wholes)
    # Two columns of like integers would not have one of constant width beside one of another width.
    fixed_decimals = len(pairs) >= 8 and {len(f) for _, f in pairs} == {digits} != set(map(len, wholes))
    some_whole = any("," not in text for text in texts[:-1])
    one_column = len(header) == 1 or some_whole or (expect == "vector" and len(texts) > 1)
    if not counts and (one_column or long_fractions or fixed_decimals):
        return SPACES
    raise InputError(
        f"{where} is ambiguous: one number with a decimal comma, or two columns; {_SAY_WHICH}, "
        "or 'sep=,' if they separate columns"
    )


def _refuse_grouped(where: str, texts: list[str]) -> None:
    """Stop at rows such as 1,234.5, which would otherwise pass for two columns."""
    for delimiter, fix in ((SPACES, "sep=space"), (",", "sep=,")):
        widths = {len(cells.split(text, delimiter)) for text in texts}
        if widths == {2} and not any(re.search(r"\.[0-9]{3},|\t", text) for text in texts):
            if delimiter == SPACES and all(
                text.isascii() and text.replace(" ", "").isdigit() for text in texts
            ):
                return
            raise InputError(
                f"{where} is ambiguous: one number with a thousands separator, or two columns; remove the "
                f"thousands separators, or add the first line '{fix}' if they separate columns"
            )


def find_decimal(name: str, values: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """The decimal mark of these cells, each given with its line number, or None if they show none."""
    doubtful = None
    for number, cell in values:
        if not ("." in cell or "," in cell) or not cells.is_number(cell):
            continue
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        if delimiter == ";" or not cells.THOUSANDS_OR_DECIMAL.fullmatch(cell):
            return "." if "." in cell else ","
        doubtful = doubtful or (number, cell)
    if doubtful:
        number, cell = doubtful
        raise InputError(
            f"{name}, line {number}: {cell!r} is ambiguous: {cell.replace(',', '.')} or "
            f"{cell.replace(',', '')}; {_SAY_WHICH}, or else remove them"
        )
    return None
