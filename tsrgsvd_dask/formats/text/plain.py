"""Check that lines hold plain numbers and nothing else, at a small fraction of the cost of reading them.

A regular expression would take longer than the reading. Here each kind of character is a vector with one bit
for each byte, and so are the cursors, one in every line. Adding such vectors as long integers moves all the
cursors at once: a carry runs through a stretch of ones and lands behind it.
"""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint64]

#: Bytes that are classified at a time, so that they stay in the processor's cache.
_STEP = 1 << 17
_KINDS = (b" \t", b"\n", b".", b"eE", b"-+")


def count_plain_lines(text: bytes, integers: int, reals: int) -> int | None:
    """The number of lines, if each has so many unsigned integers and then so many reals; else None.

    ``text`` ends with a line feed. A real is like ``-1.5e+3``. Lines with very long numbers may give None.
    """
    digit, blank, end, point, letter, sign = _classify(text)
    starts = _past(end)
    starts[0] |= np.uint64(1)
    cursors = _skip(starts, blank)
    for position in range(integers + reals):
        if position:
            cursors = _skip(cursors & blank, blank)
        if position < integers:
            cursors = _skip(cursors & digit, digit)
            continue
        cursors = _step(cursors, sign)
        whole = _step(_skip(cursors & digit, digit), point)
        cursors = _skip(whole | (_past(cursors & point) & digit), digit)
        exponent = _step(_past(cursors & letter), sign)
        cursors = (cursors & ~letter) | _skip(exponent & digit, digit)
    # A cursor is dropped where its line departs from the pattern.
    return int(np.bitwise_count(end).sum()) if np.array_equal(_skip(cursors, blank) & end, end) else None


def _classify(text: bytes) -> Bits:
    """A vector for the digits, and one for each of the other kinds."""
    bits = np.zeros((1 + len(_KINDS), (len(text) // 64 + 1) * 8), np.uint8)
    present = [(row, code) for row, codes in enumerate(_KINDS, 1) for code in codes if code in text]
    values, scratch = np.frombuffer(text, np.uint8), np.empty(_STEP, np.uint8)
    for start in range(0, len(text), _STEP):
        part = values[start : start + _STEP]
        shifted, out = scratch[: len(part)], bits[:, start // 8 : (start + len(part) + 7) // 8]
        flags = shifted.view(bool)
        out[0] = np.packbits(np.subtract(part, ord("0"), out=shifted) < 10, bitorder="little")
        for row, code in present:
            out[row] |= np.packbits(np.equal(part, code, out=flags), bitorder="little")
    return bits.view("<u8")


def _add(first: Bits, second: Bits) -> Bits:
    """A carry is lost if it has to cross a whole word."""
    total = first + second
    total[1:] += total[:-1] < first[:-1]
    return total


def _past(cursors: Bits) -> Bits:
    return _add(cursors, cursors)


def _step(cursors: Bits, kind: Bits) -> Bits:
    """Past one character of a kind, where there is one."""
    return _add(cursors, cursors & kind)


def _skip(cursors: Bits, kind: Bits) -> Bits:
    """Past all characters of a kind that follow."""
    return _add(cursors, kind) & ~kind
