"""The units of a problem with a support for each output.

A unit is a column (or group) for one output, and the units are numbered output by output. Each output's own
coefficients lie in its column of the restricted ones, below the free rows, and padding fills the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from .layout import Layout


class Cells(NamedTuple):
    """For each coefficient of some units: its row and output, its coordinate, and its unit's position."""

    rows: Array
    outputs: Array
    coordinates: Array
    owners: Array
    shape: tuple[int, int]


class OutputLayout(Layout):
    """``count`` units of the ``shared`` layout, once for each of ``outputs``."""

    def __init__(self, shared: Layout, count: int, outputs: int) -> None:
        self.free = shared.free
        self.grouped = shared.grouped
        self.shared = shared
        self.count = count
        self.outputs = outputs

    def widths(self, units: Sequence[int]) -> list[int]:
        return self.shared.widths([unit % self.count for unit in units])

    def coordinates(self, units: Sequence[int]) -> list[int]:
        return self.shared.coordinates([unit % self.count for unit in units])

    def units(self, coordinates: Sequence[int]) -> list[int]:
        """Return the first output's units, which stand for the same columns as every other's."""
        return self.shared.units(coordinates)

    def cells(self, units: Sequence[int]) -> Cells:
        owners = np.arange(len(units)).repeat(self.widths(units))
        outputs = np.array(units, dtype=np.int64)[owners] // self.count
        counts = np.bincount(outputs, minlength=self.outputs)
        firsts = counts.cumsum() - counts
        rows = np.empty_like(outputs)
        by_output = outputs.argsort(kind="stable")
        rows[by_output] = np.arange(len(rows)) - firsts.repeat(counts)
        coordinates = np.array(self.coordinates(units), dtype=np.int64)
        shape = self.free + counts.max(), self.outputs
        return Cells(self.free + rows, outputs, coordinates, owners, shape)

    def norms(self, values: Array) -> Array:
        by_output = [self.shared.norms(column[:, None]) for column in values.T]
        return np.concatenate(by_output)

    def strengths(self, coef: Array, units: Sequence[int]) -> Array:
        cells = self.cells(units)
        squares = np.square(coef[cells.rows, cells.outputs])
        return np.sqrt(np.bincount(cells.owners, squares, len(units)))

    def mask(self, units: Sequence[int], chosen: Array) -> Array:
        cells = self.cells(units)
        shape = chosen.shape[:-1] + cells.shape
        kept = np.ones(shape, dtype=bool)
        kept[..., cells.rows, cells.outputs] = chosen[..., cells.owners]
        return kept

    def gather(self, values: Array, units: Sequence[int]) -> Array:
        cells = self.cells(units)
        coef = np.zeros(cells.shape)
        coef[cells.rows, cells.outputs] = values[cells.coordinates, cells.outputs]
        return coef

    def transfer(self, coef: Array, source: Sequence[int], target: Sequence[int]) -> Array:
        old = self.cells(source)
        new = self.cells(target)
        had = old.coordinates * self.outputs + old.outputs
        has = new.coordinates * self.outputs + new.outputs
        _, before, after = np.intersect1d(had, has, assume_unique=True, return_indices=True)
        moved = np.zeros(new.shape)
        moved[: self.free] = coef[: self.free]
        kept = coef[old.rows[before], old.outputs[before]]
        moved[new.rows[after], new.outputs[after]] = kept
        return moved
