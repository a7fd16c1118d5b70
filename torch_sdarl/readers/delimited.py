"""CSV, TSV and their kin. pyarrow parses the body, a block of lines at a time."""

import csv
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate, chain, dropwhile, islice, pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow
import pyarrow.csv

from ..tables import Table, Text, cells, limits
from ..tables.frames import arrow_text
from ..tables.matrices import take_columns
from .hints import Hints
from .layout import Dialect, Layout, Record, find_decimal, find_dialect, find_layout

# A block has about this many characters, and at least this many rows.
_BLOCK, _ROWS = 1 << 22, 16
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "null", "NULL", "?", "#N/A"]


def _blocks(
    records: Iterable[Record], dialect: Dialect, layout: Layout, hints: Hints
) -> Iterator[list[Record]]:
    block, blank, size = list[Record](), list[Record](), 0
    for record in records:
        if dialect.is_blank(record[1]):
            if hints.every_row and (layout.width == 1 or dialect.delimiter in record[1].strip(" ")):
                blank.append((record[0], '""' + dialect.delimiter * (layout.width - 1) + "\n"))
            continue
        block += [*blank, record]
        blank, size = [], size + len(record[1])
        if size > _BLOCK and len(block) >= _ROWS:
            yield block
            block, size = [], 0
    yield from [block] * bool(block)


def _evened(block: list[Record], dialect: Dialect, layout: Layout, path: str) -> list[str]:
    """Rewrite rows as plain CSV. Empty fields may trail beyond the named ones, or be left out."""
    width, names, lines = layout.width, layout.names, list[str]()
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n")
    for line, row in dialect.rows(block, path):
        if any(map(str.strip, row[width:])) or (
            any(row) and len(row) < width and (not names or any(names[len(row) :]))
        ):
            raise ValueError(
                f"{path}, line {line} has {len(row)} field{'s' * (len(row) > 1)}, but "
                f"{'the header has' if names else 'the other rows have'} {width}; "
                "correct the line, or see --delimiter and --header"
            )
        writer.writerow((row + [""] * width)[:width])
    return lines


def _columns(data: bytes | np.ndarray, dialect: Dialect, types: list[Any], decimal: str | None) -> list[Any]:
    """Parse columns of these types, where None leaves one to pyarrow."""
    names, quote = list(map(str, range(len(types)))), '"' if dialect.quoted else False
    known = {name: kind for name, kind in zip(names, types, strict=True) if kind is not None}
    # A single column is cut into pieces for pyarrow's threads.
    size = _BLOCK // 8 if len(types) == 1 and not dialect.quoted else len(data) + 1
    return pyarrow.csv.read_csv(
        pyarrow.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=names, block_size=max(size, 1 << 16), use_threads=size < len(data)
        ),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=quote,
            newlines_in_values=dialect.quoted,
            ignore_empty_lines=False,
        ),
        pyarrow.csv.ConvertOptions(column_types=known, null_values=_MISSING, decimal_point=decimal or "."),
        memory_pool=pyarrow.system_memory_pool(),
    ).columns


def _stacked(data: bytes, lines: list[str], mark: str, width: int) -> np.ndarray | None:
    """Return the bytes with a field on each line, if each line is unquoted ASCII with ``width`` fields."""
    ends, codes = [0, *accumulate(map(len, lines))], np.frombuffer(data, np.uint8)
    if ends[-1] != len(data) or b'"' in data or not data.endswith(b"\n"):
        return None
    marks = codes == ord(mark)
    if any(np.count_nonzero(marks[start:stop]) != width - 1 for start, stop in pairwise(ends)):
        return None
    stacked = marks.view(np.uint8)
    stacked *= ord(mark) ^ ord("\n")
    return np.bitwise_xor(stacked, codes, out=stacked)


class _Body:
    """Rows of numbers, and the ``strings`` of each column from the block on in which it first held a word."""

    def __init__(self, width: int, decimal: str | None, words: Iterable[int]) -> None:
        self.width, self.decimal, self.numbers = width, decimal, bytearray()
        self.strings: dict[int, list[Any]] = {column: [] for column in words}

    def add(self, lines: list[str], dialect: Dialect) -> None:
        """Take in some rows, or raise ArrowInvalid if they differ in their number of fields."""
        data, mark, number = "".join(lines).encode(errors="replace"), dialect.delimiter, pyarrow.float64()
        # Numbers alone are parsed twice as fast as one long column, and then lie row by row already.
        if not self.strings and (stacked := _stacked(data, lines, mark, self.width)) is not None:
            with suppress(pyarrow.ArrowInvalid):
                for chunk in _columns(stacked, Dialect(mark, False), [number], self.decimal)[0].chunks:
                    self.numbers += chunk.to_numpy(zero_copy_only=False).data
                return
        try:
            columns = _columns(data, dialect, self._types(number), self.decimal)
        except pyarrow.ArrowInvalid:
            guessed = _columns(data, dialect, self._types(None), self.decimal)
            for at in (
                at for at, each in enumerate(guessed) if str(each.type) not in ("double", "int64", "null")
            ):
                self.strings.setdefault(at, [])
            columns = _columns(data, dialect, self._types(number), self.decimal)
        if len(columns[0]) != len(lines):
            raise pyarrow.ArrowInvalid("a quotation mark is unmatched")
        values = np.zeros((self.width, len(lines)))
        for at, column in enumerate(columns):
            if at in self.strings:
                self.strings[at] += column.chunks
            else:
                values[at] = column.to_numpy()
        self.numbers += values.T.tobytes()

    def _types(self, other: Any) -> list[Any]:
        return [pyarrow.string() if at in self.strings else other for at in range(self.width)]


def read_delimited(head: list[str], rest: Iterator[str], path: str, hints: Hints) -> Table:
    """Read the table whose first lines are ``head``."""
    dialect = find_dialect(head, hints)
    records = dialect.records(chain(head, rest), path)
    first = list(islice(records, len(head)))
    sample = list(dialect.rows((each for each in first if not dialect.is_blank(each[1])), path))
    layout = find_layout(sample, path, hints)
    width, names = layout.width, layout.names
    decimal = hints.decimal or find_decimal(
        [row for row in sample if row[0] >= layout.first_line], dialect, path
    )
    wanted = {cells.fold(part) for name in hints.categorical for part in (name, *name.split(","))}
    words = {0} if names and not names[0] else set()
    words |= {
        j
        for j in range(width * bool(wanted))
        if {cells.fold(names[j] if names else f"x{j}"), str(j)} & wanted
    }

    body, lines = _Body(width, decimal, words), []
    below = dropwhile(lambda record: record[0] < layout.first_line, chain(first, records))

    def parse(block: list[Record]) -> None:
        texts = [text for _, text in block]
        try:
            if not all(map(dialect.is_plain, texts)):
                raise pyarrow.ArrowInvalid
            body.add(texts, dialect)
        except pyarrow.ArrowInvalid:
            try:
                body.add(_evened(block, dialect, layout, path), Dialect(","))
            except pyarrow.ArrowInvalid as error:
                raise ValueError(f"{path} cannot be read from line {block[0][0]} on: {error}") from error
        lines.append(np.array([line for line, _ in block]))
        limits.check_bytes(path, len(body.numbers), len(body.numbers))

    # Each block is read while the last is parsed.
    with ThreadPoolExecutor(1) as worker:
        parsing = worker.submit(lambda: None)
        for block in _blocks(below, dialect, layout, hints):
            parsing.result()
            parsing = worker.submit(parse, block)
        parsing.result()
    if not lines:
        raise ValueError(f"{path} has a header but no rows of data")

    table = Table(
        path,
        np.frombuffer(body.numbers).reshape(-1, width),
        names,
        lines=np.concatenate(lines),
        decimal=decimal,
    )
    for at, chunks in body.strings.items():
        # Until its first word, a column was read as numbers.
        earlier = Text.of(table.matrix[: table.n_rows - sum(map(len, chunks)), at]).tolist()
        spelled = pyarrow.array([each.replace(".", decimal or ".") for each in earlier], pyarrow.string())
        table.text[at] = arrow_text(pyarrow.chunked_array([spelled, *chunks]))
    if sum(line < layout.first_line for line, _ in sample) > bool(names):
        table.notes.append(f"{path}: skipped what stands above line {layout.first_line - bool(names)}")
    _trim(table, layout)
    if names is None and width > 1:
        table.notes.append(f"{path} has no header, so its columns are x0 to x{table.width - 1}")
    return table


def _trim(table: Table, layout: Layout) -> None:
    """Leave out the unnamed columns: empty ones, and the first, which holds the rows' labels."""
    names, kept = layout.names, list(range(layout.width))

    def empty(column: int) -> bool:
        return column in (gaps := table.gaps([column])) and bool(gaps[column].all())

    while names is None and len(kept) > 1 and empty(kept[-1]):
        kept.pop()
    for column in (column for column, name in enumerate(names or ()) if not name):
        kept.remove(column)
        if any((names or [])[:column]) and not empty(column):
            raise ValueError(
                f"{table.path}, line {layout.first_line - 1}: field {column + 1} of the header is empty, "
                "but its column has values; name it, or point --header at the line of the names"
            )
        if not empty(column):
            table.index = Text.of(table.stored(column)).tolist()
    if table.index is not None:
        table.notes.append(f"{table.path}: took the unnamed first column for the rows' labels")
    table.matrix, table.names = (
        take_columns(table.matrix, np.array(kept, dtype=int)),
        names and [names[j] for j in kept],
    )
    table.text = {place: table.text[column] for place, column in enumerate(kept) if column in table.text}
