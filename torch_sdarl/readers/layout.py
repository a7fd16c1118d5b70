"""Finding the table in a delimited file: its titles and its header."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..tables import cells
from .dialect import Row, usual_width
from .hints import Hints

_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
# This many columns are enough to tell names from data.
_JUDGED = 200


@dataclass(frozen=True)
class Layout:
    """Where the data start, and the names of all ``width`` fields of a row; an unnamed one has ``""``."""

    first_line: int
    width: int
    names: list[str] | None


def find_layout(rows: list[Row], path: str, hints: Hints) -> Layout:
    """Return the layout of the table whose first rows these are."""
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    if hints.header:
        rows = [row for row in rows if row[0] >= hints.header]
        if not rows or rows[0][0] != hints.header:
            raise ValueError(f"--header: line {hints.header} of {path} is empty or too far down")
    width, _ = usual_width(rows)
    start = 0 if hints.header else _count_titles(rows, width)
    line, first = rows[start]
    below = [row for _, row in rows[start + 1 :]]
    if hints.header is None:
        expected = {cells.fold(name) for name in hints.expected}
        headed = _is_header(_names(first), below, expected)
    else:
        headed = hints.header > 0
    if headed is None:
        raise ValueError(
            f"{path}, line {line} could be column names or data ({cells.listed(first, 4)}); "
            f"pass --header {line} if it holds names, or --header 0 if not"
        )
    if headed:
        names = _header_names(first, below, width)
        return Layout(line + 1, len(names), names)
    # Without a header to end the titles, a short row above may be damaged data: let it be reported.
    above = [number for number, row in rows[:start] if not row[0].startswith("#")]
    return Layout(min(above, default=line), width, None)


def _filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def _count_titles(rows: list[Row], width: int) -> int:
    """Return how many rows stand above the table. The last row is never one of them."""
    counts = sorted(_filled(row) for _, row in rows)
    usual = counts[len(rows) // 2]
    for at, (_, row) in enumerate(rows):
        if not _is_title(row, width, usual):
            return at
    return len(rows) - 1


def _is_title(row: list[str], width: int, usual: int) -> bool:
    """Judge a row, given the table's number of fields and how many of them are usually filled."""
    filled = _filled(row)
    lacks_only_first = filled == width - 1 and not row[0].strip()
    if len(row) == width > 1 and lacks_only_first:
        return False
    if len(row) == 1:
        return width > 1
    if row[0].startswith("#") and len(row) != width:
        return True
    half_empty = 2 * filled <= usual
    too_short = filled < usual - 1 and len(row) < width
    too_long = filled > width + 1 > 2
    return half_empty or too_short or too_long


def _is_header(
    first: list[str],
    below: list[list[str]],
    expected: set[str],
) -> bool | None:
    """Return whether the row holds names, or None if it could as well be data."""
    known = sum(cells.fold(cell) in expected for cell in first)
    distinct = len(set(first)) == len(first)
    if distinct and 2 * known > len(first):
        return True
    # Words above numbers, words that their column repeats, and words above a few other categories.
    words = repeats = strangers = 0
    numbers: list[str] = []
    last = len(first) - 1
    for position in [*range(min(last, _JUDGED - 1)), last]:
        cell = cells.fold(first[position])
        if cells.is_number(cell):
            numbers.append(cell)
            continue
        if cells.is_missing(cell):
            continue
        column = [row[position] for row in below if position < len(row)]
        if _mostly_numbers(column[:20]):
            words += 1
        elif cell in (others := set(map(cells.fold, column))):
            repeats += 1
            continue
        elif 2 * len(others) <= len(column):
            strangers += 1
        if cell in expected:
            return True
    if not numbers:
        return bool(words) or not repeats
    if words > len(numbers) or _counts_up(numbers, len(first), below):
        return True
    if words or (strangers and not repeats) or _stands_apart(first[:_JUDGED], below):
        return None
    return False


def _mostly_numbers(column: list[str]) -> bool:
    return 2 * sum(map(cells.is_number, column)) > len(column)


def _stands_apart(first: list[str], below: list[list[str]]) -> bool:
    """Return whether distinct numbers, such as years or wavelengths, are unlike the rows below them."""
    width = len(first)
    rows = [
        [cells.to_number(cell.replace(",", ".")) for cell in row[:width]]
        for row in [first, *below[:50]]
        if len(row) >= width
    ]
    values = np.array(rows, dtype=np.float64)
    values = values[:, np.isfinite(values).all(0)]
    own = values[0]
    rest = values[1:]
    repeats = len(set(own)) < len(own)
    if repeats or len(own) < 2 or len(rest) < 4:
        return False
    distance = np.abs(own - rest.mean(0))
    far = distance > 3 * np.ptp(rest, axis=0) + 1
    fractional = (rest % 1 != 0).mean(0) > 0.8
    whole_above_fractions = (own % 1 == 0) & fractional & (len(own) > 2)
    if (far | whole_above_fractions).mean() > 0.7:
        return True
    steps = np.diff(values)
    evenly_spaced = np.ptp(steps, axis=1) < 1e-9 * np.abs(values).max()
    return bool(len(own) > 3 and evenly_spaced[0] and not evenly_spaced[1:].any())


def _counts_up(numbers: list[str], width: int, below: list[list[str]]) -> bool:
    """Return whether the row is 0, 1, 2, ..., as pandas names the columns of an array, and not by chance."""
    counted = [float(cell) if cell.isdecimal() else -1.0 for cell in numbers[: _JUDGED - 2]]
    if len(counted) < 2 or counted[0] != 0:
        return False
    steps = all(later == earlier + 1 for earlier, later in pairwise(counted))
    sample = [cell for row in below[:20] for cell in row[:_JUDGED]]
    whole = all(cell.strip().isdecimal() for cell in sample)
    return steps and (width > 4 or not whole)


def _names(row: list[str]) -> list[str]:
    names = [cells.clean(cell) for cell in row]
    # numpy.savetxt puts "# " before the header.
    names[0] = names[0].removeprefix("# ")
    return ["" if _PANDAS_INDEX.fullmatch(name) else name for name in names]


def _header_names(
    header: list[str],
    below: list[list[str]],
    width: int,
) -> list[str]:
    """Return a name for each field of the rows below."""
    names = _names(header)
    # R's write.table gives the row names no field in the header.
    last_is_filled = any(row[-1].strip() for row in below if len(row) == width)
    if len(names) == width - 1 and last_is_filled:
        firsts = [row[0] for row in below]
        if width > 2 and len(set(firsts)) == len(firsts):
            names = ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    return names
