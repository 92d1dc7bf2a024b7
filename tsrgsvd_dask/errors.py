"""Errors and warnings, shared by every layer."""

import inspect
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

_PACKAGE_FOLDER = os.path.dirname(__file__)


class InputError(ValueError):
    """The input or the settings cannot be used. The message names the cause."""


class ClusterError(RuntimeError):
    """The cluster cannot run the job, or was lost while running it."""


class MissingExtraError(ImportError):
    """A feature needs a package from an optional extra."""


class SolverWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


class ConvergenceWarning(SolverWarning):
    """The result does not meet the requested accuracy."""


@dataclass(frozen=True)
class Notice:
    """A warning kept with a result: a stable ``code``, what happened, and what to do about it."""

    code: str
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


def announce(notices: Iterable[Notice]) -> None:
    """Raise each notice as a Python warning, attributed to the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        level, frame = level + 1, frame.f_back
    for notice in notices:
        category = ConvergenceWarning if notice.code == "not-converged" else SolverWarning
        warnings.warn(str(notice), category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say in one line how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{module.partition('.')[0]} is not installed; in a clone of tsrgsvd-dask run: "
            f'pip install ".[{extra}]"'
        ) from error
