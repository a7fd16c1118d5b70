"""Arrow's columns as numbers or text. pyarrow is imported only once there is such a column."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from . import limits
from .text import Text, exceeds_floats, joined_text

Column = tuple[str, np.ndarray | Text]


def whole(column: Any) -> Any:
    """Return a column as one array, of the type in which it is stored."""
    array = column.combine_chunks() if hasattr(column, "chunks") else column
    return getattr(array, "storage", array)


def chunks_of(column: Any) -> list[Any]:
    return getattr(column, "chunks", None) or [whole(column)]


def is_category(column: Any) -> bool:
    return hasattr(column.type, "ordered")


def arrow_columns(name: str, column: Any) -> list[Column]:
    """Return a column as numbers or text. Lists of numbers, such as embeddings, become several."""
    import pyarrow

    try:
        return list(_converted(name, column))
    except (pyarrow.ArrowException, ValueError, OverflowError, KeyError) as error:
        # Arrow holds more than Python does: dates past the year 9999, unknown time zones, invalid UTF-8.
        fault = f"holds {column.type} values that cannot be read ({error})"
        return [(name, Text.unreadable(len(column), fault))]


def _converted(name: str, column: Any) -> Iterator[Column]:
    from pyarrow import types

    if is_category(column):
        yield name, _categories(name, column)
        return
    array = whole(column)
    kind = array.type
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if listed and _is_numeric(kind.value_type):
        for place, values in enumerate(_list_matrix(name, array).T):
            yield f"{name}[{place}]", values
    elif _is_numeric(kind):
        numbers = _floats(array)
        rounded = not types.is_floating(kind) and exceeds_floats(numbers).any()
        yield name, arrow_text(array) if rounded else numbers
    elif types.is_duration(kind):
        yield name, np.asarray(array) / np.timedelta64(1, "D")
    else:
        yield name, arrow_text(array)


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    return any(test(kind) for test in tests)


def _floats(array: Any) -> np.ndarray:
    """Return float32 as it is, and other numbers as float64."""
    if array.type == "float32":
        return np.asarray(array)
    if array.type == "float16":  # Older versions of Arrow cannot cast it.
        return np.asarray(array).astype(np.float64)
    return np.asarray(array.cast("float64", safe=False))


def _list_matrix(name: str, array: Any) -> np.ndarray:
    """Return a row for each list. A short list lacks its last values."""
    from pyarrow import compute

    lengths = np.asarray(compute.list_value_length(array).fill_null(0))
    width = int(lengths.max(initial=1))
    limits.check_bytes(f"column {name!r}", 8 * len(lengths) * width)
    values = _floats(array.flatten())
    matrix = np.full((len(lengths), width), np.nan, values.dtype)
    matrix[np.arange(width) < lengths[:, None]] = values
    return matrix


def _categories(name: str, column: Any) -> Text:
    # Each chunk has a dictionary of its own, and Arrow would unite them without regard to their order.
    kind: Any = "ordered" if column.type.ordered else "category"
    pieces = [replace(arrow_text(chunk), kind=kind) for chunk in chunks_of(column)]
    return joined_text(name, pieces)


def arrow_text(array: Any) -> Text:
    """Return the values of an array of any type as Python spells them."""
    import pyarrow

    try:
        coded = array if is_category(array) else array.dictionary_encode()
    except pyarrow.ArrowNotImplementedError:
        return Text.of(_spellings(array))
    levels = _spellings(coded.dictionary)
    codes = coded.indices.cast("int64").fill_null(len(levels))
    return Text([*levels, ""], np.asarray(codes))


def _spellings(array: Any) -> list[str]:
    return ["" if value is None else str(value) for value in array.to_pylist()]
