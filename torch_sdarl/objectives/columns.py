"""Gathering a few columns of X, for several problems at once."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..design import Design
from ..numerics import Array, items_per_block, to_device
from .panels import BLOCK
from .scaling import Scaling

# A cache grows to this many bytes, unless a single batch needs more.
CACHED = 2**27


class Source:
    """Gathers columns as X has them, whenever asked. ``longest`` is the most rows that a rank holds."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.longest = max(design.heights)

    def prepare(self, columns: Array) -> None:
        """Say that ``columns`` will be asked for, a few at a time."""

    def take(self, columns: Array, rows: Tensor | None) -> Tensor:
        """Return ``columns`` (problems, count), each problem's on its own ``rows`` (problems or 1, n)."""
        values = self.design.columns(torch.from_numpy(columns.flatten()))
        return on_rows(values.unflatten(0, columns.shape), rows)

    def standardized(
        self,
        columns: Array,
        scalings: Sequence[Scaling],
        ones: int,
        rows: Tensor | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Tensor:
        """Return, for each problem, ``ones`` rows of ones and then its columns under its scaling."""
        problems, count = columns.shape
        device = self.design.device
        length = self.design.n_rows if rows is None else rows.shape[1]
        matrix = torch.empty(problems, ones + count, length, dtype=dtype, device=device)
        matrix[:, :ones] = 1
        shift, factor = _shifts_and_factors(columns, scalings, device, dtype)
        self.prepare(columns)
        step = items_per_block(device, BLOCK, problems * length)
        for first in range(0, count, step):
            some = slice(first, first + step)
            part = matrix[:, ones:][:, some]
            block = columns[:, some]
            torch.sub(self.take(block, rows), shift[:, some], out=part)
            part.mul_(factor[:, some])
        return matrix


class Cache(Source):
    """Keeps the columns that its ``users`` asked for last, since a gather can cost as much as a pass."""

    def __init__(self, design: Design, users: int) -> None:
        super().__init__(design)
        self._users = users
        self._store = torch.empty(0, design.n_rows, dtype=design.dtype, device=design.device)
        # Each column's slot in the store, or -1. Each slot's column, or -1, and when that was last wanted.
        self._slot = np.full(design.n_columns, -1, dtype=np.int32)
        self._column = np.zeros(0, dtype=np.int64)
        self._wanted_at = np.zeros(0, dtype=np.int64)
        self._clock = 0

    def prepare(self, columns: Array) -> None:
        self._clock += 1
        slots = self._slot[columns]
        self._wanted_at[slots[slots >= 0]] = self._clock
        if (slots >= 0).all():
            return
        self._make_room(len(np.unique(columns)), columns.shape[1])
        self._load(np.unique(columns[slots < 0]))

    def _load(self, missing: Array) -> None:
        """Put columns into the slots that were wanted longest ago, which spares those of this batch."""
        free = self._wanted_at.argsort(kind="stable")[: len(missing)]
        evicted = self._column[free]
        self._slot[evicted[evicted >= 0]] = -1
        self._slot[missing] = free
        self._column[free] = missing
        self._wanted_at[free] = self._clock
        values = self.design.columns(torch.from_numpy(missing))
        self._store.index_copy_(0, to_device(free, values.device), values)

    def _make_room(self, needed: int, each: int) -> None:
        """Grow to hold ``needed`` columns, and if that is affordable twice ``each`` for every user."""
        design = self.design
        affordable = CACHED // (design.dtype.itemsize * max(1, design.n_rows))
        ample = min(2 * each * self._users, affordable)
        wanted = min(max(needed, ample), design.n_columns)
        held = len(self._store)
        # Growing copies the store, so unless it must grow it waits until it would double.
        if held >= needed and 2 * held > wanted:
            return
        # Pages that are never written take no memory.
        store = self._store.new_empty(wanted, design.n_rows)
        store[:held] = self._store
        self._store = store
        at_end = 0, wanted - held
        self._column = np.pad(self._column, at_end, constant_values=-1)
        self._wanted_at = np.pad(self._wanted_at, at_end)

    def take(self, columns: Array, rows: Tensor | None) -> Tensor:
        on_host = self._slot[columns].astype(np.int64)
        slots = to_device(on_host, self._store.device)
        length = self.design.n_rows
        # For a small share of the rows, picking single entries is cheaper than copying whole columns.
        if rows is not None and 16 * rows.shape[1] < length:
            starts = slots[:, :, None] * length
            return self._store.take(starts + rows[:, None])
        values = self._store.index_select(0, slots.flatten())
        return on_rows(values.unflatten(0, columns.shape), rows)


def on_rows(values: Tensor, rows: Tensor | None) -> Tensor:
    """Return ``values`` (problems, count, n) on each problem's own ``rows``; None stands for all."""
    if rows is None:
        return values
    places = rows[:, None].expand(*values.shape[:2], -1)
    return values.gather(2, places)


def _shifts_and_factors(
    columns: Array,
    scalings: Sequence[Scaling],
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Tensor, ...]:
    """Return the shifts and the factors of each problem's columns, each (problems, count, 1)."""
    table = []
    for scaling, own in zip(scalings, columns, strict=True):
        table.append((scaling.shift[own], scaling.factor[own]))
    on_device = to_device(np.array(table)[..., None], device)
    return on_device.to(dtype).unbind(1)
