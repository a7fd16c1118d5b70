"""Columns as the search sees them: gathered, centred and scaled once, then cached."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Design
from ..numerics import index

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18
# Temporaries are cut to about this many entries, which keeps them in cache and memory flat.
BLOCK = 2**19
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
    """A cache of the columns used last. ``rows`` are those that take part in the fit, or None for all.

    Attributes
    ----------
    store : Tensor
        (slots, all rows). It is float64, except that long float32 columns stay float32 to save memory.
    fresh : set of int
        The slots that were written since a reader last cleared this set.
    """

    def __init__(self, design: Design, rows: Tensor | None, scaling: Scaling) -> None:
        self.design = design
        self.rows = rows
        self.scaling = scaling
        self.n_rows = design.n_rows if rows is None else len(rows)
        dtype = design.dtype if design.n_rows > LONG else torch.float64
        self.store = torch.empty(0, design.n_rows, dtype=dtype, device=design.device)
        self.fresh: set[int] = set()
        self._slot: OrderedDict[int, int] = OrderedDict()

    def __len__(self) -> int:
        return len(self._slot)

    def load(self, columns: Sequence[int]) -> list[int]:
        """Return the slots of ``columns``. Missing ones are gathered at once, over the longest unused."""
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
            part = part.double().sub_(self.scaling.shift[own, None]).mul_(self.scaling.factor[own, None])
            self.store.index_copy_(0, places, part.to(self.store.dtype))

    @property
    def _step(self) -> int:
        return max(1, BLOCK // max(1, self.design.n_rows))

    def standardized(self, columns: Sequence[int], ones: int = 0, rows: Tensor | None = None) -> Tensor:
        """Return ``ones`` rows of ones and then the columns, in float64, on the fit's rows or on ``rows``."""
        slots = index(self.load(columns), self.design.device)
        store, rows = self.store, self.rows if rows is None else rows
        matrix = store.new_empty(
            ones + len(slots), store.shape[1] if rows is None else len(rows), dtype=torch.float64
        )
        if ones:
            matrix[0] = 1
        if rows is None and store.dtype == torch.float64:
            torch.index_select(store, 0, slots, out=matrix[ones:])
            return matrix
        for part, source in zip(matrix[ones:].split(self._step), slots.split(self._step), strict=True):
            raw = store.index_select(0, source)
            part.copy_(raw if rows is None else raw.gather(1, rows.expand(len(raw), -1)))
        return matrix

    def on_all_rows(self, vectors: Tensor) -> Tensor:
        """Extend vectors on the fit's rows with zeros on the others."""
        if self.rows is None:
            return vectors
        return vectors.new_zeros(len(vectors), self.design.n_rows).index_copy_(1, self.rows, vectors)
