"""Matrix Market files, read whole or a block of lines at a time.

SciPy reads all that holds only plain numbers. It stops reading a number at the first character that it does
not know, and so takes 1,5 and 1.5D3 for 1 and 1.5: blocks with anything else in them are read here.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

import numpy as np
import scipy.io
from scipy.sparse import csr_array

from ...errors import InputError
from ..access.assembly import Assembler
from ..access.compressed import Triplets, sparse_bytes
from ..access.source import Array, Source
from ..access.views import View
from . import cells
from .lines import BATCH_CHARACTERS, read_blocks, split_lines
from .plain import count_plain_lines

_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS: dict[str, np.ufunc | None] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def has_banner(text: str) -> bool:
    return text.lstrip("\ufeff% \t\r\n").lower().startswith("matrixmarket")


def read_matrix_market(stream: IO[bytes], name: str, assembler: Assembler) -> Array:
    """A sparse matrix from the coordinate format, a dense one from the array format."""
    if isinstance(stream, io.BufferedReader) and not assembler.bounded:
        if (whole := _read_whole(stream, name, assembler)) is not None:
            return whole
        stream.seek(0)
    reader = _Reader(read_blocks(stream, name), name)
    shape, dtype = reader.shape, reader.dtype
    if not reader.coordinate and reader.mirror is None:
        return assembler.dense(name, (values for _, _, values in reader.entries()), shape, dtype, "F")
    matrix = assembler.sparse(name, reader.triplets(), shape, dtype, reader.nnz)
    if reader.coordinate:
        return matrix
    dense = _Densified(name, shape, dtype, [matrix])
    return dense if isinstance(matrix, Source) else dense.read()


def _read_whole(file: io.BufferedReader, name: str, assembler: Assembler) -> Array | None:
    """A plain local file in one call of SciPy, which then uses every core and makes no copies."""
    reader = _Reader(read_blocks(file, name), name)
    if not (reader.coordinate or reader.mirror is None) or not reader.count or not reader.is_plain():
        return None
    file.seek(-1, io.SEEK_END)
    if file.read() != b"\n":  # SciPy may crash on an unfinished last line.
        return None
    nbytes = reader.count * reader.dtype.itemsize
    if reader.coordinate:
        nbytes = sparse_bytes(max(reader.shape), reader.nnz, reader.dtype)
    assembler.reserve(name, nbytes, reader.shape)
    try:
        matrix = scipy.io.mmread(file.name, spmatrix=False).astype(reader.dtype, copy=False)
    except (ValueError, OverflowError, OSError):
        return None
    if not reader.coordinate:
        return matrix
    listed = matrix.row[: reader.count], matrix.col[: reader.count]  # Their mirror images follow.
    return None if reader.mirror is not None and len(_sides(*listed)) > 1 else matrix.tocsr()


def _sides(rows: np.ndarray, columns: np.ndarray) -> set[np.ufunc]:
    """The sides of the diagonal that have entries."""
    return {side for side in (np.less, np.greater) if side(rows, columns).any()}


class _Densified(View):
    def read(self, *index: slice) -> np.ndarray:
        matrix = self.parts[0]
        return csr_array(matrix.read(*index) if isinstance(matrix, Source) else matrix).toarray()


class _Reader:
    def __init__(self, blocks: Iterator[bytes], name: str) -> None:
        self.name, self._blocks, self._line = name, blocks, 1
        self._read_banner(*self._next_line(comments=True))
        number, line = self._next_line(comments=False)
        sizes = line.split()
        if len(sizes) != 2 + self.coordinate or not all(
            size.isdecimal() and len(size) < 40 for size in sizes
        ):
            wanted = "rows, columns and entries" if self.coordinate else "rows and columns"
            raise InputError(
                f"{name}, line {number}: {cells.quote(line)} should give the numbers of {wanted}"
            )
        m, n = self.shape = int(sizes[0]), int(sizes[1])
        if self.mirror is not None and m != n:
            raise InputError(f"{name}, line {number}: a {m} × {n} matrix cannot be {self.symmetry}")
        self._skew = self.symmetry == "skew-symmetric"
        stored = m * n if self.mirror is None else n * (n + 1) // 2 - n * self._skew
        self.count = int(sizes[2]) if self.coordinate else stored
        self.nnz = self.count * (1 if self.mirror is None else 2)

    def _next_line(self, *, comments: bool) -> tuple[int, str]:
        for block in self._blocks:
            for raw in (stream := io.BytesIO(block)):
                line = split_lines(raw)[0].strip()
                self._line += 1
                if line and (comments or not line.startswith("%")):
                    self._blocks = chain(filter(None, [stream.read()]), self._blocks)
                    return self._line - 1, line
        raise InputError(f"{self.name} is truncated: it ends in its Matrix Market header")

    def _read_banner(self, number: int, line: str) -> None:
        words = line.lower().lstrip("% ").split()
        if not (
            len(words) == 5
            and words[:2] == ["matrixmarket", "matrix"]
            and words[2] in ("coordinate", "array")
            and words[3] in _FIELDS
            and words[4] in _MIRRORS
            and words[2:4] != ["array", "pattern"]
        ):
            raise InputError(
                f"{self.name}, line {number}: the banner is truncated or unknown; it should read like "
                "'%%MatrixMarket matrix coordinate real general'"
            )
        self.coordinate, self._parts, self.symmetry = words[2] == "coordinate", _FIELDS[words[3]], words[4]
        self._whole_numbers = words[3].endswith("integer")
        self.mirror, self.dtype = _MIRRORS[self.symmetry], np.dtype(complex if self._parts == 2 else float)
        self._width = 2 * self.coordinate + self._parts

    def is_plain(self) -> bool:
        """Whether the rest is just the entries that were declared, written as the banner says."""
        found, whole = 0, self._whole_numbers
        for block in self._blocks:
            if (count := count_plain_lines(block, 2 * self.coordinate + whole, self._parts - whole)) is None:
                return False
            found += count
        return found == self.count

    def entries(self) -> Iterator[Triplets]:
        """Batches of values, with indices from 0 that mean nothing in the array format."""
        found = 0
        for block in self._blocks:
            for batch in self._parse(block, self.count - found):
                found += len(batch[2])
                yield batch
        if found < self.count:
            raise InputError(
                f"{self.name} is truncated: it declares {self.count:,} entries and holds {found:,}"
            )

    def triplets(self) -> Iterator[Triplets]:
        done = 0
        sides: set[np.ufunc] = set()
        for rows, columns, values in self.entries():
            if not self.coordinate:
                rows, columns = self._in_triangle(done, len(values))
            done += len(values)
            yield rows, columns, values
            if self.mirror is not None:
                off = rows != columns
                sides |= _sides(rows, columns)
                if len(sides) > 1:
                    raise InputError(
                        f"{self.name} is marked {self.symmetry} but has entries on both sides of the "
                        "diagonal; if it lists the whole matrix, mark it general in its first line"
                    )
                yield columns[off], rows[off], self.mirror(values[off])

    def _in_triangle(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Where some values belong, when the lower triangle is listed by columns."""
        lengths = np.arange(self.shape[1] - self._skew, 0, -1)
        starts, positions = np.cumsum(lengths) - lengths, np.arange(first, first + count)
        columns = np.searchsorted(starts, positions, "right") - 1
        return positions - starts[columns] + columns + self._skew, columns

    def _parse(self, block: bytes, most: int) -> Iterator[Triplets]:
        if (batch := self._parse_with_scipy(block, most)) is not None:
            yield batch
            return
        stream = io.BytesIO(block)
        while piece := stream.read(BATCH_CHARACTERS) + stream.readline():
            table = self._parse_with_numpy(piece)
            if table is None or len(table) > most or not self._in_range(table):
                table = self._parse_carefully(self._line, split_lines(piece), most)
            self._line, most = self._line + piece.count(b"\n"), most - len(table)
            values = np.ascontiguousarray(table[:, 2 * self.coordinate :])
            indices = table[:, :2].astype(np.int64) - 1 if self.coordinate else table
            yield (
                indices[:, 0],
                indices[:, -1],
                values.view(self.dtype)[:, 0] if self._parts else np.ones(len(table)),
            )

    def _parse_with_scipy(self, block: bytes, most: int) -> Triplets | None:
        """The entries, read as a general matrix of their own; None unless all is in order."""
        count = count_plain_lines(block, 2 * self.coordinate, self._parts)
        if count is None or count > most:
            return None
        field, (m, n) = ("pattern", "real", "complex")[self._parts], self.shape
        layout, sizes = ("coordinate", f"{m} {n} {count}") if self.coordinate else ("array", f"{count} 1")
        header = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n".encode()
        with suppress(ValueError, OverflowError):
            matrix = scipy.io.mmread(io.BytesIO(header + block), spmatrix=False)
            self._line += count
            return (matrix.row, matrix.col, matrix.data) if self.coordinate else (matrix[:, 0],) * 3
        return None

    def _in_range(self, table: np.ndarray) -> bool:
        indices = table[:, :2]
        return not self.coordinate or bool(
            np.all((indices >= 1) & (indices <= self.shape) & (indices == np.floor(indices)))
        )

    def _parse_with_numpy(self, piece: bytes) -> np.ndarray | None:
        lines = split_lines(piece.translate(_EXPONENTS) if piece.isascii() else piece)
        if not any(map(str.strip, lines)):
            return None
        try:
            table = np.loadtxt(lines, comments=None, ndmin=2)
        except ValueError:
            return None
        return table if table.shape[1] == self._width else None

    def _parse_carefully(self, start: int, lines: list[str], most: int) -> np.ndarray:
        rows: list[list[float | complex | None]] = []
        for number, line in enumerate(lines, start):
            if not (words := line.partition("%")[0].split()):
                continue
            where, row = f"{self.name}, line {number}", list(map(cells.to_number, words))
            if len(rows) == most:
                raise InputError(f"{where}: more entries than the {self.count:,} that the header declares")
            if len(row) != self._width:
                raise InputError(
                    f"{where}: {len(row)} numbers where an entry has {self._width}; the file is "
                    "truncated or damaged"
                )
            for word, value in zip(words, row, strict=True):
                if not isinstance(value, float) or cells.THOUSANDS_OR_DECIMAL.fullmatch(word):
                    raise InputError(f"{where}: {cells.quote(word)} is not a number with a decimal point")
            bounds = zip(row, self.shape, strict=False) if self.coordinate else ()
            if not all(1 <= index <= size and index % 1 == 0 for index, size in bounds):  # type: ignore[operator]
                raise InputError(
                    f"{where}: ({words[0]}, {words[1]}) is outside the {self.shape[0]} × {self.shape[1]} "
                    "matrix, whose indices count from 1"
                )
            rows.append(row)
        return np.array(rows, np.float64).reshape(len(rows), self._width)
