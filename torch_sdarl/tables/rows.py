"""What rows are called, and the rows and columns that hold no data: totals and counters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import warn
from . import cells
from .table import Table

SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
# Fewer rows could look like a total, or a column like a counter, by chance.
ENOUGH = 6


def matching_rows(ours: Sequence[Any], theirs: Sequence[Any]) -> np.ndarray | None:
    """Return where each of our labels is among theirs; None unless each is there, and no label repeats."""
    places = {label: row for row, label in enumerate(theirs)}
    if len(places) < len(theirs) or len(set(ours)) < len(ours) or not places.keys() >= set(ours):
        return None
    return np.array([places[label] for label in ours], dtype=np.int64)


def labels_of(value: Any) -> Any:
    """Return the index of a pandas object, or None."""
    return index if hasattr(index := getattr(value, "index", None), "is_unique") else None


def aligned(value: Any, name: str, index: Any, owner: str = "X") -> Any:
    """Return a pandas object in the order of ``index``, or else warn that its labels disagree."""
    own = labels_of(value)
    if own is None or not hasattr(index, "is_unique") or own.equals(index):
        return value
    # An index that only counts may have been made afresh for rows that are in the right order already.
    fresh = len(own) == len(index) and any(np.array_equal(each, np.arange(len(own))) for each in (own, index))
    if not fresh and owner == "X" and (rows := matching_rows(index.tolist(), own.tolist())) is not None:
        return value.iloc[rows]
    if len(own) == len(index):
        warn(
            f"the row labels (index) of {name} differ from those of {owner}, so the rows were paired by "
            f"position. To pair them by label, pass {name}.loc[{owner}.index]; if the order is right, pass "
            f"{name}.to_numpy()"
        )
    return value


def total_row(table: Table, columns: Sequence[int]) -> int | None:
    """Return the last or the first row if it is the sum of the others in most of these columns."""
    numeric = [column for column in columns if column not in table.text][:200]
    if type(table.matrix) is not np.ndarray or table.n_rows < ENOUGH or not numeric:
        return None
    # Column by column, which keeps memory flat.
    votes = np.zeros(2)
    for column in numeric:
        values = np.nan_to_num(table.matrix[:, column].astype(np.float64), posinf=0, neginf=0)
        ends = values[[-1, 0]]
        votes += (np.abs(values.sum() - 2 * ends) < 0.002 * np.abs(ends)) & (
            np.count_nonzero(values) >= ENOUGH
        )
    return (
        [table.n_rows - 1, 0][int(votes.argmax())]
        if votes.max() >= max(len(numeric) / 2, min(len(numeric), 2))
        else None
    )


def warn_of_summary(table: Table, total: int | None) -> None:
    """Warn of a row that is fitted although it is a ``total``, or is called one."""
    for row in {0, table.n_rows - 1} if table.n_rows >= ENOUGH else ():
        own = [(text.levels[text.codes[row]], text.codes) for text in table.text.values()]
        labels = [level for level, codes in own if (codes == codes[row]).sum() == 1]
        labels += [] if table.index is None else [str(table.index[row])]
        if (table.used is None or table.used[row]) and (
            row == total or SUMMARIES.intersection(map(cells.fold, labels))
        ):
            warn(f"{table.where(row)} looks like a total or a summary of the other rows; if it is, remove it")


def counts_rows(table: Table, column: int) -> bool:
    """Tell whether a column is just 0, 1, 2, ... or 1, 2, 3, ..."""
    if table.n_rows < ENOUGH or column in table.text or table.names is None:
        return False
    values = np.asarray(table.stored(column))
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
