"""Which coefficients belong together.

A *unit* is what the size counts: a column, or a group of columns. A *coordinate* is a row of the full
coefficient matrix. Restricted coefficients are (rows, outputs): the free rows first, then each unit's.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..numerics import Array


class Blocks:
    """The rows of each unit within restricted coefficients, padded to one width for batched algebra."""

    def __init__(self, free: int, widths: list[int]) -> None:
        self.free = free
        self.widths = widths
        self.count = len(widths)
        self.width = max(widths, default=1)
        self.rows = free + sum(widths)

    @property
    def even(self) -> bool:
        """Whether all units have one width."""
        return self.rows == self.free + self.count * self.width

    @cached_property
    def slots(self) -> Array:
        """Each unit's rows, (units, width). Padding points at a spare row, just beyond the last."""
        widths = np.array(self.widths, dtype=np.int64)[:, None]
        starts = self.free + widths.cumsum(0) - widths
        offsets = np.arange(self.width)
        return np.where(offsets < widths, starts + offsets, self.rows)

    def split(self, values: Array) -> Array:
        """Turn (..., rows, outputs) into (..., units, width, outputs), without the free rows."""
        if self.width == 1:
            return values[..., self.free :, None, :]
        real = self.slots < self.rows
        by_unit = values.take(self.slots, -2, mode="clip")
        return np.where(real[:, :, None], by_unit, 0)

    def spread(self, chosen: Array) -> Array:
        """Turn a mask of units (..., units) into one of rows (..., rows), in which the free ones are set."""
        shape = *chosen.shape[:-1], self.rows
        rows = np.ones(shape, dtype=bool)
        if self.width != 1:
            chosen = chosen.repeat(self.widths, -1)
        rows[..., self.free :] = chosen
        return rows

    def diagonal(self, matrix: Array) -> Array:
        """Return the units' blocks of (..., rows, rows) as (..., units, width, width), padded with zeros."""
        if self.width == 1:
            entries = matrix.diagonal(0, -2, -1)
            return entries[..., self.free : self.rows, None, None].copy()
        real = self.slots < self.rows
        slots = self.slots.clip(max=self.rows - 1)
        down = slots[:, :, None]
        across = slots[:, None, :]
        both_real = real[:, :, None] & real[:, None, :]
        return np.where(both_real, matrix[..., down, across], 0)


class Layout:
    """The units of a whole problem.

    ``owner`` gives each coordinate's unit, or -1 for none. Without it each coordinate is a unit.
    """

    def __init__(self, free: int, owner: Array | None = None) -> None:
        self.free = free
        self.grouped = owner is not None
        self._owner = owner
        if owner is not None:
            self._widths = np.bincount(owner[owner >= 0])
            unowned = np.count_nonzero(owner < 0)
            self._order = np.argsort(owner, kind="stable")[unowned:]
            self._starts = np.cumsum(self._widths) - self._widths

    def widths(self, units: Sequence[int]) -> list[int]:
        if not self.grouped:
            return [1] * len(units)
        return self._widths[list(units)].tolist()

    def coordinates(self, units: Sequence[int]) -> list[int]:
        """Return the coordinates of ``units``, in the order of their rows."""
        if not self.grouped:
            return list(units)
        coordinates = []
        for unit in units:
            start = self._starts[unit]
            coordinates += self._order[start : start + self._widths[unit]].tolist()
        return coordinates

    def units(self, coordinates: Sequence[int]) -> list[int]:
        """Return the sorted units that these coordinates belong to."""
        if self._owner is None:
            return sorted(coordinates)
        return np.unique(self._owner[list(coordinates)]).tolist()

    def blocks(self, units: Sequence[int]) -> Blocks:
        return Blocks(self.free, self.widths(units))

    def sums(self, values: Array) -> Array:
        """Return each unit's sum of ``values`` (coordinates,)."""
        if not self.grouped:
            return values
        by_unit = values[self._order]
        return np.add.reduceat(by_unit, self._starts, dtype=np.float64)

    def norms(self, values: Array) -> Array:
        """Return each unit's Euclidean norm of ``values`` (coordinates, outputs)."""
        if values.shape[1] == 1 and not self.grouped:
            return np.abs(values[:, 0])
        return np.sqrt(self.sums(np.einsum("co,co->c", values, values)))

    def strengths(self, coef: Array, units: Sequence[int]) -> Array:
        """Return each unit's Euclidean norm of restricted coefficients."""
        by_unit = self.blocks(units).split(coef)
        return np.sqrt(np.square(by_unit).sum((1, 2)))

    def mask(self, units: Sequence[int], chosen: Array) -> Array:
        """Turn a mask (..., units) into a factor on restricted coefficients, which keeps the free ones."""
        return self.blocks(units).spread(chosen)[..., None]

    def gather(self, values: Array, units: Sequence[int]) -> Array:
        """Return ``values`` (coordinates, outputs) as restricted coefficients; the free ones are zero."""
        free = np.zeros((self.free, values.shape[1]))
        return np.concatenate([free, values[self.coordinates(units)]])

    def transfer(self, coef: Array, source: Sequence[int], target: Sequence[int]) -> Array:
        """Re-arrange coefficients on the units ``source`` for the units ``target``; new ones are zero."""
        old = self.coordinates(source)
        row_of = {coordinate: row for row, coordinate in enumerate(old, self.free)}
        # A new coordinate reads the row of zeros that is appended last.
        rows = [row_of.get(coordinate, -1) for coordinate in self.coordinates(target)]
        zeros = np.zeros((1, coef.shape[1]))
        padded = np.concatenate([coef, zeros])
        return padded[[*range(self.free), *rows]]
