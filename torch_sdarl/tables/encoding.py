"""From a table's columns to X. A text column becomes one group of indicators."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design import Collected
from . import cells, limits
from .categories import held_out_positions, unify
from .matching import Origin, Source
from .matrices import as_float64, for_fitting, take_columns
from .table import Table, Text

# Text with more distinct values is more often an identifier or a date than a category.
MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Encoded(Collected):
    """X, and where its columns came from.

    ``sources`` holds the table's column for each of X's, in order. ``levels`` holds the categories of each
    text column; all but the first have an indicator.
    """

    X: Any
    feature_names: Any
    table: Table
    sources: np.ndarray
    levels: dict[int, list[str]]
    y = text = None

    def origin(self, columns: Sequence[int]) -> Origin:
        """Return what must be remembered to rebuild these columns of X from another table."""
        table = self.table
        sources = list(map(self._source, columns))
        categorical = [each.position for each in sources if each.level is not None]
        levels = {str(position): self.levels[position] for position in categorical}
        return Origin(
            table.width,
            sources,
            table.names is not None,
            levels,
            index_base=table.index_base,
            numbered=table.numbered,
        )

    def _source(self, column: int) -> Source:
        position = int(self.sources[column])
        name = None if self.table.names is None else self.table.names[position]
        if position not in self.levels:
            return Source(position, name)
        first_indicator = int(np.searchsorted(self.sources, position))
        return Source(position, name, level=column - first_indicator + 1)


def _categories(table: Table, column: int, keep_case: bool) -> Text | None:
    """Return the column's categories, or None if it holds numbers."""
    name = cells.shown(table.name(column))
    dropping = f"leave it out with --drop {name}" if table.of_file else "drop it"
    try:
        found = table.values(column)
    except ValueError as error:
        raise ValueError(f"{error}, or {dropping}") from error
    if not isinstance(found, Text):
        return None
    if all(cells.fold(level) in cells.TRUTH for level in found.levels):
        return None
    text = unify(table, column, found, keep_case)
    most = min(MOST_LEVELS, max(2, table.n_rows // 2))
    if found.kind == "text" and len(text.levels) > most:
        keeping = f"encode it with --categorical {name}" if table.of_file else "make it a category"
        raise ValueError(
            f"{table.path}: column {name} holds text with {len(text.levels):,} different values, such as "
            f"{cells.shown(text.levels[0])}; {dropping}, or {keeping}"
        )
    return text


def _without(table: Table, rows: np.ndarray) -> Table:
    """Return a view of the table in which the rows of a mask count no more."""
    view = replace(table, text=dict(table.text))
    view.leave_out(rows)
    return view


def _trained_categories(
    table: Table, column: int, keep_case: bool, held_out: np.ndarray | None
) -> Text | None:
    """Return :func:`_categories`, in whose levels the rows ``held_out`` have no say."""
    if held_out is None:
        return _categories(table, column, keep_case)
    text = _categories(_without(table, held_out), column, keep_case)
    if text is None:
        return None
    tested = held_out_positions(_without(table, ~held_out), column, text.levels)
    return replace(text, codes=np.where(held_out, tested, text.codes))


def encode(
    table: Table,
    claimed: Collection[int] = (),
    keep_case: bool = False,
    held_out: np.ndarray | None = None,
) -> Encoded:
    """Return the features in all columns but those ``claimed``. ``held_out`` marks rows that do not train."""
    kept = np.delete(np.arange(table.width), list(claimed))
    doubtful = table.doubtful(kept)
    table.settle_gaps(doubtful)
    worded = [column for column in doubtful if column in table.text]
    for column in sorted(set(doubtful) - set(worded)):
        table.values(column)  # Refuses infinity.
    matrix = take_columns(table.matrix, kept) if claimed else table.matrix
    if not worded:
        names = list(map(table.name, kept.tolist())) if claimed else table.names
        positional = table.numbered and names == list(map(str, range(table.width)))
        return Encoded(for_fitting(matrix), None if positional else names, table, kept, {})
    found = {column: _trained_categories(table, column, keep_case, held_out) for column in worded}
    return _with_indicators(table, kept, matrix, found)


def _with_indicators(table: Table, kept: np.ndarray, matrix: Any, worded: dict[int, Text | None]) -> Encoded:
    """Return the ``matrix`` of the columns ``kept``, in which those of text are categories or numbers."""
    texts = {column: text for column, text in worded.items() if text is not None}
    # A column of one category keeps a place, all zero, so that positions do not depend on it.
    indicated = {column: text.levels[1:] or text.levels for column, text in texts.items()}
    widths = np.ones(table.width, dtype=np.int64)
    widths[list(indicated)] = list(map(len, indicated.values()))
    sources = kept.repeat(widths[kept])
    limits.check_bytes(table.path, 8 * table.n_rows * len(sources))
    if not (isinstance(matrix, np.ndarray) and matrix.dtype.kind == "f"):
        matrix = as_float64(matrix)
    X = matrix.take(np.searchsorted(kept, sources), axis=1)
    names = list(map(table.name, sources.tolist()))
    for column in worded:
        first = int(np.searchsorted(sources, column))
        if column not in texts:
            X[:, first] = table.as_numbers(column)
        for at, level in enumerate(indicated.get(column, ())):
            X[:, first + at] = texts[column].codes == at + 1
            names[first + at] += f"={level}"
    if texts:
        listed = cells.listed([table.name(column) for column in texts])
        table.notes.append(f"encoded {listed} as indicators; a column's indicators count as one feature")
    return Encoded(X, names, table, sources, {column: text.levels for column, text in texts.items()})
