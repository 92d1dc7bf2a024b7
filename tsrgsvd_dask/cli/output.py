"""What a command prints: its result on stdout, everything else on stderr."""

import dataclasses
import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import click

from ..errors import Notice, SolverWarning

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3

# The library's messages name Python keywords. These patterns find them, but not within a path.
_AS_FLAGS = (
    (r" \(overwrite=True\)", ""),
    (r'(?<!\S)(lam|method)="(\w+)"', r"--\1 \2"),
    (r"(?<!\S)(max|memory|shared)_(passes|rank|limit|lam)(?=[,;.]?(?: |$))", r"--\1-\2"),
)

_warned: set[str] = set()


def finish(
    fields: Mapping[str, object],
    rows: Iterable[tuple[str, str]],
    *,
    as_json: bool,
    notices: Sequence[Notice] = (),
    converged: bool = True,
) -> int:
    """Print ``fields`` as one JSON object or ``rows`` as a table, and return the exit code."""
    for notice in notices:
        _warn(str(notice))
    if as_json:
        click.echo(json.dumps(_plain({**fields, "warnings": notices}), allow_nan=False))
    else:
        from ..results.display import text_table

        click.echo(text_table([(label, one_line(text)) for label, text in rows]))
    return DONE if converged else NOT_CONVERGED


def say(message: str) -> None:
    """Tell the user what is going on."""
    click.echo(one_line(message), err=True)


def with_flags(message: str) -> str:
    """A message of the library, as it applies to the command line."""
    for keyword, flag in _AS_FLAGS:
        message = re.sub(keyword, flag, message)
    return message


def one_line(text: str) -> str:
    """Join the lines, and spell out control characters so that a file name cannot steer the terminal."""
    joined = " ".join(line.strip() for line in text.splitlines() if line.strip())
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in joined)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each Python warning once, without the source line that means nothing at a prompt."""
    _warned.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", SolverWarning)
        warnings.showwarning = lambda message, *_, **__: _warn(str(message))
        yield


def _warn(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        say(f"warning: {with_flags(message)}")


def _plain(value: object) -> object:
    """Turn a value into what strict JSON holds: NaN and infinities become null."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
