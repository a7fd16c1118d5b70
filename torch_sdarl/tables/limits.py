"""How large an input may be."""

from ..design.memory import SMALL, free_memory, size_text
from ..numerics import HOST

MOST_COLUMNS = 50_000_000
LONGEST_LINE = 64 << 20
# Real data compresses by up to about 50; a file built to exhaust memory by 1000 or more.
MOST_EXPANSION = 200
FREE_TEXT = 32 << 20
FREE_ARRAYS = 512 << 20


def check_bytes(path: str, needed: float, held: float = 0) -> None:
    """Refuse contents, of which some are ``held`` already, above half of the memory that is left for them."""
    if needed <= SMALL:
        return
    room = free_memory(HOST) + held
    if needed > room / 2:
        raise ValueError(
            f"{path} needs at least {size_text(needed)}, over half of the {size_text(room)} of memory that "
            "is free; save X as .npy or safetensors, which are read in blocks"
        )


def check_columns(place: str, columns: float) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{place}: {columns:,.0f} columns would need {8 * columns / 1e9:,.1f} GB for each vector of "
            f"coefficients, and the limit is {MOST_COLUMNS:,} columns; renumber the columns that are in use"
        )


def check_expansion(path: str, packed: float, unpacked: int, free: int) -> None:
    """Refuse a decompression bomb: more than ``free`` bytes out of very few."""
    if unpacked > max(free, MOST_EXPANSION * packed):
        raise ValueError(
            f"{path} expands to over {MOST_EXPANSION} times its size, which is the limit; "
            "if that is expected, pass the uncompressed file"
        )
