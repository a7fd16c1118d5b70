"""CSV, TSV and their kin."""

from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice

import numpy as np

from . import cells, limits
from .layout import Layout, Row, find_dialect, find_layout
from .table import Hints, Table, Text

# This many cells are held as strings at a time.
_BLOCK = 1 << 17


class _Columns:
    """Blocks of cells turned into numbers, or into codes for the columns that begin with text."""

    def __init__(self, width: int, decimal: str | None, text: Iterable[int]) -> None:
        self.decimal, self.n_rows = decimal, 0
        self.blocks: list[np.ndarray] = []
        self.levels: dict[int, dict[str, int]] = {column: {} for column in text}
        self.flaws: dict[int, tuple[int, str]] = {}
        self.numeric = np.ones(width, dtype=bool)
        self.numeric[list(self.levels)] = False

    def add(self, block: np.ndarray) -> None:
        numbers = np.zeros(block.shape)
        self._convert(block, numbers, np.flatnonzero(self.numeric))
        for column, seen in self.levels.items():
            numbers[:, column] = [seen.setdefault(cell, len(seen)) for cell in block[:, column]]
        self.blocks.append(numbers)
        self.n_rows += len(block)

    def _convert(self, block: np.ndarray, numbers: np.ndarray, columns: np.ndarray) -> None:
        """Convert the columns at once, or halve them until the unusual ones stand alone."""
        if not len(columns):
            return
        found = cells.plain_numbers(block[:, columns].ravel().tolist(), self.decimal)
        if found is not None:
            numbers[:, columns] = found.reshape(len(block), -1)
        elif len(columns) > 1:
            for half in np.array_split(columns, 2):
                self._convert(block, numbers, half)
        else:
            self._convert_each(block, numbers, int(columns[0]))

    def _convert_each(self, block: np.ndarray, numbers: np.ndarray, column: int) -> None:
        for row, cell in enumerate(block[:, column]):
            number = cells.to_number(cell, self.decimal)
            if number is None or not np.isfinite(number):
                self.numeric[column] = False
                if self.n_rows:
                    self.flaws[column] = self.n_rows + row, cells.complaint(cell, self.decimal)
                else:
                    self.levels[column] = {}
                return
            numbers[row, column] = number


def _even(rows: Iterable[Row], layout: Layout, path: str) -> Iterator[Row]:
    """Yield rows of the table's width. Empty fields may trail beyond the named ones, or be left out."""
    width, names = layout.width, layout.names
    for line, row in rows:
        if len(row) != width:
            if any(map(str.strip, row[width:])) or (
                len(row) < width and (not names or any(names[len(row) :]))
            ):
                raise ValueError(
                    f"{path}, line {line} has {len(row)} field{'s' * (len(row) > 1)}, but "
                    f"{'the header has' if names else 'the other rows have'} {width}; "
                    "correct the line, or see --delimiter and --header"
                )
            row = (row + [""] * width)[:width]
        yield line, row


def _forced_text(layout: Layout, hints: Hints) -> list[int]:
    wanted = {cells.fold(part) for name in hints.categorical for part in (name, *name.split(","))}
    names = layout.names or [f"x{column}" for column in range(layout.width if wanted else 0)]
    return [j for j, name in enumerate(names if wanted else ()) if {cells.fold(name), str(j)} & wanted]


def _decimal(sample: list[Row], delimiter: str, path: str) -> str | None:
    stride = 1 + sum(len(row) for _, row in sample) // 20_000
    picked = [cell for at, (_, row) in enumerate(sample) for cell in row[at % stride :: stride]]
    decimal = cells.find_decimal(picked, delimiter)
    if decimal is None and delimiter == ";":
        for line, row in sample:
            for position, cell in enumerate(row, 1):
                if "." in cell and cells.to_number(cell, ",") is not None:
                    raise ValueError(
                        f"{path}, line {line}, field {position}: the point in {cells.shown(cell)} may mark "
                        "decimals or thousands; pass --decimal . or --decimal ,"
                    )
    return decimal


def read_delimited(head: list[str], rest: Iterator[str], path: str, hints: Hints) -> Table:
    """Read the table whose first lines are ``head``."""
    dialect = find_dialect(head, hints)
    rows = dialect.rows(chain(head, rest), path)
    sample = list(islice(rows, len(head)))
    if sample and sample[0][0] == 1 and head[0].lower().lstrip('"').startswith("sep="):
        del sample[0]
    layout = find_layout(sample, path, hints)
    above = [line for line, _ in sample if line < layout.first_line][: -1 if layout.names else None]
    sample = list(dropwhile(lambda row: row[0] < layout.first_line, sample))
    decimal = hints.decimal or _decimal(sample, dialect.delimiter, path)

    columns, lines = _Columns(layout.width, decimal, _forced_text(layout, hints)), []
    even = _even(chain(sample, rows), layout, path)
    while batch := list(islice(even, max(16, _BLOCK // layout.width))):
        lines.append(np.array([line for line, _ in batch]))
        columns.add(np.array([row for _, row in batch], dtype=object))
        limits.check_bytes(path, 8 * columns.n_rows * (layout.width + 1))
    if not lines:
        raise ValueError(f"{path} has a header but no rows of data")
    table = _assemble(columns, layout, path)
    table.lines = np.concatenate(lines)
    if above:
        table.notes.append(f"{path}: skipped what stands above line {layout.first_line - bool(layout.names)}")
    if layout.names is None and layout.width > 1:
        table.notes.append(f"{path} has no header, so its columns are x0 to x{table.width - 1}")
    return table


def _assemble(columns: _Columns, layout: Layout, path: str) -> Table:
    """Join the blocks, leaving out an index column and unnamed empty ones."""
    names, notes = layout.names, []
    empty = {j for j, levels in columns.levels.items() if not any(map(str.strip, levels))}
    if names is None:
        kept = list(range(layout.width))
        while len(kept) > 1 and kept[-1] in empty:
            kept.pop()
    else:
        kept = [j for j, name in enumerate(names) if name]
        for j in sorted(set(range(layout.width)) - set(kept) - empty):
            if any(names[:j]):
                raise ValueError(
                    f"{path}, line {layout.first_line - 1}: field {j + 1} of the header is empty, but its "
                    "column has values; name it, or point --header at the line of the names"
                )
            notes = [f"{path}: left out the unnamed first column, taken for an index"]
    matrix = np.concatenate([b if len(kept) == layout.width else b[:, kept] for b in columns.blocks])
    table = Table(path, matrix, names and [names[j] for j in kept], decimal=columns.decimal, notes=notes)
    for position, j in enumerate(kept):
        if j in columns.levels:
            table.text[position] = Text(list(columns.levels[j]), matrix[:, position].astype(np.int64))
        elif j in columns.flaws:
            table.flaws[position] = columns.flaws[j]
    return table
