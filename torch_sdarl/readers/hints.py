"""What is known of a file before it is read."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """What the user, or a saved model, says about a file. None leaves the matter to the reader.

    ``header`` is the line of the column names, 0 if there is none. ``key`` names the matrix among several
    arrays, or the sheet. ``categorical`` columns are text even where they look like numbers. ``expected`` are
    names that the caller will ask for, which tell a header from data. With ``every_row``, a blank row amid
    the data is one of missing values, and is not skipped.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    index_base: int | None = None
    key: str | None = None
    transpose: bool | None = None
    categorical: Sequence[str] = ()
    expected: Sequence[str] = ()
    every_row: bool = False
