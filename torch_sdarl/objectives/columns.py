"""Columns as the search sees them: gathered once, then centred and scaled on the way out."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Design
from ..numerics import index

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18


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
    """A cache of the columns used last. ``rows`` are those that take part in the fit, or None for all."""

    def __init__(self, design: Design, rows: Tensor | None, scaling: Scaling) -> None:
        self.design = design
        self.rows = rows
        self.scaling = scaling
        self.n_rows = design.n_rows if rows is None else len(rows)
        self._store = torch.empty(0, design.n_rows, dtype=design.dtype, device=design.device)
        self._slot: OrderedDict[int, int] = OrderedDict()

    def load(self, columns: Sequence[int]) -> None:
        """Gather those of ``columns`` that are missing, all at once, in place of the longest unused."""
        missing = []
        for column in columns:
            if column in self._slot:
                self._slot.move_to_end(column)
            else:
                missing.append(column)
        if not missing:
            return
        if len(columns) > len(self._store):
            used = self._store[: len(self._slot)]
            self._store = used.new_empty(min(len(columns) * 5 // 4 + 32, self.design.n_columns), used.shape[1])
            self._store[: len(used)] = used
        missing.sort()
        gathered = self.design.columns(index(missing))
        for column in missing:
            full = len(self._slot) == len(self._store)
            self._slot[column] = self._slot.popitem(last=False)[1] if full else len(self._slot)
        slots = index([self._slot[column] for column in missing], self.design.device)
        self._store.index_copy_(0, slots, gathered)

    def standardized(self, columns: Sequence[int], ones: int = 0, rows: Tensor | None = None) -> Tensor:
        """Return ``ones`` rows of ones and then the columns, in float64, on the fit's rows or on ``rows``."""
        self.load(columns)
        device, store, rows = self.design.device, self._store, self.rows if rows is None else rows
        length = store.shape[1] if rows is None else len(rows)
        matrix = torch.empty(ones + len(columns), length, dtype=torch.float64, device=device)
        matrix[:ones] = 1
        slots, which = index([self._slot[column] for column in columns], device), index(columns, device)
        body = matrix[ones:]
        if rows is None and store.dtype == torch.float64:
            torch.index_select(store, 0, slots, out=body)
        else:
            step = max(1, 2**19 // max(1, store.shape[1]))
            for part, source in zip(body.split(step), slots.split(step), strict=True):
                raw = store.index_select(0, source)
                part.copy_(raw if rows is None else raw.gather(1, rows.expand(len(raw), -1)))
        body.sub_(self.scaling.shift[which, None]).mul_(self.scaling.factor[which, None])
        return matrix
