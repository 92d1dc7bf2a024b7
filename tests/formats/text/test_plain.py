import re

import numpy as np
import pytest

from tsrgsvd_dask.formats.text.plain import count_plain_lines

REAL = rb"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


@pytest.mark.parametrize(("integers", "reals"), [(2, 1), (2, 0), (2, 2), (0, 1)])
def test_it_agrees_with_a_regular_expression(integers, reals):
    rng, verdicts = np.random.default_rng(0), []
    line = re.compile(rb"[ \t]*" + rb"[ \t]+".join([rb"\d+"] * integers + [REAL] * reals) + rb"[ \t]*")
    words = ["1", "-2.5", "+.5", "3.", "1e5", "-1.2345678901234567E-100"]
    for _ in range(600):
        rows = [[*map(str, rng.integers(1, 999, integers)), *rng.choice(words, reals)] for _ in range(7)]
        text = bytearray("\n".join(rng.choice([" ", "  ", "\t"]).join(row) for row in rows).encode())
        at = rng.integers(len(text))
        text[at : at + rng.integers(2)] = bytes(
            rng.choice(list(b"1 \n.eE+-,dx\0\xe5"), rng.integers(3)).tolist()
        )
        lines = bytes(text).split(b"\n")
        verdicts.append(all(map(line.fullmatch, lines)))
        assert count_plain_lines(bytes(text) + b"\n", integers, reals) == (
            len(lines) if verdicts[-1] else None
        )
    assert 100 < sum(verdicts) < 500


def test_a_flaw_is_found_anywhere_in_a_long_text():
    text = b"12 345 -6.789e-10\n" * 70_000
    assert count_plain_lines(text, 2, 1) == 70_000
    for at in (0, 2**17 - 1, 2**17, 2**19, 2**20 + 1, len(text) - 2):
        assert count_plain_lines(text[:at] + b"," + text[at + 1 :], 2, 1) is None
