"""A table: what a data frame and a file both become."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Literal

import numpy as np

from . import cells, missing
from .matrices import as_float64, take_columns

# A column of the matrix by its position, or an array beside it by its key.
Field = int | str

_STARTS_AS_NUMBER = re.compile(r"\W{0,3}\d")


@dataclass(frozen=True, eq=False)
class Text:
    """A column of text: row i holds ``levels[codes[i]]``, and an empty level is a missing value.

    Plain ``"text"`` may turn out to be numbers. A ``"named"`` one was said to hold categories. A
    ``"category"`` was stored as such, so its spelling is exact, and an ``"ordered"`` one has its levels in
    their order too.
    """

    levels: list[str]
    codes: np.ndarray
    kind: Literal["text", "named", "category", "ordered"] = "text"

    @classmethod
    def of(cls, values: "Iterable[str] | Text") -> "Text":
        """Return strings, or an array of numbers, as text."""
        if isinstance(values, Text):
            return values
        if isinstance(values, np.ndarray):
            values = ("" if number != number else f"{number:.15g}" for number in values.tolist())
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(value, len(seen)) for value in values], dtype=np.int64)
        return cls(list(seen), codes)

    def __getitem__(self, rows: Any) -> "Text":
        """Return some rows, with only the levels that they use."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Text([self.levels[code] for code in used], codes, self.kind)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.array(self.levels)[self.codes]

    def tolist(self) -> list[str]:
        return [self.levels[code] for code in self.codes.tolist()]

    def gaps(self) -> np.ndarray:
        absent = cells.is_missing if self.kind == "text" else lambda level: not cells.clean(level)
        return np.array(list(map(absent, self.levels)), dtype=bool)[self.codes]

    def first(self, marked: Sequence[bool]) -> tuple[int, str]:
        """Return the first row whose level is marked, and that level."""
        row = int(np.argmax(np.array(marked)[self.codes]))
        return row, self.levels[self.codes[row]]


@dataclass(eq=False)
class Table:
    """A matrix, with what its source says about it.

    A bad value is an error only once its column is asked for, so unused columns may hold anything.

    Attributes
    ----------
    path : str
        What messages call the table.
    matrix : ndarray, Tensor or Sparse
        (rows, columns), with NaN where a value is missing. Columns that are in ``text`` hold nothing of
        meaning.
    text : dict
        The columns that were not read as numbers.
    arrays : dict
        Further arrays with a value or a row of values for each row, by key.
    index : sequence or None
        The rows' labels.
    used : ndarray or None
        A mask of the rows that count. The others may hold anything, and read as copies of one that counts.
    numbered : bool
        The names are numbers, and so may be mere positions.
    of_file : bool
        Messages offer the command line's flags, and not keywords.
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
    arrays: dict[str, np.ndarray | Text] = field(default_factory=dict)
    index: Any = None
    used: np.ndarray | None = None
    numbered: bool = False
    of_file: bool = True
    lines: np.ndarray | None = None
    decimal: str | None = None
    index_base: int | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.of_file and not self.n_rows:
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
    def _exact(self) -> Mapping[str, list[Field]]:
        return self._by(str)

    @cached_property
    def _spellings(self) -> Mapping[str, list[Field]]:
        return self._by(cells.fold)

    def _by(self, key: Any) -> Mapping[str, list[Field]]:
        found: dict[str, list[Field]] = {}
        fields: list[Field] = [*self.arrays, *range(len(self.names or ()))]
        for each in fields:
            found.setdefault(key(self.name(each)), []).append(each)
        return found

    def named(self, name: str) -> Field | None:
        """Return the field of this name; spaces and letter case count only between rivals."""
        found = (
            self._exact.get(name)
            or self._exact.get(cells.clean(name))
            or self._spellings.get(cells.fold(name), [])
        )
        if len(found) > 1:
            rivals = cells.listed([self.name(each) for each in found])
            raise ValueError(
                f"{self.path} has several columns that {name!r} could mean ({rivals}); rename one"
            )
        return next(iter(found), None)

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
        fields: list[Field] = []
        for part in parts:
            found = self.find(part)
            if not (own := elements(self.names, part) if found is None else [found]):
                raise ValueError(f"{flag}: {self.path} has no column {part!r}; {self.offer(part)}")
            fields += own
        return fields

    def offer(self, unknown: str) -> str:
        """Return the end of a message about an unknown column."""
        known = [*self.arrays, *(self.names or ())]
        if close := get_close_matches(unknown, known[:20_000], n=1):
            return f"did you mean {cells.shown(close[0])}?"
        positions = [] if self.names else [f"columns without names, at positions 0 to {self.width - 1}"]
        return "it has " + " and ".join([cells.listed(known)] * bool(known) + positions)

    def stored(self, of: Field) -> np.ndarray | Text:
        """Return a field as it was read, unchecked."""
        if isinstance(of, str):
            return self.arrays[of]
        return self.text[of] if of in self.text else self._block([of])[:, 0]

    def _block(self, columns: Sequence[int]) -> np.ndarray:
        distinct, order = np.unique(np.array(columns, dtype=np.int64), return_inverse=True)
        return as_float64(take_columns(self.matrix, distinct))[:, order]

    def declare(self, of: Field) -> None:
        """Let a field hold categories, even if they look like numbers."""
        if getattr(found := self.stored(of), "ndim", 1) > 1:
            raise ValueError(
                f"{self.path}: {self.name(of)!r} has several columns, but must hold one value a row"
            )
        text, home = Text.of(found), self.arrays if isinstance(of, str) else self.text
        home[of] = replace(text, kind="named") if text.kind == "text" else text  # type: ignore[index]

    def doubtful(self, columns: Sequence[int] | np.ndarray) -> list[int]:
        """Return those of many columns that may lack values. A fit checks mapped and sparse ones itself."""
        suspects = [*self.text]
        if type(self.matrix) is np.ndarray and self.matrix.dtype.kind == "f":
            with np.errstate(all="ignore"):
                suspects += np.flatnonzero(~np.isfinite(self.matrix.sum(0))).tolist()
        return np.intersect1d(suspects, columns).astype(int).tolist()

    def gaps(self, fields: Iterable[Field]) -> dict[Field, np.ndarray]:
        """Return, for each field that lacks values in rows that count, a mask of those rows."""
        masks = {}
        for of in fields:
            found = self.stored(of)
            mask = found.gaps() if isinstance(found, Text) else missing.gaps(found)
            masks[of] = mask if self.used is None else mask & self.used
        return {of: mask for of, mask in masks.items() if mask.any()}

    def leave_out(self, rows: np.ndarray) -> None:
        """Let the rows in this mask count no more."""
        if rows.any():
            self.used = ~rows if self.used is None else self.used & ~rows
            if not self.used.any():
                raise ValueError(f"every row of {self.path} has a missing value or a weight of zero")

    def settle_gaps(self, fields: Iterable[Field], drop: bool = False) -> None:
        """Leave out the rows that lack a value in these fields, or else refuse them, naming each field."""
        gaps = self.gaps(fields)
        if gaps and not drop:
            first = min(gaps, key=lambda of: int(gaps[of].argmax()))
            counts = ", ".join(
                f"{cells.shown(self.name(of))} ({mask.sum():,})" for of, mask in list(gaps.items())[:200]
            )
            more = f" and {len(gaps) - 200:,} more" * (len(gaps) > 200)
            option = "--missing drop" if self.of_file else "missing='drop' to ts.fit"
            raise ValueError(
                f"{self.place(int(gaps[first].argmax()), first)}: the value is missing (NaN). The columns "
                f"with missing values are {counts}{more}; fill them in, or pass {option}"
            )
        self.leave_out(np.any([np.zeros(self.n_rows, dtype=bool), *gaps.values()], 0))

    def values(self, of: Field) -> np.ndarray | Text:
        """Return a field as finite float64 numbers, or as text if that is what it holds."""
        self.settle_gaps([of])
        if isinstance(found := missing.in_use(self.stored(of), self.used), Text):
            return self._settle(found[:], of) if found.kind == "text" else found[:]
        return self._finite(np.asarray(found, np.float64), [of])

    def as_numbers(self, of: Field) -> np.ndarray:
        """Return a field that must hold numbers; ``true`` and ``false`` count as 1 and 0."""
        found = self.values(of)
        if not isinstance(found, Text):
            return found
        numbers = [cells.TRUTH.get(cells.fold(level), cells.to_number(level)) for level in found.levels]
        if None in numbers:
            row, level = found.first([number is None for number in numbers])
            raise ValueError(f"{self.place(row, of)}: expected a number, but found {cells.shown(level)}")
        return np.array(numbers)[found.codes]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns, in this order, as a finite float64 matrix."""
        block = missing.in_use(self._block(columns), self.used)
        for position, column in enumerate(columns):
            if column in self.text:
                block[:, position] = self.as_numbers(column)
        return self._finite(block, columns)

    def _finite(self, numbers: np.ndarray, fields: Sequence[Field]) -> np.ndarray:
        if not np.isfinite(numbers).all():
            self.settle_gaps(fields)
            place = np.argwhere(~np.isfinite(numbers))[0]
            of = fields[place[-1] if len(fields) > 1 else 0]
            raise ValueError(
                f"{self.place(self._row(place[0]), of)}: {cells.complaint(str(numbers[tuple(place)]), None)}"
            )
        return numbers

    def _row(self, row: int) -> int:
        return row if self.used is None or self.used[row] else int(self.used.argmax())

    def _settle(self, text: Text, of: Field) -> np.ndarray | Text:
        """Decide between numbers and categories, so that one typo cannot turn the first into the second."""
        amounts = [cells.to_amount(level, self.decimal) for level in text.levels]
        if found := [each for each in amounts if each is not None]:
            units = {unit for number, unit in found if number} - (
                set() if any(unit == "%" for _, unit in found) else {""}
            )
            if len(units) > 1:
                raise ValueError(
                    f"{self.path}: column {self.name(of)!r} mixes the units {cells.listed(sorted(units))}"
                )
            if len(found) == len(amounts):
                self.notes += [f"column {self.name(of)!r}: read 5% as 0.05"] * (units == {"%"})
                return self._finite(np.array([number for number, _ in found])[text.codes], [of])
        like = sum(_STARTS_AS_NUMBER.match(level.strip()) is not None for level in text.levels)
        if 2 * like >= len(amounts) and (
            found
            or any(map(cells.is_number, text.levels))
            or (like > 10 and not cells.interval_order(text.levels))
        ):
            row, level = text.first([each is None for each in amounts])
            complaint = cells.complaint(level, self.decimal)
            complaint = (
                complaint
                if self.of_file
                else f"{level!r} is not a number; correct it, or make the column a category"
            )
            raise ValueError(f"{self.place(self._row(row), of)}: {complaint}")
        return text


def elements(names: Sequence[str] | None, name: str) -> list[int]:
    """Return the columns that a list-valued one of this name became."""
    return [column for column, own in enumerate(names or ()) if own.startswith(f"{name}[")]


def from_columns(
    path: str, columns: Sequence[tuple[str, np.ndarray | Text]], n_rows: int, **facts: Any
) -> Table:
    """Return the table of these named columns; in float32 if that is all that they have."""
    kinds = {column.dtype for _, column in columns if not isinstance(column, Text)}
    dtype = np.float32 if kinds == {np.dtype(np.float32)} and not facts.get("of_file", True) else np.float64
    table = Table(
        path, np.zeros((n_rows, len(columns)), dtype, order="F"), [name for name, _ in columns], **facts
    )
    for position, (_, column) in enumerate(columns):
        if isinstance(column, Text):
            table.text[position] = column
        else:
            table.matrix[:, position] = column
    return table
