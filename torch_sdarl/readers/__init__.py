"""Data files, told apart by their contents."""

import os
import re
from contextlib import closing

from ..tables import Table
from . import binary
from .arrays import from_arrays
from .columnar import SIGNATURE, read_columnar
from .foreign import refuse_by_signature
from .hints import Hints
from .streams import Source
from .text import read_text
from .transpose import transposed
from .workbook import read_workbook

__all__ = ["Hints", "read", "transposed"]

_ARRAYS = {
    rb"\x93NUMPY": binary.load_npy,
    rb"PK(\x03\x04|\x05\x06)": binary.load_zip,
    rb"(?s).{4}\0{4}\{": binary.load_safetensors,
    rb"\x80[\x02-\x05]": binary.load_torch,
}


def read(path: str | os.PathLike[str], hints: Hints | None = None) -> Table:
    """Read a table or a matrix in any format that the manual lists; raise ValueError on a bad file."""
    hints = hints or Hints()
    try:
        table = _read(os.fspath(path), hints)
        return transposed(table) if hints.transpose else table
    except MemoryError as error:
        raise ValueError(
            f"{path} does not fit into the free memory; "
            "save X as .npy or safetensors, which are read in blocks"
        ) from error


def _read(path: str, hints: Hints) -> Table:
    if os.path.isdir(path):
        return read_columnar(path)
    source = Source(path, hints.encoding)
    refuse_by_signature(path, source.start)
    loaders = [load for signature, load in _ARRAYS.items() if re.match(signature, source.start)]
    if not loaders and not SIGNATURE.match(source.start):
        with closing(source):
            table = read_text(source.lines, path, hints)
        table.notes[:0] = source.notes
        return table
    if not source.is_plain_file:
        raise ValueError(f"{path} is a binary format inside an archive or a pipe; pass the plain file")
    if not loaders:
        return read_columnar(path)
    if binary.is_workbook(path):
        return read_workbook(path, hints)
    return from_arrays(loaders[0](path), path, hints)
