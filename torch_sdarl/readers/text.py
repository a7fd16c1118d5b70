"""Telling the formats of text apart."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from ..tables import Table
from .delimited import read_delimited
from .foreign import refuse_by_text
from .hints import Hints
from .libsvm import looks_like_libsvm, read_libsvm

# The Gene Expression Omnibus puts such lines around a table, and some have as many fields as it.
_GEO_NOTE = re.compile(r"(?i)[!^](series|sample|platform|dataset|database|subset|annotation)[_ \n]")
_GEO_HEADERS = ("ID_REF", '"ID_REF"')
# Titles are short and data may be very wide, so the sample is bounded by both lines and size.
_MOST_LINES = 500
_FEWEST_LINES = 8
_SAMPLE_SIZE = 1 << 17


def read_text(open_lines: Callable[[], Iterator[str]], path: str, hints: Hints) -> Table:
    """Read CSV or LIBSVM. Each call of ``open_lines`` starts at the first line."""
    rest = open_lines()
    head = _head(rest)
    # A table that was cut out of such a file may have kept only the line that marks its end.
    if any(_GEO_NOTE.match(line) or line.startswith(_GEO_HEADERS) for line in head):
        open_lines = partial(_without_geo_notes, open_lines)
        rest = open_lines()
        head = _head(rest)
    if not head:
        raise ValueError(f"{path} is empty")
    refuse_by_text(path, head)
    if hints.delimiter is None and looks_like_libsvm(head):
        return read_libsvm(chain(head, rest), path, hints)
    return read_delimited(head, rest, open_lines, path, hints)


def _without_geo_notes(open_lines: Callable[[], Iterator[str]]) -> Iterator[str]:
    # Empty lines keep the numbers of the others.
    for line in open_lines():
        yield "\n" if _GEO_NOTE.match(line) else line


def _head(lines: Iterator[str]) -> list[str]:
    """Take the first lines. Empty ones hardly count."""
    head = []
    filled = size = 0
    for line in lines:
        head.append(line)
        filled += line != "\n"
        size += len(line)
        if filled >= _MOST_LINES or len(head) >= 100 * _MOST_LINES:
            break
        if size > _SAMPLE_SIZE and filled >= _FEWEST_LINES:
            break
    return head
