"""Parquet, through pyarrow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import require
from . import limits
from .table import Table, Text, from_columns


def _columns(name: str, column: Any) -> Iterator[tuple[str, np.ndarray | Text]]:
    """Yield the column as numbers or text. Lists of one length, such as embeddings, become several."""
    arrow, kind = require("pyarrow", "io"), column.type
    types = arrow.types
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = require("pyarrow.compute", "io").list_value_length(column).unique().to_pylist()
        if len(lengths) == 1 and lengths[0] and _numeric(types, kind.value_type):
            block = column.flatten().cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
            yield from ((f"{name}[{j}]", each) for j, each in enumerate(block.reshape(len(column), -1).T))
            return
    if _numeric(types, kind):
        yield name, column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    else:
        yield name, Text.of("" if value is None else str(value) for value in column.to_pylist())


def _numeric(types: Any, kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def read_parquet(path: str) -> Table:
    """Read every column but an index that pandas stored."""
    arrow = require("pyarrow", "io")
    try:
        with require("pyarrow.parquet", "io").ParquetFile(path) as file:
            about = file.metadata
            groups = [about.row_group(at) for at in range(about.num_row_groups)]
            values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
            limits.check_bytes(path, max(8 * values, sum(group.total_byte_size for group in groups)))
            index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            contents = file.read()
        columns = [
            each
            for name, column in zip(contents.column_names, contents.columns, strict=True)
            if name not in index
            for each in _columns(name, column.combine_chunks())
        ]
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or is not a Parquet file: {error}") from error
    return from_columns(path, columns, contents.num_rows)
