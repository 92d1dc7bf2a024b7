"""Decode a text file, whatever saved it, into batches of lines."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

from ...errors import InputError
from ..access import limits

BATCH_CHARACTERS = 2**19
BLOCK_BYTES = 2**20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LEGACY = "tsrgsvd-legacy"
# Byte-order marks (also of files joined together), invisible characters and the end-of-file mark of DOS.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_FULL_WIDTH = {0xFEE0 + ord(plain): plain for plain in "0123456789+-.,;"}
_PLAIN = _FULL_WIDTH | str.maketrans("\u2212\u2013", "--", _INVISIBLE)


def _decode_legacy(error: UnicodeError) -> tuple[str, int]:
    """Numbers are ASCII in every code page, so a wrong guess can only garble a title or a column name."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY, _decode_legacy)


def detect_encoding(head: bytes) -> str | None:
    """The encoding of a file that starts with ``head``, or None if it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return "utf-8"
    for encoding in ("utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "ignore")
        if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text):
            return encoding
    return None


def read_batches(stream: IO[bytes], name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of a line, counted from 1, and the lines from there on, without their ends."""
    encoding = detect_encoding(stream.read(4096))
    if encoding is None:
        raise InputError(f"{name} is not a text file")
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding, _LEGACY if encoding == "utf-8" else "strict")  # type: ignore[type-var]
    number = 1
    try:
        while batch := text.read(BATCH_CHARACTERS):
            if not batch.endswith("\n"):
                batch += text.readline(limits.MAX_LINE + 1)
            lines = _split(batch)
            if len(lines[-1]) > limits.MAX_LINE:
                raise _too_long(f"{name}, line {number + len(lines) - 1}")
            yield number, lines
            number += len(lines)
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is truncated or damaged: it is not valid {encoding} text") from error
    finally:
        # The stream belongs to the caller, and a wrapper closes it when collected.
        if not stream.closed:
            text.detach()


def read_blocks(stream: IO[bytes], name: str) -> Iterator[bytes]:
    """Yield whole lines in UTF-8, each ending in a line feed. A file in UTF-8 is not decoded."""
    head = stream.read(4096)
    stream.seek(0)
    if detect_encoding(head) != "utf-8" or b"\n" not in head:
        yield from ("\n".join([*lines, ""]).encode() for _, lines in read_batches(stream, name))
        return
    rest = bytearray()
    while data := stream.read(BLOCK_BYTES) or (b"\n" if rest else b""):
        if end := data.rfind(b"\n") + 1:
            block, rest = b"".join([rest, memoryview(data)[:end]]), bytearray()
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        rest += data[end:]
        if len(rest) > limits.MAX_LINE:
            raise _too_long(f"a line of {name}")


def split_lines(block: bytes) -> list[str]:
    """The lines of a block, as ``read_batches`` would give them."""
    return _split(block.decode("utf-8", _LEGACY))


def _split(text: str) -> list[str]:
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    return text.removesuffix("\n").split("\n")


def _too_long(where: str) -> InputError:
    return InputError(
        f"{where}: longer than the limit of {limits.MAX_LINE:,} characters; save the array as .npy"
    )
