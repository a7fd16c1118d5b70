"""X and what goes with its rows, lined up by their labels, with the rows that take no part marked."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..design import Collected, Ranks, as_design, missing_rows
from ..tables import Encoded, as_table, encode
from ..tables.missing import gaps
from ..tables.rows import aligned, labels_of, total_row, warn_of_summary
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
        self.context, self.drop, self.index = context, drop, None
        # The name and the labels of the first value that had any, if X has none.
        self._first: tuple[str, Any] | None = None
        with ranks.together():
            if (table := as_table(X)) is not None:
                if not (table.n_rows or ranks.size > 1) or not table.width:
                    raise ValueError(f"X is empty, with shape {table.matrix.shape}")
                self.index = table.index
                self._line_up(table.n_rows)
                table.leave_out(self.unused)
                if context.feature_names is not None:
                    table.names, table.numbered = arrays.as_names(context.feature_names, table.width), False
                X = encode(table, drop=drop)
        self.design = design = as_design(X, context.device, ranks)
        self.on_host = getattr(X.X if isinstance(X, Collected) else X, "is_cpu", True) is True
        self.encoded = X if isinstance(X, Encoded) else None
        self.y = X.y if isinstance(X, Collected) else None
        self.names = X.feature_names if isinstance(X, Collected) else None
        with ranks.together():
            if table is None:
                if isinstance(X, Collected) and context.cv_groups is None:
                    self.context = replace(context, cv_groups=X.text)
                self._line_up(design.n_rows)
                if context.feature_names is not None:
                    self.names = arrays.as_names(context.feature_names, design.n_columns)
            if self.encoded is not None:
                own = self.encoded.table
                self._leave_out(np.zeros(own.n_rows, dtype=bool) if own.used is None else ~own.used)
                warn_of_summary(
                    own, total_row(own, range(min(own.width, 200))) if table is not None else None
                )
            if drop and design.n_rows:
                self._leave_out(missing_rows(design))
        design.local.excused = self.unused

    @property
    def unused(self) -> np.ndarray:
        weight = self.context.sample_weight
        return np.zeros(len(self.dropped), dtype=bool) if weight is None else weight == 0

    def by_row(self, value: Any, name: str) -> Any:
        """Return a labelled value in X's order; if X has no labels, check it against earlier values."""
        if self.index is not None or (index := labels_of(value)) is None:
            return aligned(value, name, self.index)
        owner, first = self._first = self._first or (name, index)
        return aligned(value, name, first, owner)

    def _line_up(self, n_rows: int) -> None:
        given = {name: value for name in BY_ROW if (value := getattr(self.context, name)) is not None}
        lined_up = {
            name: arrays.by_row(self.by_row(value, name), name, n_rows) for name, value in given.items()
        }
        self.dropped = np.zeros(n_rows, dtype=bool)
        if (weight := lined_up.get("sample_weight")) is not None:
            self.dropped = gaps(weight) & self.drop
            lined_up["sample_weight"] = arrays.as_weights(
                np.where(self.dropped, 0, weight) if self.dropped.any() else weight, n_rows
            )
        self.context = replace(self.context, **lined_up)  # type: ignore[arg-type]
        for array in lined_up.values() if self.drop else ():
            self._leave_out(gaps(array))

    def _leave_out(self, rows: np.ndarray) -> None:
        if (rows := rows & ~self.unused).any():
            weight, self.dropped = self.context.sample_weight, self.dropped | rows
            self.context = replace(self.context, sample_weight=~rows * (1.0 if weight is None else weight))
