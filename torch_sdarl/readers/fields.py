"""The fields of some lines of CSV, which pyarrow parses as one long column.

Its cost for each column would dwarf all else in a wide file. One column also lies row by row already.
"""

import re
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.csv

from ..tables.text import exceeds_floats
from .dialect import Dialect

# The usual spellings. A column with any other is read as text first, which is slower but means the same.
_MISSING = ["", ".", "?", "NA", "na", "Na", "N/A", "n/a", "<NA>", "null", "Null", "NULL"]
_MISSING += ["#N/A", "#DIV/0!", "#VALUE!", "#NUM!"]  # A spreadsheet's errors.
_LONG_INTEGER = r'^"?[ \t]*[+-]?[0-9]{16}'
_NEWLINE = ord("\n")
_QUOTE = ord('"')
# pyarrow's threads each take a piece of this many bytes.
_PIECE = 1 << 19
# From this many bytes on, a call for each line costs less than one sum that widens every byte.
_LONG_LINE = 500


class IrregularError(Exception):
    """The lines are not plain CSV with the expected number of fields."""


class Fields:
    """Lines of ``width`` fields each. A set of columns is a mask of that length."""

    def __init__(self, lines: list[str], dialect: Dialect, width: int, decimal: str | None) -> None:
        if dialect.delimiter == " " or not dialect.delimiter.isascii():
            raise IrregularError
        self.n_rows = len(lines)
        self.width = width
        self._decimal = decimal or "."
        self._delimiter = dialect.delimiter
        data, self._line_ends = _encoded(lines)
        self._quoted = dialect.quoted and b'"' in data
        codes = np.frombuffer(data, np.uint8)
        marks = codes == ord(dialect.delimiter)
        if self._quoted:
            marks &= self._outside_quotes(codes)
        if (self._count_by_line(marks) != width - 1).any():
            raise IrregularError
        # This turns each delimiter into a newline in place, several times as fast as a masked assignment.
        stacked = marks.view(np.uint8)
        stacked *= ord(dialect.delimiter) ^ _NEWLINE
        stacked ^= codes
        self._stacked = stacked

    def _count_by_line(self, marks: np.ndarray) -> np.ndarray:
        bounds = np.append(0, self._line_ends)
        if len(marks) < _LONG_LINE * self.n_rows:
            return np.add.reduceat(marks, bounds[:-1], dtype=np.int32)
        counts = [np.count_nonzero(marks[start:stop]) for start, stop in pairwise(bounds.tolist())]
        return np.array(counts)

    def _outside_quotes(self, codes: np.ndarray) -> np.ndarray:
        """Return a mask of the bytes that no quotation marks enclose."""
        is_quote = codes == _QUOTE
        openings = np.flatnonzero(is_quote)[::2]
        # Before the first byte comes, by wrapping around, the last newline.
        at_start = np.isin(codes[openings - 1], [ord(self._delimiter), _NEWLINE, _QUOTE])
        inside = np.logical_xor.accumulate(is_quote)
        if not at_start.all() or inside[self._line_ends - 1].any():
            raise IrregularError
        return ~inside

    @cached_property
    def _cells(self) -> Any:
        """Each field with its newline, as an Arrow array that shares the bytes."""
        is_end = self._stacked == _NEWLINE
        if self._quoted and np.count_nonzero(is_end) > self.n_rows * self.width:
            is_end &= self._outside_quotes(self._stacked)
        offsets = np.zeros(self.n_rows * self.width + 1, dtype=np.int64)
        np.add(np.flatnonzero(is_end), 1, out=offsets[1:])
        buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(self._stacked)]
        return pyarrow.Array.from_buffers(pyarrow.large_binary(), len(offsets) - 1, buffers)

    def _select(self, mask: np.ndarray) -> Any:
        # The system's allocator returns what is freed, where Arrow's own would keep it.
        return pyarrow.compute.filter(self._cells, mask, memory_pool=pyarrow.system_memory_pool())

    def _parse(self, columns: np.ndarray, kind: Any) -> Any:
        """Return the fields of some columns, row by row."""
        data = self._stacked
        if not columns.all():
            selected = self._select(np.tile(columns, self.n_rows))
            _, _, data = selected.buffers()
        # Text is parsed in one piece, since a field must not be longer than that.
        piece = _PIECE if kind == pyarrow.float64() else len(data) + 1
        reading = pyarrow.csv.ReadOptions(
            column_names=["field"], block_size=piece, use_threads=piece < len(data)
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self._delimiter,
            quote_char='"' if self._quoted else False,
            newlines_in_values=self._quoted,
            ignore_empty_lines=False,
        )
        converting = pyarrow.csv.ConvertOptions(
            column_types={"field": kind}, null_values=_MISSING, decimal_point=self._decimal
        )
        source = pyarrow.BufferReader(data)
        return pyarrow.csv.read_csv(source, reading, parsing, converting, pyarrow.system_memory_pool())[0]

    def numbers(self, columns: np.ndarray) -> np.ndarray:
        """Return the rows, with zeros in the other columns. Raise ArrowInvalid at a word."""
        if not columns.any():
            return np.zeros((self.n_rows, self.width))
        chunks = self._parse(columns, pyarrow.float64()).chunks
        parsed = np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in chunks])
        if columns.all():
            return parsed.reshape(self.n_rows, self.width)
        values = np.zeros(self.n_rows * self.width)
        values[np.tile(columns, self.n_rows)] = parsed
        return values.reshape(self.n_rows, self.width)

    def strings(self, columns: np.ndarray) -> list[Any]:
        """Return the fields of some columns, row by row, as chunks of Arrow text."""
        return self._parse(columns, pyarrow.large_string()).chunks if columns.any() else []

    def columns_with_words(self) -> np.ndarray:
        """Return the columns that hold anything but numbers and missing values."""
        point = re.escape(self._decimal)
        digits = rf"([0-9]+{point}?[0-9]*|{point}[0-9]+)([eE][+-]?[0-9]+)?"
        number = rf"[ \t]*[+-]?({digits}|(?i:nan|inf|infinity))[ \t]*"
        value = "|".join([number, *map(re.escape, _MISSING)])
        if self._quoted:
            value = f'{value}|"({value})"'
        plain = _matches(self._cells, f"^({value})\n$")
        return np.logical_or.reduce(~plain.reshape(self.n_rows, self.width))

    def columns_with_long_integers(self, values: np.ndarray) -> np.ndarray:
        """Return the columns in which parsing as ``values`` may have rounded a whole number."""
        suspect = exceeds_floats(values).ravel()
        if suspect.any():
            suspect[suspect] = _matches(self._select(suspect), _LONG_INTEGER)
        return np.logical_or.reduce(suspect.reshape(values.shape))


def _encoded(lines: list[str]) -> tuple[bytes, np.ndarray]:
    """Return the lines in UTF-8, the last with a newline too, and where each ends."""
    if not lines[-1].endswith("\n"):
        lines = [*lines[:-1], lines[-1] + "\n"]
    data = "".join(lines).encode(errors="replace")
    lengths = map(len, lines)
    if not data.isascii():
        lengths = map(len, (line.encode(errors="replace") for line in lines))
    return data, np.fromiter(lengths, np.int64, len(lines)).cumsum()


def _matches(cells: Any, pattern: str) -> np.ndarray:
    return pyarrow.compute.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
