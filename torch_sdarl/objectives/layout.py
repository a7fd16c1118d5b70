"""Which coefficients belong together.

A *unit* is what the size counts: a column, or a group of columns. A *coordinate* is a row of the full
coefficient matrix. Restricted coefficients are (rows, outputs): the free rows first, then each unit's.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, index, to_host


class Blocks:
    """The rows of each unit within restricted coefficients, padded to one width for batched algebra."""

    def __init__(self, free: int, widths: list[int]) -> None:
        self.free = free
        self.widths = widths
        self.count = len(widths)
        self.width = max(widths, default=1)
        self.rows = free + sum(widths)
        if self.width > 1:
            self._ends = ends = free + np.cumsum(widths)
            slots = (ends - widths)[:, None] + np.arange(self.width)
            self._real = slots < ends[:, None]
            self._slots = np.minimum(slots, self.rows - 1)

    def split(self, values: Array, axis: int = 0) -> Array:
        """Replace the rows along ``axis`` (not negative) by (unit, width), without the free ones."""
        if self.width == 1:
            return values[(*[slice(None)] * axis, slice(self.free, None), None)]
        real = self._real.reshape(*self._real.shape, *[1] * (values.ndim - axis - 1))
        return np.where(real, values.take(self._slots, axis), 0)

    def of(self, unit: int) -> slice:
        """Return the rows of the unit at this position."""
        end = self.free + unit + 1 if self.width == 1 else self._ends[unit]
        return slice(end - self.widths[unit], end)

    def spread(self, chosen: Array) -> Array:
        """Turn a mask of units (..., units) into one of rows (..., rows), in which the free ones are set."""
        rows = np.ones((*chosen.shape[:-1], self.rows), dtype=bool)
        rows[..., self.free :] = chosen if self.width == 1 else chosen.repeat(self.widths, -1)
        return rows

    def diagonal(self, matrix: Array) -> Array:
        """Return the units' blocks of (..., rows, rows) as (..., units, width, width), padded with zeros."""
        if self.width == 1:
            return matrix.diagonal(0, -2, -1)[..., self.free :, None, None].copy()
        blocks = matrix[..., self._slots[:, :, None], self._slots[:, None, :]]
        return np.where(self._real[:, :, None] & self._real[:, None, :], blocks, 0)


class Layout:
    """The units of a whole problem.

    ``owner`` gives each coordinate's unit, or -1 for none. Without it each coordinate is a unit.
    """

    def __init__(self, free: int, owner: Array | None = None) -> None:
        self.free = free
        self.grouped, self._owner = owner is not None, owner
        if owner is not None:
            self._widths = np.bincount(owner[owner >= 0])
            self._order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
            self._starts = np.cumsum(self._widths) - self._widths

    def widths(self, units: Sequence[int]) -> list[int]:
        return self._widths[list(units)].tolist() if self.grouped else [1] * len(units)

    def coordinates(self, units: Sequence[int]) -> list[int]:
        """Return the coordinates of ``units``, in the order of their rows."""
        if not self.grouped:
            return list(units)
        return [c for u in units for c in self._order[self._starts[u] :][: self._widths[u]].tolist()]

    def units(self, coordinates: Sequence[int]) -> list[int]:
        """Return the sorted units that these coordinates belong to."""
        return sorted(coordinates if self._owner is None else set(self._owner[list(coordinates)].tolist()))

    def blocks(self, units: Sequence[int]) -> Blocks:
        return Blocks(self.free, self.widths(units))

    def strengths(self, coef: Array, units: Sequence[int]) -> Array:
        """Return each unit's Euclidean norm of restricted coefficients."""
        return np.sqrt(np.square(self.blocks(units).split(coef)).sum((1, 2)))

    def mask(self, units: Sequence[int], chosen: Array) -> Array:
        """Turn a mask (..., units) into a factor on restricted coefficients, which keeps the free ones."""
        return self.blocks(units).spread(chosen)[..., None]

    def gather(self, values: Tensor, units: Sequence[int]) -> Array:
        """Return ``values`` (coordinates, outputs) as restricted coefficients; the free ones are zero."""
        (rows,) = to_host(values.index_select(0, index(self.coordinates(units), values.device)))
        return np.concatenate([np.zeros((self.free, rows.shape[1])), rows])

    def norms(self, values: Tensor) -> Tensor:
        """Return each unit's Euclidean norm of ``values`` (coordinates, outputs)."""
        norms = values[:, 0].abs() if values.shape[1] == 1 else torch.linalg.vector_norm(values, dim=1)
        if not self.grouped:
            return norms
        order, widths = (torch.from_numpy(a).to(values.device) for a in (self._order, self._widths))
        # Unlike index_add, this sums in a fixed order on CUDA too.
        return torch.segment_reduce(norms[order].square(), "sum", lengths=widths, unsafe=True).sqrt()

    def transfer(self, coef: Array, source: Sequence[int], target: Sequence[int]) -> Array:
        """Re-arrange coefficients on the units ``source`` for the units ``target``; new ones are zero."""
        row = {c: i for i, c in enumerate(self.coordinates(source), self.free)}
        rows = [*range(self.free), *[row.get(c, -1) for c in self.coordinates(target)]]
        return np.concatenate([coef, np.zeros((1, coef.shape[1]))])[rows]
