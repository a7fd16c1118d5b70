"""Pairing the rows of a file of labels with those of the data."""

from dataclasses import replace

import numpy as np

from ..errors import warn
from ..readers import Hints, read, transposed
from ..tables import Field, Table, Text, cells
from ..tables.matrices import as_float64
from ..tables.rows import matching_rows

# What R and its exporters call the rows' labels.
ROW_NAMES = ("rownames", "row.names", "row_names")


def row_names_column(table: Table) -> list[int]:
    return [0] if table.names and table.width > 1 and cells.fold(table.names[0]) in ROW_NAMES else []


def _spelled(table: Table, of: Field) -> list[str]:
    found = table.stored(of)
    if getattr(found, "ndim", 1) > 1:
        return []
    text = Text.of(found)
    return Text([cells.fold(level) for level in text.levels], text.codes).tolist()


def _row_labels(table: Table) -> list[str] | None:
    """Return the index, or a first column of distinct texts."""
    if table.index is not None:
        return [cells.fold(label) for label in table.index]
    labels = _spelled(table, 0) if table.width > 1 and (0 in table.text or row_names_column(table)) else []
    return labels if len(set(labels)) == table.n_rows else None


def with_labels(table: Table, path: str | None, hints: Hints) -> tuple[Table, Table]:
    """Return the data, and the table that holds the target of its rows, in their order."""
    if path is None:
        return table, table
    header = 0 if hints.header == 0 else None
    labels = read(path, replace(hints, delimiter=None, key=None, transpose=None, header=header))
    theirs, names = _row_labels(labels), set(map(cells.fold, table.names or ()))
    if theirs and hints.transpose is None and 2 * len(names.intersection(theirs)) > max(len(names), 2):
        table = transposed(table)
        table.notes.append(f"{table.path} has the samples of {path} as its columns, so it was transposed")
    shared = {
        of: twin for of, name in enumerate(labels.names or ()) if (twin := table.named(name)) is not None
    }
    ours = _row_labels(table)
    keys = [(ours, theirs), *((_spelled(table, twin), _spelled(labels, of)) for of, twin in shared.items())]
    if ours and not theirs and labels.width > 1:
        keys.append((ours, _spelled(labels, 0)))
    rows = next((rows for a, b in keys if a and b and (rows := matching_rows(a, b)) is not None), None)
    if rows is not None and not np.array_equal(rows, np.arange(labels.n_rows)):
        warn(f"{path} lists the rows otherwise than {table.path} does, so they were paired by their labels")
        labels = _reordered(labels, rows)
    if labels.n_rows != table.n_rows:
        under = f" under the header {cells.listed(labels.names, 3)}" if labels.names else ""
        hint = "; if its samples are columns, pass --transpose" * (table.width - labels.n_rows in (0, 1))
        raise ValueError(
            f"{path} has {labels.n_rows:,} labels{under}, but {table.path} has {table.n_rows:,} rows{hint}"
        )
    if rows is None and ours and theirs and ours != theirs:
        warn(f"the row labels of {path} and {table.path} do not match, so the rows were paired by position")
    # A column that both files have, such as an identifier, must agree.
    for of, twin in shared.items():
        for row, (one, other) in enumerate(zip(_spelled(labels, of), _spelled(table, twin), strict=False)):
            if one != other and (
                cells.to_number(one) is None or cells.to_number(one) != cells.to_number(other)
            ):
                raise ValueError(
                    f"{labels.place(row, of)} differs from {table.path}; both files must list the rows in "
                    "one order"
                )
    return table, labels


def _reordered(table: Table, rows: np.ndarray) -> Table:
    return replace(
        table,
        matrix=as_float64(table.matrix)[rows],
        text={of: text[rows] for of, text in table.text.items()},
        arrays={of: array[rows] for of, array in table.arrays.items()},
        lines=None if table.lines is None else table.lines[rows],
        index=None,
    )
