"""A sheet of an xlsx workbook, which is rewritten as lines of CSV."""

import csv
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from types import SimpleNamespace
from typing import Any

from ..errors import require, warn
from ..tables import Table, cells, limits
from .binary import reading, zip_members
from .hints import Hints
from .text import read_text

# What stands in a cell whose formula has no saved result.
_UNCOMPUTED = "#UNCOMPUTED"
_COMPUTE = "open the workbook in a spreadsheet and save it, which computes them"
# A cell takes about this many times its XML once it is a Python object.
_GROWTH = 2


@dataclass
class _Sheet:
    """The cells that hold a value, by row and column from 1. Formatted empty ones may lie anywhere."""

    rows: dict[int, dict[int, Any]] = field(default_factory=dict)
    merged: list[Any] = field(default_factory=list)
    formula_results: set[Any] = field(default_factory=set)

    def fill_merged(self, path: str) -> None:
        """Repeat a merged cell's value in the others. It spreads sideways only among numbers: not a title."""
        last_row = max(self.rows, default=0)
        spread = 0
        for area in self.merged:
            value = self.rows.get(area.min_row, {}).get(area.min_col)
            if value is None:
                continue
            for number in range(area.min_row, min(area.max_row, last_row) + 1):
                row = self.rows.setdefault(number, {})
                sideways = area.max_col > area.min_col and _has_numbers(row, area.min_col)
                last_column = area.max_col if sideways else area.min_col
                row.update(dict.fromkeys(range(area.min_col, last_column + 1), value))
                spread += last_column - area.min_col
                limits.check_bytes(path, 64 * spread)

    def lines(self, width: int) -> Iterator[str]:
        # A writer returns what its file's ``write`` does, which here is the line.
        writer = csv.writer(SimpleNamespace(write=str), lineterminator="\n")
        blank = writer.writerow([None] * width)
        for number in range(1, max(self.rows) + 1):
            if row := self.rows.get(number):
                yield writer.writerow(map(row.get, range(1, width + 1)))
            else:
                yield blank


def _has_numbers(row: dict[int, Any], but: int) -> bool:
    return any(isinstance(value, int | float) for column, value in row.items() if column != but)


def _plain(value: Any) -> Any:
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    if isinstance(value, str):
        return value.replace("\r\n", "\n").replace("\r", "\n")
    return value


def _parse(book: Any, worksheet: Any) -> _Sheet:
    """Read a sheet with openpyxl's parser, as its streaming interface hides merged cells and formulas."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    sheet = _Sheet()

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                # The type "str" marks a result that is text, which may be empty.
                if cell["value"] is None and element.get("t") != "str":
                    cell["value"] = _UNCOMPUTED
                sheet.formula_results.add(cell["value"])
            return cell

    with worksheet._get_source() as source:
        parser = Parser(
            source,
            worksheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for number, row in parser.parse():
            filled = [cell for cell in row if cell["value"] is not None]
            if filled:
                sheet.rows[number] = {cell["column"]: _plain(cell["value"]) for cell in filled}
    if parser.merged_cells is not None:
        sheet.merged = list(parser.merged_cells.mergeCell)
    return sheet


def _load(path: str, key: str | None) -> tuple[_Sheet, list[str]]:
    """Return the sheet of this name, or else the first, and a note if there are others."""
    openpyxl = require("openpyxl", "io")
    sizes = {member.filename: member.file_size for member in zip_members(path)}
    limits.check_bytes(path, _GROWTH * sizes.get("xl/sharedStrings.xml", 0))
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        with reading(path, "an xlsx"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            worksheets = {each.title: each for each in book.worksheets}
            name = key or next(iter(worksheets))
        if name not in worksheets:
            raise ValueError(f"--key: {path} has no sheet {key!r}; it has {cells.listed(list(worksheets))}")
        limits.check_bytes(path, _GROWTH * sizes.get(worksheets[name]._worksheet_path, 0))
        with reading(path, "an xlsx"):
            sheet = _parse(book, worksheets[name])
    if len(worksheets) > 1 and not key:
        return sheet, [f"{path}: read the sheet {name!r}; --key names another"]
    return sheet, []


def read_workbook(path: str, hints: Hints) -> Table:
    sheet, notes = _load(path, hints.key)
    if not sheet.rows:
        raise ValueError(f"{path} is empty")
    sheet.fill_merged(path)
    if sheet.merged:
        notes.append(f"{path}: took the value of merged cells, such as {sheet.merged[0].ref}, for each")
    if sheet.formula_results == {0}:
        warn(f"every formula in {path} gives 0, as some programs save those uncomputed; if so, {_COMPUTE}")
    width = max(max(row) for row in sheet.rows.values())
    limits.check_bytes(path, 8 * width * len(sheet.rows))
    as_csv = replace(hints, delimiter=",", decimal=hints.decimal or ".")
    table = read_text(lambda: sheet.lines(width), path, as_csv)
    table.notes[:0] = notes
    for column, text in table.text.items():
        if _UNCOMPUTED in text.levels:
            row, _ = text.first([level == _UNCOMPUTED for level in text.levels])
            fault = f"has formulas without a saved result, as in {table.where(row)}; {_COMPUTE}"
            table.text[column] = replace(text, fault=fault)
    return table
