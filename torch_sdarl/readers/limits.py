"""How large an input may be."""

import math
import os

MOST_COLUMNS = 50_000_000
LONGEST_LINE = 64 << 20
# Real data compresses by up to about 50; a file built to exhaust memory by 1000 or more.
MOST_EXPANSION = 200
FREE_TEXT = 32 << 20
FREE_ARRAYS = 512 << 20


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


def check_bytes(path: str, needed: float) -> None:
    """Refuse contents above half of the memory, since joining their pieces takes as much again."""
    if needed > _memory() / 2:
        raise ValueError(
            f"{path} needs at least {needed / 1e9:,.1f} GB, over half of this machine's "
            f"{_memory() / 1e9:,.1f} GB; save X as .npy or safetensors, which are read in blocks"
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
