"""A table: what a data frame and a file both become."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import warn
from . import cells, limits, missing
from .matrices import as_float64, is_int64, take_columns
from .text import Text, exceeds_floats, unrounded

# A column of the matrix by its position, or an array beside it by its key.
Field = int | str

_STARTS_AS_NUMBER = re.compile(r"\W{0,3}\d")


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
        The rows' labels. A ``range`` is one that a file only describes.
    index_levels : dict
        The named levels of a file's index, which another file may have as columns.
    partitioned : bool
        The rows come partition by partition, and not in the order in which they were written.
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
    index_levels: dict[str, Text] = field(default_factory=dict)
    partitioned: bool = False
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
        if self.lines is None:
            return f"{self.path}, row {row} (from 0)"
        return f"{self.path}, line {self.lines[row]}"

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
        parts = []
        for name in names:
            parts += name.split(",") if self.find(name) is None else [name]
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
            return unrounded(self.arrays[of])
        if of in self.text:
            return self.text[of]
        if is_int64(self.matrix):
            exact = unrounded(np.asarray(self.matrix[:, of]))
            if isinstance(exact, Text):
                return exact
        return self._block([of])[:, 0]

    def _block(self, columns: Sequence[int]) -> np.ndarray:
        distinct, order = np.unique(np.array(columns, dtype=np.int64), return_inverse=True)
        return as_float64(take_columns(self.matrix, distinct))[:, order]

    def spelled(self, of: Field) -> Text:
        """Return a field as text, for use as identifiers or categories."""
        found = self.stored(of)
        if isinstance(found, Text):
            return found
        if found.ndim > 1:
            raise ValueError(
                f"{self.path}: {self.name(of)!r} has several columns, but must hold one value a row"
            )
        if exceeds_floats(found[np.isfinite(found)].astype(np.float64)).any():
            warn(
                f"{self.path}: {self.name(of)!r} holds numbers of 16 digits or more as floats, which round "
                "them; if they are identifiers, save them as text or as integers"
            )
        return Text.of(found)

    def declare(self, of: Field) -> None:
        """Let a field hold categories, even if they look like numbers."""
        text = self.spelled(of)
        if text.kind == "text":
            text = replace(text, kind="named")
        if isinstance(of, str):
            self.arrays[of] = text
        else:
            self.text[of] = text

    def check_readable(self, of: Field) -> None:
        text = self.text.get(of) if isinstance(of, int) else None
        if text is not None and text.fault:
            raise ValueError(f"{self.path}: column {cells.shown(self.name(of))} {text.fault}")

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
            self.check_readable(of)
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
            raise ValueError(self._gaps_message(gaps))
        if gaps:
            self.leave_out(np.any(list(gaps.values()), axis=0))

    def _gaps_message(self, gaps: dict[Field, np.ndarray]) -> str:
        first_rows = {of: int(mask.argmax()) for of, mask in gaps.items()}
        first = min(first_rows, key=first_rows.__getitem__)
        listed = list(gaps)[:200]
        counts = ", ".join(f"{cells.shown(self.name(of))} ({gaps[of].sum():,})" for of in listed)
        if len(gaps) > len(listed):
            counts += f" and {len(gaps) - len(listed):,} more"
        option = "--missing drop" if self.of_file else "missing='drop' to ts.fit"
        return (
            f"{self.place(first_rows[first], first)}: the value is missing (NaN). The columns "
            f"with missing values are {counts}; fill them in, or pass {option}"
        )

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
        numbers = [cells.to_truth_or_number(level) for level in found.levels]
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
            where = self.place(self._row(place[0]), of)
            value = str(numbers[tuple(place)])
            raise ValueError(f"{where}: {cells.complaint(value, None)}")
        return numbers

    def _row(self, row: int) -> int:
        return row if self.used is None or self.used[row] else int(self.used.argmax())

    def _settle(self, text: Text, of: Field) -> np.ndarray | Text:
        """Decide between numbers and categories, so that one typo cannot turn the first into the second."""
        amounts = [cells.to_amount(level, self.decimal) for level in text.levels]
        found = [each for each in amounts if each is not None]
        unit = self._unit(found, of)
        if found and len(found) == len(amounts):
            if unit == "%":
                self.notes.append(f"column {self.name(of)!r}: read 5% as 0.05")
            numbers = np.array([number for number, _ in found])
            return self._finite(numbers[text.codes], [of])
        if not _meant_as_numbers(text.levels, any_amount=bool(found)):
            return text
        row, level = text.first([each is None for each in amounts])
        if self.of_file:
            complaint = cells.complaint(level, self.decimal)
        else:
            complaint = f"{level!r} is not a number; correct it, or make the column a category"
        raise ValueError(f"{self.place(self._row(row), of)}: {complaint}")

    def _unit(self, amounts: list[tuple[float, str]], of: Field) -> str:
        """Return the one unit of a column's amounts, which may be empty."""
        units = {unit for number, unit in amounts if number}
        # A bare number beside $5 is in dollars, but beside 5% it could mean either of two things.
        if all(unit != "%" for _, unit in amounts):
            units.discard("")
        if len(units) > 1:
            raise ValueError(
                f"{self.path}: column {self.name(of)!r} mixes the units {cells.listed(sorted(units))}"
            )
        return next(iter(units), "")


def _meant_as_numbers(levels: list[str], any_amount: bool) -> bool:
    """Tell whether text, not all of which is numbers, is more likely damaged numbers than categories."""
    alike = sum(_STARTS_AS_NUMBER.match(level.strip()) is not None for level in levels)
    if 2 * alike < len(levels):
        return False
    if any_amount or any(map(cells.is_number, levels)):
        return True
    return alike > 10 and not cells.interval_order(levels)


def elements(names: Sequence[str] | None, name: str) -> list[int]:
    """Return the columns that a list-valued one of this name became."""
    prefix = f"{name}["
    return [column for column, own in enumerate(names or ()) if own.startswith(prefix)]


def from_columns(
    path: str, columns: Sequence[tuple[str, np.ndarray | Text]], n_rows: int, **facts: Any
) -> Table:
    """Return the table of these named columns; in float32 if that is all that they have."""
    columns = [(name, unrounded(column)) for name, column in columns]
    kinds = {column.dtype for _, column in columns if not isinstance(column, Text)}
    single = kinds == {np.dtype(np.float32)} and not facts.get("of_file", True)
    dtype = np.dtype(np.float32 if single else np.float64)
    if facts.get("of_file", True):
        limits.check_bytes(path, dtype.itemsize * n_rows * len(columns))
    matrix = np.zeros((n_rows, len(columns)), dtype, order="F")
    table = Table(path, matrix, [name for name, _ in columns], **facts)
    for position, (_, column) in enumerate(columns):
        if isinstance(column, Text):
            table.text[position] = column
        else:
            table.matrix[:, position] = column
    return table
