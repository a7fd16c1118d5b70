"""A column of text, and the joining of a column's pieces."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from ..errors import warn
from . import cells


@dataclass(frozen=True, eq=False)
class Text:
    """A column of text: row i holds ``levels[codes[i]]``, and an empty level is a missing value.

    Plain ``"text"`` may turn out to be numbers; whole numbers that a float would round are kept so too.
    A ``"named"`` one was said to hold categories. A ``"category"`` was stored as such, so its spelling is
    exact, and an ``"ordered"`` one has its levels in their order too. ``fault`` says why the column could
    not be read, which is an error only if it is used.
    """

    levels: list[str]
    codes: np.ndarray
    kind: Literal["text", "named", "category", "ordered"] = "text"
    fault: str | None = None

    @classmethod
    def of(cls, values: "Iterable[str] | Text") -> "Text":
        """Return strings, or an array of numbers, as text."""
        if isinstance(values, Text):
            return values
        if isinstance(values, np.ndarray):
            values = map(cells.spelling, values.tolist())
        seen: dict[str, int] = {}
        codes = [seen.setdefault(value, len(seen)) for value in values]
        return cls(list(seen), np.array(codes, dtype=np.int64))

    @classmethod
    def unreadable(cls, n_rows: int, fault: str) -> "Text":
        return cls([""], np.zeros(n_rows, dtype=np.int64), fault=fault)

    def __getitem__(self, rows: Any) -> "Text":
        """Return some rows, with only the levels that they use."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        levels = [self.levels[code] for code in used]
        return replace(self, levels=levels, codes=codes)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.array(self.levels)[self.codes]

    def tolist(self) -> list[str]:
        return [self.levels[code] for code in self.codes.tolist()]

    def gaps(self) -> np.ndarray:
        if self.kind == "text":
            absent = [cells.is_missing(level) for level in self.levels]
        else:
            absent = [not cells.clean(level) for level in self.levels]
        return np.array(absent, dtype=bool)[self.codes]

    def first(self, marked: Sequence[bool]) -> tuple[int, str]:
        """Return the first row whose level is marked, and that level."""
        row = int(np.argmax(np.array(marked)[self.codes]))
        return row, self.levels[self.codes[row]]


def exceeds_floats(numbers: np.ndarray) -> np.ndarray:
    """Return a mask of the numbers that are so large that float64 cannot tell them from the next."""
    return (numbers >= cells.EXACT_BELOW) | (numbers <= -cells.EXACT_BELOW)


def unrounded(column: np.ndarray | Text) -> np.ndarray | Text:
    """Return a vector of integers as text if float64 would round any, and all else as it is."""
    if isinstance(column, Text) or column.ndim != 1:
        return column
    wide_integers = column.dtype.kind in "iu" and column.itemsize == 8
    if wide_integers and exceeds_floats(column.astype(np.float64)).any():
        return Text.of(column)
    return column


def merged_order(orders: Iterable[Sequence[Any]]) -> list[Any] | None:
    """Return the one order that agrees with all of these; None if they conflict, or leave a choice."""
    sorter = TopologicalSorter[Any]()
    for order in orders:
        for level in order:
            sorter.add(level)
        for lower, higher in pairwise(order):
            sorter.add(higher, lower)
    try:
        sorter.prepare()
    except CycleError:
        return None
    merged = []
    while sorter.is_active():
        lowest, *rivals = sorter.get_ready()
        if rivals:
            return None
        merged.append(lowest)
        sorter.done(lowest)
    return merged


def warn_of_lost_order(name: str, cause: str = "its parts do not agree on one order") -> None:
    warn(
        f"column {cells.shown(name)} was an ordered category, but {cause}, so its levels are sorted instead; "
        "if their order matters, replace them by their ranks"
    )


def joined(name: str, pieces: Sequence[np.ndarray | Text]) -> np.ndarray | Text:
    """Return the pieces of a column one below the other; as text, if any of them is."""
    if len(pieces) == 1:
        return pieces[0]
    if any(isinstance(piece, Text) for piece in pieces):
        return joined_text(name, [Text.of(piece) for piece in pieces])
    return np.concatenate(pieces)


def joined_text(name: str, pieces: Sequence[Text]) -> Text:
    """Join pieces of text. The result is a category if any piece is, and ordered if they settle an order."""
    levels = list(dict.fromkeys(level for piece in pieces for level in piece.levels))
    kinds = {piece.kind for piece in pieces}
    kind: Any = "text" if kinds == {"text"} else "category"
    if "ordered" in kinds:
        declared = [piece.levels for piece in pieces if piece.kind == "ordered"]
        order = merged_order([level for level in own if level] for own in declared)
        if order is not None and {*order, ""}.issuperset(levels):
            levels = [*order, ""]
            kind = "ordered"
        else:
            warn_of_lost_order(name)
    places = {level: place for place, level in enumerate(levels)}
    codes = []
    for piece in pieces:
        recoded = np.array([places[level] for level in piece.levels], dtype=np.int64)
        codes.append(recoded[piece.codes])
    fault = next((piece.fault for piece in pieces if piece.fault), None)
    return Text(levels, np.concatenate(codes), kind, fault)
