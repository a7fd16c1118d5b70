"""What the text of one cell means."""

import re
import unicodedata
from collections.abc import Sequence

_MISSING = re.compile(r"|na|n/a|n\.a|nan|null|\?|<na>|#n/a|#[a-z/0]+[!?]")
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(\{decimal}\d*)?")
    for decimal, other in (".,", ",.")
}
_AMOUNT = re.compile(r"(\()?([-+]?) ?([$£€¥₹]?) ?(.+?)\s?([$£€¥₹%]?)(?(1)\))")
_DAYS = re.compile(r"(\d+) days?(?: (\d+):(\d+):(\d+(?:\.\d+)?))?")
_INTERVAL = re.compile(r"[(\[]([^,]+),([^,]+)[)\]]")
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


def to_amount(cell: str, decimal: str | None) -> tuple[float, str] | None:
    """Return the cell's number and its unit, if any: a currency, per cent (as a fraction) or days."""
    if (number := to_number(cell, decimal)) is not None:
        return number, ""
    if days := _DAYS.fullmatch(cell := clean(cell)):
        return sum(
            float(part or 0) / size for part, size in zip(days.groups(), (1, 24, 1440, 86400), strict=True)
        ), "days"
    if not (found := _AMOUNT.fullmatch(cell)) or len(unit := found[3] + found[5]) != 1:
        return None
    if (number := to_number(found[4], decimal or ("." if found[3] in ("$", "£") else None))) is None:
        return None
    # Accountants put a loss in brackets.
    return number * (-1 if found[1] or found[2] == "-" else 1) / (100 if unit == "%" else 1), unit


def interval_order(labels: Sequence[str]) -> list[str] | None:
    """Return labels such as ``(0, 10]`` from the lowest up, or None unless all are intervals."""
    ends = {
        label: found and to_number(found[1]) for label in labels for found in [_INTERVAL.fullmatch(label)]
    }
    return None if None in ends.values() else sorted(labels, key=lambda label: ends[label] or 0)


def complaint(cell: str, decimal: str | None) -> str:
    """Say why a cell is not a finite number."""
    if to_amount(cell, decimal) is not None:
        return f"{shown(cell)} is not finite; correct it or remove the row"
    if is_number(cell):
        return f"the decimal mark of {shown(cell)} is unclear or unlike the others'; fix it or pass --decimal"
    return f"{shown(cell)} is not a number; correct it, or pass --categorical if the column holds categories"
