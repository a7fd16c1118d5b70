"""From a table's columns to X. A text column becomes one group of indicators."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import Collected
from . import cells, limits
from .categories import unify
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
        table, sources = self.table, []
        for column in columns:
            position = int(self.sources[column])
            level = column - int(np.searchsorted(self.sources, position)) + 1
            sources.append(
                Source(
                    position,
                    None if table.names is None else table.names[position],
                    level if position in self.levels else None,
                )
            )
        levels = {
            str(each.position): self.levels[each.position] for each in sources if each.level is not None
        }
        return Origin(
            table.width,
            sources,
            table.names is not None,
            levels,
            index_base=table.index_base,
            numbered=table.numbered,
        )


def _categories(table: Table, column: int, keep_case: bool) -> Text | None:
    """Return the column's categories, or None if it holds numbers."""
    name = cells.shown(table.name(column))
    dropping = f"leave it out with --drop {name}" if table.of_file else "drop it"
    try:
        found = table.values(column)
    except ValueError as error:
        raise ValueError(f"{error}, or {dropping}") from error
    if not isinstance(found, Text) or {cells.fold(level) for level in found.levels} <= cells.TRUTH.keys():
        return None
    text = unify(table, column, found, keep_case)
    if found.kind == "text" and len(text.levels) > min(MOST_LEVELS, max(2, table.n_rows // 2)):
        keeping = f"encode it with --categorical {name}" if table.of_file else "make it a category"
        raise ValueError(
            f"{table.path}: column {name} holds text with {len(text.levels):,} different values, such as "
            f"{cells.shown(text.levels[0])}; {dropping}, or {keeping}"
        )
    return text


def encode(
    table: Table, claimed: Collection[int] = (), keep_case: bool = False, drop: bool = False
) -> Encoded:
    """Return the features in all columns but those ``claimed``; ``drop`` leaves out rows with gaps."""
    kept = np.delete(np.arange(table.width), list(claimed))
    table.settle_gaps(doubtful := table.doubtful(kept), drop)
    special = [column for column in doubtful if column in table.text]
    for column in sorted(set(doubtful) - set(special)):
        table.values(column)  # Refuses infinity.
    texts = {
        column: text for column in special if (text := _categories(table, column, keep_case)) is not None
    }
    matrix = take_columns(table.matrix, kept) if claimed else table.matrix
    names = [table.name(column) for column in kept.tolist()] if claimed or special else table.names
    if not special:
        positional = table.numbered and names == list(map(str, range(table.width)))
        return Encoded(for_fitting(matrix), None if positional else names, table, kept, {})

    # A column of one category keeps a place, all zero, so that positions do not depend on it.
    indicated = {column: text.levels[1:] or text.levels for column, text in texts.items()}
    sources = np.repeat(kept, [len(indicated.get(column, "1")) for column in kept.tolist()])
    limits.check_bytes(table.path, 8 * table.n_rows * len(sources))
    matrix = matrix if isinstance(matrix, np.ndarray) and matrix.dtype.kind == "f" else as_float64(matrix)
    X, names = (
        matrix.take(np.searchsorted(kept, sources), axis=1),
        [table.name(each) for each in sources.tolist()],
    )
    for column in special:
        first = int(np.searchsorted(sources, column))
        if column not in texts:
            X[:, first] = table.as_numbers(column)
        for at, level in enumerate(indicated.get(column, ())):
            X[:, first + at] = texts[column].codes == at + 1
            names[first + at] += f"={level}"
    if texts:
        encoded = cells.listed([table.name(column) for column in texts])
        table.notes.append(f"encoded {encoded} as indicators; a column's indicators count as one feature")
    return Encoded(X, names, table, sources, {column: text.levels for column, text in texts.items()})
