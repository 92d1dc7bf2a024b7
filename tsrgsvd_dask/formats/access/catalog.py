"""Pick one array from a file that holds several."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import NoReturn

from ...errors import InputError
from . import limits
from .source import Array

_LISTED = 20


@dataclass(frozen=True)
class Entry:
    """An array in a file. ``shape`` is None if it cannot be read: ``note`` says why, and ``load`` raises.

    ``coordinate`` says that it only labels an axis of other arrays.
    """

    name: str
    shape: tuple[int, ...] | None
    load: Callable[[], Array]
    note: str = ""
    coordinate: bool = False

    def __str__(self) -> str:
        size = "" if self.shape is None else limits.describe_shape(self.shape)
        return f"{self.name} ({' '.join(filter(None, [size, self.note]))})"


def unreadable(name: str, note: str, message: str) -> Entry:
    def refuse() -> NoReturn:
        raise InputError(message)

    return Entry(name, None, refuse, note)


def is_within(name: str, parent: str) -> bool:
    """Whether ``name`` is ``parent`` or one of its members, fields or elements."""
    return name.startswith(parent) and name[len(parent) : len(parent) + 1] in ("", "/", ".", "(", "{")


def on_the_way(name: str, selection: str | None) -> bool:
    """Whether a listing that looks for ``selection`` has to enter ``name``."""
    return selection is None or is_within(name, selection) or is_within(selection, name)


def check_count(file: str, count: int) -> None:
    if count > limits.MAX_ENTRIES:
        raise InputError(f"{file} has more than {limits.MAX_ENTRIES:,} entries; name the array as FILE:NAME")


def choose(file: str, selection: str | None, list_entries: Callable[[str | None], Iterable[Entry]]) -> Array:
    """Load the array that ``selection`` names, or the only one below it or in the file.

    ``list_entries(selection)`` may leave out whatever is not `on_the_way`.
    """
    entries = list(islice(list_entries(selection), limits.MAX_ENTRIES + 1))
    check_count(file, len(entries))
    if selection is not None:
        exact = [entry for entry in entries if entry.name == selection]
        entries = exact[-1:] or [entry for entry in entries if is_within(entry.name, selection)]
        if not entries:
            others = list(islice(list_entries(None), 50 * _LISTED))
            held = f"it holds {_listing(others)}" if others else "it holds none"
            raise InputError(f"{file} has no numeric array named {selection!r}; {held}")
    if not entries:
        raise InputError(f"{file} holds no numeric array")
    # A scalar beside an array is a setting. An entry that cannot be read may be the one that was meant.
    candidates = [entry for entry in entries if entry.shape is None or math.prod(entry.shape) > 1] or entries
    candidates = [entry for entry in candidates if not entry.coordinate] or candidates
    if len(candidates) > 1:
        example = _by_size(candidates)[0].name
        raise InputError(
            f"{file} holds several arrays: {_listing(candidates)}; pick one by appending its name to the "
            f"file name, as in :{example}"
        )
    return candidates[0].load()


def _by_size(entries: list[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: 0 if entry.shape is None else -math.prod(entry.shape))


def _listing(entries: list[Entry]) -> str:
    more = f" and {len(entries) - _LISTED} more, none larger" if len(entries) > _LISTED else ""
    return ", ".join(map(str, _by_size(entries)[:_LISTED])) + more
