"""Pairing the rows of a file of labels with those of the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..readers import Hints, read, transposed
from ..tables import Field, Table, Text, cells
from ..tables.matrices import take_rows
from ..tables.rows import matching_rows

# What R and its exporters call the rows' labels.
ROW_NAMES = ("rownames", "row.names", "row_names")

# A label for each row.
Key = list[str]


def row_names_column(table: Table) -> list[int]:
    if not table.names or table.width < 2:
        return []
    return [0] if cells.fold(table.names[0]) in ROW_NAMES else []


def _folded(text: Text) -> Key:
    return Text([cells.fold(level) for level in text.levels], text.codes).tolist()


def _column(table: Table, of: Field) -> Key:
    """Return a field as labels, or none if it cannot hold any."""
    found = table.stored(of)
    unusable = found.fault if isinstance(found, Text) else found.ndim > 1
    return [] if unusable else _folded(table.spelled(of))


def _plain(label: str) -> str:
    """Return what 7, 007 and 7.0 share, or a date and its midnight; formats differ in how they write them."""
    digits = cells.whole_digits(label)
    if digits is not None:
        return digits
    number = cells.to_number(label)
    return label.removesuffix(" 00:00:00") if number is None else cells.spelling(number)


def _index(table: Table) -> Key:
    return [] if table.index is None else [cells.fold(str(label)) for label in table.index]


def _only_counts(table: Table) -> bool:
    """Tell whether the index is the one that pandas gives a frame without any, and Parquet keeps unasked."""
    return isinstance(table.index, range) and table.index == range(table.n_rows)


def _row_labels(table: Table) -> Key:
    """Return an index that means something, or else a first column of distinct texts, or else none."""
    if table.index is not None and not _only_counts(table):
        return _index(table)
    if table.width > 1 and (0 in table.text or row_names_column(table)):
        labels = _column(table, 0)
        if len(set(labels)) == table.n_rows:
            return labels
    return []


def _by_name(table: Table, name: str) -> Key:
    """Return the column, or the level of the index, of this name."""
    field = table.named(name)
    if field is not None:
        return _column(table, field)
    for own, level in table.index_levels.items():
        if cells.fold(own) == cells.fold(name):
            return _folded(level)
    return []


def _keys(table: Table, labels: Table) -> Iterator[tuple[Key, Key]]:
    """Yield the data's and the labels' side of all that may identify a row, the most telling first."""
    shared = []
    for name in [*labels.index_levels, *(labels.names or ())]:
        ours = _by_name(table, name)
        theirs = _by_name(labels, name) if ours else []
        if theirs:
            shared.append((ours, theirs))
    yield from shared
    if len(shared) > 1:
        our_parts, their_parts = zip(*shared, strict=True)
        yield _combined(our_parts), _combined(their_parts)
    ours = _row_labels(table)
    theirs = _row_labels(labels)
    yield ours, theirs
    if ours and not theirs and labels.width > 1:
        yield ours, _column(labels, 0)
    # Two indexes that only count say nothing, and must not hide that one file is longer.
    if _only_counts(table) and theirs != [str(row) for row in range(labels.n_rows)]:
        yield _index(table), theirs
    if _only_counts(labels):
        yield ours, _index(labels)


def _combined(parts: tuple[Key, ...]) -> Key:
    return [", ".join(map(_plain, row)) for row in zip(*parts, strict=True)]


def _matching(table: Table, labels: Table) -> np.ndarray | None:
    """Return the row of the labels for each of the data's, or None if nothing identifies them."""
    for ours, theirs in _keys(table, labels):
        if not ours or not theirs:
            continue
        rows = matching_rows(ours, theirs)
        if rows is None:
            rows = matching_rows(list(map(_plain, ours)), list(map(_plain, theirs)))
        if rows is not None:
            return rows
    return None


def with_labels(table: Table, path: str | None, hints: Hints) -> tuple[Table, Table]:
    """Return the data, and the table that holds the target of its rows, in their order."""
    if path is None:
        return table, table
    header = 0 if hints.header == 0 else None
    labels = read(path, replace(hints, delimiter=None, key=None, transpose=None, header=header))
    samples = set(_row_labels(labels))
    names = set(map(cells.fold, table.names or ()))
    mostly_samples = 2 * len(names & samples) > max(len(names), 2)
    if hints.transpose is None and mostly_samples:
        table = transposed(table, samples)
        table.notes.append(f"{table.path} has the samples of {path} as its columns, so it was transposed")
    rows = _matching(table, labels)
    if rows is None:
        _check_lengths(table, labels)
        _warn_of_positions(table, labels)
    elif not np.array_equal(rows, np.arange(labels.n_rows)):
        warn(f"{path} lists the rows otherwise than {table.path} does, so they were paired by their labels")
        labels = _reordered(labels, rows)
    _check_shared_columns(table, labels)
    return table, labels


def _check_lengths(table: Table, labels: Table) -> None:
    if labels.n_rows != table.n_rows:
        under = f" under the header {cells.listed(labels.names, 3)}" if labels.names else ""
        transposable = table.width - labels.n_rows in (0, 1)
        hint = "; if its samples are columns, pass --transpose" if transposable else ""
        raise ValueError(
            f"{labels.path} has {labels.n_rows:,} labels{under}, but {table.path} has {table.n_rows:,} "
            f"rows{hint}"
        )


def _warn_of_positions(table: Table, labels: Table) -> None:
    """Warn if there is reason to doubt that the files list their rows in one order."""
    ours = _row_labels(table)
    theirs = _row_labels(labels)
    if table.index is not None and labels.index is not None:
        ours = _index(table)
        theirs = _index(labels)
    sides = [(ours, theirs)]
    for name in [*table.index_levels, *labels.index_levels]:
        sides.append((_by_name(table, name), _by_name(labels, name)))
    if any(one and other and _first_difference(one, other) is not None for one, other in sides):
        warn(
            f"the row labels of {labels.path} and {table.path} do not match, so the rows were paired by "
            "position"
        )
    elif table.partitioned or labels.partitioned:
        folder = table if table.partitioned else labels
        warn(
            f"{folder.path} lists its rows partition by partition, and no label identifies them, so they "
            "were paired by position; if that is wrong, give both files a column of identifiers"
        )


def _first_difference(ours: Key, theirs: Key) -> int | None:
    for row, (one, other) in enumerate(zip(ours, theirs, strict=False)):
        if one != other and _plain(one) != _plain(other):
            return row
    return None


def _check_shared_columns(table: Table, labels: Table) -> None:
    """Refuse a column that both files have, such as an identifier, unless they agree on it."""
    for of, name in enumerate(labels.names or ()):
        twin = table.named(name)
        if twin is None:
            continue
        row = _first_difference(_column(table, twin), _column(labels, of))
        if row is not None:
            raise ValueError(
                f"{labels.place(row, of)} differs from {table.path}; both files must list the rows in "
                "one order"
            )


def _reordered(table: Table, rows: np.ndarray) -> Table:
    return replace(
        table,
        matrix=take_rows(table.matrix, rows),
        text={of: text[rows] for of, text in table.text.items()},
        arrays={of: array[rows] for of, array in table.arrays.items()},
        lines=None if table.lines is None else table.lines[rows],
        index=None,
        index_levels={},
    )
