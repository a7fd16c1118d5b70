"""A support for each output under one joint loss.

A unit is a column (or group) for one output, and the units are numbered output by output. Each output's own
coefficients lie in its column of the restricted ones, below the free rows, and padding fills the rest.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, add_to_diagonal, in_range, sized_for, to_device, to_host
from .base import Expansion, Point
from .columns import Columns
from .gathered import Gathered
from .glm import GLM, Structure
from .layout import Layout
from .panels import BLOCK, DensePanel, Panel
from .response import Response

# The pools of several outputs are gathered together up to about this many entries, and each output keeps a
# copy of its own columns up to this many in all.
GATHERED, COPIED = 2**27, 2**24
# Each output's pool has this many units. Among many classes few rows bend a class's loss, so its Hessian is
# taken on a sample of them: of this many rows, or this many times an output's share of all.
BREADTH, SAMPLE, SHARES = 96, 1024, 8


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
        self.free, self.grouped = shared.free, shared.grouped
        self.shared, self.count, self.outputs = shared, count, outputs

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
        counts, rows = np.bincount(outputs, minlength=self.outputs), np.empty_like(outputs)
        rows[outputs.argsort(kind="stable")] = np.arange(len(rows)) - (counts.cumsum() - counts).repeat(
            counts
        )
        coordinates = np.array(self.coordinates(units), dtype=np.int64)
        return Cells(self.free + rows, outputs, coordinates, owners, (self.free + counts.max(), self.outputs))

    def norms(self, values: Tensor) -> Tensor:
        if not self.grouped:
            return values.T.abs().flatten()
        return torch.cat([self.shared.norms(column) for column in values.split(1, 1)])

    def strengths(self, coef: Array, units: Sequence[int]) -> Array:
        cells = self.cells(units)
        return np.sqrt(np.bincount(cells.owners, np.square(coef[cells[:2]]), len(units)))

    def mask(self, units: Sequence[int], chosen: Array) -> Array:
        cells = self.cells(units)
        kept = np.ones((*chosen.shape[:-1], *cells.shape), dtype=bool)
        kept[..., cells.rows, cells.outputs] = chosen[..., cells.owners]
        return kept

    def gather(self, values: Tensor, units: Sequence[int]) -> Array:
        cells = self.cells(units)
        coef, at = (
            np.zeros(cells.shape),
            (to_device(a, values.device) for a in (cells.coordinates, cells.outputs)),
        )
        coef[cells[:2]] = to_host(values[tuple(at)])[0]
        return coef

    def transfer(self, coef: Array, source: Sequence[int], target: Sequence[int]) -> Array:
        old, new = self.cells(source), self.cells(target)
        had, has = (cells.coordinates * self.outputs + cells.outputs for cells in (old, new))
        _, before, after = np.intersect1d(had, has, assume_unique=True, return_indices=True)
        moved = np.zeros(new.shape)
        moved[: self.free] = coef[: self.free]
        moved[new.rows[after], new.outputs[after]] = coef[old.rows[before], old.outputs[before]]
        return moved


class OutputPanel(Panel):
    """Each output reads its own ``rows`` (outputs, height) of one ``matrix``; a negative one is padding."""

    batched = False

    def __init__(self, matrix: Tensor, rows: Array) -> None:
        self.matrix, self.length, self.device, self.dtype = (
            matrix,
            matrix.shape[1],
            matrix.device,
            matrix.dtype,
        )
        self.rows, self.valid = (to_device(a, self.device) for a in (rows.clip(0), rows >= 0))
        self._copies = list(self._gather()) if rows.size * self.length <= COPIED else []

    def _parts(self) -> Iterable[tuple[slice, Tensor]]:
        return self._copies or self._gather()

    def _gather(self) -> Iterator[tuple[slice, Tensor]]:
        step = max(1, sized_for(self.device, BLOCK) // max(1, self.length * self.rows.shape[1]))
        for first in range(0, len(self.rows), step):
            own = slice(first, first + step)
            yield (
                own,
                self.matrix.index_select(0, self.rows[own].flatten()).view(
                    *self.rows[own].shape, self.length
                ),
            )

    def combine(self, coef: Tensor) -> Tensor:
        stack = (coef * self.valid).reshape(coef.shape[:-2].numel(), *coef.shape[-2:]).transpose(0, 1)
        linear = coef.new_empty(*stack.shape[:2], self.length)
        for own, part in self._parts():
            torch.bmm(stack[own], part, out=linear[own])
        return linear.transpose(0, 1).reshape(*coef.shape[:-1], self.length)

    def correlate(self, vectors: Tensor) -> Tensor:
        return torch.cat([vectors[own, None] @ part.mT for own, part in self._parts()])[:, 0] * self.valid

    def gram(self, weight: Tensor) -> Tensor:
        weight = weight.expand(len(self.rows), -1)
        blocks = torch.cat([part * weight[own, None] @ part.mT for own, part in self._parts()])
        return blocks * (self.valid[:, None] & self.valid[:, :, None])


class OutputGathered(Gathered):
    def _from_rows(self, coef: Array, interacting: bool) -> Array:
        return super()._from_rows(coef, interacting=False)


class OutputGLM(GLM):
    """A generalised linear model in which every output chooses its own units."""

    layout: OutputLayout
    gathered = OutputGathered
    misjudged = False

    def __init__(self, columns: Columns, response: Response, structure: Structure) -> None:
        super().__init__(columns, response, structure)
        assert response.outputs is not None
        self.supports, self.breadth = response.outputs, BREADTH
        self.layout = OutputLayout(self.layout, self.n_units, self.supports)

    @property
    def uneven(self) -> bool:
        return not self.quadratic

    def bends(self, point: Point) -> Tensor:
        return self.local(point)[1]

    def rows(self, units: Sequence[int]) -> list[int]:
        """Return the columns that any output uses."""
        return [*self.structure.always, *sorted(set(self.layout.coordinates(units)))]

    def _places(self, units: Sequence[int]) -> Array:
        """Return where each restricted coefficient's column is among the intercept and :meth:`rows`."""
        cells, free = self.layout.cells(units), self.layout.free
        places = np.full(cells.shape, -1)
        places[:free] = np.arange(free)[:, None]
        places[cells[:2]] = free + np.unique(cells.coordinates, return_inverse=True)[1]
        return places

    def on_columns(self, point: Point) -> Array:
        places = self._places(point.support)
        coef = np.zeros((places.max(initial=-1) + 2, self.supports))  # The last row takes the padding.
        np.put_along_axis(coef, places, point.coef, 0)
        return coef[:-1]

    def penalty(self, units: Sequence[int]) -> Array:
        return np.append(super().penalty(units), 1.0)[self._places(units)]

    def _panel(self, units: Sequence[int], rough: bool = False) -> Panel:
        matrix = self.columns.standardized(self.rows(units), int(self.structure.intercept))
        return OutputPanel(matrix, self._places(units).T)

    def centred(self, coef: Array) -> Array:
        free = self.layout.free
        return np.concatenate([super().centred(coef[:free]), coef[free:]])

    def lanes(self, rows: int) -> int:
        return 0

    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        assert point.dual is not None
        units, columns = [*point.support, *pool], self.columns
        penalty, every = self.penalty(units), self.rows(units)
        ones, places = int(self.structure.intercept), self._places(units).T
        wanted = [[every[place - ones] for place in own if place >= ones] for own in places.tolist()]
        most = GATHERED // max(1, columns.design.n_rows)
        step = self.supports if len(every) <= most else max(1, most // len(penalty))
        hessian = self.bends(point).new_zeros(self.supports, len(penalty), len(penalty))
        for output, (rows, weight) in enumerate(self._samples(point)):
            if output % step == 0:
                columns.prepare(list(set().union(*wanted[output : output + step])))
            panel = DensePanel(columns.standardized(wanted[output], ones, rows, columns.rough_dtype))
            size = len(panel.matrix)
            hessian[output, :size, :size] = in_range(panel.gram, weight[None], panel.dtype)[0]
        gradient = penalty * self.layout.transfer(point.coef, point.support, units)
        gradient -= self.layout.gather(point.dual.values, units)
        return Expansion(gradient, add_to_diagonal(self.response.means(hessian)[0], penalty.T), self.noise)

    def _samples(self, point: Point) -> Iterator[tuple[Tensor | None, Tensor]]:
        """Yield rows of X and weights for each output: all, or some evenly spaced in cumulative curvature."""
        rows, length = self.columns.rows, self.columns.n_rows
        count = max(SAMPLE, SHARES * length // self.supports)
        marks = (torch.arange(count, device=self.usable.device) + 0.5) / count
        for bend in self.bends(point).expand(self.supports, -1):
            if not self.response.loss.relative or 2 * count > length:
                yield None, bend
                continue
            ends = bend.cumsum(0)
            sample = torch.searchsorted(ends, marks * ends[-1]).clamp_max_(length - 1)
            yield sample if rows is None else rows[sample], ends[-1:].expand(count) / count
