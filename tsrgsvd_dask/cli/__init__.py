"""The ``tsrgsvd`` command.

Each subcommand lives in the module of its own name. Those modules import NumPy, Dask and the
solver inside their functions, which is what keeps ``--help`` quick.
"""

import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from .._version import __version__
from ..errors import ClusterError, InputError, MissingExtraError
from .options import examples
from .output import BAD_INPUT, DONE, FAILED, say, warnings_as_lines, with_flags

_COMMANDS = ("demo", "solve", "factorize", "reconstruct", "plan", "convert", "generate", "report")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "tsrgsvd demo",
        "tsrgsvd solve A.zarr b.npy -o x.zarr --reg d1",
        "tsrgsvd reconstruct scan.h5 -o volume.zarr",
        "tsrgsvd report x.zarr",
    )
    + "\n\nExit codes: 0 done, 2 bad input, 3 written but not converged, 1 anything else.",
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def _tsrgsvd() -> None:
    """Tikhonov regularization for problems larger than memory.

    Minimises |W(Ax - b)|^2 + lambda^2 |L(x - x0)|^2 in few reads of A, and chooses lambda itself.
    """


for _name in _COMMANDS:
    _command = getattr(import_module(f".{_name}", __name__), _name)
    _command.short_help = (_command.help or "").partition("\n")[0]  # Whole, where click would cut it.
    _tsrgsvd.add_command(_command)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line and return its exit code. Every failure becomes one line on stderr."""
    try:
        with warnings_as_lines():
            return _tsrgsvd.main(arguments, prog_name="tsrgsvd", standalone_mode=False) or DONE
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("TSRGSVD_TRACEBACK"):
            traceback.print_exc()
        code, message = _explain(error)
        say(f"error: {with_flags(message)}")
        return code


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, click.UsageError):
        path = error.ctx.command_path if error.ctx else "tsrgsvd"
        return BAD_INPUT, f"{error.format_message()} (see {path} --help)"
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, click.Abort | KeyboardInterrupt):
        return FAILED, "interrupted"
    if isinstance(error, ClusterError | MissingExtraError | OSError):
        return FAILED, str(error) or type(error).__name__
    if isinstance(error, MemoryError):
        return FAILED, f"out of memory. {error}"
    return FAILED, f"{type(error).__name__}: {error} (set TSRGSVD_TRACEBACK=1 to see where)"


def main() -> NoReturn:
    """The console script."""
    # Batch systems end a job with SIGTERM: clean up as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A finished job must not fail on its summary because the terminal has no λ.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run())
