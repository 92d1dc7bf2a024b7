"""A Zarr array, v2 or v3, read one block at a time."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from ..errors import InputError, Notice
from .access.locations import Location, locate
from .access.marks import parse_metadata, read_mark
from .access.source import Source
from .access.zarr_chunks import ChunkCodec, Piece, block_ranges, pieces

#: Limit on the chunk files of one array: 6 PB in chunks of 64 MB.
MAX_CHUNKS = 100_000_000


@lru_cache(maxsize=64)
def _parse(layout: str) -> tuple[Any, ChunkCodec | None]:
    """Zarr's metadata object and the direct codec. The key is the content, so it cannot go stale."""
    document = json.loads(layout)
    array = zarr.Array.from_dict(StorePath(MemoryStore()), json.loads(layout))
    direct = array.shards is None and array.dtype.kind in "biufc"
    return array.metadata, ChunkCodec.from_metadata(document, array.chunks, array.dtype) if direct else None


class ZarrSource(Source):
    """A Zarr array given by path, URL or ``zarr.Array``.

    The metadata is read once and travels with the source. Plain chunks on a file system are mapped or
    decoded in place; all else goes through Zarr, and through the very store of a ``zarr.Array``.

    Attributes
    ----------
    location : Location or None
        None for a store object that is not a plain folder.
    own : bool
        Whether this package wrote the array. It writes every chunk, so an absent one is an error.
    """

    def __init__(self, array: Any, *, storage_options: Mapping[str, Any] | None = None) -> None:
        self.location: Location | None = None
        self._store: Any = None
        if not isinstance(array, zarr.Array):
            self.location = locate(array, storage_options)
        elif type(array.store) is LocalStore:
            self.location = locate(array.store.root) / array.path
        else:
            self._store = array.store_path
        self._place = self.location or place_of(array)
        self.name = self._place.name

        self._metadata_key, document = self._find_metadata()
        self._digest = hashlib.sha256(document).digest()
        metadata = parse_metadata(document, self.name)
        if metadata.get("node_type") == "group":
            raise InputError(f"{self.name} is a Zarr group, not an array")
        self.own = read_mark(metadata, self.name) is not None
        self._layout = json.dumps({**metadata, "attributes": {}})
        with self._place.failing("read the Zarr metadata of"):
            parsed = zarr.Array(zarr.AsyncArray(_parse(self._layout)[0], StorePath(MemoryStore())))
            self.shape, self.chunks = tuple(parsed.shape), tuple(parsed.chunks)
            self._file_shape = tuple(parsed.shards or parsed.chunks)
        if parsed.dtype.kind not in "biufc":
            raise InputError(f"{self.name} holds {parsed.dtype} values, not numbers")
        self.dtype = parsed.dtype.newbyteorder("=")
        if 0 in self._file_shape:
            if 0 not in self.shape:
                raise InputError(f"{self.name} is damaged: its chunks have shape {self._file_shape}")
            self.chunks = self._file_shape = tuple(max(size, 1) for size in self.chunks)
        if math.prod(self._grid) > MAX_CHUNKS:
            raise InputError(
                f"{self.name} declares {math.prod(self._grid):,} chunks; the limit is {MAX_CHUNKS:,}"
            )

    def __repr__(self) -> str:
        return f"ZarrSource({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    def read(self, *index: slice) -> NDArray[Any]:
        ranges = block_ranges(index, self.shape)
        if not all(ranges):
            return np.empty([len(span) for span in ranges], self.dtype)
        if any(span.step != 1 for span in ranges):
            hull = [slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in ranges]
            return self.read(*hull)[tuple(slice(None, None, span.step) for span in ranges)]
        codec = self._direct_codec
        block = self._read_through_zarr(ranges) if codec is None else self._read_files(ranges, codec)
        if self.own or (self.location is not None and self.location.local):
            self.probe()  # After the read: a store that was replaced meanwhile must not mix with the old.
        return block.astype(self.dtype, copy=False)

    @property
    def read_copies(self) -> float:
        codec = self._direct_codec
        if codec is None:
            # Zarr holds the stored bytes, the block, and up to four copies while it decodes.
            return 6.0
        if codec.compression is not None or not codec.dtype.isnative:
            return 2.0 if codec.dtype.isnative else 3.0
        # One chunk is mapped. Several are read in place if they stack, else copied one at a time.
        return 1.0 if all(self.chunks[axis] == self.shape[axis] for axis in codec.order[1:]) else 1.5

    def probe(self) -> None:
        document = self._get(self._metadata_key)
        if document is None:
            raise InputError(f"{self.name} is not there: it was removed, or its volume is not mounted here")
        if hashlib.sha256(document).digest() != self._digest:
            raise InputError(
                f"{self.name} is not the array that was opened: it was rewritten, or is another one here"
            )

    def absent_chunks(self) -> tuple[int, list[str]]:
        """How many chunk files are absent, and the keys of the first few."""
        present = self._list()
        metadata = _parse(self._layout)[0]
        keys = map(metadata.encode_chunk_key, itertools.product(*map(range, self._grid)))
        absent = (key for key in keys if key not in present)
        first = list(itertools.islice(absent, 3))
        return len(first) + sum(1 for _ in absent), first

    def notices(self) -> list[Notice]:
        try:
            count, first = self.absent_chunks()
        except (InputError, NotImplementedError):
            if self.own:
                return []  # Each read checks its own chunks.
            message = f"{self.name} cannot be listed, so absent chunks would read as {self._fill} unnoticed."
            return [Notice("unlisted-chunks", message, "Make sure that the store is complete.")]
        if not count:
            return []
        named = ", ".join(first) + (", …" if count > len(first) else "")
        share = f"{count:,} of {math.prod(self._grid):,} chunks of {self.name}"
        absent = f"{share} {'is' if count == 1 else 'are'} absent ({named})"
        if self.own:
            raise InputError(f"{absent}: the store is damaged")
        advice = f"Zarr leaves out chunks that hold only {self._fill}; if these held data, restore them."
        return [Notice("absent-chunks", f"{absent} and read as {self._fill}.", advice)]

    @property
    def _grid(self) -> list[int]:
        return [-(-size // step) for size, step in zip(self.shape, self._file_shape, strict=True)]

    @property
    def _fill(self) -> Any:
        fill = _parse(self._layout)[0].fill_value
        return self.dtype.type(0 if fill is None else fill)

    @property
    def _direct_codec(self) -> ChunkCodec | None:
        return _parse(self._layout)[1] if self.location is not None and self.location.local else None

    def _key(self, piece: Piece) -> str:
        return _parse(self._layout)[0].encode_chunk_key(piece.coords)

    def _find_metadata(self) -> tuple[str, bytes]:
        for key in ("zarr.json", ".zarray"):
            if (document := self._get(key)) is not None:
                return key, document
        if self._get(".zgroup") is not None:
            raise InputError(f"{self.name} is a Zarr group, not an array")
        if self.location is not None and self.location.local and not os.path.exists(self.location.path):
            raise InputError(f"{self.name} does not exist")
        raise InputError(f"{self.name} is not a Zarr array: it has no zarr.json or .zarray")

    def _get(self, key: str) -> bytes | None:
        if self.location is not None:
            return (self.location / key).read_bytes()
        with self._place.failing("read"):
            found = sync((self._store / key).get(default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def _list(self) -> set[str]:
        if self.location is not None:
            keys = set(self.location.files())
        else:
            prefix = f"{self._store.path}/" if self._store.path else ""

            async def collect() -> set[str]:
                return {key.removeprefix(prefix) async for key in self._store.store.list_prefix(prefix)}

            with self._place.failing("list"):
                keys = sync(collect())
        if self._metadata_key not in keys:  # A web server answers with an empty listing.
            raise NotImplementedError
        return keys

    def _store_path(self) -> StorePath:
        if self.location is None:
            return self._store
        if self.location.local:
            return StorePath(LocalStore(self.location.path, read_only=True))
        options = self.location.fsspec_options()
        return StorePath(FsspecStore.from_url(self.location.path, options, read_only=True))

    def _read_files(self, ranges: list[range], codec: ChunkCodec) -> NDArray[Any]:
        parts = list(pieces(ranges, self.chunks))
        shape = tuple(map(len, ranges))
        if len(parts) == 1 and (shape == codec.shape or codec.compression is None):
            with self._chunk_file(parts[0]) as file:
                if file is not None:
                    return codec.view(file, populate=shape == codec.shape)[parts[0].in_chunk]
        stored = np.empty([shape[axis] for axis in codec.order], self.dtype)
        block = stored.transpose(np.argsort(codec.order).tolist())
        for piece in parts:
            out = block[piece.in_block]
            with self._chunk_file(piece) as file:
                if file is None:
                    out[...] = self._fill
                elif codec.fits(out):
                    codec.read_into(file, out)
                else:
                    out[...] = codec.view(file, populate=out.shape == codec.shape)[piece.in_chunk]
        return block

    @contextmanager
    def _chunk_file(self, piece: Piece) -> Iterator[BinaryIO | None]:
        """The open file, or None if it may be absent and is. Errors within the block name the chunk."""
        try:
            with open(os.path.join(self._place.path, self._key(piece)), "rb") as file:
                yield file
            return
        except FileNotFoundError:
            pass
        except (OSError, ValueError, RuntimeError) as error:
            raise self._unreadable(piece, error) from None
        self._allow_absent(piece)
        yield None

    def _read_through_zarr(self, ranges: list[range]) -> NDArray[Any]:
        with self._place.failing("open"):
            store = self._store_path()
        array = zarr.Array(zarr.AsyncArray(_parse(self._layout)[0], store))
        parts = list(pieces(ranges, self._file_shape))
        try:
            block = np.asarray(array[tuple(slice(span.start, span.stop) for span in ranges)])
        except MemoryError:
            raise
        except Exception:
            # Zarr does not say which chunk failed. Reading them in turn names it, or outlasts a hiccup.
            block = np.empty([len(span) for span in ranges], self.dtype)
            for piece in parts:
                within = zip(ranges, piece.in_block[:-1], strict=True)
                try:
                    block[piece.in_block] = array[tuple(slice(r[s].start, r[s].stop) for r, s in within)]
                except Exception as error:
                    raise self._unreadable(piece, error) from None
        # An absent chunk reads as the fill value, so only such a chunk is worth another request.
        for piece in parts:
            values = block[piece.in_block]
            if not (_filled(values.flat[0], self._fill) and _filled(values, self._fill)):
                continue
            if not self.own:
                self.probe()
                break
            with self._place.failing("read"):
                if not sync((store / self._key(piece)).exists()):
                    self._allow_absent(piece)
        return block

    def _allow_absent(self, piece: Piece) -> None:
        if self.own:
            self.probe()
            raise InputError(f"chunk {self._key(piece)} of {self.name} is absent: the store is damaged")

    def _unreadable(self, piece: Piece, error: Exception) -> InputError:
        self.probe()
        state = "cannot be read" if isinstance(error, OSError) else "is corrupt"
        return InputError(f"chunk {self._key(piece)} of {self.name} {state}: {self._place.describe(error)}")


def _filled(values: Any, fill: Any) -> bool:
    return bool(np.all(np.isnan(values) if np.isnan(fill) else values == fill))


def place_of(array: Any) -> Location:
    """Where a store object keeps an array, as far as it tells: for messages and to protect inputs."""
    store = array.store
    while hasattr(store, "_store"):
        store = store._store
    if isinstance(store, LocalStore):
        return locate(store.root) / array.path
    if isinstance(store, FsspecStore):
        return Location(store.fs.unstrip_protocol(store.path), store.fs.storage_options) / array.path
    return Location(f"zarr://{type(store).__name__}") / array.path
