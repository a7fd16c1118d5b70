"""Finding the table in a delimited file: the delimiter, titles, the header and the decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import warn
from ..tables import cells
from .hints import Hints

# The line on which a row starts, and its text or its cells.
Record = tuple[int, str]
Row = tuple[int, list[str]]

_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
# This many columns are enough to tell names from data.
_JUDGED = 200


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quoted: bool = True

    def records(self, lines: Iterable[str], path: str) -> Iterator[Record]:
        """Yield each line that is no comment, joined with the next ones while a quoted field goes on."""
        mark = re.escape(self.delimiter)
        unfinished = re.compile(
            rf'(?: *+"(?:[^"]|"")*+"[^{mark}]*+{mark}|(?! *")[^{mark}]*+{mark})*+ *"(?:[^"]|"")*+'
        )
        numbered = enumerate(lines, 1)
        for number, text in numbered:
            start = len(text)
            while self.quoted and '"' in text and text.count('"') % 2 and unfinished.fullmatch(text):
                text += (following := next(numbered, (0, ""))[1])
                if not following or len(text) > start + csv.field_size_limit():
                    raise ValueError(
                        f"{path}, line {number}: a quotation mark is unmatched, or a field is too long"
                    )
            comment = text.startswith(("```", "# ")) and self.delimiter not in text and self.delimiter != " "
            if not (comment or text.strip() == "```" or (number == 1 and _DECLARED.fullmatch(text))):
                yield number, text

    def is_blank(self, text: str) -> bool:
        return not text.lstrip(self.delimiter + ' "\t\n\xa0')

    def is_plain(self, text: str) -> bool:
        """Tell whether fields are just what lies between delimiters, as pyarrow takes them."""
        return self.delimiter != " " and self.delimiter.isascii() and not ('"' in text and ' "' in text)

    def rows(self, records: Iterable[Record], path: str) -> Iterator[Row]:
        quoting: Any = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        for line, text in records:
            text = text.replace("\t", " ").strip() if self.delimiter == " " else text
            try:
                yield (
                    line,
                    next(
                        csv.reader(
                            [text],
                            delimiter=self.delimiter,
                            quoting=quoting,
                            skipinitialspace=True,
                            strict=True,
                        )
                    ),
                )
            except csv.Error as error:
                raise ValueError(
                    f"{path}, line {line}: a quotation mark is unmatched, or a field is too long ({error})"
                ) from error

    def sample(self, lines: list[str]) -> tuple[list[Row], bool]:
        """Return the rows of the file's first lines, and whether they were read to their end."""
        rows: list[Row] = []
        try:
            rows.extend(
                self.rows((each for each in self.records(lines, "") if not self.is_blank(each[1])), "")
            )
        except ValueError:
            return rows, False
        return rows, True


@dataclass(frozen=True)
class Layout:
    """Where the data start, and the names of all ``width`` fields of a row; an unnamed one has ``""``."""

    first_line: int
    width: int
    names: list[str] | None


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest number of fields and its count. A tie goes to later rows, as titles come first."""
    return Counter(len(row) for _, row in reversed(rows)).most_common(1)[0] if rows else (0, 0)


def find_dialect(lines: list[str], hints: Hints) -> Dialect:
    """Return the dialect that splits the most lines alike."""
    given, candidates = hints.delimiter, "\t;,| "
    if hints.decimal == "," and not any('"' in line for line in lines):
        candidates = candidates.replace(",", "")
    if given is None and (declared := _DECLARED.fullmatch(lines[0])):
        given = declared[1]
    best, most = Dialect(given or "\t"), 0
    for delimiter in given or candidates:
        dialect = Dialect(delimiter)
        rows, whole = dialect.sample(lines)
        if not whole:
            # Tab-separated files often take quotation marks as plain text.
            literal = Dialect(delimiter, quoted=False)
            rows, dialect = literal.sample(lines)[0], literal if delimiter == "\t" else dialect
        width, count = _usual_width(rows)
        if delimiter == " " and not given:
            # Spaces separate if they part numbers, which no other delimiter does but perhaps a tab.
            last = best.sample(lines[-1:])[0] if most else [(0, [" ".join(rows[-1][1])])] if rows else []
            joined = [cell.split() for _, row in last for cell in row if not cells.is_number(cell)]
            test = all if most else any
            if best.delimiter != "\t" or not any(
                len(parts) > 1 and test(map(cells.is_number, parts)) for parts in joined
            ):
                continue
            count += 1
        if width > 1 and count > most:
            best, most = dialect, count
    return best


def _filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def _is_header(first: list[str], below: list[list[str]], expected: set[str]) -> bool | None:
    """Return whether the row holds names, or None if it could as well be data."""
    if len(set(first)) == len(first) and 2 * sum(cells.fold(cell) in expected for cell in first) > len(first):
        return True
    words = numbers = strangers = repeats = 0
    counted: list[float] = []
    judged = range(len(first)) if len(first) <= _JUDGED else [*range(_JUDGED - 1), len(first) - 1]
    for position in judged:
        cell, column = cells.fold(first[position]), [row[position] for row in below if position < len(row)]
        if cells.is_number(cell):
            numbers += 1
            counted.append(float(cell) if cell.isdecimal() else -1.0)
        elif cells.is_missing(cell):
            continue
        elif 2 * sum(map(cells.is_number, column[:20])) > len(column[:20]):
            words += 1
        elif cell in (others := set(map(cells.fold, column))):
            repeats += 1
            continue
        else:
            strangers += 2 * len(others) <= len(column)
        if cell in expected and not cells.is_number(cell):
            return True
    if not numbers:
        return bool(words) or not repeats
    if words > numbers or (len(counted) > 1 and counted[0] == 0 and _counts_up(counted, first, below)):
        return True
    return None if words or (strangers and not repeats) or _stands_apart(first[:_JUDGED], below) else False


def _stands_apart(first: list[str], below: list[list[str]]) -> bool:
    """Return whether distinct numbers, such as years or wavelengths, are unlike the rows below them."""
    rows = [
        [cells.to_number(cell.replace(",", ".")) for cell in row[: len(first)]]
        for row in [first, *below[:50]]
    ]
    rows = [row for row in rows if len(row) == len(first)]
    values = np.array(rows, dtype=np.float64)
    values = values[:, np.isfinite(values).all(0)]
    if min(values.shape) < 2 or len(values) < 5 or len(set(values[0])) < values.shape[1]:
        return False
    own, rest = values[0], values[1:]
    far = np.abs(own - rest.mean(0)) > 3 * np.ptp(rest, axis=0) + 1
    whole = (own % 1 == 0) & ((rest % 1 != 0).mean(0) > 0.8) & (len(own) > 2)
    even = np.ptp(np.diff(values), axis=1) < 1e-9 * np.abs(values).max()
    return bool((far | whole).mean() > 0.7 or (len(own) > 3 and even[0] and not even[1:].any()))


def _counts_up(counted: list[float], first: list[str], below: list[list[str]]) -> bool:
    """Return whether the row is 0, 1, 2, ..., as pandas names the columns of an array, and not by chance."""
    steps = all(b == a + 1 for a, b in pairwise(counted[: _JUDGED - 2]))
    whole = all(cell.strip().isdecimal() for row in below[:20] for cell in row[:_JUDGED])
    return steps and (len(first) > 4 or not whole)


def _names(row: list[str]) -> list[str]:
    names = [cells.clean(cell) for cell in row]
    # numpy.savetxt puts "# " before the header.
    names[0] = names[0].removeprefix("# ")
    return ["" if _PANDAS_INDEX.fullmatch(name) else name for name in names]


def _headed(header: Row, below: list[list[str]], width: int) -> Layout:
    line, names = header[0], _names(header[1])
    # R's write.table gives the row names no field in the header.
    if len(names) == width - 1 and any(row[-1].strip() for row in below if len(row) == width):
        firsts = [row[0] for row in below]
        if width > 2 and len(set(firsts)) == len(firsts):
            names = ["", *names]
    while len(names) > width and not names[-1]:
        names.pop()
    return Layout(line + 1, len(names), names)


def find_layout(rows: list[Row], path: str, hints: Hints) -> Layout:
    """Return the layout of the table whose first rows these are."""
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    if hints.header:
        rows = [row for row in rows if row[0] >= hints.header]
        if not rows or rows[0][0] != hints.header:
            raise ValueError(f"--header: line {hints.header} of {path} is empty or too far down")
        return _headed(rows[0], [row for _, row in rows[1:]], _usual_width(rows)[0])
    width = _usual_width(rows)[0]
    usual = sorted(_filled(row) for _, row in rows)[len(rows) // 2]
    start = next(i for i, (_, row) in enumerate(rows) if not _is_title(row, width, usual, i == len(rows) - 1))
    (line, first), below = rows[start], [row for _, row in rows[start + 1 :]]
    expected = {cells.fold(name) for name in hints.expected}
    headed = False if hints.header == 0 else _is_header(_names(first), below, expected)
    if headed is None:
        raise ValueError(
            f"{path}, line {line} could be column names or data ({cells.listed(first, 4)}); "
            f"pass --header {line} if it holds names, or --header 0 if not"
        )
    if headed:
        return _headed(rows[start], below, width)
    # Without a header to end the titles, a short row above may be damaged data: let it be reported.
    line = next(number for number, row in rows if not row[0].startswith("#") or number == line)
    return Layout(line, width, None)


def _is_title(row: list[str], width: int, usual: int, last: bool) -> bool:
    filled = _filled(row)
    if last or (len(row) == width > 1 and filled == width - 1 and not row[0].strip()):
        return False
    if len(row) == 1:
        return width > 1
    if row[0].startswith("#") and len(row) != width:
        return True
    return 2 * filled <= usual or (filled < usual - 1 and len(row) < width) or filled > width + 1 > 2


def find_decimal(rows: list[Row], dialect: Dialect, path: str) -> str | None:
    """Return the decimal mark that the cells show, or None. ``1,234`` alone shows nothing."""
    stride = 1 + sum(len(row) for _, row in rows) // 3000
    votes, doubtful = Counter[str](), []
    for at, (line, row) in enumerate(rows):
        if len(votes) == 1 and votes.total() > _JUDGED:
            break
        for position in range(at % stride, len(row), stride):
            if "." in (cell := row[position]) or "," in cell:
                fitting = [mark for mark in ".," if cells.to_amount(cell, mark) is not None]
                votes.update(fitting * (len(fitting) == 1))
                doubtful += [(line, position, cell)] * (len(fitting) == 2)
    if votes or dialect.delimiter != ";" or not doubtful:
        return max(".,", key=votes.__getitem__) if votes else None
    # Spreadsheets separate by semicolons where the comma is taken, but they do not write 1,450 beside 490.
    whole = {
        position
        for _, row in rows
        for position, cell in enumerate(row)
        if cell.strip(" -").isdecimal() and cell.strip(" -0")
    }
    for line, position, cell in doubtful:
        if "." in cell or position in whole:
            raise ValueError(
                f"{path}, line {line}, field {position + 1}: the mark in {cells.shown(cell)} may stand for "
                "decimals or thousands; pass --decimal . or --decimal ,"
            )
    warn(
        f"{path}: took the comma in {doubtful[0][2]!r} for a decimal mark; if it marks thousands, pass "
        "--decimal ."
    )
    return ","
