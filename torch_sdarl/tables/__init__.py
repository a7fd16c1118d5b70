"""Named, typed columns with row labels, from a data frame or a file alike, and the way from them to X."""

from .encoding import Encoded, encode
from .frames import as_table
from .matching import Origin, gather
from .table import Field, Table
from .text import Text

__all__ = ["Encoded", "Field", "Origin", "Table", "Text", "as_table", "encode", "gather"]
