"""One table from the parts of a folder, or from the shards of a frame."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from . import cells, metadata
from .arrow import Column, arrow_columns, chunks_of
from .matrices import Sparse, as_float64
from .table import Table, from_columns
from .text import Text, joined, joined_text


def from_arrow(parts: Sequence[Any], path: str, of_file: bool = True) -> Table:
    """Return Arrow tables one below the other, joined by their columns' names, without their index."""
    heights = [part.num_rows for part in parts]
    # A name may repeat within a part, so a column is known by its name and its turn.
    pieces: dict[tuple[str, int], list[Any]] = {}
    categories: dict[str, bool] = {}
    for number, part in enumerate(parts):
        categories |= metadata.noted_categories(part)
        data = metadata.without_index(part)
        turns = Counter[str]()
        for field, column in zip(data.schema, data.columns, strict=True):
            turns[field.name] += 1
            key = field.name, turns[field.name]
            if key not in pieces:
                pieces[key] = [None] * len(parts)
            levels = metadata.enum_levels(field)
            pieces[key][number] = column if levels is None else metadata.as_enum(field.name, column, levels)
    columns: list[Column] = []
    for (name, _), own in pieces.items():
        shown = cells.clean(name) if of_file else name
        for label, values in _joined_columns(shown, own, heights):
            kept_as_category = isinstance(values, Text) and values.kind != "text"
            if name in categories and not kept_as_category:
                values = metadata.restored_category(label, values, categories[name])
            columns.append((label, values))
    return from_columns(path, columns, sum(heights), of_file=of_file)


def _joined_columns(name: str, pieces: list[Any], heights: list[int]) -> list[Column]:
    """Join a column's pieces: Arrow columns of any types, text, or None where a part lacks the column."""
    import pyarrow

    runs: list[tuple[int, dict[str, np.ndarray | Text]]] = []
    # Neighbours of one type are converted together, which is much faster for many small parts.
    kinds = [getattr(piece, "type", None) for piece in pieces]
    for kind, neighbours in groupby(range(len(pieces)), kinds.__getitem__):
        numbers = list(neighbours)
        if kind is None:
            for at in numbers:
                converted = {} if pieces[at] is None else {name: pieces[at]}
                runs.append((heights[at], converted))
            continue
        chunks = [chunk for at in numbers for chunk in chunks_of(pieces[at])]
        column = pyarrow.chunked_array(chunks) if len(numbers) > 1 else pieces[numbers[0]]
        runs.append((len(column), dict(arrow_columns(name, column))))
    labels = dict.fromkeys(label for _, run in runs for label in run)
    if len(labels) > 1:
        # A part that holds no list at all has no type of list either, and gives a column of the bare name.
        labels = {label: None for label in labels if label != name or not _all_missing(runs, name)}
    columns = []
    for label in labels:
        own = [run[label] if label in run else np.full(height, np.nan) for height, run in runs]
        columns.append((label, joined(label, own)))
    return columns


def _all_missing(runs: list[tuple[int, dict[str, Any]]], name: str) -> bool:
    found = [run[name] for _, run in runs if name in run]
    return all(Text.of(values).gaps().all() for values in found)


def stacked(shards: Sequence[Table], name: str) -> Table:
    """Return the shards of a frame one below the other."""
    first = shards[0]
    orders = [_column_order(shard, first, name) for shard in shards]
    blocks = []
    text_columns = set()
    for shard, order in zip(shards, orders, strict=True):
        matrix = as_float64(shard.matrix) if isinstance(shard.matrix, Sparse) else shard.matrix
        blocks.append(matrix[:, order])
        text_columns |= {at for at, own in enumerate(order) if own in shard.text}
    table = replace(first, path=name, matrix=np.concatenate(blocks), text={}, index=None)
    for column in sorted(text_columns):
        stored = [shard.stored(order[column]) for shard, order in zip(shards, orders, strict=True)]
        table.text[column] = joined_text(table.name(column), [Text.of(piece) for piece in stored])
    if all(hasattr(shard.index, "is_unique") for shard in shards):
        index = first.index.append([shard.index for shard in shards[1:]])
        table.index = index if index.is_unique else None
    return table


def _column_order(shard: Table, first: Table, name: str) -> list[Any]:
    """Return where the first shard's columns are in this one."""
    own = shard.names or []
    wanted = first.names or []
    numbered = shard.numbered or first.numbered
    positional = numbered and len(own) == len(wanted) and set(own).isdisjoint(wanted)
    if own == wanted or positional:
        return list(range(first.width))
    if odd := sorted(set(own) ^ set(wanted)):
        raise ValueError(
            f"the shards of {name} must have the same columns, but {shard.path} and shard 0 differ in "
            f"{cells.listed(odd)}"
        )
    return [shard.named(each) for each in wanted]
