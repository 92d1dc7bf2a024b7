"""Find, from the first lines of a table, where its numbers start and which columns hold them."""

import re
import statistics
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from . import cells
from .dialect import Expect, Line

_LONG_LINE = 10_000
_NARROW_WIDTH = 200
_INDEX_NAMES = re.compile(r"|index|unnamed: 0(\.[0-9]+)?", re.IGNORECASE)
_COLUMN_RANGE = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")


class Row(NamedTuple):
    number: int
    cells: list[str]
    initial: str


@dataclass(frozen=True)
class Layout:
    """Where a table's numbers are."""

    start: int  # The line number of the first row of numbers.
    width: int  # Cells in a row, not counting empty ones at its end.
    columns: list[int]  # The cells to read, counted from 0.
    blank: list[int]  # Cells that are empty in every row, as when a sheet starts in its second column.
    names: list[str]  # The header's cells, if there is one.
    header_if_long: bool  # The first row is a header if the rest has the length that the caller expects.


def find_layout(
    name: str, lines: list[Line], delimiter: str, selection: str | None, expect: Expect, length: int | None
) -> Layout:
    """Set aside titles, headers and an index column, or stop where they cannot be told from data."""
    hidden = 0
    if selection is None and len(lines[-1].text) > _LONG_LINE and not any('"' in text for _, text in lines):
        lines, hidden = _narrow(lines, delimiter)
    rows = [Row(n, trim(cells.split(text, delimiter)), text[0]) for n, text in lines]
    width, numeric = _find_numeric_columns(name, rows)
    first = _find_first_row(rows, width, numeric)
    above, body = rows[:first], rows[first:]
    names = _find_names(above, body, width, numeric)
    used = {column for row in body for column, cell in enumerate(row.cells) if cell}
    widest = max(len(names), *(len(row.cells) for row in body))
    if delimiter != cells.SPACES and all(text.count(delimiter) + 1 >= widest for _, text in lines[first:]):
        width = widest  # The shorter rows end in empty cells.
    blank = [c for c in range(width) if c not in used and not any(names[c : c + 1])]
    if delimiter != "\t":
        blank = [column for position, column in enumerate(blank) if position == column]
    columns = sorted(set(range(width)) - set(blank))

    numbered = not names and _is_numbered_header(name, body, delimiter, expect, length)
    if numbered:
        names, body = body[0].cells, body[1:]
    if selection is not None:
        columns = _select(name, selection, names, width)
    elif len(columns) > 1 and _is_index(name, body, columns, names, expect, length):
        columns = columns[1:]
        # Each round trip through pandas adds another index.
        while len(columns) > 1 and any(text.startswith("Unnamed: 0") for text in names[columns[0] :][:1]):
            columns = columns[1:]
    columns += range(width, width + hidden)
    return Layout(body[0].number, width + hidden, columns, blank, names, header_if_long=numbered is None)


def _narrow(lines: list[Line], delimiter: str) -> tuple[list[Line], int]:
    """Very long rows without their last cells, which say nothing about the layout, and how many those are."""
    separator = None if delimiter == cells.SPACES else delimiter
    texts = [text.rstrip(delimiter + " \t") for _, text in lines]
    widths = [len(text.split()) if separator is None else text.count(separator) + 1 for text in texts]
    hidden = max(0, statistics.mode(w for w in reversed(widths) if 2 * w > widths[-1]) - _NARROW_WIDTH)
    narrowed = (
        text.rsplit(separator, hidden)[0] if w > hidden > 0 else text
        for text, w in zip(texts, widths, strict=True)
    )
    return [Line(line.number, text) for line, text in zip(lines, narrowed, strict=True)], hidden


def trim(row: list[str]) -> list[str]:
    """Drop the empty cells that end a row."""
    while row and not row[-1]:
        row.pop()
    return row


def _counts_from(first: int, texts: list[str]) -> bool:
    return bool(texts) and all(text == str(i) for i, text in enumerate(texts, first))


def _evenly_spaced(texts: list[str]) -> bool:
    values = [cells.to_number(text) for text in texts[:20]]
    if len(values) < 3 or None in values:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(np.array(values))
        return bool(steps[0] != 0 and np.all(np.abs(steps - steps[0]) <= 0.05 * abs(steps[0])))


def _labels_columns(row: list[str]) -> bool:
    """Whether this is the header of a pandas frame with an index and columns named 0, 1, 2, ..."""
    return _counts_from(0, row[1:]) and not cells.resembles_number(row[0])


def _find_numeric_columns(name: str, rows: list[Row]) -> tuple[int, list[int]]:
    """The usual width of a row, and the columns that mostly hold numbers."""
    flags = [found for row in rows if any(found := list(map(cells.is_number, row.cells)))]
    if not flags:
        if grouped := next((r for r in rows if any(map(cells.GROUPED.fullmatch, r.cells))), None):
            raise InputError(f"{name}, line {grouped.number}: save the numbers without thousands separators")
        seen = f" in lines {rows[0].number} to {rows[-1].number}" if rows else ""
        raise InputError(f"{name} holds no numbers{seen}")
    weights: dict[int, float] = defaultdict(float)
    for found in flags:
        weights[len(found)] += (sum(found) / len(found)) ** 4
    width = max(weights, key=lambda size: weights[size])
    if len(flags) > 1 and _counts_from(0, rows[-2].cells) and len(flags[-1]) == width + 1 > 2:
        width += 1  # One printed row below its header.
    usual = np.array([found for found in flags if len(found) == width])
    share = usual.mean(axis=0)
    return width, np.flatnonzero(share >= share.max() / 2).tolist()


def _find_first_row(rows: list[Row], width: int, numeric: list[int]) -> int:
    """The first row of data. A mistyped one counts, so that it is reported and not skipped as a title."""

    def is_header(position: int) -> bool:
        row, below = rows[position].cells, [other.cells[0] for other in rows[position + 1 :] if other.cells]
        if not below:
            return False
        if len(row) == width - 1 and _counts_from(0, row):
            return _counts_from(0, below)
        if len(row) != width or width == 1:
            return False
        if not row[0] and all(below) and (_counts_from(0, below) or not any(map(cells.is_number, below))):
            return True
        return _labels_columns(row) and (not row[0] or 0 in numeric or width > 3)

    def is_data(row: list[str]) -> bool:
        if len(row) == width and all(cells.is_number(row[column]) for column in numeric):
            return True
        return bool(row) and all(cells.is_number(cell) for cell in row if cell)

    def is_flawed_data(position: int) -> bool:
        row = rows[position].cells
        if not row:
            return True
        if width == 1 and len(row) == 2 and cells.resembles_number(" ".join(row)):
            # A number with a remark, unless it could be a title such as "Table 6.1".
            return cells.is_number(row[0]) or (position > 0 and len(rows[position - 1].cells) == 1)
        if len(row) != width:
            return 2 * sum(map(cells.resembles_number, row)) > sum(map(bool, row))
        values = [row[column] for column in numeric]
        if width > 1 and not any(map(cells.is_number, values)):
            return all(cells.resembles_number(v) and not cells.MISSING.fullmatch(v) for v in values)
        return 2 * sum(map(cells.resembles_number, values)) >= len(values) and values != ["-"]

    first = next((i for i, row in enumerate(rows) if is_data(row.cells)), None)
    if first is None:
        return next(i for i, row in enumerate(rows) if any(map(cells.is_number, row.cells)))
    if is_header(first):
        return first + 1
    while first and is_flawed_data(first - 1) and not is_header(first - 1):
        first -= 1
    return first


def _find_names(above: list[Row], body: list[Row], width: int, numeric: list[int]) -> list[str]:
    """The column names: the topmost of the lines just above the data that name every column."""
    names: list[str] = []
    for row in reversed(above):
        if width == 1:
            return [" ".join(row.cells)]
        if len(row.cells) < width or not all(row.cells[column] for column in numeric[1:]):
            break
        names = row.cells if not names or len(row.cells) == len(names) else names
    if not names and above and len(above[-1].cells) == width - 1:
        # R, and pandas when it prints, give the index column no header cell at all.
        row, counted = above[-1], _counts_from(0, [other.cells[0] for other in body if other.cells])
        if row.initial == '"' == body[0].initial or (counted and (row.initial == " " or row.cells[0] == "0")):
            return ["", *row.cells]
    return names


def _is_numbered_header(
    name: str, body: list[Row], delimiter: str, expect: Expect, length: int | None
) -> bool | None:
    """Whether a first row 0, 1, 2, ... is the header that pandas gives to unnamed columns.

    None leaves it to the number of rows.
    """
    first, rest = body[0].cells, [cell for row in body[1:] for cell in row.cells]
    if not rest or not _counts_from(0, first):
        return False
    integers = sum(bool(cells.INTEGER.fullmatch(cell)) for cell in rest)
    if len(first) == 1:
        if _evenly_spaced(first + rest) or (integers and (length is None or integers < len(rest))):
            return False
        if length is None and cells.to_number(rest[0]) == 0:
            return True
        if expect == "vector" and length is None:
            return False
    elif len(first) == 2 and 0 < integers < len(rest):
        # Whatever wrote whole numbers without a point further down is likely to have written 0 and 1 too.
        return False
    elif integers and _evenly_spaced(body[1].cells):
        return False
    elif not integers and len(first) > 2:
        return True
    if length is not None:
        return None
    raise InputError(
        f"{name}, line {body[0].number}: {cells.quote(delimiter.join(first))} is ambiguous: a header written "
        "by pandas, or data; start the line with # if it is a header, or write its 0 as 0e0 if it is data"
    )


def _is_index(
    name: str, body: list[Row], columns: list[int], names: list[str], expect: Expect, length: int | None
) -> bool:
    """Whether the first of ``columns`` labels the rows."""
    column = columns[0]
    if column < len(names) and (_INDEX_NAMES.fullmatch(names[column]) or _labels_columns(names[column:])):
        return True
    full = [row.cells for row in body if len(row.cells) > columns[-1]]
    labels = [row[column] for row in full]
    from_zero = _counts_from(0, labels)
    if not (from_zero or _counts_from(1, labels)) or (expect == "matrix" and not names and not from_zero):
        return False
    whole = [bool(cells.INTEGER.fullmatch(row[c])) for row in full for c in columns[1:]]
    if len(labels) < (2 if from_zero and (names or not any(whole)) else 3):
        return False
    # In a small table of integers, or one that counts in the next column too, counting is no sign.
    by_chance = len(labels) < 6 or _evenly_spaced([row[columns[1]] for row in full])
    if all(whole) and by_chance and expect != "vector" and not (names and from_zero):
        return False
    if len(columns) == 2 and (expect == "vector" or length is not None):
        return True
    raise InputError(
        f"{name}, line {body[0].number}: column {column + 1} is ambiguous: it counts "
        f"{', '.join(labels[:3])}, ... like an index; append :{column + 2}- to the file name to leave it "
        f"out, or :{column + 1}- to keep it"
    )


def _select(name: str, selection: str, names: list[str], width: int) -> list[int]:
    """The columns that ``FILE:NAME`` picks: names, numbers from 1 and ranges, separated by commas."""
    folded = [text.casefold() for text in names[:width]]
    columns: list[int] = []
    for part in [selection] if selection.casefold() in folded else map(str.strip, selection.split(",")):
        found = [c for c, text in enumerate(names[:width]) if text == part]
        found = found or [c for c, text in enumerate(folded) if text == part.casefold()]
        if len(found) > 1:
            numbers = " or ".join(f":{column + 1}" for column in found[:5])
            raise InputError(f"{name} has several columns named {part!r}; pick one by number, {numbers}")
        if not found and (match := _COLUMN_RANGE.fullmatch(part)):
            low, high = int(match[1]), int(match[3] or (width if match[2] else match[1]))
            found = list(range(low - 1, high)) if 1 <= low <= high <= width else []
        if not found:
            known = f"{list_names(names)}, or " if any(names) else ""
            raise InputError(
                f"{name} has no column {cells.quote(part)}; it has {known}1 to {width} by number"
            )
        columns += found
    return columns


def list_names(names: list[str]) -> str:
    named = [text for text in names if text]
    return ", ".join(map(cells.quote, named[:12])) + (", ..." if len(named) > 12 else "")
