"""What the names of frames tell: their series, their role and their order."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..geometry.domain import Array

#: A minus is a sign only after another separator.
_NUMBER = re.compile(r"((?:(?<![^_ (\[])-)?[0-9]+(?:\.[0-9]+)?)")
_WORD = re.compile(r"(?<![A-Za-z])[Ii]0|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_SUFFIX = r"(field|current|image|frame|before|after|start|end|pre|post|hst)?s?"
_ROLES = {
    "darks": re.compile(rf"(pre|post)?(dark|df|di|dk){_SUFFIX}|.*drk"),
    "flats": re.compile(
        rf"(pre|post)?(flat|white|bright|openbeam|beam|ob|ff|bg|background|ref|reference|io|i0|air|empty|blank)"
        rf"{_SUFFIX}|.*bak"
    ),
}
#: Words that say nothing of the sample.
_FILLER = re.compile(rf"{_SUFFIX}|open|img|tiff?")
#: Fewer files than this are no scan, if there is a longer series.
_FEWEST_VIEWS = 8


def natural_order(name: str) -> tuple[list[float | str], str]:
    """A key under which frame_2 comes before frame_10."""
    parts = _NUMBER.split(name.lower())
    return [float(part) if position % 2 else part for position, part in enumerate(parts)], name


def _stem(name: str) -> str:
    return re.sub(r"\.[A-Za-z]+[0-9]?$", "", name)


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(_stem(name))}


def role(name: str, sample: str = "") -> str | None:
    """One of "flats", "darks" and None. If a name repeats the ``sample``'s, those words do not count."""
    words = _words(name)
    if _own_words(sample) & words:
        words -= _words(sample)
    if "beam" in words and "open" not in words:
        words.remove("beam")
    return next((kind for kind, pattern in _ROLES.items() if any(map(pattern.fullmatch, words))), None)


def _own_words(name: str) -> set[str]:
    patterns = (*_ROLES.values(), _FILLER)
    return {word for word in _words(name) if not any(pattern.fullmatch(word) for pattern in patterns)}


def _fields(names: Sequence[str]) -> Array:
    """The numbers in names of one pattern, as (names, fields), without the fields that never change."""
    fields = np.array([_NUMBER.findall(_stem(name)) for name in names], float)
    return fields[:, np.ptp(fields, axis=0) > 0]


def _by_pattern(names: Iterable[str]) -> dict[str, list[str]]:
    series: dict[str, list[str]] = {}
    for name in sorted(names, key=natural_order):
        series.setdefault(_NUMBER.sub("#", _stem(name)).lower(), []).append(name)
    return series


def _restarts(names: list[str]) -> list[list[str]]:
    """Split scan1_000 … scan2_000 …, where no number tells all the files apart."""
    fields = _fields(names)
    if fields.shape[1] < 2 or any(len(set(column)) == len(names) for column in fields.T):
        return [names]
    counter = max(range(fields.shape[1]), key=lambda column: len(set(fields[:, column])))
    parts: dict[bytes, list[str]] = {}
    for name, others in zip(names, np.delete(fields, counter, axis=1), strict=True):
        parts.setdefault(others.tobytes(), []).append(name)
    return list(parts.values()) if len(parts) * 4 <= len(names) else [names]


def sort_out(names: Iterable[str], where: object) -> dict[str, list[str]]:
    """The names of the "projections", "flats" and "darks". Several series of projections are refused."""
    series = sorted(_by_pattern(names).values(), key=len, reverse=True)
    plain = [each for each in series if role(each[0]) is None]
    known = {word for each in plain for word in _words(each[0])}
    # A sample may be called white oak or dark chocolate.
    named = [each for each in series if len(each) >= _FEWEST_VIEWS and _own_words(each[0]) - known]
    main = (plain if plain and len(plain[0]) >= _FEWEST_VIEWS else named or plain or [[]])[0]
    found: dict[str, list[str]] = {"projections": main, "flats": [], "darks": []}
    rivals = _restarts(main) if main else []
    for each in series:
        if each is not main:
            kind = role(each[0], main[0] if main else "")
            foreign = main and len(each) >= max(len(main), _FEWEST_VIEWS) and each in named
            if kind is None or (foreign and _own_words(each[0]) - _words(main[0])):
                rivals.append(each)
            else:
                found[kind] += each
    if len(rivals) > 1:
        listing = ", ".join(f"{each[0]} ({len(each)})" for each in rivals[:12])
        raise InputError(
            f"{where} holds several series of names: {listing}; give the projections as a quoted pattern "
            "such as 'FOLDER/scan_*.tif', and the others with --flats and --darks (flats=, darks=)"
        )
    return found


@dataclass(frozen=True, eq=False)
class Numbering:
    """How the files of a series are counted.

    Attributes
    ----------
    order : (files,) of int
        Puts the names in the order of their running number.
    places : (files,) of int
        Each file's place in the series, in that order. It skips the files that are missing.
    missing : (absent,) of int
        The running numbers of those.
    """

    order: Array
    places: Array
    missing: Array

    @classmethod
    def of(cls, names: Sequence[str], fields: Sequence[str] = ()) -> "Numbering":
        """``fields`` are the flats and darks, which may have taken their numbers from the same counter."""
        count = len(names)
        counters = _fields(names).T if not several_series(names) else ()
        options: list[tuple[int, int, int, Array, Array]] = []
        for counter in counters:
            if len(set(counter)) == count and np.all(counter % 1 == 0) and np.abs(counter).max() < 2**53:
                numbers = np.sort(counter).astype(np.int64)
                step = int(np.diff(numbers).min())
                regular = not np.any(np.diff(numbers) % step) and np.median(np.diff(numbers)) == step
                if regular and np.ptp(numbers) < 4 * count * step:
                    options.append((int(np.ptp(numbers)), -len(options), step, numbers, np.argsort(counter)))
        if not options:
            return cls(np.arange(count), np.arange(count), np.zeros(0, int))
        _, _, step, numbers, order = min(options, key=lambda option: option[:2])
        taken = {float(found[-1]) for name in fields if (found := _NUMBER.findall(_stem(name)))}
        slots = np.arange(numbers[0], numbers[-1] + 1, step)
        if not taken & set(numbers):
            slots = slots[~np.isin(slots, list(taken))]
        return cls(order, np.searchsorted(slots, numbers), np.setdiff1d(slots, numbers))


def several_series(names: Iterable[str]) -> bool:
    return len(_by_pattern(names)) > 1


def runs(numbers: Iterable[int]) -> str:
    """Ascending numbers for a message, such as "80 to 83, 170"."""
    values = np.fromiter(numbers, int)
    parts = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    texts = [str(part[0]) if len(part) == 1 else f"{part[0]} to {part[-1]}" for part in parts]
    return ", ".join(texts[:12]) + ", …" * (len(texts) > 12)
