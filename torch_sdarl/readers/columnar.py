"""Parquet and Arrow, as a file or as a folder of parts."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow

from ..errors import warn
from ..tables import Table, Text, cells, limits, metadata
from ..tables.parts import from_arrow
from ..tables.text import joined_text
from .foreign import refuse_by_signature
from .streams import Source

SIGNATURE = re.compile(rb"PAR1\x15|ARROW1|FEA1|\xff{4}")
# A file with such a name is a part even if it is damaged, and so is never skipped.
_SUFFIXES = {".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc"}
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def read_columnar(path: str) -> Table:
    if Path(path).is_dir():
        return _folder(Path(path))
    return _table([_file(Path(path))], path)


def _table(parts: list[Any], path: str) -> Table:
    table = from_arrow(parts, path)
    _label_rows(table, [metadata.index_levels(part) for part in parts if part.num_rows])
    return table


def _label_rows(table: Table, indexes: list[list[metadata.Level]]) -> None:
    """Give the table the index of its parts, if they have one."""
    if not any(indexes):
        return
    if len({len(levels) for levels in indexes}) > 1:
        warn(f"the parts of {table.path} differ in their index, so its rows have no labels")
        return
    name, labels = indexes[0][0]
    ranges = [levels[0][1] for levels in indexes if isinstance(levels[0][1], range)]
    if len(ranges) == len(indexes) and name is None:
        if len(ranges) == 1:
            table.index = labels
            return
        # Parts that each count from 0 have no labels but their positions, as in pandas.
        if all(each == range(len(each)) for each in ranges):
            table.index = range(table.n_rows)
            return
    texts: list[Text] = []
    for pieces in zip(*indexes, strict=True):
        plain = [metadata.level_text(labels) for _, labels in pieces]
        texts.append(joined_text("index", plain))
        name, _ = pieces[0]
        if name is not None:
            table.index_levels[str(name)] = texts[-1]
    table.index = metadata.spelled_index(texts)


def _file(file: Path) -> Any:
    try:
        return _contents(str(file))
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{file} is damaged, or is not Parquet or Arrow: {error}") from error


def _contents(path: str) -> Any:
    from pyarrow import feather, parquet

    start = _start(Path(path))
    if not start.startswith(b"PAR1"):
        limits.check_bytes(path, Path(path).stat().st_size)
        if start.startswith(b"\xff" * 4):
            return pyarrow.ipc.open_stream(path).read_all()
        return feather.read_table(path)
    with parquet.ParquetFile(path) as file:
        values = size = 0
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            values += sum(group.column(at).num_values for at in range(group.num_columns))
            size += group.total_byte_size
        limits.check_bytes(path, max(8 * values, size))
        return file.read()


def _start(file: Path) -> bytes:
    with open(file, "rb") as stream:
        return stream.read(8)


def _folder(folder: Path) -> Table:
    """Join the parts by their columns' names. A folder ``key=value`` adds a column."""
    files, others = _listing(folder)
    if not files:
        for other in others:
            refuse_by_signature(str(other), Source(str(other)).start)
        raise ValueError(f"{folder} is a folder without Parquet or Arrow files; pass one file")
    if (folder / "_delta_log").is_dir():
        warn(f"{folder} is a Delta table, whose log is not read, so rows of its earlier versions count too")
    parts = []
    partitioned = False
    held = 0
    for file in files:
        part = _file(file)
        for key, value in _partitions(file.relative_to(folder)).items():
            partitioned = True
            if key not in part.column_names:
                filled = pyarrow.repeat(pyarrow.scalar(value, pyarrow.string()), len(part))
                part = part.append_column(key, filled)
        parts.append(part)
        held += part.get_total_buffer_size()
        limits.check_bytes(str(folder), held, held)
    table = _table(parts, str(folder))
    table.partitioned = partitioned
    if others:
        skipped = cells.listed([file.name for file in others], 4)
        table.notes.append(f"{folder}: skipped what is not Parquet or Arrow ({skipped})")
    return table


def _listing(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the parts, with part 2 before part 10, and the other files that are not hidden."""
    parts: list[Path] = []
    others: list[Path] = []
    for file in sorted(folder.rglob("*"), key=_natural_order):
        if file.is_file() and not _is_hidden(file.relative_to(folder)):
            is_part = file.suffix.lower() in _SUFFIXES or SIGNATURE.match(_start(file))
            (parts if is_part else others).append(file)
    return parts, others


def _natural_order(file: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file))


def _is_hidden(file: Path) -> bool:
    # A partition's key may start with an underscore too.
    return any(name.startswith(("_", ".")) and "=" not in name for name in file.parts)


def _partitions(file: Path) -> dict[str, str | None]:
    """Return the keys and values in the names of a part's folders, where they are escaped as in a URL."""
    found = {}
    for name in file.parent.parts:
        key, equals, value = name.partition("=")
        if equals:
            found[unquote(key)] = None if value == _NO_PARTITION else unquote(value)
    return found
