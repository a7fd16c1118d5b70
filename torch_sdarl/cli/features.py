"""From a table's columns to X. A text column becomes one group of indicators."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..readers import Table, Text, cells, limits
from ..readers.matrices import as_float64, take_columns
from .categories import unify

# Text with more distinct values is more often an identifier or a date than a category.
MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Features:
    """X, and where its columns came from.

    ``sources`` holds the table's column for each of X's, in order, or is None if X is the table's matrix.
    ``levels`` holds the categories of each text column; all but the first have an indicator.
    """

    X: Any
    names: list[str] | None
    sources: np.ndarray | None
    levels: dict[int, list[str]]

    def columns_of(self, table: Table, names: Iterable[str], flag: str) -> list[int]:
        """Return X's columns for a flag's values."""
        columns: list[int] = []
        for each in table.require(names, flag):
            if isinstance(each, str) or (self.sources is not None and each not in self.sources):
                raise ValueError(f"{flag}: {table.name(each)!r} is not among the features")
            columns += [each] if self.sources is None else np.flatnonzero(self.sources == each).tolist()
        return columns

    def groups(self, table: Table, given: Sequence[str]) -> np.ndarray | None:
        """Return a label for each column, or None if each stands alone."""
        if not given and all(len(levels) < 3 for levels in self.levels.values()):
            return None
        labels = np.arange(table.width) if self.sources is None else self.sources.copy()
        for number, group in enumerate(given, 1):
            columns = self.columns_of(table, [group], "--group")
            if (labels[columns] < 0).any():
                raise ValueError(f"--group: {group!r} has a column that is in another group too")
            labels[columns] = -number
        return labels


def _categories(table: Table, column: int, forced: bool, keep_case: bool) -> Text | None:
    """Return the column's categories, or None if it holds numbers."""
    name = cells.shown(table.name(column))
    try:
        found = table.values(column, forced)
    except ValueError as error:
        raise ValueError(f"{error}, or leave the column out with --drop {name}") from error
    if not isinstance(found, Text) or {cells.fold(level) for level in found.levels} <= cells.TRUTH.keys():
        return None
    text = unify(table, column, found, keep_case)
    if not forced and len(text.levels) > min(MOST_LEVELS, max(2, table.n_rows // 2)):
        raise ValueError(
            f"{table.path}: column {name} holds text with {len(text.levels):,} different values, such as "
            f"{cells.shown(text.levels[0])}; leave it out with --drop {name}, "
            f"or encode it with --categorical {name}"
        )
    return text


def _kept(table: Table, claimed: Collection[int]) -> np.ndarray:
    kept = np.delete(np.arange(table.width), list(claimed))
    if not len(kept):
        raise ValueError(f"{table.path} has no column left for features; if it should, check --delimiter")
    if table.names is not None:
        name, count = Counter(table.names[column] for column in kept).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"{table.path} has {count} columns named {cells.shown(name)}; rename or --drop one"
            )
    table.check(kept, ", or leave the column out with --drop")
    return kept


def encode(table: Table, claimed: Collection[int], forced: Collection[int], keep_case: bool) -> Features:
    """Return the features in all columns but those ``claimed``; the ``forced`` ones are categories."""
    if not (claimed or forced or table.text or table.names) and table.width:
        table.check(list(table.flaws), ", or leave the column out with --drop")
        return Features(table.matrix, None, None, {})
    kept = _kept(table, claimed)
    special = sorted({*table.text, *forced} - set(claimed))
    texts = {j: text for j in special if (text := _categories(table, j, j in forced, keep_case))}
    if not special:
        X = take_columns(table.matrix, kept) if claimed else table.matrix
        return Features(X, [table.name(column) for column in kept.tolist()], kept, {})

    # A column of one category keeps a place, all zero, so that positions do not depend on it.
    indicated = {column: text.levels[1:] or text.levels for column, text in texts.items()}
    sources = np.repeat(kept, [len(indicated.get(column, "1")) for column in kept.tolist()])
    limits.check_bytes(table.path, 8 * table.n_rows * len(sources))
    X = as_float64(take_columns(table.matrix, kept)).take(np.searchsorted(kept, sources), axis=1)
    names = [table.name(column) for column in sources.tolist()]
    for column in special:
        first = int(np.searchsorted(sources, column))
        if column not in texts:
            X[:, first] = table.as_numbers(column)
        for at, level in enumerate(indicated.get(column, ())):
            X[:, first + at], names[first + at] = (
                texts[column].codes == at + 1,
                f"{table.name(column)}={level}",
            )
    if texts:
        encoded = cells.listed([table.name(column) for column in texts])
        table.notes.append(f"encoded {encoded} as indicators; a column's indicators count as one feature")
    return Features(X, names, sources, {column: text.levels for column, text in texts.items()})
