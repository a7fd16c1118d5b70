"""Parquet and Arrow, as a file or as a folder of parts."""

import re
from pathlib import Path

import pyarrow

from ..tables import Table, limits
from ..tables.frames import from_arrow


def read_columnar(path: str) -> Table:
    try:
        return from_arrow(_folder(path) if Path(path).is_dir() else _file(path), path)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or is not Parquet or Arrow: {error}") from error


def _file(path: str) -> pyarrow.Table:
    from pyarrow import feather, parquet

    with open(path, "rb") as stream:
        start = stream.read(4)
    if start != b"PAR1":
        limits.check_bytes(path, Path(path).stat().st_size)
        return pyarrow.ipc.open_stream(path).read_all() if start == b"\xff" * 4 else feather.read_table(path)
    with parquet.ParquetFile(path) as file:
        groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        limits.check_bytes(path, max(8 * values, sum(group.total_byte_size for group in groups)))
        return file.read()


def _folder(path: str) -> pyarrow.Table:
    """Join the parts by their columns' names, part 2 before part 10. A folder ``key=value`` adds a column."""
    found = (
        file.relative_to(path) for file in Path(path).rglob("*") if file.is_file() and file.suffix != ".json"
    )
    files = [file for file in found if not any(part.startswith(("_", ".")) for part in file.parts)]
    if not files:
        raise ValueError(f"{path} is a folder without Parquet or Arrow files")
    parts = []
    for file in sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file))):
        part = _file(str(Path(path, file)))
        for key, value in (folder.split("=", 1) for folder in file.parent.parts if "=" in folder):
            filled = pyarrow.repeat(value.replace("__HIVE_DEFAULT_PARTITION__", ""), len(part))
            part = part if key in part.column_names else part.append_column(key, filled)
        parts.append(part)
        limits.check_bytes(path, held := sum(each.nbytes for each in parts), held)
    return pyarrow.concat_tables(parts, promote_options="permissive")
