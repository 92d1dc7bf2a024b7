"""Progress bars, on stderr or as a Jupyter widget."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

#: A bar appears only once its work has taken this long.
_QUIET_SECONDS = 0.3


def wanted(progress: bool | None) -> bool:
    """Resolve ``progress=None``: bars are for people, so for a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def bar(total: int, label: str, show: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar of ``total`` steps by one."""
    if not (show and total):
        yield lambda: None
        return
    with _meter(total=total, desc=label, unit="task") as meter:
        yield meter.update


def status() -> "tqdm":
    """One line that names the current step, for work whose length is unknown."""
    return _meter(bar_format="{desc} [{elapsed}]", mininterval=0)


def _meter(**options: object) -> "tqdm":
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns and draws a text bar, which serves.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(leave=False, delay=_QUIET_SECONDS, **options)
