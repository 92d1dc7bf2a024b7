"""Where tasks run. Algorithms describe work with ``call`` and ask for values with ``fetch``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from .progress import status

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Client

#: What ``Engine.call`` returns: the value itself when run inline, else a handle to it.
Ref: TypeAlias = Any
Function: TypeAlias = Callable[..., object]


@dataclass(frozen=True, eq=False)
class Foreign:
    """Someone else's graph: groups of tasks, each with the annotations that Dask has for them."""

    layers: "list[tuple[dict[Key, object], Mapping[str, object] | None]]"


class Engine(ABC):
    """Runs functions whose arguments may be earlier results, alone or inside lists.

    ``slots`` tasks can run at once, and each may gather ``block_entries`` numbers when it regroups a matrix.
    With ``progress``, ``fetch`` draws a bar titled ``label`` over the pending ``work`` tasks.
    """

    client: "Client | None" = None
    slots: int = 1
    progress: bool = False
    label: str = "working"
    block_entries: int = 1 << 21

    @abstractmethod
    def call(self, function: Function, *args: Ref) -> Ref:
        """Describe ``function(*args)``. It must give the same result if it is run again."""

    def work(self, function: Function, *args: Ref) -> Ref:
        """Like ``call``, for the heavy tasks that the progress bar counts."""
        return self.call(function, *args)

    def step(self, function: Function, *args: Ref) -> Ref:
        """Like ``call``, for a link of a chain with nothing to run beside it. Links may share a task."""
        return self.call(function, *args)

    def defer(self, function: Function, *args: Ref) -> Ref:
        """Like ``call``, for a block that is cheap to make: each task that uses it makes it anew."""
        return self.call(function, *args)

    def put(self, value: object) -> Ref:
        """Hold a value that several tasks use, so that it travels once."""
        return value

    def adopt(self, graph: Foreign, key: "Key") -> Ref:
        """Refer to a task of someone else's graph. Like ``defer``, it is never kept."""
        from dask.threaded import get

        return get({name: task for tasks, _ in graph.layers for name, task in tasks.items()}, key)

    def fetch(self, *refs: Ref) -> list[Ref]:
        """Run everything pending and bring ``refs`` to this process.

        Every result that the program still refers to is kept where it was computed, so nothing runs
        twice. The others are freed as soon as their last user has run.
        """
        return list(refs)

    def export(self, *refs: Ref) -> list[Ref]:
        """Like ``fetch``, but on a cluster the results stay there, and futures stand for them."""
        return list(refs)

    def begin(self, label: str) -> None:
        """Title the work that follows."""
        self.label = label

    def finish(self) -> None:  # noqa: B027
        """Take down what shows the progress. The results stay."""

    def close(self) -> None:
        """Cancel what is running and free what is kept."""
        self.finish()


class InlineEngine(Engine):
    """Runs each call at once in this thread, so a problem in memory pays nothing for Dask."""

    def __init__(self, progress: bool = False) -> None:
        self._status = status() if progress else None

    def begin(self, label: str) -> None:
        if self._status is not None:
            self._status.set_description_str(label, refresh=False)
            self._status.update()

    def finish(self) -> None:
        if self._status is not None:
            self._status.close()
        self._status = None

    def call(self, function: Function, *args: Ref) -> Ref:
        return function(*args)
