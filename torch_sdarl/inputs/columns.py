"""The keywords that go by X's columns: ``always_include``, ``groups`` and ``bounds``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..tables.rows import labels_of
from ..tables.table import elements
from .arrays import as_array, as_labels
from .data import Data


class Naming:
    """The caller's columns, which have ``labels``, and the one that owns each column of the matrix."""

    def __init__(self, data: Data) -> None:
        self.names = self.labels = data.names
        self.owners = np.arange(data.design.n_columns)
        if (encoded := data.encoded) is not None:
            sources, self.owners = np.unique(encoded.sources, return_inverse=True)
            self.labels = encoded.table.names and [encoded.table.names[each] for each in sources.tolist()]
        self.count = int(self.owners[-1]) + 1

    def always(self, value: Any) -> tuple[int, ...]:
        """Return ``always_include``, given as positions, names or a mask, as sorted columns of the matrix."""
        if value is None:
            return ()
        if getattr(value, "dtype", None) == np.dtype(bool):
            value = self._in_order(value, "always_include", False)
        items = (
            value
            if isinstance(value, list | tuple | set | frozenset | range)
            else np.atleast_1d(as_array(value, "always_include"))
        )
        items = [item.item() if hasattr(item, "item") else item for item in items]
        if items and all(isinstance(item, bool) for item in items):
            if len(items) != self.count:
                raise ValueError(
                    f"always_include is a mask of {len(items)} entries, but X has {self.count} columns"
                )
            items = np.flatnonzero(items).tolist()
        # One indicator may be named on its own.
        names = self.names or []
        own = {
            item
            for item in items
            if self.names is not self.labels and item in names and item not in (self.labels or ())
        }
        places = [
            place for item in items if item not in own for place in self._places(item, "always_include")
        ]
        indicators = [names.index(str(item)) for item in own]
        return tuple(sorted({*np.flatnonzero(np.isin(self.owners, places)).tolist(), *indicators}))

    def _places(self, item: Any, keyword: str, positions_first: bool = True) -> list[int]:
        labels = self.labels or []
        named = [labels.index(str(item))] if str(item) in labels else elements(self.labels, str(item))
        placed = [item] if isinstance(item, int) and 0 <= item < self.count else []
        if not (found := (placed or named) if positions_first else (named or placed)):
            raise ValueError(
                f"{keyword} has {item!r}, which is neither a column's name nor a position from 0 to "
                f"{self.count - 1}"
            )
        return found

    def _in_order(self, value: Any, keyword: str, default: Any) -> Any:
        """Return a dict, or a Series that is labelled by X's columns, as a list in their order."""
        if isinstance(value, Mapping):
            given = {
                place: each for key, each in value.items() for place in self._places(key, keyword, False)
            }
            return [given.get(place, default) for place in range(self.count)]
        if labels_of(value) is None or self.labels is None or list(map(str, value.index)) == self.labels:
            return value
        known = {str(label): each for label, each in value.items()}
        if len(absent := [label for label in self.labels if label not in known]) == self.count:
            return value
        if absent:
            raise ValueError(f"{keyword} is labelled by X's columns, but lacks {absent[:8]}")
        return [known[label] for label in self.labels]

    def _spread(self, value: Any, keyword: str, kind: str) -> np.ndarray:
        array = as_array(value, keyword)
        if array.shape != (self.count,):
            raise ValueError(
                f"{keyword} must hold {kind} for each of X's {self.count} columns, but has shape "
                f"{array.shape}"
            )
        return array[self.owners]

    def groups(self, value: Any, always: tuple[int, ...]) -> np.ndarray | None:
        """Number the groups by their first column; columns that are always included belong to none."""
        if value is None and self.count == len(self.owners):
            return None
        ordered = range(self.count) if value is None else self._in_order(value, "groups", None)
        if isinstance(value, Mapping):  # A column that is not listed stands alone.
            ordered = [
                f"alone {place}" if each is None else f"in {each!r}" for place, each in enumerate(ordered)
            ]
        labels = as_labels(self._spread(ordered, "groups", "a label"), "groups")
        owner, optional = np.full(len(labels), -1), np.ones(len(labels), dtype=bool)
        optional[list(always)] = False
        _, first, inverse = np.unique(labels[optional], return_index=True, return_inverse=True)
        owner[optional] = first.argsort().argsort()[inverse]
        return owner if optional.any() else None

    def bounds(self, value: Any) -> np.ndarray | None:
        """Return the lower and the upper bound of each coefficient, (2, p), or None if all are infinite."""
        if value is None:
            return None
        if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None), but is {value!r:.80}")
        sides = []
        for side, name, none in zip(value, ("lower", "upper"), (-np.inf, np.inf), strict=True):
            given = as_array(self._in_order(side, "bounds", None), "bounds")
            given = self._spread(
                np.full(self.count, given) if given.ndim == 0 else given,
                "bounds",
                f"one {name} bound, or one",
            )
            try:
                sides.append(
                    np.array([none if each is None else each for each in given.tolist()], dtype=np.float64)
                )
            except (TypeError, ValueError) as error:
                raise ValueError(f"bounds must hold numbers or None: {error}") from error
        lower, upper = bounds = np.array(sides)
        for column in np.flatnonzero(~((lower <= 0) & (upper >= 0)))[:1]:
            raise ValueError(
                "bounds must contain zero, the coefficient of a column that is not chosen, but those of "
                f"column {self.names[column] if self.names else column} are ({lower[column]:g}, "
                f"{upper[column]:g})"
            )
        return bounds if np.isfinite(bounds).any() else None
