"""Data files, told apart by their contents. Only ``.pt`` and safetensors files load torch."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from . import binary
from .arrays import from_arrays
from .delimited import read_delimited
from .libsvm import looks_like_libsvm, read_libsvm
from .parquet import read_parquet
from .streams import open_bytes, read_lines
from .table import Field, Hints, Table, Text

__all__ = ["Field", "Hints", "Table", "Text", "read"]


def read(path: str | os.PathLike[str], hints: Hints | None = None) -> Table:
    """Read CSV, TSV, LIBSVM, Parquet, npy, npz, safetensors or ``.pt``; raise ValueError on a bad file."""
    name, hints = os.fspath(path), hints or Hints()
    with open_bytes(name) as stream:
        reader = _binary_reader(stream.peek(16)[:16], hints)
        if reader is None:
            notes: list[str] = []
            table = _read_text(read_lines(stream, name, hints.encoding, notes), name, hints)
            table.notes[:0] = notes
            return table
        if not stream.seekable():
            raise ValueError(f"{name} is a binary format inside an archive or a pipe; pass the plain file")
    return reader(name)


def _binary_reader(start: bytes, hints: Hints) -> Callable[[str], Table] | None:
    def of_arrays(load: Callable[[str], dict[str, Any]], path: str) -> Table:
        return from_arrays(load(path), path, hints)

    if start.startswith(b"PAR1\x15"):
        return read_parquet
    if start.startswith(b"\x93NUMPY"):
        return partial(of_arrays, binary.load_npy)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return partial(of_arrays, binary.load_zip)
    if start[4:9] == b"\0\0\0\0{":
        return partial(of_arrays, binary.load_safetensors)
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        return partial(of_arrays, binary.load_torch)
    return None


def _read_text(lines: Iterator[str], path: str, hints: Hints) -> Table:
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        # Titles are short and data may be very wide, so the sample is bounded by both lines and size.
        if len(head) >= 500 or (size > 1 << 20 and len(head) >= 8):
            break
    if not head:
        raise ValueError(f"{path} is empty")
    if hints.delimiter is None and looks_like_libsvm(head):
        return read_libsvm(chain(head, lines), path, hints)
    if (
        "".join(head[:3])
        .lstrip()[:15]
        .lower()
        .startswith(('{"', "[{", "{\n", "[\n", "<!doctype", "<html", "<?xml"))
    ):
        raise ValueError(f"{path} looks like JSON, XML or a web page; pass a table, such as CSV")
    return read_delimited(head, lines, path, hints)
