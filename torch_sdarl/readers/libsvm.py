"""LIBSVM text: ``label index:value ...``, with comments and ``qid``."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..tables import Table, Text, cells, limits
from ..tables.matrices import Sparse
from .hints import Hints

_PAIRS = re.compile(r"\s*+(?:[0-9]++:[^\s:]++\s*+)*+")
# A label, or several whole ones; then a pair that ends the line, or that another follows.
_START = re.compile(
    r"(([^\s:;,|]+|\d+(,\d+)+) )?(qid:\S+ )?-?\d+:[^\s:;,|]+((,\d+)? [^\s:]+:|$)",
)
_TIME = re.compile(r"([01]?\d|2[0-4]):[0-5]\d")
_PADDED = re.compile(r"0\d")
# This many characters are parsed at a time.
_BLOCK = 1 << 20


class _Line(NamedTuple):
    number: int
    label: str
    pairs: str


def looks_like_libsvm(head: list[str]) -> bool:
    """Return whether the lines hold pairs. A row of zeros is a bare label, so such lines say nothing."""
    lines = [line[:1000].partition("#")[0].split() for line in head]
    lines = [words for words in lines if words]
    several = [words for words in lines if len(words) > 1]
    paired = [words for words in several if _START.match(" ".join(words))]
    if not paired or 2 * len(paired) < len(several):
        return False
    return not _hold_times(paired) and not _is_header(lines[0], paired[0])


def _hold_times(lines: list[list[str]]) -> bool:
    """Tell whether all pairs could be times of day, and a zero as in 9:05, or a date, shows that they are."""
    pairs = [word for words in lines for word in words[1:]]
    if not all(map(_TIME.fullmatch, pairs)):
        return False
    padded = any(_PADDED.match(part) for pair in pairs for part in pair.split(":"))
    return padded or not all(cells.is_number(words[0]) for words in lines)


def _is_header(first: list[str], paired: list[str]) -> bool:
    """Tell whether the first line names the fields of a line that seems to hold pairs."""
    return len(first) == len(paired) and not any(":" in word for word in first)


def _batches(lines: Iterable[str]) -> Iterator[list[_Line]]:
    batch = []
    size = 0
    for number, line in enumerate(lines, 1):
        if not (line := line.partition("#")[0].strip()) or line.startswith("```"):
            continue
        first, *rest = line.split(None, 1)
        labelled = ":" not in first
        label = first if labelled else ""
        pairs = "".join(rest) if labelled else line
        if pairs.startswith("qid:"):
            pairs = "".join(pairs.split(None, 1)[1:])
        batch.append(_Line(number, label, pairs))
        size += len(line) + 16
        if size > _BLOCK:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _parse(batch: list[_Line], path: str) -> np.ndarray:
    """Return a row (index, value) for each pair."""
    text = " ".join(line.pairs for line in batch)
    numbers = np.array([np.nan])
    with suppress(ValueError):
        if _PAIRS.fullmatch(text) and "_" not in text:
            numbers = np.fromiter(map(float, text.replace(":", " ").split()), np.float64)
    if not np.isfinite(numbers).all():
        numbers = np.array(
            [_pair(pair, f"{path}, line {line.number}") for line in batch for pair in line.pairs.split()]
        )
    return numbers.reshape(-1, 2)


def _pair(pair: str, place: str) -> tuple[float, float]:
    index, colon, value = pair.partition(":")
    if not (colon and index.isdecimal()):
        raise ValueError(
            f"{place}: expected index:value with a whole index from 0, but found {cells.shown(pair)}"
        )
    number = cells.to_number(value)
    if number is None or not np.isfinite(number):
        raise ValueError(f"{place}, index {index[:20]}: {cells.shown(value)} is not a finite number")
    return float(index), number


def _entries(
    batch: list[_Line],
    path: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the batch's rows, indices and values."""
    pairs = _parse(batch, path)
    counts = [line.pairs.count(":") for line in batch]
    rows = np.repeat(np.arange(len(batch)), counts)
    if len(rows):
        last = pairs[:, 0].argmax()
        limits.check_columns(f"{path}, line {batch[rows[last]].number}", pairs[last, 0])
    indices = pairs[:, 0].astype(np.int64)
    places = np.sort(rows * (limits.MOST_COLUMNS + 1) + indices, kind="stable")
    for place in places[1:][np.diff(places) == 0][:1]:
        row, index = divmod(place, limits.MOST_COLUMNS + 1)
        raise ValueError(f"{path}, line {batch[row].number} has the index {index} twice; keep one")
    return rows, indices, pairs[:, 1].copy()


def read_libsvm(lines: Iterable[str], path: str, hints: Hints) -> Table:
    """Read the file. Indices count from 1 unless a 0 appears or ``hints`` says otherwise."""
    parts = []
    size = 0
    labels: list[str] = []
    numbers: list[int] = []
    for batch in _batches(lines):
        rows, indices, values = _entries(batch, path)
        parts.append((rows + len(labels), indices, values))
        labels += [line.label for line in batch]
        numbers += [line.number for line in batch]
        size += 24 * len(rows) + 100 * len(batch)
        limits.check_bytes(path, size, size)
    if not parts:
        raise ValueError(f"{path} has no rows of data")
    rows, indices, values = map(np.concatenate, zip(*parts, strict=True))
    zeros = rows[indices == 0]
    base = int(not len(zeros)) if hints.index_base is None else hints.index_base
    if base and len(zeros):
        raise ValueError(
            f"{path}, line {numbers[zeros[0]]} has the index 0, but indices were taken to count from 1; "
            "if they count from 0, fit with --index-base 0"
        )
    indices -= base
    width = int(indices.max(initial=-1)) + 1
    matrix = Sparse(rows, indices, values, (len(labels), width))
    table = Table(path, matrix, lines=np.array(numbers), index_base=base)
    if any(labels):
        table.arrays["label"] = text = Text.of(labels)
        if any(several := ["," in level for level in text.levels]):
            row, label = text.first(several)
            raise ValueError(
                f"{path}, line {numbers[row]} has several labels ({cells.shown(label)}); keep one"
            )
    return table
