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
_WHOLE = re.compile(r"([+-]?)0*(\d+)(\.0*)?")
# From here on, float64 skips some whole numbers.
EXACT_BELOW = 2**53
TRUTH = {"false": 0.0, "true": 1.0}


def clean(cell: str) -> str:
    """Return the text without padding, and with accents in their composed form."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def fold(cell: str) -> str:
    """Return what two spellings of one name or label have in common."""
    words = unicodedata.normalize("NFKC", clean(cell)).casefold().split()
    return " ".join(words).rstrip(".")


def is_missing(cell: str) -> bool:
    return not cell.isdecimal() and _MISSING.fullmatch(fold(cell)) is not None


def spelling(number: float) -> str:
    """Return a number as text, with every digit of a whole one. NaN is empty."""
    if number != number:
        return ""
    if isinstance(number, int) or (number.is_integer() and abs(number) <= EXACT_BELOW):
        return str(int(number))
    return repr(number) if number.is_integer() else f"{number:.15g}"


def whole_digits(cell: str) -> str | None:
    """Return a whole number of any length in its plainest spelling, or None for another cell."""
    found = _WHOLE.fullmatch(cell.strip())
    return None if found is None else found[1].lstrip("+") + found[2]


def is_long_integer(cell: str) -> bool:
    """Tell whether the cell is a whole number that float64 may round."""
    digits = whole_digits(cell)
    return digits is not None and abs(float(digits)) >= EXACT_BELOW


def shown(cell: object) -> str:
    """Return a value for a message: quoted, short, and with control characters escaped."""
    if isinstance(cell, str) and len(cell) > 43:
        cell = cell[:40] + "..."
    return repr(cell)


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


def to_truth_or_number(cell: str) -> float | None:
    """Return the cell's number, where ``true`` is 1 and ``false`` is 0, or None."""
    return TRUTH.get(fold(cell), to_number(cell))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_amount(cell: str, decimal: str | None) -> tuple[float, str] | None:
    """Return the cell's number and its unit, if any: a currency, per cent (as a fraction) or days."""
    if (number := to_number(cell, decimal)) is not None:
        return number, ""
    cell = clean(cell)
    if duration := _DAYS.fullmatch(cell):
        days, hours, minutes, seconds = map(float, duration.groups("0"))
        return days + hours / 24 + minutes / 1440 + seconds / 86400, "days"
    found = _AMOUNT.fullmatch(cell)
    if found is None:
        return None
    bracket, sign, before, digits, after = found.groups()
    unit = before + after
    if decimal is None and before in ("$", "£"):
        decimal = "."
    number = to_number(digits, decimal)
    if number is None or len(unit) != 1:
        return None
    # Accountants put a loss in brackets.
    if bracket or sign == "-":
        number = -number
    return (number / 100 if unit == "%" else number), unit


def interval_order(labels: Sequence[str]) -> list[str] | None:
    """Return labels such as ``(0, 10]`` from the lowest up, or None unless all are intervals."""
    lower_ends = {}
    for label in labels:
        found = _INTERVAL.fullmatch(label)
        lower_end = None if found is None else to_number(found[1])
        if lower_end is None:
            return None
        lower_ends[label] = lower_end
    return sorted(labels, key=lower_ends.__getitem__)


def complaint(cell: str, decimal: str | None) -> str:
    """Say why a cell is not a finite number."""
    if to_amount(cell, decimal) is not None:
        return f"{shown(cell)} is not finite; correct it or remove the row"
    if is_number(cell):
        return f"the decimal mark of {shown(cell)} is unclear or unlike the others'; fix it or pass --decimal"
    return f"{shown(cell)} is not a number; correct it, or pass --categorical if the column holds categories"
