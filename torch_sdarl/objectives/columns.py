"""Columns as the search sees them: gathered, centred and scaled."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design import Design
from ..numerics import index
from .panels import BLOCK, DensePanel, Panel

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18
# A cache has this many slots to spare.
SPARE = 32


@dataclass(frozen=True)
class Scaling:
    """The search sees ``(x - shift) * factor``. A constant or dead column has the factor zero.

    ``spread`` is the root mean square of a column as the search sees it. Each is (p,) float64.
    """

    shift: Tensor
    factor: Tensor
    spread: Tensor
    standardized: bool

    @classmethod
    def from_moments(cls, mean: Tensor, deviation: Tensor, intercept: bool, standardize: bool) -> "Scaling":
        # Without an intercept a shift would change the model, and a constant column is of use.
        size = torch.hypot(mean, deviation)
        signal = deviation if intercept else size
        usable = signal > DEAD * signal.max().clamp_max(1)
        if not standardize:
            return cls(torch.zeros_like(mean), usable.double(), size, False)
        shift = mean if intercept else torch.zeros_like(mean)
        return cls(
            shift, torch.where(usable, signal.reciprocal(), 0), mean.new_ones(()).expand_as(mean), True
        )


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

    def panel(self, columns: Sequence[int], ones: int, rough: bool = False) -> Panel:
        """Return ``ones`` rows of ones and then the columns, on the fit's rows.

        A ``rough`` panel may be in X's precision, which is enough to rank centred columns.
        """
        dtype = self.design.dtype if rough and self.scaling.standardized else torch.float64
        return DensePanel(self.standardized(columns, ones, dtype=dtype))

    def standardized(
        self,
        columns: Sequence[int],
        ones: int = 0,
        rows: Tensor | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Tensor:
        """Return ``ones`` rows of ones and then the columns, on the fit's or other ``rows``."""
        rows, device = self.rows if rows is None else rows, self.design.device
        length = self.design.n_rows if rows is None else len(rows)
        matrix = torch.empty(ones + len(columns), length, dtype=dtype, device=device)
        matrix[:ones] = 1
        self.prepare(columns)
        for first in range(0, len(columns), self._step):
            which = columns[first : first + self._step]
            part, raw, own = matrix[ones + first :][: len(which)], self._raw(which), index(which, device)
            part.copy_(raw if rows is None else raw.gather(1, rows.expand(len(raw), -1)))
            part.sub_(self.scaling.shift[own, None].to(dtype)).mul_(self.scaling.factor[own, None].to(dtype))
        return matrix

    def filled(self, columns: Sequence[int], weight: Tensor | None) -> Tensor:
        """Return, for each column, the weight of the fit's rows on which it is not zero."""
        self.prepare(columns)
        parts = (
            self._raw(columns[first : first + self._step]) for first in range(0, len(columns), self._step)
        )
        ones = torch.ones(self.n_rows, dtype=torch.float64, device=self.design.device)
        weight = self.on_all_rows((ones if weight is None else weight)[None])[0]
        return torch.cat([(part != 0).double() @ weight for part in parts])

    def on_all_rows(self, vectors: Tensor) -> Tensor:
        """Extend vectors on the fit's rows with zeros on the others."""
        if self.rows is None:
            return vectors
        return vectors.new_zeros(len(vectors), self.design.n_rows).index_copy_(1, self.rows, vectors)

    def _raw(self, columns: Sequence[int]) -> Tensor:
        return self.design.columns(index(columns))


class CachedColumns(Columns):
    """Keeps the columns used last as X has them, since a gather can cost as much as a pass."""

    def __init__(self, design: Design, rows: Tensor | None, scaling: Scaling) -> None:
        super().__init__(design, rows, scaling)
        self._store = torch.empty(0, design.n_rows, dtype=design.dtype, device=design.device)
        self._slot: dict[int, int] = {}  # The longest unused come first.

    def prepare(self, columns: Sequence[int]) -> None:
        slot, missing = self._slot, sorted(set(columns).difference(self._slot))
        slot.update([(column, slot.pop(column)) for column in columns if column in slot])
        if not missing:
            return
        if len(columns) > len(self._store):
            used = self._store[: len(slot)]
            self._store = used.new_empty(min(len(columns) + SPARE, self.design.n_columns), used.shape[1])
            self._store[: len(used)] = used
        raw, places = self.design.columns(index(missing)), list(range(len(slot), len(self._store)))
        places += [slot.pop(column) for column in list(slot)[: max(len(missing) - len(places), 0)]]
        slot.update(zip(missing, places, strict=False))
        self._store.index_copy_(0, index(places[: len(missing)], raw.device), raw)

    def _raw(self, columns: Sequence[int]) -> Tensor:
        return self._store.index_select(0, index([self._slot[c] for c in columns], self._store.device))
