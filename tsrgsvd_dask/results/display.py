"""Summaries as text and as HTML for notebooks."""

from collections.abc import Iterable
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from ..errors import Notice

#: A summary for people, as (label, text) pairs.
Rows = list[tuple[str, str]]


def spread(values: ArrayLike) -> str:
    """One number, or the range of several."""
    low, high = np.min(values), np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def text_table(rows: Rows) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)


def html_table(title: str, rows: Rows, notices: Iterable[Notice] = ()) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = "".join(f"<tr>{cell('th', escape(label))}{cell('td', escape(text))}</tr>" for label, text in rows)
    warnings = "".join(f"<p><b>Warning:</b> {escape(str(notice))}</p>" for notice in notices)
    return f"<div><b>{escape(title)}</b><table>{lines}</table>{warnings}</div>"
