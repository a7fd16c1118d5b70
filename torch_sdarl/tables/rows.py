"""What rows are called, and the rows and columns that hold no data: totals and counters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import warn
from . import cells, metadata
from .frames import refuse_lazy
from .table import Table

SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
# Fewer rows could look like a total, or a column like a counter, by chance.
ENOUGH = 6


def matching_rows(ours: Sequence[Any], theirs: Sequence[Any]) -> np.ndarray | None:
    """Return where each of our labels is among theirs; None unless each is there, and no label repeats."""
    places = {label: row for row, label in enumerate(theirs)}
    wanted = set(ours)
    repeats = len(places) < len(theirs) or len(wanted) < len(ours)
    if repeats or not wanted <= places.keys():
        return None
    return np.array([places[label] for label in ours], dtype=np.int64)


def labels_of(value: Any) -> Any:
    """Return the index of a pandas object, or of an Arrow table that was one; otherwise None."""
    if metadata.is_arrow(value):
        return metadata.arrow_index(value)
    index = getattr(value, "index", None)
    return index if hasattr(index, "is_unique") else None


def aligned(value: Any, name: str, index: Any, owner: str = "X") -> Any:
    """Return a value with row labels in the order of ``index``, or else warn that its labels disagree.

    An Arrow table comes back without the columns of its index.
    """
    refuse_lazy(value, name)
    own = None if index is None else labels_of(value)
    value = metadata.without_index(value)
    if own is None or _same_labels(own, index):
        return value
    equally_long = len(own) == len(index)
    # An index that only counts may have been made afresh for rows that are in the right order already.
    fresh = equally_long and (_only_counts(own) or _only_counts(index))
    if not fresh and owner == "X":
        rows = matching_rows(list(index), list(own))
        if rows is not None:
            return value.take(rows)
    if equally_long:
        warn(
            f"the row labels (index) of {name} differ from those of {owner}, so the rows were paired by "
            f"position. To pair them by label, pass {name}.loc[{owner}.index]; if the order is right, pass "
            f"{name}.to_numpy()"
        )
    return value


def _same_labels(one: Any, other: Any) -> bool:
    return bool(one.equals(other)) if hasattr(one, "equals") else one == list(other)


def _only_counts(labels: Any) -> bool:
    # As text, since pandas' NA cannot be compared.
    return all(str(label) in (str(row), f"{row}.0") for row, label in enumerate(labels))


def total_row(table: Table, columns: Sequence[int]) -> int | None:
    """Return the last or the first row if it is the sum of the others in most of these columns."""
    numeric = [column for column in columns if column not in table.text][:200]
    if type(table.matrix) is not np.ndarray or table.n_rows < ENOUGH or not numeric:
        return None
    candidates = [table.n_rows - 1, 0]
    votes = np.zeros(2)
    # Column by column, which keeps memory flat.
    for column in numeric:
        values = table.matrix[:, column].astype(np.float64)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        if np.count_nonzero(values) >= ENOUGH:
            ends = values[candidates]
            votes += np.abs(values.sum() - 2 * ends) < 0.002 * np.abs(ends)
    needed = max(len(numeric) / 2, min(len(numeric), 2))
    return candidates[int(votes.argmax())] if votes.max() >= needed else None


def warn_of_summary(table: Table, total: int | None) -> None:
    """Warn of a row that is fitted although it is a ``total``, or is called one."""
    if table.n_rows < ENOUGH:
        return
    for row in (0, table.n_rows - 1):
        fitted = table.used is None or table.used[row]
        if fitted and (row == total or _is_called_summary(table, row)):
            warn(f"{table.where(row)} looks like a total or a summary of the other rows; if it is, remove it")


def _is_called_summary(table: Table, row: int) -> bool:
    labels = [] if table.index is None else [str(table.index[row])]
    for text in table.text.values():
        code = text.codes[row]
        if np.count_nonzero(text.codes == code) == 1:
            labels.append(text.levels[code])
    return not SUMMARIES.isdisjoint(map(cells.fold, labels))


def counts_rows(table: Table, column: int) -> bool:
    """Tell whether a column is just 0, 1, 2, ... or 1, 2, 3, ..."""
    if table.n_rows < ENOUGH or column in table.text or table.names is None:
        return False
    values = np.asarray(table.stored(column))
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
