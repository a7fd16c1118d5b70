"""Columns as the search sees them: gathered, centred and scaled."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Design
from ..numerics import index
from .panels import BLOCK, DensePanel, Panel

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18
# Columns of more rows than this are worth saving memory on; a cache has this many slots to spare.
LONG = 2**15
SPARE = 32


@dataclass(frozen=True)
class Scaling:
    """The search sees ``(x - shift) * factor``. A constant or dead column has the factor zero.

    ``spread`` is the root mean square of a column as the search sees it. Each is (p,) float64.
    """

    shift: Tensor
    factor: Tensor
    spread: Tensor

    @classmethod
    def from_moments(cls, mean: Tensor, deviation: Tensor, intercept: bool, standardize: bool) -> "Scaling":
        # Without an intercept a shift would change the model, and a constant column is of use.
        size = torch.hypot(mean, deviation)
        signal = deviation if intercept else size
        usable = signal > DEAD * signal.max().clamp_max(1)
        if not standardize:
            return cls(torch.zeros_like(mean), usable.double(), size)
        shift = mean if intercept else torch.zeros_like(mean)
        return cls(shift, torch.where(usable, signal.reciprocal(), 0), mean.new_ones(()).expand_as(mean))


class Columns:
    """Gathers standardised columns whenever asked. ``rows`` take part in the fit; None stands for all."""

    def __init__(self, design: Design, rows: Tensor | None, scaling: Scaling) -> None:
        self.design = design
        self.rows = rows
        self.scaling = scaling
        self.n_rows = design.n_rows if rows is None else len(rows)
        self._step = max(1, BLOCK // max(1, design.n_rows))

    def prepare(self, columns: Sequence[int]) -> None:
        """Say that ``columns`` will be asked for, a few at a time."""

    def panel(self, columns: Sequence[int], ones: int) -> Panel:
        """Return ``ones`` rows of ones and then the columns, on the fit's rows."""
        return DensePanel(self.standardized(columns, ones))

    def standardized(self, columns: Sequence[int], ones: int = 0, rows: Tensor | None = None) -> Tensor:
        """Return ``ones`` rows of ones and then the columns, in float64, on the fit's or other ``rows``."""
        rows = self.rows if rows is None else rows
        length = self.design.n_rows if rows is None else len(rows)
        matrix = torch.empty(ones + len(columns), length, dtype=torch.float64, device=self.design.device)
        if ones:
            matrix[0] = 1
        if columns:
            self._fill(matrix[ones:], columns, rows)
        return matrix

    def on_all_rows(self, vectors: Tensor) -> Tensor:
        """Extend vectors on the fit's rows with zeros on the others."""
        if self.rows is None:
            return vectors
        return vectors.new_zeros(len(vectors), self.design.n_rows).index_copy_(1, self.rows, vectors)

    def _fill(self, out: Tensor, columns: Sequence[int], rows: Tensor | None) -> None:
        for part, which in zip(out.split(self._step), index(columns).split(self._step), strict=True):
            self._scale(part.copy_(_on(self.design.columns(which), rows)), which.to(out.device))

    def _scale(self, values: Tensor, which: Tensor) -> Tensor:
        return values.sub_(self.scaling.shift[which, None]).mul_(self.scaling.factor[which, None])


def _on(columns: Tensor, rows: Tensor | None) -> Tensor:
    return columns if rows is None else columns.gather(1, rows.expand(len(columns), -1))


class CachedColumns(Columns):
    """Keeps the columns used last, since a gather can cost as much as a pass.

    Attributes
    ----------
    store : Tensor
        (slots, all rows). It is float64, except that long float32 columns stay float32 to save memory.
    fresh : set of int
        The slots that were written since a reader last cleared this set.
    """

    def __init__(self, design: Design, rows: Tensor | None, scaling: Scaling) -> None:
        super().__init__(design, rows, scaling)
        dtype = design.dtype if design.n_rows > LONG else torch.float64
        self.store = torch.empty(0, design.n_rows, dtype=dtype, device=design.device)
        self.fresh: set[int] = set()
        self._slot: OrderedDict[int, int] = OrderedDict()

    def __len__(self) -> int:
        return len(self._slot)

    def prepare(self, columns: Sequence[int]) -> None:
        missing = []
        for column in columns:
            if column in self._slot:
                self._slot.move_to_end(column)
            else:
                missing.append(column)
        if missing:
            if len(columns) > len(self.store):
                used = self.store[: len(self)]
                self.store = used.new_empty(min(len(columns) + SPARE, self.design.n_columns), used.shape[1])
                self.store[: len(used)] = used
            self._gather(sorted(missing))

    def slots(self, columns: Sequence[int]) -> list[int]:
        """Return where ``columns`` are in the store. Missing ones replace the longest unused."""
        self.prepare(columns)
        return [self._slot[column] for column in columns]

    def _gather(self, columns: list[int]) -> None:
        device, which = self.design.device, index(columns)
        raw = self.design.columns(which)
        for column in columns:
            full = len(self) == len(self.store)
            self._slot[column] = self._slot.popitem(last=False)[1] if full else len(self)
        slots = [self._slot[column] for column in columns]
        self.fresh.update(slots)
        pieces = (t.split(self._step) for t in (raw, which.to(device), index(slots, device)))
        for part, own, places in zip(*pieces, strict=True):
            self.store.index_copy_(0, places, self._scale(part.double(), own).to(self.store.dtype))

    def _fill(self, out: Tensor, columns: Sequence[int], rows: Tensor | None) -> None:
        slots = index(self.slots(columns), out.device)
        if rows is None and self.store.dtype == torch.float64:
            torch.index_select(self.store, 0, slots, out=out)
            return
        for part, source in zip(out.split(self._step), slots.split(self._step), strict=True):
            part.copy_(_on(self.store.index_select(0, source), rows))
