"""From a file to lines of text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..tables import limits

_PACKINGS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9][1\x17]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


class _Unpacked(io.RawIOBase):
    """A decompressing stream that stops at a bomb, and reports damage as bad input."""

    def __init__(self, path: str, packed: io.BufferedReader, stream: Any) -> None:
        self.path, self.packed, self.stream, self.size = path, packed, stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self.stream.readinto(buffer))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{self.path} is damaged or cut short: {error}") from error
        self.size += count
        consumed = self.packed.tell() if self.packed.seekable() else math.inf
        limits.check_expansion(self.path, consumed, self.size, limits.FREE_TEXT)
        return count


@contextmanager
def open_bytes(path: str) -> Iterator[io.BufferedReader]:
    """Open a file, unpacking gzip, bzip2 or xz whatever its name."""
    with open(path, "rb") as file:
        for magic, unpack in _PACKINGS.items():
            if re.match(magic, file.peek(8)):
                with unpack(file) as stream:
                    # A buffer this large exposes a bomb before any time goes into parsing it.
                    yield io.BufferedReader(_Unpacked(path, file, stream), limits.FREE_TEXT + 1)
                return
        yield file


def _marked_encoding(start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return encoding
    return None


def _western(line: str, place: str) -> str:
    """Read the bytes that were not UTF-8 as Windows-1252, unless they are plainly in another script."""
    runs = _UNDECODED.findall(line)
    line = _UNDECODED.sub(
        lambda run: run[0].encode("ascii", "surrogateescape").decode("cp1252", "replace"), line
    )
    if max(map(len, runs)) > 3 or "\ufffd" in line:
        raise ValueError(
            f"{place} is neither UTF-8 nor Western European text; save the file as UTF-8, "
            "or name its code page, as in --encoding cp1251"
        )
    return line


def read_lines(stream: io.BufferedReader, path: str, encoding: str | None, notes: list[str]) -> Iterator[str]:
    """Yield each line, ending in a plain newline if in any."""
    start = stream.peek(1024)[:1024]
    chosen = _marked_encoding(start) or encoding or "utf-8"
    try:
        text = io.TextIOWrapper(stream, chosen, "strict" if encoding else "surrogateescape")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}; try a name such as utf-8 or cp1252") from error
    text._CHUNK_SIZE = 1 << 16  # type: ignore[attr-defined]
    sample = start.decode(chosen, "replace")
    if len(_CONTROL.findall(sample)) > 2 + len(sample) / 20:
        raise ValueError(
            f"{path} is not text, nor any of Parquet, Arrow, xlsx, npy, npz, safetensors and .pt"
        )
    number, noted = 0, False
    try:
        while line := text.readline(limits.LONGEST_LINE + 1):
            number += 1
            if len(line) > limits.LONGEST_LINE:
                raise ValueError(
                    f"{path}, line {number} is over the limit of {limits.LONGEST_LINE:,} characters"
                )
            if not line.isascii():
                line = line.lstrip("\ufeff")
                if _UNDECODED.search(line):
                    line = _western(line, f"{path}, line {number}")
                    if not noted:
                        notes.append(
                            f"{path}, line {number} is not UTF-8; read as Windows-1252 (see --encoding)"
                        )
                    noted = True
            yield line
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {chosen} after line {number}; check its --encoding") from error
    finally:
        if not stream.closed:
            text.detach()
