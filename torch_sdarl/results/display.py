"""A result's sentences and tables, laid out for a terminal or for a notebook."""

from collections.abc import Container, Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple


class Rows(NamedTuple):
    """A heading and the rows below it. The columns at the places ``left`` hold words; the others, numbers."""

    cells: list[list[str]]
    left: Container[int] = (0,)


# An empty sentence is a blank line.
Blocks = Sequence[str | Rows]


def escaped(name: str) -> str:
    """Return a name on one line, without control codes."""
    if name.isprintable():
        return name
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def printable(name: str, limit: int = 48) -> str:
    """Return a lone name escaped, and cut in the middle if it is long. Several go through ``short_names``."""
    name = escaped(name)
    tail = min(12, limit // 2)
    return name if len(name) <= limit else f"{name[: limit - 3 - tail]}...{name[-tail:]}"


def with_error(value: float | None, error: float | None = None, sign: str = "") -> str:
    """Return a score, and any error to as many places."""
    if value is None:
        return "-"
    size = max(abs(value), error or 0)
    style = ".4f" if size == 0 or 1e-3 <= size < 1e4 else ".3g"
    shown = f"{value:{sign}{style}}"
    return shown if error is None else f"{shown} +/-{error:{style}}"


def _aligned(table: Rows) -> str:
    widths = [max(map(len, column)) for column in zip_longest(*table.cells, fillvalue="")]
    pads = [str.ljust if place in table.left else str.rjust for place in range(len(widths))]
    lines = []
    for row in table.cells:
        padded = [pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=False)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _marked_up(table: Rows) -> str:
    def line(row: list[str], tag: str) -> str:
        sides = ("left" if place in table.left else "right" for place in range(len(row)))
        cells = (
            f'<{tag} style="text-align:{side}">{escape(c)}</{tag}>'
            for side, c in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    heading, *body = table.cells
    rows = "".join(line(row, "td") for row in body)
    return f"<table><thead>{line(heading, 'th')}</thead><tbody>{rows}</tbody></table>"


def plain(blocks: Blocks) -> str:
    return "\n".join(block if isinstance(block, str) else _aligned(block) for block in blocks)


class Displayed:
    """Shows its ``_blocks`` as text, and in a notebook as HTML."""

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def __repr__(self) -> str:
        return plain(self._blocks())

    def _repr_html_(self) -> str:
        parts = (f"<p>{escape(b)}</p>" if isinstance(b, str) else _marked_up(b) for b in self._blocks() if b)
        # These classes keep a name between dollar signs from becoming a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
