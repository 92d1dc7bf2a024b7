"""Zarr chunk files, read and written without Zarr's own copies."""

import math
import mmap
import os
from dataclasses import dataclass
from io import BufferedReader
from typing import BinaryIO

import google_crc32c
import numcodecs
import numpy as np
from numpy.typing import NDArray

from .marks import Metadata

#: Smaller files are read: a map costs more than copying them, and holds a descriptor while it lives.
_MAP_FROM_BYTES = 1 << 20
_CHECKSUM_BYTES = 4


def _zstd_size(frame: bytes) -> int | None:
    """The decoded size that a Zstandard frame header declares, if it does (RFC 8878, 3.1.1.1)."""
    if len(frame) < 6 or frame[:4] != b"\x28\xb5\x2f\xfd":
        return None
    single_segment = frame[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[frame[4] >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[frame[4] & 3]
    if not width:
        return None
    return int.from_bytes(frame[start : start + width], "little") + (256 if width == 2 else 0)


def _checksum(body: np.ndarray) -> bytes:
    return google_crc32c.value(body).to_bytes(_CHECKSUM_BYTES, "little")


def _contents(file: BinaryIO, size: int, populate: bool) -> NDArray[np.uint8]:
    if size >= _MAP_FROM_BYTES:
        try:
            if populate and hasattr(mmap, "MAP_POPULATE"):
                flags = mmap.MAP_SHARED | mmap.MAP_POPULATE
                return np.frombuffer(mmap.mmap(file.fileno(), size, flags, mmap.PROT_READ), np.uint8)
            return np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ), np.uint8)
        except OSError:
            pass  # Some network file systems cannot map.
    return np.frombuffer(file.read(), np.uint8)


@dataclass(frozen=True)
class ChunkCodec:
    """A chunk encoding simple enough to handle directly: raw, zstd or blosc, then perhaps a CRC-32C.

    ``dtype`` has the stored byte order, and ``order`` lists the axes as stored, slowest first.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    order: tuple[int, ...]
    compression: str | None
    checksum: bool

    @classmethod
    def from_metadata(
        cls, metadata: Metadata, chunks: tuple[int, ...], dtype: np.dtype
    ) -> "ChunkCodec | None":
        """The codec that a v2 or v3 metadata document describes, or None if it needs Zarr itself."""
        order = tuple(range(len(chunks)))
        if metadata["zarr_format"] == 2:
            compression = (metadata.get("compressor") or {}).get("id")
            if metadata.get("filters") or compression not in (None, "zstd", "blosc"):
                return None
            order = order[::-1] if metadata["order"] == "F" else order
            return cls(chunks, np.dtype(metadata["dtype"]), order, compression, False)
        steps = [step if isinstance(step, dict) else {"name": step} for step in metadata["codecs"]]

        def take(*names: str) -> Metadata:
            return steps.pop(0) if steps and steps[0]["name"] in names else {}

        transpose, raw = take("transpose"), take("bytes")
        compressor, crc = take("zstd", "blosc"), take("crc32c")
        if steps or not raw or metadata.get("storage_transformers"):
            return None
        order = tuple(transpose["configuration"]["order"]) if transpose else order
        big = raw.get("configuration", {}).get("endian") == "big"
        return cls(chunks, dtype.newbyteorder(">" if big else "<"), order, compressor.get("name"), bool(crc))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def encode(self, chunk: np.ndarray) -> list[bytes | memoryview]:
        """The buffers that, written in turn, make the file of a whole chunk."""
        body = np.ascontiguousarray(chunk.transpose(self.order), self.dtype).reshape(-1).view(np.uint8)
        if self.compression is not None:
            body = np.frombuffer(numcodecs.get_codec({"id": self.compression}).encode(body), np.uint8)
        return [body.data, _checksum(body)] if self.checksum else [body.data]

    def view(self, file: BinaryIO, *, populate: bool = True) -> np.ndarray:
        """The chunk in ``file``; a read-only map of it when it is large and not compressed."""
        if self.compression is None:
            flat = self._body(file, populate)
            self._expect(flat.size)
        else:
            flat = np.empty(self.nbytes, np.uint8)
            self._decompress(self._body(file, True), flat)
        stored = flat.view(self.dtype).reshape([self.shape[axis] for axis in self.order])
        return stored.transpose(np.argsort(self.order).tolist())

    def fits(self, out: np.ndarray) -> bool:
        """Whether ``out`` has the very layout of a decoded chunk, as ``read_into`` needs."""
        same = out.shape == self.shape and out.dtype == self.dtype
        return same and out.transpose(self.order).flags.c_contiguous

    def read_into(self, file: BufferedReader, out: np.ndarray) -> None:
        flat = out.transpose(self.order).reshape(-1).view(np.uint8)
        if self.compression is not None:
            self._decompress(self._body(file, True), flat)
            return
        self._expect(os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES * self.checksum)
        self._expect(file.readinto(flat.data))
        if self.checksum:
            self._verify(flat, file.read())

    def _body(self, file: BinaryIO, populate: bool) -> NDArray[np.uint8]:
        # Only the file's real length is mapped, so a truncated file cannot raise SIGBUS.
        size = os.fstat(file.fileno()).st_size
        if self.compression is None:
            self._expect(size - _CHECKSUM_BYTES * self.checksum)
        contents = _contents(file, size, populate)
        if not self.checksum:
            return contents
        self._verify(contents[:-_CHECKSUM_BYTES], contents[-_CHECKSUM_BYTES:].tobytes())
        return contents[:-_CHECKSUM_BYTES]

    def _decompress(self, body: NDArray[np.uint8], flat: NDArray[np.uint8]) -> None:
        # Given a buffer, numcodecs does not say how much of it was filled: check the declared size first.
        header = body[:18].tobytes()
        if self.compression == "blosc":
            if len(header) < 16 or int.from_bytes(header[12:16], "little") != body.size:
                raise ValueError("its length differs from the one in its header")
            self._expect(int.from_bytes(header[4:8], "little"))
            numcodecs.Blosc().decode(body, flat)
        elif _zstd_size(header) == self.nbytes:
            numcodecs.Zstd().decode(body, flat)
        else:
            decoded = np.frombuffer(numcodecs.Zstd().decode(body), np.uint8)
            self._expect(decoded.size)
            flat[:] = decoded

    def _expect(self, size: int) -> None:
        if size != self.nbytes:
            raise ValueError(f"it holds {max(size, 0):,} bytes of values, not {self.nbytes:,}")

    @staticmethod
    def _verify(body: NDArray[np.uint8], stored: bytes) -> None:
        if _checksum(body) != stored:
            raise ValueError("its checksum does not match")
