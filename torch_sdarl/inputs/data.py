"""X and what goes with its rows, lined up by their labels, with the rows that take no part marked."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..design import Collected, Ranks, as_design, missing_rows
from ..tables import Encoded, as_table, encode
from ..tables.missing import gaps
from ..tables.rows import aligned, labels_of, total_row, warn_of_summary
from ..tables.table import Table
from . import arrays
from .options import Context

BY_ROW = ("sample_weight", "offset", "cv_groups", "strata")


class Data:
    """A frame, a table or a matrix as a ``design``.

    Attributes
    ----------
    context : Context
        The call's, with all that goes by row as arrays in X's order. Left-out rows have a weight of zero.
    encoded : Encoded or None
        How a table became the matrix.
    dropped : ndarray
        A mask of the rows that were left out for a missing value.
    """

    def __init__(self, X: Any, context: Context, drop: bool, ranks: Ranks) -> None:
        self.context = context
        self.drop = drop
        self.index = None
        # The name and the labels of the first value that had any, if X has none.
        self._first: tuple[str, Any] | None = None
        with ranks.together():
            table = as_table(X)
            if table is not None:
                X = self._encode(table, ranks)
        self.design = design = as_design(X, context.device, ranks)
        self.encoded = X if isinstance(X, Encoded) else None
        collected = X if isinstance(X, Collected) else None
        matrix = X if collected is None else collected.X
        self.on_host = getattr(matrix, "is_cpu", True) is True
        self.y = None if collected is None else collected.y
        self.names = None if collected is None else collected.feature_names
        with ranks.together():
            if table is None:
                self._attach_to_matrix(collected)
            if self.encoded is not None:
                self._follow_table(self.encoded.table, seek_total=table is not None)
            if drop and design.n_rows:
                self._leave_out(missing_rows(design))
        design.local.excused = self.unused

    def _encode(self, table: Table, ranks: Ranks) -> Encoded:
        """Line the context up with a table, and encode the rows that then take part."""
        # One of several ranks may have no rows.
        lacks_rows = not table.n_rows and ranks.size == 1
        if lacks_rows or not table.width:
            raise ValueError(f"X is empty, with shape {table.matrix.shape}")
        self.index = table.index
        self._line_up(table.n_rows)
        table.leave_out(self.unused)
        if self.context.feature_names is not None:
            table.names = arrays.as_names(self.context.feature_names, table.width)
            table.numbered = False
        return encode(table, drop=self.drop)

    def _attach_to_matrix(self, collected: Collected | None) -> None:
        """Line the context up with an X that needed no encoding."""
        context = self.context
        if collected is not None and context.cv_groups is None:
            self.context = replace(context, cv_groups=collected.text)
        self._line_up(self.design.n_rows)
        if context.feature_names is not None:
            self.names = arrays.as_names(context.feature_names, self.design.n_columns)

    def _follow_table(self, table: Table, seek_total: bool) -> None:
        """Leave out the rows that the encoding did, and warn of a row that sums up the others."""
        if table.used is not None:
            self._leave_out(~table.used)
        total = None
        if seek_total:
            # A total shows in any of the columns, so a wide table need not be read in full.
            first_columns = range(min(table.width, 200))
            total = total_row(table, first_columns)
        warn_of_summary(table, total)

    @property
    def unused(self) -> np.ndarray:
        """A mask of the rows of weight zero."""
        weight = self.context.sample_weight
        if weight is None:
            return np.zeros(len(self.dropped), dtype=bool)
        return weight == 0

    def by_row(self, value: Any, name: str) -> Any:
        """Return a labelled value in X's order; if X has no labels, check it against earlier values."""
        if self.index is not None or (index := labels_of(value)) is None:
            return aligned(value, name, self.index)
        if self._first is None:
            self._first = name, index
        owner, first = self._first
        return aligned(value, name, first, owner)

    def _line_up(self, n_rows: int) -> None:
        """Make all that goes by row an array in X's order, and mark the rows that lack a value."""
        lined_up: dict[str, Any] = {}
        for name in BY_ROW:
            value = getattr(self.context, name)
            if value is not None:
                in_order = self.by_row(value, name)
                lined_up[name] = arrays.by_row(in_order, name, n_rows)
        self.dropped = np.zeros(n_rows, dtype=bool)
        weight = lined_up.get("sample_weight")
        if weight is not None:
            self.dropped = gaps(weight) & self.drop
            if self.dropped.any():
                weight = np.where(self.dropped, 0, weight)
            lined_up["sample_weight"] = arrays.as_weights(weight, n_rows)
        self.context = replace(self.context, **lined_up)
        if self.drop:
            for array in lined_up.values():
                self._leave_out(gaps(array))

    def _leave_out(self, rows: np.ndarray) -> None:
        """Give the rows of a mask a weight of zero, and count as dropped those that had another."""
        rows = rows & ~self.unused
        if rows.any():
            self.dropped = self.dropped | rows
            weight = arrays.without_rows(self.context.sample_weight, rows)
            self.context = replace(self.context, sample_weight=weight)
