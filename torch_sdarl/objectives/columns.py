"""Columns as the search sees them: gathered, centred and scaled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..design import Design
from ..numerics import index, sized_for
from .panels import BLOCK, DensePanel, Panel

# Real embeddings have dead columns near 1e-33. This bound leaves room for live ones 1e12 apart in scale.
DEAD = 1e-18
# Among at least this many columns, whose deviations from the first decile to the last are within this factor,
# one is faint below this share of that first decile.
ENOUGH, ALIKE, FAINT = 8, 100.0, 1e-4
# The unit that rare columns share may be this many times above or below the size of a column's own entries.
LEEWAY = 8.0
# A cache has this many slots to spare.
SPARE = 32


@dataclass(frozen=True)
class Scaling:
    """The search sees ``(x - shift) * factor``. A constant or dead column has the factor zero.

    ``spread`` is the root mean square of a column as the search sees it, and ``deviation`` is its standard
    deviation in X, about zero if the model has no intercept. Each is (p,) float64.
    """

    shift: Tensor
    factor: Tensor
    spread: Tensor
    deviation: Tensor
    standardized: bool

    @classmethod
    def from_moments(
        cls, mean: Tensor, deviation: Tensor, filled: Tensor | None, intercept: bool, standardize: bool
    ) -> "Scaling":
        """Given the share of rows that each column has ``filled``, the rare ones get a common unit.

        That is the usual size of their entries. A ridge then weighs on a rare word as on a common one.
        """
        # Without an intercept a shift would change the model, and a constant column is of use.
        size = torch.hypot(mean, deviation)
        signal = deviation if intercept else size
        usable = signal > DEAD * signal.max().clamp_max(1)
        if not standardize:
            return cls(torch.zeros_like(mean), usable.double(), size, signal, False)
        shift = mean if intercept else torch.zeros_like(mean)
        spread = mean.new_ones(()).expand_as(mean)
        if filled is not None and bool((rare := usable & (filled < 0.5)).any()):
            own, leeway = signal / filled.sqrt(), LEEWAY ** (1 - filled)
            spread = torch.where(usable, signal / own[rare].median().clamp(own / leeway, own * leeway), 0)
        return cls(shift, torch.where(usable, spread / signal, 0), spread, signal, True)

    def typical(self, share: float = 0.5) -> float:
        """Return the deviation that this share of the usable columns fall short of."""
        deviations = self.deviation[self.factor > 0]
        return (
            float(deviations.kthvalue(1 + math.ceil(share * (len(deviations) - 1))).values)
            if len(deviations)
            else 1.0
        )

    @cached_property
    def faint(self) -> Tensor:
        """A mask of the columns that vary far less than the others, as rounding errors do."""
        usable, low = self.factor > 0, self.typical(0.1)
        alike = int(usable.sum()) >= ENOUGH and self.typical(0.9) < ALIKE * low
        return usable & (self.deviation < FAINT * low * alike)

    def without_faint(self, kept: Sequence[int]) -> "Scaling":
        dropped = self.faint.index_fill(0, index(kept, self.factor.device), False)
        return replace(self, factor=self.factor.masked_fill(dropped, 0))


class Source:
    """Gathers columns as X has them, whenever asked."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def prepare(self, columns: Sequence[int]) -> None:
        """Say that ``columns`` will be asked for, a few at a time."""

    def take(self, columns: Sequence[int], rows: Tensor | None = None) -> Tensor:
        values = self.design.columns(index(columns))
        return values if rows is None else values.gather(1, rows.expand(len(values), -1))


class Cache(Source):
    """Keeps the columns that its ``users`` asked for last, since a gather can cost as much as a pass."""

    users = 0

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._store = torch.empty(0, design.n_rows, dtype=design.dtype, device=design.device)
        self._slot: dict[int, int] = {}  # The longest unused come first.

    def prepare(self, columns: Sequence[int]) -> None:
        slot, missing = self._slot, sorted(set(columns).difference(self._slot))
        slot.update([(column, slot.pop(column)) for column in columns if column in slot])
        if not missing:
            return
        if (room := min(self.users * len(columns), self.design.n_columns)) > len(self._store):
            used = self._store[: len(slot)]
            self._store = used.new_empty(min(room + SPARE, self.design.n_columns), used.shape[1])
            self._store[: len(used)] = used
        raw, places = super().take(missing), list(range(len(slot), len(self._store)))
        places += [slot.pop(column) for column in list(slot)[: max(len(missing) - len(places), 0)]]
        slot.update(zip(missing, places, strict=False))
        self._store.index_copy_(0, index(places[: len(missing)], raw.device), raw)

    def take(self, columns: Sequence[int], rows: Tensor | None = None) -> Tensor:
        slots, length = index([self._slot[c] for c in columns], self._store.device), self.design.n_rows
        if rows is not None and 16 * len(rows) < length:
            return self._store.take(slots[:, None] * length + rows)
        values = self._store.index_select(0, slots)
        return values if rows is None else values.gather(1, rows.expand(len(values), -1))


class Columns:
    """Standardised columns from a ``source``. ``rows`` take part in the fit; None stands for all."""

    def __init__(self, source: Source, rows: Tensor | None, scaling: Scaling) -> None:
        self.design, self.prepare, self._raw = source.design, source.prepare, source.take
        self.rows = rows
        self.scaling = scaling
        self.n_rows = self.design.n_rows if rows is None else len(rows)
        # X's precision is enough to rank centred columns.
        self.rough_dtype = self.design.dtype if scaling.standardized else torch.float64
        self._step = max(1, sized_for(self.design.device, BLOCK) // max(1, self.design.n_rows))

    def panel(self, columns: Sequence[int], ones: int, rough: bool = False) -> Panel:
        """Return ``ones`` rows of ones and then the columns, on the fit's rows."""
        return DensePanel(
            self.standardized(columns, ones, dtype=self.rough_dtype if rough else torch.float64)
        )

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
            part, own = matrix[ones + first :][: len(which)], index(which, device)
            part.copy_(self._raw(which, rows))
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
