"""From a file to lines of text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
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
# This many bytes tell a format.
_START = 8192
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


class _Unpacked(io.RawIOBase):
    """A decompressing stream that stops at a bomb, and reports damage as bad input."""

    def __init__(self, path: str, packed: io.BufferedReader, stream: Any) -> None:
        self.path = path
        self.packed = packed
        self.stream = stream
        self.size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self.stream.readinto(buffer))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{self.path} is damaged or cut short: {error}") from error
        self.size += count
        limits.check_expansion(self.path, self.packed.tell(), self.size, limits.FREE_TEXT)
        return count


class Source:
    """A file that can be read more than once. gzip, bzip2 and xz are unpacked, whatever its name.

    ``start`` holds its first bytes, and ``notes`` what was decided about its encoding.
    """

    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.path = path
        self.encoding = encoding
        self.notes: list[str] = []
        self._readings = ExitStack()
        with open(path, "rb") as file:
            self._piped = None if file.seekable() else _drained(file, path)
        with self._open(_START) as stream:
            self.start = stream.peek(_START)[:_START]
            self.is_plain_file = self._piped is None and stream.seekable()

    def lines(self) -> Iterator[str]:
        """Return the lines from the first on, each ending in a plain newline if in any."""
        # A buffer this large exposes a bomb before any time goes into parsing it.
        stream = self._readings.enter_context(self._open(limits.FREE_TEXT + 1))
        lines = _decoded_lines(stream, self.path, self.encoding, self.notes)
        return self._readings.enter_context(closing(lines))

    def close(self) -> None:
        """End every reading of the lines."""
        self._readings.close()

    @contextmanager
    def _open(self, unpacked_at_once: int) -> Iterator[io.BufferedReader]:
        raw: Any = io.FileIO(self.path) if self._piped is None else io.BytesIO(self._piped)
        with io.BufferedReader(raw) as file:
            for magic, unpack in _PACKINGS.items():
                if re.match(magic, file.peek(8)):
                    with unpack(file) as stream:
                        yield io.BufferedReader(_Unpacked(self.path, file, stream), unpacked_at_once)
                    return
            yield file


def _drained(pipe: io.BufferedReader, path: str) -> bytes:
    """Return all that a pipe holds."""
    held = io.BytesIO()
    while piece := pipe.read(1 << 22):
        held.write(piece)
        limits.check_bytes(path, held.tell(), held.tell())
    return held.getvalue()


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


def _decoded_lines(
    stream: io.BufferedReader,
    path: str,
    encoding: str | None,
    notes: list[str],
) -> Generator[str, None, None]:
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
    number = 0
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
                    if not notes:
                        notes.append(
                            f"{path}, line {number} is not UTF-8; read as Windows-1252 (see --encoding)"
                        )
            yield line
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {chosen} after line {number}; check its --encoding") from error
    finally:
        if not stream.closed:
            text.detach()
