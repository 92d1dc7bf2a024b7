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


def count_plain_lines(text: bytes | memoryview, integers: int, reals: int) -> int | None:
    """The number of lines, if each has so many unsigned integers and then so many reals; else None.

    ``text`` ends with a line feed. A real is like ``-1.5e+3``. Lines with very long numbers may give None.
    """
    digit, blank, end, point, letter, sign = _classify(np.frombuffer(text, np.uint8))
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


def _classify(text: NDArray[np.uint8]) -> Bits:
    bits = np.zeros((6, (len(text) // 64 + 1) * 8), np.uint8)
    for start in range(0, len(text), _STEP):
        part = text[start : start + _STEP]
        kinds = (
            part - ord("0") < 10,
            (part == ord(" ")) | (part == ord("\t")),
            part == ord("\n"),
            part == ord("."),
            part | 32 == ord("e"),
            (part == ord("-")) | (part == ord("+")),
        )
        for row, kind in zip(bits, kinds, strict=True):
            row[start // 8 : (start + len(part) + 7) // 8] = np.packbits(kind, bitorder="little")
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
