"""Tables from pandas, and from polars and whatever else speaks Arrow."""

import sys
from typing import Any

import numpy as np

from ..design.convert import frame_values, is_pandas
from ..errors import warn
from . import cells, metadata
from .arrow import Column, arrow_columns, chunks_of, is_category
from .matrices import Sparse
from .parts import from_arrow, stacked
from .table import Table, from_columns
from .text import Text, exceeds_floats, merged_order, warn_of_lost_order


def refuse_lazy(value: Any, name: str) -> None:
    if hasattr(type(value), "collect"):
        raise ValueError(f"{name} is a lazy frame, which holds no values yet; pass {name}.collect()")


def is_frame(X: Any) -> bool:
    return is_pandas(X) or (hasattr(type(X), "__arrow_c_stream__") and hasattr(X, "columns"))


def as_table(X: Any, name: str = "X") -> Table | None:
    """Return a frame, or a list of frames as its shards, as a table; None for anything else."""
    if isinstance(X, Table):
        return X
    if not isinstance(X, list | tuple):
        refuse_lazy(X, name)
        return _from_frame(X, name) if is_frame(X) else None
    if not X:
        return None
    refuse_lazy(X[0], f"{name}[0]")
    if not all(map(is_frame, X)):
        return None
    shards = [_from_frame(each, f"shard {number} of {name}") for number, each in enumerate(X)]
    return stacked(shards, name)


def split_columns(frame: Any) -> list[tuple[str, Any]]:
    """Return each column of a frame in a form that keeps its rows' labels and its categories' order."""
    if is_pandas(frame):
        return [(str(name), column) for name, column in frame.items()]
    contents = _arrow(frame)
    index = metadata.index_fields(contents)
    index_places = [contents.schema.get_field_index(name) for name in index]
    columns = []
    for at, name in enumerate(contents.schema.names):
        if name not in index:
            columns.append((name, contents.select([at, *index_places])))
    return columns


def declared_order(y: Any) -> list[Any] | None:
    """Return the categories of a column, or of a frame of one, that says in which order they come."""
    if isinstance(y, Text):
        return y.levels if y.kind == "ordered" else None
    if is_pandas(y):
        return declared_order(y.iloc[:, 0]) if y.shape[1] == 1 else None
    if is_frame(y):
        return _order_in_table(metadata.without_index(_arrow(y)))
    dtype: Any = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or _is_polars_type(dtype, "Enum"):
        return list(dtype.categories)
    if hasattr(dtype, "pyarrow_dtype"):
        y = y.array.__arrow_array__()
    return _order_in_column("y", y)


def _order_in_table(contents: Any) -> list[Any] | None:
    if contents.num_columns != 1:
        return None
    field = contents.schema.field(0)
    column = contents.column(0)
    if not is_category(column) and metadata.noted_categories(contents).get(field.name):
        warn_of_lost_order(field.name, metadata.PARQUET_LOSES_ORDER)
    return metadata.enum_levels(field) or _order_in_column(field.name, column)


def _order_in_column(name: str, column: Any) -> list[Any] | None:
    if not getattr(getattr(column, "type", None), "ordered", False):
        return None
    order = merged_order(chunk.dictionary.to_pylist() for chunk in chunks_of(column))
    if order is None:
        warn_of_lost_order(name)
    return order


def named_columns(y: Any) -> list[tuple[str, np.ndarray]] | None:
    """Return the columns of a frame or of a structured array, each in its own type."""
    if is_pandas(y):
        return [(str(name), _values(column)) for name, column in y.items()]
    if is_frame(y):
        contents = metadata.without_index(_arrow(y))
        return list(zip(contents.schema.names, map(_values, contents.columns), strict=True))
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    return [(name, y[name]) for name in fields] if fields else None


def _values(column: Any) -> np.ndarray:
    """Return a pandas or an Arrow column as an array; of objects, if floats would round its integers."""
    values = np.asarray(column)
    # Integers turn into floats where some are missing.
    if values.dtype == np.float64 and exceeds_floats(values).any():
        exact = column.to_pylist() if hasattr(column, "to_pylist") else column.tolist()
        if any(isinstance(value, int) for value in exact):
            return np.array(exact, dtype=object)
    return values


def _is_polars_type(dtype: Any, *names: str) -> bool:
    return type(dtype).__name__ in names


def _arrow(frame: Any) -> Any:
    import pyarrow

    if hasattr(frame, "get_columns"):
        arrays = [_polars_to_arrow(series) for series in frame.get_columns()]
        return pyarrow.table(arrays, names=frame.columns)
    return frame.to_arrow() if hasattr(frame, "to_arrow") else pyarrow.table(frame)


def _polars_to_arrow(series: Any) -> Any:
    import pyarrow

    # polars would export objects as their addresses, and has integers that Arrow lacks.
    if _is_polars_type(series.dtype, "Object", "Int128", "UInt128"):
        return _objects_to_arrow(series.to_list())
    if _is_polars_type(series.dtype, "Enum"):  # Not every version of polars marks these as ordered.
        levels = pyarrow.array(list(series.dtype.categories), pyarrow.string())
        return pyarrow.DictionaryArray.from_arrays(series.to_physical().to_arrow(), levels, ordered=True)
    return series.to_arrow()


def _objects_to_arrow(objects: list[Any]) -> Any:
    """Return a tensor or an array in each row as a list, and other objects as their text."""
    import pyarrow

    present = [each for each in objects if each is not None]
    if all(getattr(each, "ndim", 0) for each in present):
        return pyarrow.array([None if each is None else each.tolist() for each in objects])
    # Lone surrogates are text to Python, but not to Arrow.
    encoded = [None if each is None else str(each).encode(errors="backslashreplace") for each in objects]
    return pyarrow.array(encoded, pyarrow.string())


def _from_frame(frame: Any, name: str) -> Table:
    return _from_pandas(frame, name) if is_pandas(frame) else _from_arrow(_arrow(frame), name)


def _from_arrow(contents: Any, name: str) -> Table:
    table = from_arrow([contents], name, of_file=False)
    table.index = metadata.arrow_index(contents)
    categories = [field for field in contents.schema if is_category(field)]
    spelled = {field.name for field in categories if "string" in str(field.type.value_type)}
    for column, text in table.text.items():
        label = table.name(column)
        if label in spelled and all(cells.is_number(level) for level in text.levels if level):
            warn(f"column {label!r} holds numbers as categories of text; if they are amounts, cast it")
    return table


def _from_pandas(frame: Any, name: str) -> Table:
    numbered = not any(isinstance(label, str) for label in frame.columns)
    facts = {"index": frame.index, "numbered": numbered, "of_file": False}
    dtypes = set(frame.dtypes)
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        columns = []
        for label, series in frame.items():
            columns += _of_series(str(label), series)
        return from_columns(name, columns, len(frame), **facts)
    names = [str(label) for label in frame.columns]
    values = frame_values(frame)
    if not isinstance(values, np.ndarray):
        rows = values.row.astype(np.int64)
        places = values.col.astype(np.int64)
        return Table(name, Sparse(rows, places, values.data, values.shape), names, **facts)
    table = Table(name, values, names, **facts)
    if values.dtype == np.float64 and any(dtype.kind in "iu" for dtype in dtypes):
        _keep_long_integers(table, frame)
    return table


def _keep_long_integers(table: Table, frame: Any) -> None:
    """Take as text the integers that were rounded when columns of several types became one matrix."""
    largest = np.fmax.reduce(table.matrix, initial=0)
    smallest = np.fmin.reduce(table.matrix, initial=0)
    large = exceeds_floats(largest) | exceeds_floats(smallest)
    for column in np.flatnonzero(large).tolist():
        ((_, values),) = _of_series(table.name(column), frame.iloc[:, column])
        if isinstance(values, Text):
            table.text[column] = values


def _of_series(name: str, series: Any) -> list[Column]:
    import pyarrow

    if isinstance(series.dtype, sys.modules["pandas"].CategoricalDtype):
        # A missing value has the code -1, and so gets the last level.
        levels = [*map(str, series.dtype.categories), ""]
        codes = series.cat.codes.to_numpy().astype(np.int64) % len(levels)
        return [(name, Text(levels, codes, "ordered" if series.dtype.ordered else "category"))]
    dense = series.sparse.to_dense() if hasattr(series, "sparse") else series
    try:
        column = pyarrow.array(dense, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError, TypeError, ValueError):
        # Mixed objects, or a tensor in each row.
        pairs = zip(series, series.isna().tolist(), strict=True)
        column = _objects_to_arrow([None if missing else each for each, missing in pairs])
    return arrow_columns(name, column)
