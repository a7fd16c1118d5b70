"""What the text of one cell means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_MISSING = re.compile(r"|na|n/a|n\.a|nan|null|\?|<na>|#n/a|#[a-z/0]+[!?]")
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(\{decimal}\d*)?")
    for decimal, other in (".,", ",.")
}
TRUTH = {"false": 0.0, "true": 1.0}


def clean(cell: str) -> str:
    """Return the text without padding, and with accents in their composed form."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def fold(cell: str) -> str:
    """Return what two spellings of one name or label have in common."""
    return " ".join(unicodedata.normalize("NFKC", clean(cell)).casefold().split()).rstrip(".")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(fold(cell)) is not None


def shown(cell: object) -> str:
    """Return a value for a message: quoted, short, and with control characters escaped."""
    return repr(cell[:40] + "..." if isinstance(cell, str) and len(cell) > 43 else cell)


def listed(items: Sequence[object], most: int = 8) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + rest


def to_number(cell: str, decimal: str | None = None) -> float | None:
    """Return the cell's number, or None. Marks between thousands count only once ``decimal`` is known."""
    if not cell.isascii() or "\0" in cell:
        # NFKC would turn a superscript or a fraction into further digits.
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", clean(cell)).translate(_SIGNS)
    if decimal and (grouped := _GROUPED[decimal].fullmatch(cell.strip())):
        cell = cell.replace(grouped[1], "")
    # float() would read 2020_01 as one number.
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    try:
        return float(cell.replace(",", ".") if decimal == "," else cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def plain_numbers(cells: list[str], decimal: str | None = None) -> np.ndarray | None:
    """Convert many cells at once; return None unless all are finite and written in the usual way."""
    joined = "\0".join(cells)
    if "_" in joined or (decimal == "," and ("." in joined or joined.count("\0") >= len(cells))):
        return None
    if decimal == ",":
        cells = joined.replace(",", ".").split("\0")
    try:
        numbers = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def find_decimal(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark that the cells show, or None. ``1,234`` alone shows nothing."""
    votes, doubtful = {".": 0, ",": 0}, set()
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting:
                doubtful.add("," if "," in cell else ".")
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Spreadsheets separate by semicolons where the comma is taken.
    return "," if delimiter == ";" and doubtful == {","} else None


def complaint(cell: str, decimal: str | None) -> str:
    """Say why a cell is not a finite number."""
    if is_missing(cell):
        found = f" ({shown(clean(cell))})" if clean(cell) else ""
        return f"the value is missing{found}; fill it in or remove the row"
    if to_number(cell, decimal) is not None:
        return f"{shown(cell)} is not finite; correct it or remove the row"
    if is_number(cell):
        return f"the decimal mark of {shown(cell)} is unclear or unlike the others'; fix it or pass --decimal"
    return f"{shown(cell)} is not a number; correct it, or pass --categorical if the column holds categories"
