"""What pandas and polars note in an Arrow table's schema: the rows' labels, and the categories."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from .arrow import arrow_columns, whole
from .text import Text, joined_text, warn_of_lost_order

# A level of an index: its name, if it has one, and an Arrow column or a range.
Level = tuple[str | None, Any]
PARQUET_LOSES_ORDER = "Parquet keeps no order of numbers, of dates or of partitions"


def is_arrow(value: Any) -> bool:
    """Tell whether this is a table or a record batch of pyarrow's."""
    return hasattr(value, "replace_schema_metadata")


def _noted(contents: Any, key: str) -> list[Any]:
    return (contents.schema.pandas_metadata or {}).get(key, [])


def index_fields(contents: Any) -> list[str]:
    """Return the names of the columns that hold pandas' index."""
    noted = _noted(contents, "index_columns")
    return [name for name in noted if isinstance(name, str) and name in contents.schema.names]


def without_index(value: Any) -> Any:
    """Return an Arrow table without the columns of its index, and anything else as it is."""
    if not is_arrow(value):
        return value
    hidden = index_fields(value)
    kept = [at for at, name in enumerate(value.schema.names) if name not in hidden]
    return value.select(kept)


def index_levels(contents: Any) -> list[Level]:
    """Return the levels of the index. A range is only described, and is void once rows have been taken."""
    levels: list[Level] = []
    for noted in _noted(contents, "index_columns"):
        if isinstance(noted, dict):
            labels = range(noted["start"], noted["stop"], noted["step"])
            if len(labels) == contents.num_rows:
                levels.append((noted.get("name"), labels))
        elif noted in contents.schema.names:
            name = None if noted.startswith("__index_level_") else noted
            levels.append((name, contents.column(noted)))
    return levels


def level_text(labels: Any) -> Text:
    """Return a level of an index as text."""
    if isinstance(labels, range):
        return Text.of(map(str, labels))
    (_, values), *_ = arrow_columns("index", labels)
    if isinstance(values, Text) and values.fault:
        # Labels need only be told apart, which numpy's form of a far date does too.
        return Text.of(map(str, np.asarray(whole(labels))))
    return replace(Text.of(values), kind="text")


def spelled_index(levels: list[Text]) -> list[str]:
    """Return one label for each row."""
    rows = zip(*(level.tolist() for level in levels), strict=True)
    return [", ".join(parts) for parts in rows]


def arrow_index(contents: Any) -> Any:
    """Return the rows' labels as pandas would, or as text where it is not installed; None without any."""
    levels = index_levels(contents)
    if not levels:
        return None
    if find_spec("pandas") is None:
        return spelled_index([level_text(labels) for _, labels in levels])
    import pandas

    if isinstance(labels := levels[0][1], range):
        return pandas.RangeIndex.from_range(labels)
    return contents.select(index_fields(contents)).to_pandas(integer_object_nulls=True).index


def noted_categories(contents: Any) -> dict[str, bool]:
    """Return the columns that were categories in pandas, and whether each was ordered."""
    found = {}
    for column in _noted(contents, "columns"):
        if column.get("pandas_type") == "categorical":
            name = column.get("field_name", column.get("name"))
            found[name] = bool((column.get("metadata") or {}).get("ordered"))
    return found


def restored_category(name: str, values: np.ndarray | Text, ordered: bool) -> Text:
    """Return plain values as the category that they were. Parquet keeps only categories of text as such."""
    if ordered:
        warn_of_lost_order(name, PARQUET_LOSES_ORDER)
    return replace(Text.of(values), kind="category")


def enum_levels(field: Any) -> list[str] | None:
    """Return the levels of a polars Enum, which are noted as ``3;low4;high``."""
    metadata = field.metadata or {}
    rest = metadata.get(b"_PL_ENUM_VALUES2", metadata.get(b"_PL_ENUM_VALUES"))
    if rest is None:
        return None
    levels = []
    while rest:
        length, _, rest = rest.partition(b";")
        levels.append(rest[: int(length)].decode())
        rest = rest[int(length) :]
    return levels


def as_enum(name: str, column: Any, levels: list[str]) -> Text:
    """Return a column of an Enum in the order of its levels, which Parquet's dictionaries need not have."""
    ((_, values),) = arrow_columns(name, column.cast("large_string"))
    order = Text(levels, np.empty(0, dtype=np.int64), "ordered")
    return joined_text(name, [order, Text.of(values)])
