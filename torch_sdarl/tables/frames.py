"""Tables from pandas, and from polars and whatever else speaks Arrow."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.convert import frame_values, is_pandas
from ..errors import warn
from . import cells, limits
from .matrices import Sparse, as_float64
from .table import Table, Text, from_columns

Column = tuple[str, np.ndarray | Text]


def is_frame(X: Any) -> bool:
    return is_pandas(X) or (hasattr(type(X), "__arrow_c_stream__") and hasattr(X, "columns"))


def as_table(X: Any, name: str = "X") -> Table | None:
    """Return a frame, or a list of frames as its shards, as a table; None for anything else."""
    if isinstance(X, Table):
        return X
    if isinstance(X, list | tuple) and X and all(map(is_frame, X)):
        return _stacked(
            [_from_frame(each, f"shard {number} of {name}") for number, each in enumerate(X)], name
        )
    return _from_frame(X, name) if is_frame(X) else None


def declared_order(y: Any) -> list[Any] | None:
    """Return the categories of a column, or of a frame of one, that says in which order they come."""
    if isinstance(y, Text):
        return y.levels if y.kind == "ordered" else None
    if is_frame(y):
        if len(y.columns) != 1:
            return None
        return declared_order(
            y.iloc[:, 0] if is_pandas(y) else y[:, 0] if hasattr(y, "to_series") else _arrow(y).column(0)
        )
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":  # The latter is polars' kind.
        return list(y.dtype.categories)
    y = y.to_arrow() if hasattr(y, "to_arrow") else y
    if getattr(getattr(y, "type", None), "ordered", False):
        return list(_whole(y).dictionary.to_pylist())
    return None


def named_columns(y: Any) -> list[tuple[str, np.ndarray]] | None:
    """Return the columns of a frame or of a structured array, each in its own type."""
    if is_pandas(y):
        return [(str(name), column.to_numpy()) for name, column in y.items()]
    if is_frame(y):
        return [
            (name, np.asarray(column))
            for table in [_arrow(y)]
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    return [(name, y[name]) for name in fields] if fields else None


def _arrow(frame: Any) -> Any:
    import pyarrow

    return frame.to_arrow() if hasattr(frame, "to_arrow") else pyarrow.table(frame)


def _whole(column: Any) -> Any:
    return column.combine_chunks() if hasattr(column, "chunks") else column


def _from_frame(frame: Any, name: str) -> Table:
    if not is_pandas(frame):
        table = from_arrow(contents := _arrow(frame), name, of_file=False)
        for field in contents.schema:
            spelled = "string" in str(getattr(field.type, "value_type", "")) and hasattr(
                field.type, "ordered"
            )
            if spelled and all(map(cells.is_number, filter(None, arrow_text(contents[field.name]).levels))):
                warn(
                    f"column {field.name!r} holds numbers as categories of text; if they are amounts, cast it"
                )
        return table
    facts = {
        "index": frame.index,
        "numbered": not any(isinstance(each, str) for each in frame.columns),
        "of_file": False,
    }
    if all(kind.kind in "biuf" for kind in set(frame.dtypes)):
        values = frame_values(frame)
        if not isinstance(values, np.ndarray):
            values = Sparse(
                values.row.astype(np.int64), values.col.astype(np.int64), values.data, values.shape
            )
        return Table(name, values, list(map(str, frame.columns)), **facts)
    columns = [each for label, column in frame.items() for each in _of_series(str(label), column)]
    return from_columns(name, columns, len(frame), **facts)


def _of_series(name: str, series: Any) -> Iterator[Column]:
    import pyarrow

    if isinstance(series.dtype, sys.modules["pandas"].CategoricalDtype):
        levels, codes = [*map(str, series.dtype.categories), ""], series.cat.codes.to_numpy().astype(np.int64)
        yield name, Text(levels, codes % len(levels), "ordered" if series.dtype.ordered else "category")
        return
    try:
        column = pyarrow.array(
            series.sparse.to_dense() if hasattr(series, "sparse") else series, from_pandas=True
        )
    except (pyarrow.ArrowException, OverflowError):  # Mixed objects, or a tensor in each row.
        gaps = series.isna().tolist()
        values = [
            None if gap else each.tolist() if getattr(each, "ndim", 0) else str(each)
            for each, gap in zip(series, gaps, strict=True)
        ]
        column = pyarrow.array(values)
    yield from arrow_columns(name, column)


def arrow_columns(name: str, column: Any) -> Iterator[Column]:
    """Yield an Arrow column as numbers or text. Lists of numbers, such as embeddings, become several."""
    import pyarrow
    from pyarrow import compute, types

    def numeric(kind: Any) -> bool:
        return any(
            test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
        )

    def numbers(values: Any) -> np.ndarray:
        return np.asarray(
            values if values.type == pyarrow.float32() else values.cast(pyarrow.float64(), safe=False)
        )

    column = _whole(column)
    kind = (column := getattr(column, "storage", column)).type
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if listed and numeric(kind.value_type):
        # A short list lacks its last values.
        lengths, flat = np.asarray(compute.list_value_length(column).fill_null(0)), numbers(column.flatten())
        limits.check_bytes(f"column {name!r}", 8 * len(lengths) * lengths.max(initial=1))
        block = np.full((len(lengths), lengths.max(initial=1)), np.nan, flat.dtype)
        block[np.arange(block.shape[1]) < lengths[:, None]] = flat
        yield from ((f"{name}[{place}]", each) for place, each in enumerate(block.T))
    elif numeric(kind):
        yield name, numbers(column)
    elif types.is_duration(kind):
        yield name, np.asarray(column) / np.timedelta64(1, "D")
    elif types.is_dictionary(kind):
        yield name, replace(arrow_text(column), kind="ordered" if kind.ordered else "category")
    elif types.is_nested(kind):
        yield name, Text.of("" if value is None else str(value) for value in column.to_pylist())
    else:
        yield name, arrow_text(column)


def arrow_text(column: Any) -> Text:
    coded = _whole(column).dictionary_encode()
    levels = ["" if level is None else str(level) for level in coded.dictionary.to_pylist()]
    return Text([*levels, ""], np.asarray(coded.indices.cast("int64").fill_null(len(levels))))


def from_arrow(contents: Any, path: str, of_file: bool = True) -> Table:
    """Return an Arrow table, with the row labels and the categories of numbers that pandas noted in it."""
    noted = contents.schema.pandas_metadata or {}
    kinds = {
        each["field_name"]: each for each in noted.get("columns", []) if each["pandas_type"] == "categorical"
    }
    columns, index = [], None
    for name, column in zip(contents.column_names, contents.columns, strict=True):
        if name in noted.get("index_columns", []):
            index = index or arrow_text(column).tolist()
        elif name in kinds and not hasattr(column.type, "ordered"):
            columns.append((name, replace(arrow_text(column), kind="category")))
        else:
            columns += arrow_columns(cells.clean(name) if of_file else name, column)  # type: ignore[arg-type]
    return from_columns(path, columns, contents.num_rows, index=index, of_file=of_file)


def _stacked(shards: Sequence[Table], name: str) -> Table:
    first, orders = shards[0], []
    for shard in shards:
        own, wanted = shard.names or [], first.names or []
        if own == wanted or (
            len(own) == len(wanted) and (shard.numbered or first.numbered) and not set(own) & set(wanted)
        ):
            orders.append(list(range(first.width)))
        elif odd := sorted(set(own) ^ set(wanted)):
            raise ValueError(
                f"the shards of {name} must have the same columns, but {shard.path} and shard 0 differ in "
                f"{cells.listed(odd)}"
            )
        else:
            orders.append([shard.named(each) for each in wanted])  # type: ignore[misc]
    pairs = list(zip(shards, orders, strict=True))
    blocks = [
        (as_float64(s.matrix) if isinstance(s.matrix, Sparse) else s.matrix)[:, order] for s, order in pairs
    ]
    table = replace(first, path=name, matrix=np.concatenate(blocks), text={}, index=None)
    for column in {order.index(each) for shard, order in pairs for each in shard.text}:
        parts = [Text.of(shard.stored(order[column])) for shard, order in pairs]
        # The levels come first, so that a declared order stays.
        text = Text.of([*parts[0].levels, *(level for part in parts for level in part.tolist())])
        table.text[column] = Text(text.levels, text.codes[len(parts[0].levels) :], parts[0].kind)
    if all(hasattr(shard.index, "is_unique") for shard in shards):
        index = first.index.append([shard.index for shard in shards[1:]])
        table.index = index if index.is_unique else None
    return table
