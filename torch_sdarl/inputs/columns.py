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
            self.labels = names = encoded.table.names
            if names:
                self.labels = [names[source] for source in sources.tolist()]
        self.count = int(self.owners[-1]) + 1

    def always(self, value: Any) -> tuple[int, ...]:
        """Return ``always_include``, given as positions, names or a mask, as sorted columns of the matrix."""
        if value is None:
            return ()
        items = self._listed(value)
        indicators = {item for item in items if self._is_indicator(item)}
        places = []
        for item in items:
            if item not in indicators:
                places += self._places(item, "always_include")
        owned = np.isin(self.owners, places)
        columns = set(np.flatnonzero(owned).tolist())
        names = self.names or []
        columns.update(names.index(str(item)) for item in indicators)
        return tuple(sorted(columns))

    def _listed(self, value: Any) -> list[Any]:
        """Return ``always_include`` as a list of positions and names."""
        if getattr(value, "dtype", None) == np.dtype(bool):
            value = self._in_order(value, "always_include", False)
        if not isinstance(value, list | tuple | set | frozenset | range):
            value = np.atleast_1d(as_array(value, "always_include"))
        items = [item.tolist() if hasattr(item, "tolist") else item for item in value]
        if nested := [item for item in items if not np.isscalar(item)]:
            raise ValueError(f"always_include must list columns, by position or name, but has {nested[0]!r}")
        is_mask = items and all(isinstance(item, bool) for item in items)
        if not is_mask:
            return items
        if len(items) != self.count:
            raise ValueError(
                f"always_include is a mask of {len(items)} entries, but X has {self.count} columns"
            )
        return np.flatnonzero(items).tolist()

    def _is_indicator(self, item: Any) -> bool:
        """Return whether ``item`` names one indicator of a category, and not a column of the caller's."""
        if self.names is self.labels:
            return False
        return item in (self.names or ()) and item not in (self.labels or ())

    def _places(self, item: Any, keyword: str, positions_first: bool = True) -> list[int]:
        """Return the positions of the caller's columns that ``item`` stands for."""
        name = str(item)
        labels = self.labels or []
        named = [labels.index(name)] if name in labels else elements(self.labels, name)
        placed = [item] if isinstance(item, int) and 0 <= item < self.count else []
        found = (placed or named) if positions_first else (named or placed)
        if not found:
            raise ValueError(
                f"{keyword} has {item!r}, which is neither a column's name nor a position from 0 to "
                f"{self.count - 1}"
            )
        return found

    def _in_order(self, value: Any, keyword: str, default: Any) -> Any:
        """Return a dict, or a Series that is labelled by X's columns, as a list in their order."""
        if isinstance(value, Mapping):
            given = {}
            for key, each in value.items():
                for place in self._places(key, keyword, positions_first=False):
                    given[place] = each
            return [given.get(place, default) for place in range(self.count)]
        if labels_of(value) is None or self.labels is None:
            return value
        if [str(label) for label in value.index] == self.labels:
            return value
        known = {str(label): each for label, each in value.items()}
        absent = [label for label in self.labels if label not in known]
        if len(absent) == self.count:  # The Series is labelled by something else.
            return value
        if absent:
            raise ValueError(f"{keyword} is labelled by X's columns, but lacks {absent[:8]}")
        return [known[label] for label in self.labels]

    def _spread(self, value: Any, keyword: str, kind: str) -> np.ndarray:
        """Return a value for each column of the matrix, given one for each of the caller's."""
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
        optional = np.ones(len(labels), dtype=bool)
        optional[list(always)] = False
        _, first, inverse = np.unique(labels[optional], return_index=True, return_inverse=True)
        group_numbers = first.argsort().argsort()
        owner = np.full(len(labels), -1)
        owner[optional] = group_numbers[inverse]
        return owner if optional.any() else None

    def bounds(self, value: Any) -> np.ndarray | None:
        """Return the lower and the upper bound of each coefficient, (2, p), or None if all are infinite."""
        if value is None:
            return None
        if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None), but is {value!r:.80}")
        lower = self._bound(value[0], "lower", -np.inf)
        upper = self._bound(value[1], "upper", np.inf)
        contain_zero = (lower <= 0) & (upper >= 0)
        if not contain_zero.all():
            column = contain_zero.argmin()
            raise ValueError(
                "bounds must contain zero, the coefficient of a column that is not chosen, but those of "
                f"column {self.names[column] if self.names else column} are ({lower[column]:g}, "
                f"{upper[column]:g})"
            )
        bounds = np.array([lower, upper])
        return bounds if np.isfinite(bounds).any() else None

    def _bound(self, value: Any, side: str, unbounded: float) -> np.ndarray:
        """Return one side's bound for each column of the matrix; None stands for ``unbounded``."""
        given = as_array(self._in_order(value, "bounds", None), "bounds")
        if given.ndim == 0:
            given = np.full(self.count, given)
        given = self._spread(given, "bounds", f"one {side} bound, or one")
        limits = [unbounded if each is None else each for each in given.tolist()]
        try:
            return np.array(limits, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"bounds must hold numbers or None: {error}") from error
