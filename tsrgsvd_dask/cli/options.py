"""Flags that several commands share. Each name here decorates a command and adds one argument to it."""

import functools
import json
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import click

from .output import say

if TYPE_CHECKING:
    from distributed import Client

Command = Callable[..., int]
Decorator = Callable[[Command], Command]
Storage = dict[str, object] | None
Ends = tuple[float | None, float | None]

_TRUTHS = {"true": True, "false": False}


def examples(*lines: str) -> str:
    """An epilog that click leaves unwrapped."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def together(*decorators: Decorator) -> Decorator:
    """One decorator from several, whose flags keep this order in the help."""
    return lambda function: functools.reduce(lambda f, add: add(f), reversed(decorators), function)


def bundled(argument: str, kind: type, *flags: Decorator) -> Decorator:
    """Adds ``argument``, the dataclass ``kind`` filled from the flags that are named as its fields."""

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def with_bundle(**given: object) -> int:
            bundle = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
            return function(**given, **{argument: bundle})

        return together(*flags)(with_bundle)

    return decorate


class Number(click.ParamType):
    """A finite number above zero, or from zero up."""

    name = "number"

    def __init__(self, *, zero: bool = False) -> None:
        self.zero = zero

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            number = float(value)
        except ValueError:
            self.fail(f"{value!r} is not a number.")
        if not math.isfinite(number) or number < 0 or (number == 0 and not self.zero):
            self.fail(f"{value} must be finite and {'not negative' if self.zero else 'above zero'}.")
        return number


class Count(click.ParamType):
    """A whole number from ``least`` up."""

    name = "n"

    def __init__(self, least: int = 1) -> None:
        self.least = least

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if not re.fullmatch(r"\d[\d_]{0,40}(?<!_)", str(value)) or int(value) < self.least:
            self.fail(f"{value!r} is not a whole number of {self.least} or more.")
        return int(value)


class Shape(click.ParamType):
    """Sizes joined by x, such as 64x64."""

    name = "shape"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, ...]:
        sizes = [size.strip() for size in re.split("[xX×,]", value)]
        if not all(size.isdecimal() and int(size) > 0 for size in sizes):
            self.fail(f"{value!r} is not a shape such as 64x64.")
        return tuple(map(int, sizes))


def shape_text(shape: Sequence[int]) -> str:
    """A shape as ``Shape`` reads it."""
    return "x".join(map(str, shape))


class Bounds(click.ParamType):
    """LOW:HIGH, of which one may be left out. With ``files``, what is not made of numbers is a file."""

    name = "low:high"

    def __init__(self, *, files: bool = False) -> None:
        self.files = files

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Ends | str:
        try:
            low, high = (float(end) if end.strip() else None for end in value.split(":"))
        except ValueError:
            if self.files and re.search(r"[^-+\d\s.,:;eE()\[\]]", value):
                return value
            self.fail(f"{value!r} is not LOW:HIGH, such as 0: or -1:1.")
        least, most = -math.inf if low is None else low, math.inf if high is None else high
        if not (least <= most and least < math.inf and most > -math.inf):
            self.fail(f"no number lies within {value}.")
        if low is None and high is None:
            self.fail("give LOW, HIGH or both, such as 0: or -1:1.")
        return low, high


def lam_option(*rules: str) -> Decorator:
    """Adds ``lam``: a number, or one of these rules."""

    def parse(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
        if text.lower() in rules:
            return text.lower()
        try:
            float(text)
        except ValueError:
            raise click.BadParameter(f"{text!r} is neither a number nor one of {', '.join(rules)}.") from None
        return Number(zero=True).convert(text, param, ctx)

    help = f"Lambda, or the rule that chooses it: {', '.join(rules)}."
    return click.option(
        "--lam", callback=parse, default="auto", show_default=True, metavar="RULE|NUMBER", help=help
    )


def file_or_number(ctx: click.Context, param: click.Parameter, text: str | None) -> str | float | None:
    """A file of that name wins over a number."""
    if text and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and not os.path.exists(text):
        return float(text)
    return text


def _storage_options(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> Storage:
    options = {}
    for key, equals, text in (pair.partition("=") for pair in pairs):
        if not (key and equals):
            # The text is not repeated, because it may be a secret.
            raise click.BadParameter("each one must have the form KEY=VALUE.")
        # Keys and secrets may be all digits, so a number stays text.
        try:
            options[key] = json.loads(text) if text.startswith("{") else _TRUTHS.get(text.lower(), text)
        except ValueError:
            raise click.BadParameter(f"the value of {key} starts with {{ but is not valid JSON.") from None
    return options or None


def _not_stdout(ctx: click.Context, param: click.Parameter, path: str) -> str:
    if path == "-":
        raise click.BadParameter("the result cannot go to standard output: give a path.")
    return path


def output_option(help: str, metavar: str = "OUT.zarr") -> Decorator:
    """Adds ``output: str``, which is required."""
    return click.option("-o", "--output", required=True, metavar=metavar, callback=_not_stdout, help=help)


bounds_option = click.option("--bounds", type=Bounds(), help="Keep x within these, such as 0: or -1:1.")
seed_option = click.option(
    "--seed", type=Count(0), default=0, show_default=True, help="Seed of the random numbers."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace an existing output once the new one is complete."
)
progress_option = click.option(
    "--progress/--no-progress", default=None, help="Progress bar on stderr.  [default: on a terminal]"
)
storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_storage_options,
    help="Option for URLs, such as endpoint_url=... or anon=true. May be repeated.",
)


@dataclass(frozen=True)
class Cluster:
    """Where the user asked for the work to run."""

    scheduler: str | None = None
    scheduler_file: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    wait_for_workers: int | None = None

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.scheduler_file is not None:
            raise click.UsageError("Give --scheduler or --scheduler-file, not both.")
        if self.remote and self.sized:
            raise click.UsageError(
                "--workers and --memory-limit size a local cluster; drop them or the scheduler."
            )

    @property
    def remote(self) -> bool:
        return self.scheduler is not None or self.scheduler_file is not None

    @property
    def sized(self) -> bool:
        return self.workers is not None or self.memory_limit is not None

    def or_configured(self) -> "Cluster":
        """With the scheduler of Dask's configuration (DASK_SCHEDULER_ADDRESS), unless a flag says where."""
        import dask.config

        address = dask.config.get("scheduler-address", None)
        return self if self.remote or self.sized or not address else replace(self, scheduler=str(address))

    @contextmanager
    def connect(self, *, worthwhile: bool = False) -> Iterator["Client | None"]:
        """Give a client if the user asked for a cluster or the job is ``worthwhile``, and else None."""
        chosen = self.or_configured()
        if self.wait_for_workers and not chosen.remote:
            raise click.UsageError("--wait-for-workers needs --scheduler or --scheduler-file.")
        if not (worthwhile or chosen.remote or chosen.sized):
            yield None
            return
        from ..stream.cluster import connect

        if chosen != self:
            say(f"Using the scheduler at {chosen.scheduler}, from Dask's configuration.")
        where = {name: value for name, value in vars(chosen).items() if name != "wait_for_workers"}
        with connect(**where) as client:
            if self.wait_for_workers:
                _wait_for_workers(client, self.wait_for_workers)
            yield client


def _wait_for_workers(client: "Client", count: int) -> None:
    """For as long as a queue takes. Unlike the client's own method, this notices a lost scheduler."""
    from ..stream.watch import wait_for

    def connected() -> int:
        return len(wait_for(client, lambda: client.nthreads(asynchronous=True)))

    if (present := connected()) < count:
        say(f"Waiting for {count} worker(s); {present} connected so far.")
    while connected() < count:
        time.sleep(0.5)


cluster_options = bundled(
    "cluster",
    Cluster,
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    click.option("--scheduler-file", metavar="FILE", help="Run on the Dask cluster that wrote this file."),
    click.option("--wait-for-workers", type=Count(), help="Begin once that cluster has N workers."),
    click.option("--workers", type=Count(), help="Start a local cluster of N workers."),
    click.option("--memory-limit", metavar="SIZE", help="Memory of each local worker, such as 1GB."),
)
common_options = together(
    seed_option, cluster_options, storage_option, overwrite_option, progress_option, json_option
)
