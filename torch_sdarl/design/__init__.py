"""Design matrices: every kind of storage behind one small interface."""

from .base import Design
from .convert import Collected, as_design
from .memory import check_memory
from .moments import column_moments, filled_shares, missing_rows
from .ranks import Ranks

__all__ = [
    "Collected",
    "Design",
    "Ranks",
    "as_design",
    "check_memory",
    "column_moments",
    "filled_shares",
    "missing_rows",
]
