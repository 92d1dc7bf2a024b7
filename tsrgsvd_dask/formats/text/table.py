"""Read a table of numbers as people save it, a batch of lines at a time."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np

from ...errors import InputError
from ..access.assembly import Assembler
from ..access.source import Array, take
from . import cells
from .dialect import Expect, Line, find_decimal, find_delimiter
from .layout import Layout, find_layout, list_names, trim
from .lines import read_batches

Batch = tuple[int, list[str]]

# The layout is judged on this many lines, or on fewer if they are long.
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2**17
_FEWEST_SAMPLE_ROWS = 8
_LONGEST_PREAMBLE = 100_000

_DIRECTIVE = re.compile(r'"?(sep|decimal)=(space|[^\w"])"?[,;\s]*+', re.IGNORECASE)
_OCTAVE_TYPE = re.compile(r"# type: (?!matrix$|scalar$)(.+)|# ndims: ")
_TO_POINTS = {".": str.maketrans("dD", "ee"), ",": str.maketrans("dD,", "ee.")}


def read_table(
    stream: IO[bytes],
    name: str,
    assembler: Assembler,
    *,
    selection: str | None = None,
    expect: Expect = None,
    length: int | None = None,
) -> Array:
    """The table's numbers as a 2-D array. See `open_array` for ``expect`` and ``length``."""
    batches = _refuse_octave(read_batches(stream, name), name)
    seen, sample, declared = _take_sample(batches)
    if not sample:
        raise InputError(f"{name} is empty: it holds no numbers")
    decimal = declared.get("decimal")
    delimiter = declared.get("sep") or find_delimiter(name, sample, expect, decimal)
    layout = find_layout(name, sample, delimiter, selection, expect, length)
    parser = _Parser(name, layout, delimiter, decimal)
    parser.look_at([line for line in sample if line.number >= layout.start])
    pieces = (parser.parse(number, lines) for number, lines in chain(seen, batches))
    table = assembler.dense(name, pieces, (-1, len(layout.columns)), parser.dtype)
    rows, columns = table.shape
    fits_without_first = rows != length and (rows - 1 == length or (rows, columns) == (2, length))
    return take(table, slice(1, None)) if layout.header_if_long and fits_without_first else table


def _refuse_octave(batches: Iterator[Batch], name: str) -> Iterator[Batch]:
    """Octave's text format describes its variables in comments; without them the rest would be misread."""
    first = next(batches, (1, [""]))
    if not first[1][0].startswith("# Created by Octave"):
        yield from chain([first], batches)
        return
    variables = 0
    for start, lines in chain([first], batches):
        for number, line in enumerate(lines, start):
            variables += line.startswith("# name: ")
            if variables > 1 or _OCTAVE_TYPE.match(line):
                raise InputError(
                    f"{name}, line {number}: Octave's text format is read only when it holds one real "
                    "matrix; in Octave, use save -v7"
                )
        yield start, lines


def _take_sample(batches: Iterator[Batch]) -> tuple[list[Batch], list[Line], dict[str, str]]:
    """The batches read, their first lines that hold anything, and what ``sep=`` and ``decimal=`` declare."""
    seen: list[Batch] = []
    sample: list[Line] = []
    declared: dict[str, str] = {}
    rows = characters = 0
    for start, lines in batches:
        # A batch of nothing but comments need not be kept.
        seen = [*seen, (start, lines)] if sample else [(start, lines)]
        for number, line in enumerate(lines, start):
            if not (text := cells.content(line)):
                continue
            if not sample and (match := _DIRECTIVE.fullmatch(text.lstrip())):
                declared[match[1].lower()] = cells.SPACES if len(match[2]) > 1 else match[2]
                continue
            sample.append(Line(number, text))
            if cells.resembles_number(re.split(r'[\s,;|"]++', text[-60:].rstrip(' \t,;|"'))[-1]):
                rows += 1
            characters += len(text)
            enough = rows >= _SAMPLE_LINES or (
                rows >= _FEWEST_SAMPLE_ROWS and characters > _SAMPLE_CHARACTERS
            )
            if enough or len(sample) >= _LONGEST_PREAMBLE:
                return seen, sample, declared
    return seen, sample, declared


class _Parser:
    """Turns batches of lines into rows: with NumPy if they are plain, else cell by cell."""

    def __init__(self, name: str, layout: Layout, delimiter: str, decimal: str | None) -> None:
        self.name, self.layout, self.delimiter, self.decimal = name, layout, delimiter, decimal
        self.dtype: np.dtype = np.dtype(np.float64)
        if decimal not in (None, ".", ","):
            raise InputError(f"{name}: 'decimal=' takes a point or a comma, not {decimal!r}")

    def _values(self, lines: list[Line]) -> Iterator[tuple[int, str]]:
        for number, text in lines:
            row = cells.split(text, self.delimiter)
            yield from ((number, row[column]) for column in self.layout.columns if column < len(row))

    def look_at(self, lines: list[Line]) -> None:
        """Choose the type of the table from its first rows."""
        marked = [line for line in lines if re.search("[ijIJ]", line.text)]
        if any(isinstance(cells.to_number(cell), complex) for _, cell in self._values(marked)):
            self.dtype = np.dtype(np.complex128)

    def parse(self, start: int, lines: list[str]) -> np.ndarray:
        skip = max(self.layout.start - start, 0)
        start, lines = start + skip, lines[skip:]
        if self.decimal is None and any("." in line or "," in line for line in lines):
            self.decimal = find_decimal(self.name, self._values(self._rows(start, lines)), self.delimiter)
        plain = self._parse_plain(lines)
        if plain is not None:
            return plain
        values = [self._parse_row(line) for line in self._rows(start, lines)]
        return np.array(values, self.dtype)

    @staticmethod
    def _rows(start: int, lines: list[str]) -> list[Line]:
        return [Line(n, text) for n, line in enumerate(lines, start) if (text := cells.content(line))]

    def _parse_plain(self, lines: list[str]) -> np.ndarray | None:
        """The rows, if every cell is a real number; None for the careful parser to take over."""
        text, comma = "\n".join(lines), self.decimal == ","
        if not text.isascii() or not text.strip() or self.layout.blank:
            return None
        if comma and ("." in text or self.delimiter == "," or re.search(r",(?![0-9])|(?<![0-9]),", text)):
            return None
        if comma or "d" in text or "D" in text:
            lines = text.translate(_TO_POINTS[self.decimal or "."]).split("\n")
        delimiter = None if self.delimiter == cells.SPACES else self.delimiter
        try:
            table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except (ValueError, TypeError):
            return None
        return table[:, self.layout.columns] if table.shape[1] == self.layout.width else None

    def _parse_row(self, line: Line) -> list[float | complex]:
        layout = self.layout
        row = cells.split(line.text, self.delimiter)
        if len(row) > layout.width:
            row[layout.width :] = trim(row[layout.width :])
        if not row and self.delimiter == cells.SPACES:
            row = [""]
        if len(row) != layout.width or any(row[column] for column in layout.blank):
            raise self._ragged(line, row)
        other_mark = "." if self.decimal == "," else ","
        values = []
        for column in layout.columns:
            value = cells.to_number(cell := row[column])
            if value is None or other_mark in cell or (type(value) is complex and self.dtype.kind != "c"):
                raise self._bad_cell(line, column, cell)
            values.append(value)
        return values

    def _title_hint(self, line: Line) -> str:
        return "; if this line is a title or a header, start it with #" * (line.number == self.layout.start)

    def _ragged(self, line: Line, row: list[str]) -> InputError:
        where, width = f"{self.name}, line {line.number}", self.layout.width
        if len(row) == width:
            column = next(column for column in self.layout.blank if row[column])
            return InputError(
                f"{self.name}, line {self.layout.start}: column {column + 1} is empty, but not on line "
                f"{line.number}; write a number in every cell"
            )
        if width == 1 and cells.GROUPED.fullmatch(line.text.strip()):
            return self._bad_cell(line, 0, line.text.strip())
        if not any(map(cells.is_number, row)) and any(row):
            return InputError(
                f"{where}: {cells.quote(line.text)} is not a row of numbers; start it with # to leave it out"
            )
        cause = "a value is missing, or the file is truncated"
        if len(row) > width:
            cause = "check the separators, and remove any thousands separators or remarks"
        found = f"{len(row)} cell{'s' * (len(row) != 1)} where the other rows have {width}"
        return InputError(f"{where}: {found}; {cause}{self._title_hint(line)}")

    def _bad_cell(self, line: Line, column: int, cell: str) -> InputError:
        value, fill = cells.to_number(cell), "write a number, or NaN for a datum that has weight 0"
        where = f"{self.name}, line {line.number}, column {column + 1}"
        if not cell:
            return InputError(f"{where}: the cell is empty; {fill}{self._title_hint(line)}")
        if cells.MISSING.fullmatch(cell):
            cause = f"marks a missing value; {fill}"
        elif isinstance(value, complex) and self.dtype.kind != "c":
            cause = "is complex, but the first rows are real; write the first value as a complex number too"
        elif value is not None:
            cause = (
                f"has a {'point' if '.' in cell else 'comma'}, but the table's decimal mark is a "
                f"{'comma' if '.' in cell else 'point'}; use one decimal mark and no thousands separators"
            )
        elif cells.GROUPED.fullmatch(cell):
            cause = "has thousands separators; save the numbers without them"
        elif line.number > self.layout.start or cells.resembles_number(cell) or self.layout.width == 1:
            cause = "is not a number; correct it, or start the line with # to leave it out"
        else:
            names = self.layout.names
            example = (
                f":{column + 2}-" if column + 1 < self.layout.width else f":1-{column}".removesuffix("-1")
            )
            known = f", or by name among {list_names(names)}" if any(names) else ""
            cause = (
                f"is not a number; pick the columns to read by appending {example} to the file name{known}"
                f"{self._title_hint(line)}"
            )
        return InputError(f"{where}: {cells.quote(cell)} {cause}")
