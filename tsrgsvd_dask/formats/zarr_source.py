"""A Zarr array, v2 or v3, read one block at a time."""

import base64
import hashlib
import itertools
import json
import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from io import BufferedReader

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from ..errors import InputError, Notice
from . import cf
from .access.grid import Piece, as_slices, chunk_counts, pieces
from .access.locations import Location, Place, StorageOptions, locate
from .access.marks import Metadata, node_attributes, parse_metadata, read_mark
from .access.source import RangedSource
from .access.zarr_chunks import ChunkCodec
from .access.zarr_stores import StoreLocation, place_of, store_at, wait_for

#: Limit on the chunk files of one array: 6 PB in chunks of 64 MB.
MAX_CHUNKS = 100_000_000


@lru_cache(maxsize=64)
def _parse(layout: str) -> tuple[zarr.Array, ChunkCodec | None]:
    """An empty array of this layout, and the direct codec. The key is the content, so it cannot go stale."""
    document = json.loads(layout)
    array = zarr.Array.from_dict(StorePath(MemoryStore()), json.loads(layout))
    direct = array.shards is None and array.dtype.kind in "biufc"
    return array, ChunkCodec.from_metadata(document, array.chunks, array.dtype) if direct else None


class ZarrSource(RangedSource):
    """A Zarr array given by path, URL or ``zarr.Array``.

    The metadata is read once and travels with the source. Plain chunks on a file system are mapped or
    decoded in place; all else goes through Zarr, and through the very store of a ``zarr.Array``.

    Attributes
    ----------
    location : Location
    own : bool
        Whether this package wrote the array. It writes every chunk, so an absent one is an error.
    """

    def __init__(self, array: Place | zarr.Array, *, storage_options: StorageOptions | None = None) -> None:
        self.location = place_of(array) if isinstance(array, zarr.Array) else locate(array, storage_options)
        self.name = self.location.name
        self._on_disk = self.location.local and not isinstance(self.location, StoreLocation)
        self._metadata_key, document = self._find_metadata()
        self._digest = hashlib.sha256(document).digest()
        metadata = parse_metadata(document, self.name)
        if metadata.get("node_type") == "group":
            raise InputError(f"{self.name} is a Zarr group, not an array")
        mark = read_mark(metadata, self.name)
        self.own, self.masked = mark is not None, (mark or {}).get("masked") is True
        self.portable = not isinstance(self.location, StoreLocation) or self.location.portable
        self._layout = json.dumps({**metadata, "attributes": {}})
        with self.location.failing("read the Zarr metadata of"):
            parsed = _parse(self._layout)[0]
            self.shape, self.chunks = tuple(parsed.shape), tuple(parsed.chunks)
            self._file_shape = tuple(parsed.shards or parsed.chunks)
        if parsed.dtype.kind not in "biufc":
            raise InputError(f"{self.name} holds {parsed.dtype} values, not numbers")
        self.dtype = parsed.dtype.newbyteorder("=")
        self.attributes = self._cf_attributes(metadata)
        if 0 in self._file_shape:
            if 0 not in self.shape:
                raise InputError(f"{self.name} is damaged: its chunks have shape {self._file_shape}")
            self.chunks = self._file_shape = tuple(max(size, 1) for size in self.chunks)
        if math.prod(self._grid) > MAX_CHUNKS:
            raise InputError(
                f"{self.name} declares {math.prod(self._grid):,} chunks; the limit is {MAX_CHUNKS:,}"
            )

    def _read(self, ranges: list[range]) -> np.ndarray:
        codec = self._direct_codec
        block = self._read_through_zarr(ranges) if codec is None else self._read_files(ranges, codec)
        if self.own or self._on_disk:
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
        document = (self.location / self._metadata_key).read_bytes()
        if document is None:
            raise InputError(f"{self.name} is not there: it was removed, or its volume is not mounted here")
        if hashlib.sha256(document).digest() != self._digest:
            raise self._rewritten()

    def notices(self) -> list[Notice]:
        present: set[str] = set()
        with suppress(InputError):
            present = set(self.location.files())
        if self._metadata_key not in present:  # A web server answers with an empty listing.
            if self.own:
                return []  # Each read checks its own chunks.
            message = f"{self.name} cannot be listed; absent or withheld chunks would read as {self._fill}."
            return [Notice("unlisted-chunks", message, "Make sure that the store is complete.")]
        keys = (
            key for key in map(self._key, itertools.product(*map(range, self._grid))) if key not in present
        )
        first = list(itertools.islice(keys, 3))
        count = len(first) + sum(1 for _ in keys)
        if not count:
            return []
        named = ", ".join(first) + (", …" if count > len(first) else "")
        share = f"{count:,} of {math.prod(self._grid):,} chunks of {self.name}"
        absent = f"{share} {'is' if count == 1 else 'are'} absent ({named})"
        if self.own:
            raise InputError(f"{absent}: the store is damaged")
        advice = f"Zarr leaves out chunks that hold only {self._fill}; if these held data, restore them."
        return [Notice("absent-chunks", f"{absent} and read as {self._fill}.", advice)]

    def files(self) -> list[Location]:
        return self.location.holders()

    def _cf_attributes(self, metadata: Metadata) -> Metadata:
        """xarray keeps ``_FillValue`` as the fill value in v2, and as an attribute in base64 in v3."""
        stored = node_attributes(self.location, metadata)
        found = {key: stored[key] for key in cf.NAMES if key in stored}
        if "_ARRAY_DIMENSIONS" in stored and self._metadata_key == ".zarray":
            return found if metadata.get("fill_value") is None else found | {"_FillValue": self._fill}
        with suppress(KeyError, TypeError, ValueError, struct.error):
            parts = [
                struct.unpack("<d", base64.b64decode(text))[0]
                for text in np.ravel(found["_FillValue"]).tolist()
            ]
            found["_FillValue"] = complex(*parts) if self.dtype.kind == "c" else parts
        return found

    @property
    def _grid(self) -> list[int]:
        return chunk_counts(self.shape, self._file_shape)

    @property
    def _fill(self) -> np.generic:
        fill = _parse(self._layout)[0].fill_value
        return self.dtype.type(0 if fill is None else fill)

    @property
    def _direct_codec(self) -> ChunkCodec | None:
        return _parse(self._layout)[1] if self._on_disk else None

    def _key(self, coords: tuple[int, ...]) -> str:
        return _parse(self._layout)[0].metadata.encode_chunk_key(coords)

    def _find_metadata(self) -> tuple[str, bytes]:
        for key in ("zarr.json", ".zarray"):
            if (document := (self.location / key).peek()) is not None:
                return key, document
        if (self.location / ".zgroup").peek() is not None:
            raise InputError(f"{self.name} is a Zarr group, not an array")
        if self._on_disk and not os.path.exists(self.location.path):
            raise InputError(f"{self.name} does not exist")
        raise InputError(f"{self.name} is not a Zarr array: it has no zarr.json or .zarray")

    def _read_files(self, ranges: list[range], codec: ChunkCodec) -> np.ndarray:
        parts = list(pieces(ranges, self.chunks))
        shape = tuple(map(len, ranges))
        if len(parts) == 1 and (shape == codec.shape or codec.compression is None):
            with self._chunk_file(parts[0]) as file:
                if file is not None:
                    return codec.view(file, populate=shape == codec.shape)[parts[0].in_chunk or ...]
        stored = np.empty([shape[axis] for axis in codec.order], self.dtype)
        block = stored.transpose(np.argsort(codec.order).tolist())
        for piece in parts:
            out = block[piece.in_block or ...]
            with self._chunk_file(piece) as file:
                if file is None:
                    out[...] = self._fill
                elif codec.fits(out):
                    codec.read_into(file, out)
                else:
                    out[...] = codec.view(file, populate=out.shape == codec.shape)[piece.in_chunk]
        return block

    @contextmanager
    def _chunk_file(self, piece: Piece) -> Iterator[BufferedReader | None]:
        """The open file, or None if it may be absent and is. Errors within the block name the chunk."""
        try:
            with open(os.path.join(self.location.path, self._key(piece.coords)), "rb") as file:
                yield file
            return
        except FileNotFoundError:
            pass
        except (OSError, ValueError, RuntimeError) as error:
            raise self._unreadable(piece, error) from None
        self._allow_absent(piece)
        yield None

    def _read_through_zarr(self, ranges: list[range]) -> np.ndarray:
        with self.location.failing("open"):
            store = store_at(self.location)
        array = zarr.Array.from_dict(store, json.loads(self._layout))
        parts = list(pieces(ranges, self._file_shape))
        try:
            block = np.asarray(array[as_slices(ranges)])
        except MemoryError:
            raise
        except Exception:
            # Zarr does not say which chunk failed. Reading them in turn names it, or outlasts a hiccup.
            block = np.empty([len(span) for span in ranges], self.dtype)
            for piece in parts:
                within = zip(ranges, piece.in_block, strict=True)
                try:
                    block[piece.in_block] = array[as_slices([span[part] for span, part in within])]
                except Exception as error:
                    raise self._unreadable(piece, error) from None
        # An absent chunk reads as the fill value, so only such a chunk is worth another request.
        for piece in parts:
            values = block[piece.in_block or ...]
            if not (_filled(values.flat[0], self._fill) and _filled(values, self._fill)):
                continue
            if not self.own:
                self.probe()
                break
            with self.location.failing("read"):
                if not wait_for((store / self._key(piece.coords)).exists()):
                    self._allow_absent(piece)
        return block

    def _allow_absent(self, piece: Piece) -> None:
        if self.own:
            self.probe()
            raise InputError(
                f"chunk {self._key(piece.coords)} of {self.name} is absent: the store is damaged"
            )

    def _unreadable(self, piece: Piece, error: Exception) -> InputError:
        self.probe()
        state = "cannot be read" if isinstance(error, OSError) else "is corrupt"
        return InputError(
            f"chunk {self._key(piece.coords)} of {self.name} {state}: {self.location.describe(error)}"
        )


def _filled(values: np.ndarray | np.generic, fill: np.generic) -> bool:
    return bool(np.all(np.isnan(values) if np.isnan(fill) else values == fill))
