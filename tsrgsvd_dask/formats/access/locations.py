"""Where a file or store is: an absolute path or a URL, and a name for it that shows no credentials."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from ...errors import InputError, MissingExtraError, require

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike: TypeAlias = str | os.PathLike[str]
"""A path or a URL, as a user gives it."""
StorageOptions: TypeAlias = Mapping[str, Any]
"""Keywords for fsspec's file system, such as credentials."""

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(::[A-Za-z0-9+.-]+)*://")
_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|signature|connection_string", re.I)


class DeniedError(InputError):
    """A server refused a request. Many do so for a key that is merely absent."""


def is_denial(error: BaseException | None) -> bool:
    """Whether a remote file system's error stands for the HTTP status 401 or 403."""
    return isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def _secrets(options: StorageOptions, secret: bool = False) -> Iterator[str]:
    for key, value in options.items():
        hidden = secret or _SECRET_OPTION.search(str(key)) is not None
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str) and len(value) > 3:
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    """A place that means the same in every process. Make one with ``locate``.

    ``path`` and ``options`` may hold credentials. ``name``, ``str`` and ``repr`` never do, which matters
    because Dask logs the arguments of a task that fails.
    """

    path: str
    options: StorageOptions = field(default_factory=dict, hash=False)

    @property
    def local(self) -> bool:
        return not is_url(self.path)

    @property
    def name(self) -> str:
        return self.path if self.local else _USER_INFO.sub("", self.path.partition("?")[0])

    def __repr__(self) -> str:
        return self.name

    def __truediv__(self, child: str) -> "Location":
        base, mark, query = (self.path, "", "") if self.local else self.path.partition("?")
        return replace(self, path=f"{base.rstrip('/')}/{child}{mark}{query}") if child else self

    def split(self) -> tuple["Location", str]:
        """The parent folder and the last component."""
        if self.local:
            parent, last = os.path.split(self.path)
            return replace(self, path=parent), last
        base, mark, query = self.path.partition("?")
        parent, _, last = base.rpartition("/")
        return replace(self, path=parent + mark + query), last

    def holders(self) -> "list[Location]":
        """The files or folders that hold what is here."""
        return [self]

    def fsspec_options(self) -> dict[str, object]:
        """Listings are not cached, so that a rewritten store is seen as it is."""
        return {"use_listings_cache": False, **self.options}

    def filesystem(self) -> tuple["AbstractFileSystem", str]:
        """The fsspec file system and the path within it."""
        import fsspec  # Slow to import, and a solve in memory never comes here.

        if self.local:
            return fsspec.filesystem("file"), self.path
        if self.path.startswith(("s3://", "s3a://")):
            require("s3fs", "s3")
        with self.failing("open"):
            return fsspec.url_to_fs(self.path, **self.fsspec_options())

    def open(self, **options: int) -> IO[bytes]:
        """The file, for reading. ``options`` are for fsspec."""
        if self.local:
            return open(self.path, "rb")
        filesystem, path = self.filesystem()
        return filesystem.open(path, "rb", **options)

    def read_bytes(self) -> bytes | None:
        """The whole of a small file, or None if there is none."""
        with self.failing("read"):
            try:
                filesystem, path = self.filesystem()
                return filesystem.cat_file(path)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def peek(self) -> bytes | None:
        """Like ``read_bytes``, for a file that need not exist: a server's refusal counts as absence."""
        try:
            return self.read_bytes()
        except DeniedError:
            return None

    def entries(self) -> list[str] | None:
        """The names in this folder; None if this is a file, and empty if nothing is here."""
        with self.failing("list"):
            try:
                if self.local:
                    return sorted(os.listdir(self.path))
                filesystem, path = self.filesystem()
                found = [name.rstrip("/") for name in filesystem.ls(path, detail=False)]
                if found == [path] and filesystem.isfile(path):
                    return None
                return sorted(name.rpartition("/")[2] for name in found if name != path)
            except FileNotFoundError:
                return []
            except NotADirectoryError:
                return None

    def files(self) -> list[str]:
        """Every file below this folder, as a relative path with forward slashes."""
        with self.failing("list"):
            if self.local:
                start = len(self.path.rstrip(os.sep)) + 1
                walk = os.walk(self.path, followlinks=True)
                paths = (os.path.join(folder, name) for folder, _, names in walk for name in names)
                return [path[start:].replace(os.sep, "/") for path in paths]
            filesystem, path = self.filesystem()
            return [name[len(path) + 1 :] for name in filesystem.find(path) if name != path]

    def describe(self, error: BaseException) -> str:
        """The cause of an error in one line, with this location's credentials removed."""
        text = (error.strerror if isinstance(error, OSError) else None) or str(error) or type(error).__name__
        for secret in _secrets(self.options):
            text = text.replace(secret, "***")
        return " ".join(_QUERY.sub(r"\1", _USER_INFO.sub("", text)).split())

    @contextmanager
    def failing(self, verb: str, kind: type[Exception] = InputError) -> Iterator[None]:
        """Turn whatever a storage library raises into ``kind("cannot VERB NAME: cause")``."""
        try:
            yield
        except (InputError, MissingExtraError, MemoryError):
            raise
        except Exception as error:
            if kind is InputError and not self.local and is_denial(error):
                kind = DeniedError
            # The original is dropped: its text may quote a signed URL or a key.
            raise kind(f"cannot {verb} {self.name}: {self.describe(error)}") from None


Place: TypeAlias = PathLike | Location


def display_name(location: Place) -> str:
    """The absolute path, or the URL without its user, password and query."""
    return locate(location).name


def locate(location: Place, storage_options: StorageOptions | None = None) -> Location:
    """Resolve a path or URL against this process's working directory. Local paths ignore the options."""
    if isinstance(location, Location):
        return location
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"expected a path or URL, not {type(location).__name__}")
    if storage_options is not None and not isinstance(storage_options, Mapping):
        raise InputError(f"storage_options must be a dict, not {type(storage_options).__name__}")
    text = os.fsdecode(location).removeprefix("file://")
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    if is_url(text):
        base, mark, query = text.partition("?")
        return Location(base.rstrip("/") + mark + query, dict(storage_options or {}))
    text = os.path.expanduser(text)
    # Collapsing "link/.." as text would name another folder than the one the system opens.
    return Location(os.path.realpath(text) if ".." in text.split(os.sep) else os.path.abspath(text))
