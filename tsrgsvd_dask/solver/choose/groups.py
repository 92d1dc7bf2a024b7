"""Opening the labels of cross-validation."""

import codecs
import os
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ...dense.arrays import Array
from ...dense.rules import Rule
from ...errors import InputError
from ...formats.access.locations import StorageOptions
from ...operators.data import Columns
from ...operators.opening import is_stored
from ...operators.types import DataLike
from ...operators.weighting import Weighting

_TEXT = (".txt", ".csv", ".tsv")


def with_groups(
    rule: Rule,
    groups: DataLike | None,
    shape: tuple[int, int],
    weighting: Weighting,
    storage_options: StorageOptions | None,
) -> Rule:
    """The rule with the user's labels, checked, for each solved row."""
    if groups is None:
        # The real and imaginary parts of a datum are held out together.
        paired = rule.name == "cv" and weighting.split
        return replace(rule, groups=weighting.per_row(np.arange(shape[0]))) if paired else rule
    labels = _read(groups, shape, storage_options) if is_stored(groups) else np.asanyarray(groups)
    rule = rule.grouped(labels, shape[0], weighting.used)
    return replace(rule, groups=None if rule.groups is None else weighting.per_row(rule.groups))


def _read(place: DataLike, shape: tuple[int, int], storage_options: StorageOptions | None) -> Array:
    """Numbers in any format; or names in a text file, one to a line, perhaps below a heading."""
    try:
        columns = Columns(place, "groups", shape, 0, storage_options)
    except InputError as error:
        lines = _lines(place, storage_options)
        # A blank line is a missing label, unless there are then too many.
        for names in (lines, list(filter(None, lines))):
            if len(names) == shape[0] and _looks_headed(names):
                raise InputError(
                    f"groups has {len(names)} names, and only the first, {names[0]!r}, does not recur. If it "
                    "is a heading, a label is missing; if it is a label, put a heading above it"
                ) from None
            if len(names) == shape[0] or (len(names) == shape[0] + 1 and names[0] not in names[1:]):
                return np.ma.masked_equal(names[-shape[0] :], "")
        if not any(lines):
            raise
        raise InputError(
            f"{error}. Read as names, groups has {len(lines)} lines for {shape[0]} rows of A: give one name "
            "to a line, below at most one heading"
        ) from error
    return np.ma.array(columns.whole(), mask=columns.missing().toarray())


def _looks_headed(names: list[str]) -> bool:
    return [name for name, count in Counter(filter(None, names)).items() if count == 1] == names[:1]


def _lines(place: DataLike, storage_options: StorageOptions | None) -> list[str]:
    """Of a text file; none if it is not one."""
    import fsspec

    if not isinstance(place, str | os.PathLike) or not os.fspath(place).lower().endswith(_TEXT):
        return []
    try:
        with fsspec.open(os.fspath(place), "rb", expand=False, **(storage_options or {})) as file:
            raw = file.read()
    except OSError:
        return []
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    lines = re.split(r"\r\n|\r|\n", raw.decode(encoding, "surrogateescape").rstrip())
    return [line.strip().strip('"') for line in lines]
