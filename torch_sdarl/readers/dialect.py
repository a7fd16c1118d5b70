"""How a delimited file parts its fields, and writes its numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import warn
from ..tables import cells
from .hints import Hints

# The line on which a row starts, and its text or its cells.
Record = tuple[int, str]
Row = tuple[int, list[str]]
# A line, the position of a field in it, and its text.
_Cell = tuple[int, int, str]

_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
# About this many cells are searched for a decimal mark, or fewer once that many votes agree.
_SEARCHED_CELLS = 3000
_ENOUGH_VOTES = 200
_SOUND_ROWS = 8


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
                _, following = next(numbered, (0, ""))
                text += following
                if not following or len(text) > start + csv.field_size_limit():
                    raise ValueError(
                        f"{path}, line {number}: a quotation mark is unmatched, or a field is too long"
                    )
            if number == 1 and _DECLARED.fullmatch(text):
                continue
            # The first letter spares nearly all lines the slower test.
            if text[:1] not in "`# \t" or not self._is_comment(text):
                yield number, text

    def _is_comment(self, text: str) -> bool:
        if text.strip() == "```":
            return True
        has_fields = self.delimiter in text or self.delimiter == " "
        return text.startswith(("```", "# ")) and not has_fields

    def is_blank(self, text: str) -> bool:
        return not text.lstrip(self.delimiter + ' "\t\n\xa0')

    def rows(self, records: Iterable[Record], path: str) -> Iterator[Row]:
        quoting: Any = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        for line, text in records:
            if self.delimiter == " ":
                text = text.replace("\t", " ").strip()
            reader = csv.reader(
                [text], delimiter=self.delimiter, quoting=quoting, skipinitialspace=True, strict=True
            )
            try:
                yield line, next(reader)
            except csv.Error as error:
                raise ValueError(
                    f"{path}, line {line}: a quotation mark is unmatched, or a field is too long ({error})"
                ) from error

    def sample(self, lines: list[str]) -> tuple[list[Row], bool]:
        """Return the rows of the file's first lines, and whether they were read to their end."""
        filled = (record for record in self.records(lines, "") if not self.is_blank(record[1]))
        rows: list[Row] = []
        try:
            rows.extend(self.rows(filled, ""))
        except ValueError:
            return rows, False
        return rows, True


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest number of fields and its count. A tie goes to later rows, as titles come first."""
    widths = Counter(len(row) for _, row in reversed(rows))
    return widths.most_common(1)[0] if rows else (0, 0)


def find_dialect(lines: list[str], hints: Hints) -> Dialect:
    """Return the dialect that splits the most lines alike."""
    given = hints.delimiter
    candidates = "\t;,| "
    if hints.decimal == "," and not any('"' in line for line in lines):
        candidates = candidates.replace(",", "")
    if given is None and (declared := _DECLARED.fullmatch(lines[0])):
        given = declared[1]
    best = Dialect(given or "\t")
    most = 0
    for delimiter in given or candidates:
        dialect, rows = _tried(delimiter, lines)
        width, count = usual_width(rows)
        if delimiter == " " and not given:
            # Spaces separate if they part numbers, which no other delimiter does but perhaps a tab.
            if best.delimiter != "\t" or not _spaces_part_numbers(lines, rows, best if most else None):
                continue
            count += 1
        if width > 1 and count > most:
            best = dialect
            most = count
    return best


def _tried(delimiter: str, lines: list[str]) -> tuple[Dialect, list[Row]]:
    """Return the dialect with this delimiter, and the rows that it finds."""
    dialect = Dialect(delimiter)
    rows, whole = dialect.sample(lines)
    # The lines may just end amid a quoted field, after many sound rows.
    if whole or (delimiter != "\t" and len(rows) >= _SOUND_ROWS):
        return dialect, rows
    literal = Dialect(delimiter, quoted=False)
    rows, _ = literal.sample(lines)
    # Tab-separated files often take quotation marks as plain text.
    return (literal if delimiter == "\t" else dialect), rows


def _spaces_part_numbers(lines: list[str], by_spaces: list[Row], rival: Dialect | None) -> bool:
    """Tell whether the last row has a number among several words, or, against a rival, numbers alone."""
    if rival is None:
        last = [" ".join(row) for _, row in by_spaces[-1:]]
    else:
        rows, _ = rival.sample(lines[-1:])
        last = [cell for _, row in rows for cell in row]
    test = any if rival is None else all
    for cell in last:
        words = cell.split()
        if len(words) > 1 and not cells.is_number(cell) and test(map(cells.is_number, words)):
            return True
    return False


def find_decimal(rows: list[Row], dialect: Dialect, path: str) -> str | None:
    """Return the decimal mark that the cells show, or None. ``1,234`` alone shows nothing."""
    votes, doubtful = _decimal_votes(rows)
    if votes:
        return max(".,", key=votes.__getitem__)
    if dialect.delimiter != ";" or not doubtful:
        return None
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


def _decimal_votes(rows: list[Row]) -> tuple[Counter[str], list[_Cell]]:
    """Count the cells that fit one mark only, and list those that fit both."""
    stride = 1 + sum(len(row) for _, row in rows) // _SEARCHED_CELLS
    votes = Counter[str]()
    doubtful = []
    for at, (line, row) in enumerate(rows):
        if len(votes) == 1 and votes.total() > _ENOUGH_VOTES:
            break
        for position in range(at % stride, len(row), stride):
            cell = row[position]
            if "." not in cell and "," not in cell:
                continue
            fitting = [mark for mark in ".," if cells.to_amount(cell, mark) is not None]
            if len(fitting) == 1:
                votes.update(fitting)
            elif fitting:
                doubtful.append((line, position, cell))
    return votes, doubtful
