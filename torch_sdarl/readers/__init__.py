"""Data files, told apart by their contents."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from ..tables import Table, Text
from ..tables.table import from_columns
from . import binary
from .arrays import from_arrays
from .columnar import read_columnar
from .delimited import read_delimited
from .hints import Hints
from .libsvm import looks_like_libsvm, read_libsvm
from .streams import open_bytes, read_lines

__all__ = ["Hints", "read", "transposed"]

_COLUMNAR = rb"PAR1\x15|ARROW1|FEA1|\xff{4}"
_ARRAYS = {
    rb"\x93NUMPY": binary.load_npy,
    rb"PK(\x03\x04|\x05\x06)": binary.load_zip,
    rb"(?s).{4}\0{4}\{": binary.load_safetensors,
    rb"\x80[\x02-\x05]": binary.load_torch,
}
# Formats that are not read, and what reads them.
_FOREIGN = {
    rb"MATLAB \d": ("a MATLAB file", "scipy.io.loadmat"),
    rb"(?i)(\s|%.*\n)*+@relation\s": ("an ARFF file", "scipy.io.arff.loadarff"),
    rb"\x89HDF": ("an HDF5 file", "h5py"),
    rb"\xd0\xcf\x11\xe0": ("an old Excel (xls) file", "a spreadsheet"),
    rb"<stata_dta>": ("a Stata file", "pandas.read_stata"),
    rb"\$FL[23]@": ("an SPSS file", "pandas.read_spss"),
    rb"(RDX\d\n)?X\n\0\0": ("an R file", "R"),
}


def read(path: str | os.PathLike[str], hints: Hints | None = None) -> Table:
    """Read a table or a matrix in any format that the manual lists; raise ValueError on a bad file."""
    hints = hints or Hints()
    table = _read(os.fspath(path), hints)
    return transposed(table) if hints.transpose else table


def _read(path: str, hints: Hints) -> Table:
    if os.path.isdir(path):
        return read_columnar(path)
    with open_bytes(path) as stream:
        start = stream.peek(8192)[:8192]
        for kind, reader in (found for magic, found in _FOREIGN.items() if re.match(magic, start)):
            raise ValueError(f"{path} is {kind}; load it with {reader}, and save it as CSV, Parquet or npz")
        load = next((load for magic, load in _ARRAYS.items() if re.match(magic, start)), None)
        if load is None and not re.match(_COLUMNAR, start):
            notes: list[str] = []
            table = _read_text(read_lines(stream, path, hints.encoding, notes), path, hints)
            table.notes[:0] = notes
            return table
        if not stream.seekable():
            raise ValueError(f"{path} is a binary format inside an archive or a pipe; pass the plain file")
    if load is None:
        return read_columnar(path)
    if binary.is_workbook(path):
        lines, notes = binary.sheet_lines(path, hints.key)
        table = _read_text(iter(lines), path, replace(hints, delimiter=",", decimal=hints.decimal or "."))
        table.notes[:0] = notes
        return table
    return from_arrays(load(path), path, hints)


def transposed(table: Table) -> Table:
    """Return a table whose samples were its columns; its index or its first column names the features."""
    named = table.index is None and 0 in table.text
    names, first = table.text[0].tolist() if named else table.index, int(named)
    facts = {"index": table.names and table.names[first:], "decimal": table.decimal}
    if not hasattr(table.matrix, "T"):
        raise ValueError(f"{table.path} is sparse, which --transpose does not take; save its transpose")
    if len(table.text) <= first:
        return Table(table.path, table.matrix[:, first:].T, names, **facts)  # type: ignore[arg-type]
    rows = zip(*(Text.of(table.stored(column)).tolist() for column in range(first, table.width)), strict=True)
    columns = [(names[row] if names else f"x{row}", Text.of(cells)) for row, cells in enumerate(rows)]
    return from_columns(table.path, columns, table.width - first, **facts)


def _read_text(lines: Iterator[str], path: str, hints: Hints) -> Table:
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        # Titles are short and data may be very wide, so the sample is bounded by both lines and size.
        if len(head) >= 500 or (size > 1 << 17 and len(head) >= 8):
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
