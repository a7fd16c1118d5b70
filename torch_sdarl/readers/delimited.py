"""CSV, TSV and their kin. The body is parsed a block of lines at a time."""

import csv
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow

from ..tables import Table, Text, cells, limits
from ..tables.arrow import arrow_text
from ..tables.matrices import take_columns
from .dialect import Dialect, Record, find_decimal, find_dialect
from .fields import Fields, IrregularError
from .hints import Hints
from .layout import Layout, find_layout

# A block has about this many characters.
_BLOCK = 1 << 22
# The bytes that a field takes beyond its letters: as a Python string, and while its block is parsed.
_STRING_BYTES = 64
_PARSED_BYTES = 16


@dataclass(frozen=True)
class _Format:
    """How one file is written."""

    path: str
    dialect: Dialect
    layout: Layout
    decimal: str | None
    every_row: bool

    def blocks(self, lines: Iterable[str]) -> Iterator[list[Record]]:
        """Yield the rows of data, given all lines of the file."""
        records = self.dialect.records(lines, self.path)
        delimiter = self.dialect.delimiter
        is_blank = self.dialect.is_blank
        first_line = self.layout.first_line
        empty_row = '""' + delimiter * (self.layout.width - 1) + "\n"
        block: list[Record] = []
        # Blank rows count only if data follow them.
        blank: list[Record] = []
        size = 0
        for record in dropwhile(lambda record: record[0] < first_line, records):
            line, text = record
            if is_blank(text):
                if self.every_row and (self.layout.width == 1 or delimiter in text.strip(" ")):
                    blank.append((line, empty_row))
                continue
            if blank:
                block += blank
                blank = []
            block.append(record)
            size += len(text)
            if size > _BLOCK:
                yield block
                block = []
                size = 0
        if block:
            yield block

    def fields(self, block: list[Record]) -> Fields:
        width = self.layout.width
        try:
            return Fields([text for _, text in block], self.dialect, width, self.decimal)
        except IrregularError:
            return Fields(self._evened(block), Dialect(","), width, self.decimal)

    def _evened(self, block: list[Record]) -> list[str]:
        """Rewrite rows as plain CSV. Empty fields may trail beyond the named ones, or be left out."""
        width = self.layout.width
        names = self.layout.names
        lines: list[str] = []
        writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n")
        for line, row in self.dialect.rows(block, self.path):
            too_long = any(map(str.strip, row[width:]))
            lacks_fields = any(names[len(row) :]) if names else len(row) < width
            if too_long or (lacks_fields and any(row)):
                raise ValueError(
                    f"{self.path}, line {line} has {len(row)} field{'s' * (len(row) > 1)}, but "
                    f"{'the header has' if names else 'the other rows have'} {width}; "
                    "correct the line, or see --delimiter and --header"
                )
            writer.writerow((row + [""] * width)[:width])
        return lines


class _Body:
    """The rows so far: all as numbers, and the columns ``is_text`` as strings.

    A column may show its first word in any block. The blocks before it are then ``stale``: they lack its
    strings, and its numbers do not tell 01 from 1.
    """

    def __init__(self, form: _Format, is_text: np.ndarray) -> None:
        self.form = form
        self.is_text = is_text
        self.stale = 0
        self.numbers = bytearray()
        self.lines: list[np.ndarray] = []
        self.strings: list[list[Any]] = []
        self._string_bytes = 0

    def add(self, block: list[Record]) -> None:
        self._check_room(_PARSED_BYTES * len(block) * self.form.layout.width)
        fields = self.form.fields(block)
        try:
            values = fields.numbers(~self.is_text)
        except pyarrow.ArrowInvalid:
            self._turn_to_text(fields.columns_with_words())
            values = fields.numbers(~self.is_text)
        self._turn_to_text(fields.columns_with_long_integers(values))
        self.numbers += values.data.cast("B")
        self.strings.append(self._strings(fields))
        self.lines.append(np.array([line for line, _ in block]))

    def refresh(self, blocks: Iterator[list[Record]]) -> None:
        """Take the strings of the stale blocks from a second reading of the file."""
        for number, block in enumerate(islice(blocks, self.stale)):
            self.strings[number] = self._strings(self.form.fields(block))

    def text(self) -> dict[int, Text]:
        columns = np.flatnonzero(self.is_text).tolist()
        if not columns:
            return {}
        self._check_room(self._string_bytes)
        strings = pyarrow.concat_arrays(list(chain.from_iterable(self.strings)))
        self.strings.clear()
        if len(strings) != len(columns) * sum(map(len, self.lines)):
            raise ValueError(f"{self.form.path} changed while it was read; try again")
        text = {}
        levels = 0
        for place, column in enumerate(columns):
            own = np.arange(place, len(strings), len(columns))
            text[column] = arrow_text(strings.take(own))
            # Each distinct value becomes a Python string, so the limit is checked as they add up.
            levels += len(text[column].levels)
            if levels > _BLOCK // _STRING_BYTES:
                self._string_bytes += _STRING_BYTES * levels
                self._check_room(0)
                levels = 0
        return text

    def _turn_to_text(self, columns: np.ndarray) -> None:
        if (columns & ~self.is_text).any():
            self.is_text = self.is_text | columns
            self.stale = len(self.strings)

    def _strings(self, fields: Fields) -> list[Any]:
        chunks = fields.strings(self.is_text)
        self._string_bytes += sum(chunk.nbytes for chunk in chunks)
        self._check_room(0)
        return chunks

    def _check_room(self, more: int) -> None:
        held = len(self.numbers) + self._string_bytes
        limits.check_bytes(self.form.path, held + more, held)


def read_delimited(
    head: list[str],
    rest: Iterator[str],
    reread: Callable[[], Iterator[str]],
    path: str,
    hints: Hints,
) -> Table:
    """Read the table whose first lines are ``head``. ``reread`` gives all lines once more."""
    separators = sum(line.count(mark) for line in head for mark in "\t;,| ")
    limits.check_bytes(path, _STRING_BYTES * separators)
    dialect = find_dialect(head, hints)
    # The last row of the head may go on, in a quoted field.
    beyond: list[str] = []
    records = dialect.records(chain(head, _recorded(rest, beyond)), path)
    form, notes = _find_format(islice(records, len(head)), dialect, path, hints)
    layout = form.layout
    body = _Body(form, _declared_text(layout, hints))
    try:
        # Each block is read while the last is parsed.
        with ThreadPoolExecutor(1) as worker:
            parsing = worker.submit(lambda: None)
            for block in form.blocks(chain(head, beyond, rest)):
                parsing.result()
                parsing = worker.submit(body.add, block)
            parsing.result()
        if body.stale:
            body.refresh(form.blocks(reread()))
    except pyarrow.ArrowInvalid as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from error
    if not body.lines:
        raise ValueError(f"{path} has a header but no rows of data")
    table = Table(
        path,
        np.frombuffer(body.numbers).reshape(-1, layout.width),
        layout.names,
        text=body.text(),
        lines=np.concatenate(body.lines),
        decimal=form.decimal,
        notes=notes,
    )
    _trim(table, layout)
    if layout.names is None and layout.width > 1:
        table.notes.append(f"{path} has no header, so its columns are x0 to x{table.width - 1}")
    return table


def _recorded(lines: Iterator[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line


def _find_format(
    first: Iterable[Record],
    dialect: Dialect,
    path: str,
    hints: Hints,
) -> tuple[_Format, list[str]]:
    """Return the format that the first records show, and notes."""
    filled = (record for record in first if not dialect.is_blank(record[1]))
    sample = list(dialect.rows(filled, path))
    layout = find_layout(sample, path, hints)
    data = [row for row in sample if row[0] >= layout.first_line]
    decimal = hints.decimal or find_decimal(data, dialect, path)
    notes = []
    header_lines = 1 if layout.names else 0
    if len(sample) - len(data) > header_lines:
        notes.append(f"{path}: skipped what stands above line {layout.first_line - header_lines}")
    return _Format(path, dialect, layout, decimal, hints.every_row), notes


def _declared_text(layout: Layout, hints: Hints) -> np.ndarray:
    """Return a mask of the columns that are text whatever they hold: categories, and the rows' labels."""
    is_text = np.zeros(layout.width, dtype=bool)
    wanted: set[str] = set()
    for name in hints.categorical:
        wanted.update(map(cells.fold, [name, *name.split(",")]))
    if wanted:
        for column in range(layout.width):
            name = layout.names[column] if layout.names else f"x{column}"
            is_text[column] = cells.fold(name) in wanted or str(column) in wanted
    if layout.names and not layout.names[0]:
        is_text[0] = True
    return is_text


def _trim(table: Table, layout: Layout) -> None:
    """Leave out the unnamed columns: empty ones, and the first, which holds the rows' labels."""

    def is_empty(column: int) -> bool:
        gaps = table.gaps([column])
        return column in gaps and bool(gaps[column].all())

    names = layout.names
    if names is None:
        width = layout.width
        while width > 1 and is_empty(width - 1):
            width -= 1
        unnamed = list(range(width, layout.width))
    else:
        unnamed = [column for column, name in enumerate(names) if not name]
        for column in unnamed:
            if is_empty(column):
                continue
            if any(names[:column]):
                raise ValueError(
                    f"{table.path}, line {layout.first_line - 1}: field {column + 1} of the header is empty, "
                    "but its column has values; name it, or point --header at the line of the names"
                )
            table.index = table.spelled(column).tolist()
    if table.index is not None:
        table.notes.append(f"{table.path}: took the unnamed first column for the rows' labels")
    if unnamed:
        kept = np.delete(np.arange(layout.width), unnamed)
        table.matrix = take_columns(table.matrix, kept)
        table.names = names and [name for name in names if name]
        places = {column: int(np.searchsorted(kept, column)) for column in table.text.keys() - unnamed}
        table.text = {places[column]: table.text[column] for column in sorted(places)}
