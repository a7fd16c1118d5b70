"""Tables whose samples are their columns."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ..tables import Table, Text, cells, limits
from ..tables.table import from_columns

# How the column of numbered genes or probes is usually headed.
_IDENTIFIER = re.compile(r"(.*[ _.])?id([ _.].*)?|(gene|entrez|probe|feature).*")


def transposed(table: Table, samples: Collection[str] = ()) -> Table:
    """Return the transpose; the index or the first column names the features.

    ``samples`` are the folded names of the samples, if another file lists them.
    """
    if not hasattr(table.matrix, "T"):
        raise ValueError(f"{table.path} is sparse, which --transpose does not take; save its transpose")
    for column in table.text:
        table.check_readable(column)
    notes = list(table.notes)
    unlabelled = table.index is None or isinstance(table.index, range)
    first = 0
    names = None
    if unlabelled and (0 in table.text or _first_column_numbers_features(table, samples)):
        first = 1
        names = table.spelled(0).tolist()
        if 0 not in table.text:
            notes.append(f"{table.path}: took the numbers in {table.name(0)!r} for the features' names")
    elif table.index is not None and table.index != range(table.n_rows):
        names = [str(label) for label in table.index]
    index = table.names and table.names[first:]
    facts: dict[str, Any] = {"index": index, "decimal": table.decimal, "notes": notes}
    if len(table.text) == (first if 0 in table.text else 0):
        return Table(table.path, table.matrix[:, first:].T, names, **facts)
    # Any feature may then be text, so each cell becomes a Python string.
    limits.check_bytes(table.path, 64 * table.n_rows * table.width)
    stored = map(table.stored, range(first, table.width))
    by_sample = [Text.of(column).tolist() for column in stored]
    columns = []
    for row, values in enumerate(zip(*by_sample, strict=True)):
        columns.append((names[row] if names else f"x{row}", Text.of(values)))
    return from_columns(table.path, columns, table.width - first, **facts)


def _first_column_numbers_features(table: Table, samples: Collection[str]) -> bool:
    """Tell whether the first column holds distinct whole numbers, and is not headed as a sample is."""
    if not table.names or table.width < 2:
        return False
    values = table.stored(0)
    if isinstance(values, Text) or not np.isfinite(values).all():
        return False
    if (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    own, *others = map(cells.fold, table.names)
    if samples:
        return own not in samples
    stems = {name.rstrip("0123456789") for name in others}
    odd_one_out = len(others) > 2 and len(stems) == 1 and own.rstrip("0123456789") not in stems
    headed_as_identifier = _IDENTIFIER.fullmatch(own) and not _IDENTIFIER.fullmatch(others[0])
    return odd_one_out or bool(headed_as_identifier)
