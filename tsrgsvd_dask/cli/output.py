"""What a command prints: its result on stdout, everything else on stderr."""

import json
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import click

from ..errors import Notice, SolverWarning

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3

# The library's messages name Python keywords. These patterns find them, but not within a path.
_AS_FLAGS = (
    (r" \(overwrite=True\)", ""),
    (r"(?<![^\s(])(real|uncertainty)=True", r"--\1"),
    (r'(?<!\S)(lam|method)="(\w+)"', r"--\1 \2"),
    (r"(?<!\S)(max|memory|shared)_(passes|rank|limit|lam)(?=[,;.]?(?: |$))", r"--\1-\2"),
)

_warned: set[str] = set()


def finish(
    fields: Mapping[str, object],
    rows: Sequence[tuple[str, str]],
    *,
    as_json: bool,
    notices: Sequence[Notice] = (),
    converged: bool = True,
) -> int:
    """Print ``fields`` as one JSON object or ``rows`` as a table, and return the exit code."""
    for notice in notices:
        _warn(str(notice))
    if as_json:
        click.echo(_strict_json({**fields, "warnings": notices}))
    else:
        from ..results.display import text_table

        click.echo(text_table([(label, one_line(text)) for label, text in rows]))
    return DONE if converged else NOT_CONVERGED


def say(message: str) -> None:
    """Tell the user what is going on."""
    from tqdm import tqdm

    with tqdm.external_write_mode(file=sys.stderr, nolock=True):  # Above a progress bar, not through it.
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


def _strict_json(fields: Mapping[str, object]) -> str:
    """With null for NaN and the infinities, which JSON does not have."""
    text = json.dumps(
        fields, default=lambda value: value.tolist() if hasattr(value, "tolist") else vars(value)
    )
    return json.dumps(json.loads(text, parse_constant=lambda _: None))
