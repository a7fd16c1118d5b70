"""A call's arguments, read and lined up with X's rows. Nothing is encoded or scaled yet."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ..design import Collected, Ranks, as_design
from ..design.convert import as_device
from ..losses import as_loss
from ..tables import as_table
from ..tables.frames import declared_order, named_columns
from ..tables.rows import aligned, labels_of
from . import arrays
from .default_loss import USUAL
from .options import Context, split_keywords

BY_ROW = ("sample_weight", "offset", "cv_groups", "strata")


class Target(NamedTuple):
    """A response with a row for each of X's, and the order that it declares for its classes, if any."""

    values: np.ndarray
    order: list[Any] | None


@dataclass(frozen=True, eq=False)
class FoldLabels:
    """``cv`` as the fold of each row."""

    labels: np.ndarray


class Call:
    """X, the loss and the keywords.

    Attributes
    ----------
    table, design
        X, as the one or the other. A table becomes a design only once it is known which rows train.
    context : Context
        The call's, with all that goes by row as arrays in X's order.
    columns : list of ndarray
        Those arrays.
    names_loss : bool
        False if the loss is the default.
    """

    def __init__(self, X: Any, loss: str | nn.Module, keywords: Mapping[str, Any]) -> None:
        device = _wanted_device(X, keywords.get("device"))
        self.X = X
        self.names_loss = loss is not USUAL
        self.ranks = ranks = Ranks(keywords.get("process_group"), device)
        with ranks.together():
            self.options, context, self.scorer = split_keywords(keywords)
            self.loss = as_loss(loss)
            self.table = as_table(X)
            self._check_table()
        self.design = None
        if self.table is None:
            self.design = as_design(X, context.device, ranks)
            self.n_rows = self.design.n_rows
        else:
            self.n_rows = self.table.n_rows
        if isinstance(X, Collected) and context.cv_groups is None:
            context = replace(context, cv_groups=X.text)
        # The name and the labels of the first value that had any, if X has none.
        self._first: tuple[str, Any] | None = None
        self.columns: list[np.ndarray] = []
        with ranks.together():
            self.context = self._lined_up(context)

    @property
    def drops(self) -> bool:
        """Whether rows that lack a value are left out."""
        return self.options.missing == "drop"

    def _check_table(self) -> None:
        if self.table is None:
            return
        # One of several ranks may have no rows.
        lacks_rows = not self.table.n_rows and self.ranks.size == 1
        if lacks_rows or not self.table.width:
            raise ValueError(f"X is empty, with shape {self.table.matrix.shape}")

    def _lined_up(self, context: Context) -> Context:
        changes: dict[str, Any] = {}
        for name in BY_ROW:
            if (value := getattr(context, name)) is not None:
                changes[name] = self._column(value, name)
        if _is_vector(context.cv):
            changes["cv"] = FoldLabels(self._column(context.cv, "cv"))
        return replace(context, **changes)

    def _column(self, value: Any, name: str) -> np.ndarray:
        column = arrays.by_row(self.in_order(value, name), name, self.n_rows)
        self.columns.append(column)
        return column

    def in_order(self, value: Any, name: str) -> Any:
        """Return a labelled value in X's order; if X has no labels, check it against earlier values."""
        index = None if self.table is None else self.table.index
        if index is not None or (own := labels_of(value)) is None:
            return aligned(value, name, index)
        if self._first is None:
            self._first = name, own
        owner, first = self._first
        return aligned(value, name, first, owner)

    def labels(self, y: Any) -> Any:
        """Return ``y``, or else the labels that X brought along."""
        return self.X.y if y is None and isinstance(self.X, Collected) else y

    def target(self, y: Any) -> Target:
        """Return y in the order of X's rows, with its columns as the loss takes them."""
        y = self.in_order(self.labels(y), "y")
        order = declared_order(y)
        columns = named_columns(y)
        if columns is not None:
            y = self.loss.from_columns(columns)
        return Target(arrays.by_row(y, "y", self.n_rows), order)


def _wanted_device(X: Any, device: Any) -> torch.device | None:
    """Return the device that the fit will have, if it is sound. If not, the error must reach all ranks."""
    if device is None:
        device = X.device if isinstance(X, torch.Tensor) else "cpu"
    with suppress(ValueError):
        return as_device(device)
    return None


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return len(value) > 0 and np.isscalar(value[0])
    return len(getattr(value, "shape", ())) == 1
