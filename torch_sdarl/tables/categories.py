"""Labels and categories: one meaning under several spellings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import warn
from . import cells
from .table import Field, Table, Text


def unify(table: Table, of: Field, text: Text, keep_case: bool) -> Text:
    """Merge plain levels that differ only in spaces or letter case, and sort those without an order."""
    if text.kind == "ordered":
        return text
    if text.kind == "category":
        return Text(sorted(text.levels), np.argsort(np.argsort(text.levels))[text.codes])
    spellings = [cells.clean(level) for level in text.levels]
    keys = [cells.fold(spelling) for spelling in spellings]
    # Where letter case is all that tells the levels apart, as in AA, Aa and aa, it is meant.
    if keep_case or len(set(keys)) == 1:
        keys = spellings
    usage = np.bincount(text.codes, minlength=len(keys))
    commonest: dict[str, str] = {}
    for at in np.argsort(-usage, kind="stable"):
        commonest.setdefault(keys[at], spellings[at])
    order = sorted(commonest)
    levels = [commonest[key] for key in order]
    if len(levels) < len(set(spellings)):
        # A stray capital must not reverse the classes, and with them the sign of every coefficient.
        levels = levels if levels == sorted(levels) else order
        merged = sorted({spelling for spelling in spellings if spelling not in levels})
        (table.notes.append if table.of_file else warn)(
            f"column {cells.shown(table.name(of))}: took {cells.listed(merged, 4)} for other spellings of "
            f"its values ({'--keep-case' if table.of_file else 'a category'} keeps them apart)"
        )
    position = {key: at for at, key in enumerate(order)}
    return Text(levels, np.array([position[key] for key in keys])[text.codes])


def _meaning(value: Any, decimal: str | None = None) -> float | str:
    """Return what ``1``, ``+1``, ``1.0`` and ``True`` share, or ``Yes`` and ``yes``."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if cells.is_long_integer(text):  # As a float, an identifier would equal its neighbours.
        return str(cells.whole_digits(text))
    number = cells.to_number(text, decimal)
    number = cells.TRUTH.get(cells.fold(text)) if number is None else number
    # Seven digits, so that a label kept in float32 equals the one in a text file.
    if number is None or not np.isfinite(number):
        return cells.fold(text)
    return number if number.is_integer() else float(f"{number:.7g}")


def _matched(table: Table, of: Field, known: Sequence[Any]) -> tuple[Text, list[int]]:
    """Return a field as text, and the position of each of its levels among those ``known``, or -1."""
    decimal = table.decimal if of in table.text else None
    table.declare(of)
    text = Text.of(table.values(of))
    exact = {cells.clean(str(value)): at for at, value in enumerate(known)}
    exact.update((str(value), at) for at, value in enumerate(known))
    loose: dict[float | str, int] = {}
    for at, value in enumerate(known):
        meaning = _meaning(value)
        loose[meaning] = -1 if meaning in loose else at
    found = []
    for level in text.levels:
        spelling = level if level in exact else cells.clean(level)
        found.append(exact[spelling] if spelling in exact else loose.get(_meaning(level, decimal), -1))
    return text, found


def _unseen(text: Text, found: list[int]) -> list[str]:
    return [level for level, at in zip(text.levels, found, strict=True) if at < 0]


def positions(table: Table, of: Field, known: Sequence[Any], kind: str) -> np.ndarray:
    """Return each row's position among the values ``known`` from training."""
    text, found = _matched(table, of, known)
    if unseen := _unseen(text, found):
        row, _ = text.first([at < 0 for at in found])
        raise ValueError(
            f"{table.place(row, of)}: {kind} unseen in training: {cells.listed(unseen)}; "
            f"the training data have {cells.listed(known)}"
        )
    return np.array(found, dtype=np.int64)[text.codes]


def held_out_positions(table: Table, of: Field, known: Sequence[str]) -> np.ndarray:
    """Return :func:`positions` for rows that a split held out. A rare level may well be only theirs."""
    text, found = _matched(table, of, known)
    if unseen := _unseen(text, found):
        warn(
            f"column {cells.shown(table.name(of))}: only held-out rows have {cells.listed(unseen, 4)}, so "
            f"they are scored as the baseline {cells.shown(known[0])}"
        )
    return np.maximum(found, 0)[text.codes]
