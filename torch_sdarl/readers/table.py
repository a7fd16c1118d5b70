"""What every reader returns."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from . import cells
from .matrices import as_float64, take_columns

# A column of the matrix by its position, or an array beside it by its key.
Field = int | str

_STARTS_AS_NUMBER = re.compile(r"\W{0,3}\d")


@dataclass(frozen=True)
class Hints:
    """What the user, or a saved model, says about a file. None leaves the matter to the reader.

    ``header`` is the line of the column names, 0 if there is none. ``key`` names the matrix among several
    arrays. ``categorical`` columns are text even where they look like numbers. ``expected`` are names that
    the caller will ask for, which tell a header from data.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    index_base: int | None = None
    key: str | None = None
    categorical: Sequence[str] = ()
    expected: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Text:
    """A column of text: row i holds ``levels[codes[i]]``."""

    levels: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, values: Iterable[str]) -> "Text":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(value, len(seen)) for value in values], dtype=np.int64)
        return cls(list(seen), codes)

    def first(self, marked: Sequence[bool]) -> tuple[int, str]:
        """Return the first row whose level is marked, and that level."""
        row = int(np.argmax(np.array(marked)[self.codes]))
        return row, self.levels[self.codes[row]]


@dataclass(eq=False)
class Table:
    """A matrix, with what the file says about it.

    A bad value is an error only once its column is asked for, so unused columns may hold anything.

    Attributes
    ----------
    matrix : ndarray, Tensor or Sparse
        (rows, columns). Columns that are in ``text`` or ``flaws`` hold nothing of meaning.
    text : dict
        The columns that were not read as numbers.
    flaws : dict
        The first bad row of a column of numbers, and what is wrong with it.
    arrays : dict
        Further arrays with a value or a row of values for each row, by key.
    lines : ndarray or None
        The line on which each row stands, in a text file.
    index_base : int or None
        For LIBSVM, the index of the first column. Such a file has zeros beyond its last column.
    notes : list of str
        What the reader decided on its own, for the user to see.
    """

    path: str
    matrix: Any
    names: list[str] | None = None
    text: dict[int, Text] = field(default_factory=dict)
    flaws: dict[int, tuple[int, str]] = field(default_factory=dict)
    arrays: dict[str, np.ndarray | Text] = field(default_factory=dict)
    lines: np.ndarray | None = None
    decimal: str | None = None
    index_base: int | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.n_rows:
            raise ValueError(f"{self.path} has no rows of data")

    @property
    def n_rows(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def name(self, of: Field) -> str:
        return of if isinstance(of, str) else f"x{of}" if self.names is None else self.names[of]

    def where(self, row: int) -> str:
        return f"{self.path}, " + (f"row {row} (from 0)" if self.lines is None else f"line {self.lines[row]}")

    def place(self, row: int, of: Field) -> str:
        return f"{self.where(row)}, column {cells.shown(self.name(of))}"

    @cached_property
    def _spellings(self) -> Mapping[str, list[Field]]:
        spellings: dict[str, list[Field]] = {}
        fields: list[Field] = [*self.arrays, *range(len(self.names or ()))]
        for each in fields:
            spellings.setdefault(cells.fold(self.name(each)), []).append(each)
        return spellings

    def named(self, name: str) -> Field | None:
        """Return the field of this name; spaces and letter case count only between rivals."""
        found = self._spellings.get(cells.fold(name), [])
        exact = [each for each in found if self.name(each) == cells.clean(name)]
        if len(exact or found) > 1:
            rivals = cells.listed([self.name(each) for each in exact or found])
            raise ValueError(
                f"{self.path} has several columns that {name!r} could mean ({rivals}); rename one"
            )
        return next(iter(exact or found), None)

    def find(self, name: str) -> Field | None:
        """Return the field of this name, or else the column at this position (``3``, ``-1``)."""
        found = self.named(name)
        position = re.fullmatch(
            r"(-?\d{1,18})" if self.names and not self.arrays else r"x?(-?\d{1,18})", name.strip()
        )
        if found is None and position and -self.width <= int(position[1]) < self.width:
            return int(position[1]) % self.width
        return found

    def require(self, names: Iterable[str], flag: str) -> list[Field]:
        """Return the fields for a flag's values, each of which may be a list with commas."""
        parts = [
            part for name in names for part in ([name] if self.find(name) is not None else name.split(","))
        ]
        fields = []
        for part in parts:
            if (found := self.find(part)) is None:
                raise ValueError(f"{flag}: {self.path} has no column {part!r}; {self.offer(part)}")
            fields.append(found)
        return fields

    def offer(self, missing: str) -> str:
        """Return the end of a message about an unknown column."""
        known = [*self.arrays, *(self.names or ())]
        if close := get_close_matches(missing, known[:20_000], n=1):
            return f"did you mean {cells.shown(close[0])}?"
        positions = [] if self.names else [f"columns without names, at positions 0 to {self.width - 1}"]
        return "it has " + " and ".join([cells.listed(known)] * bool(known) + positions)

    def values(self, of: Field, categorical: bool = False) -> np.ndarray | Text:
        """Return a field as finite float64 numbers, or as text if that is what it holds."""
        found = self.arrays[of] if isinstance(of, str) else self.text.get(of)
        if isinstance(found, Text):
            return self._settle(found, of, categorical)
        if isinstance(of, int):
            numbers = self.numbers([of])[:, 0]
        else:
            numbers = self._finite(np.asarray(found, np.float64), [of])
        if categorical and numbers.ndim == 1:
            return Text.of(f"{number:.15g}" for number in numbers.tolist())
        return numbers

    def as_numbers(self, of: Field) -> np.ndarray:
        """Return a field that must hold numbers; ``true`` and ``false`` count as 1 and 0."""
        found = self.values(of)
        if not isinstance(found, Text):
            return found
        truths = [cells.TRUTH.get(cells.fold(level)) for level in found.levels]
        if None in truths:
            row, level = found.first([truth is None for truth in truths])
            raise ValueError(f"{self.place(row, of)}: expected a number, but found {cells.shown(level)}")
        return np.array(truths)[found.codes]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns, in this order, as a finite float64 matrix."""
        self.check(columns)
        distinct, order = np.unique(np.array(columns, dtype=np.int64), return_inverse=True)
        block = as_float64(take_columns(self.matrix, distinct))[:, order]
        for position, column in enumerate(columns):
            if column in self.text:
                block[:, position] = self.as_numbers(column)
        return self._finite(block, columns)

    def check(self, columns: Sequence[int] | np.ndarray, remedy: str = "") -> None:
        """Raise at the earliest bad value that the reader found in these columns."""
        flawed = np.intersect1d(list(self.flaws), columns).astype(int).tolist() if self.flaws else []
        if flawed:
            column = min(flawed, key=lambda each: self.flaws[each][0])
            row, complaint = self.flaws[column]
            raise ValueError(f"{self.place(row, column)}: {complaint}{remedy}")

    def _finite(self, numbers: np.ndarray, fields: Sequence[Field]) -> np.ndarray:
        if not np.isfinite(numbers).all():
            place = np.argwhere(~np.isfinite(numbers))[0]
            of = fields[place[-1] if len(fields) > 1 else 0]
            raise ValueError(
                f"{self.place(place[0], of)}: {cells.complaint(str(numbers[tuple(place)]), None)}"
            )
        return numbers

    def _settle(self, text: Text, of: Field, categorical: bool) -> np.ndarray | Text:
        """Decide between numbers and categories, so that one typo cannot turn the first into the second."""
        if categorical:
            bad = [not cells.clean(level) for level in text.levels]
        else:
            numbers = [cells.to_number(level, self.decimal) for level in text.levels]
            bad = [number is None or not math.isfinite(number) for number in numbers]
            if not any(bad):
                return np.array(numbers)[text.codes]
            like = sum(_STARTS_AS_NUMBER.match(level.strip()) is not None for level in text.levels)
            if not (2 * like >= len(bad) and (like > 10 or any(map(cells.is_number, text.levels)))):
                bad = [cells.is_missing(level) for level in text.levels]
        if any(bad):
            row, level = text.first(bad)
            raise ValueError(f"{self.place(row, of)}: {cells.complaint(level, self.decimal)}")
        return text


def from_columns(path: str, columns: Sequence[tuple[str, np.ndarray | Text]], n_rows: int) -> Table:
    """Return the table of these named columns."""
    table = Table(
        path, np.zeros((n_rows, len(columns)), order="F"), [cells.clean(name) for name, _ in columns]
    )
    for position, (_, column) in enumerate(columns):
        if isinstance(column, Text):
            table.text[position] = column
            continue
        table.matrix[:, position] = column
        if not (finite := np.isfinite(column)).all():
            row = int(finite.argmin())
            table.flaws[position] = row, cells.complaint(str(column[row]), None)
    return table
