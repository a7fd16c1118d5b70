"""A support for each output under one joint loss."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, sized_for, to_device
from .base import Objective, Point
from .columns import Source
from .gathered import Gathered
from .glm import GLM, Structure
from .output_layout import OutputLayout
from .panels import BLOCK, Panel
from .response import Response
from .responses import Responses
from .scaling import Scaling

# Each output keeps a copy of its own columns, up to this many entries in all.
COPIED = 2**24
# Among many classes few rows bend one class's loss, so its model is taken on a sample of them: of this many
# rows, or this many times a class's share of all.
SAMPLE, SHARES = 1024, 8


class OutputPanel(Panel):
    """For a batch of one. Each output reads its own ``rows`` (outputs, height) of one ``matrix``.

    A negative row is padding.
    """

    def __init__(self, matrix: Tensor, rows: Array) -> None:
        self.matrix = matrix
        self.length = matrix.shape[1]
        self.device = matrix.device
        self.rows = to_device(rows.clip(0), self.device)
        self.valid = to_device(rows >= 0, self.device)
        self._copies = list(self._gather()) if rows.size * self.length <= COPIED else []

    def _parts(self) -> Iterable[tuple[slice, Tensor]]:
        return self._copies or self._gather()

    def _gather(self) -> Iterator[tuple[slice, Tensor]]:
        outputs, height = self.rows.shape
        step = max(1, sized_for(self.device, BLOCK) // max(1, self.length * height))
        for first in range(0, outputs, step):
            some = slice(first, first + step)
            rows = self.rows[some]
            yield some, self.matrix.index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def combine(self, coef: Tensor) -> Tensor:
        by_point = coef[0].unflatten(0, (-1, len(self.rows)))
        by_output = (by_point * self.valid).transpose(0, 1)
        linear = coef.new_empty(*by_output.shape[:2], self.length)
        for some, part in self._parts():
            torch.bmm(by_output[some], part, out=linear[some])
        return linear.transpose(0, 1).flatten(0, 1)[None]

    def correlate(self, vectors: Tensor) -> Tensor:
        products = [vectors[0, some, None] @ part.mT for some, part in self._parts()]
        return torch.cat(products).transpose(0, 1) * self.valid

    def gram(self, weight: Tensor) -> Tensor:
        weight = weight[0].expand(len(self.rows), -1)
        blocks = torch.cat([part * weight[some, None] @ part.mT for some, part in self._parts()])
        return blocks[None] * (self.valid[:, None] & self.valid[:, :, None])


class OutputGathered(Gathered):
    """The outputs have different columns, so their Hessians stay apart."""

    def hessian(self, coef: Array) -> Array:
        return self.hessian_by_output(coef)

    def true_hessian(self, coef: Array) -> Array:
        return self.hessian_by_output(coef)


class OneOutput(GLM):
    """The problem of one output while the others stand still. It is only ever modelled, never solved."""

    def _sample_size(self) -> int:
        """Return how many rows a model is taken on, or zero for all."""
        response = self.response
        length = self.source.longest
        count = max(SAMPLE, SHARES * length // (response.outputs or 1))
        return count if response.loss.relative and 2 * count <= length else 0

    def load(self, rows: int) -> float:
        return super().load(rows) * (self._sample_size() / self.source.longest or 1)

    def _model_rows(self, curvature: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return rows that are evenly spaced in cumulative curvature, and their equal weights."""
        count = self._sample_size()
        if not count or not self.design.n_rows:
            return None, curvature
        total = curvature.sum(2)
        # Sums of whole numbers repeat on every device.
        ends = (curvature[:, 0] / total * 2**52).nan_to_num(0).long().cumsum(1)
        marks = (2 * torch.arange(count, device=ends.device) + 1) * (2**51 // count)
        rows = torch.searchsorted(ends, marks.repeat(len(ends), 1)).clamp_max_(ends.shape[1] - 1)
        return rows, (total / count)[:, None].expand(-1, 1, count)


class OutputGLM(GLM):
    """A generalised linear model in which every output chooses its own units."""

    layout: OutputLayout
    stackable = False

    def __init__(self, source: Source, scaling: Scaling, response: Response, structure: Structure) -> None:
        super().__init__(source, scaling, response, structure)
        assert response.outputs is not None
        self.kind = None
        self.supports = response.outputs
        self.layout = OutputLayout(self.layout, self.n_units, self.supports)
        self._one = OneOutput(source, scaling, response, structure)

    def columns(self, units: Sequence[int]) -> list[int]:
        """Return the columns that any output uses."""
        return [*self.structure.always, *sorted(set(self.layout.coordinates(units)))]

    def _places(self, units: Sequence[int]) -> Array:
        """Return where each restricted coefficient's column is among the intercept and :meth:`columns`."""
        cells = self.layout.cells(units)
        free = self.layout.free
        places = np.full(cells.shape, -1)
        places[:free] = np.arange(free)[:, None]
        places[cells.rows, cells.outputs] = free + np.unique(cells.coordinates, return_inverse=True)[1]
        return places

    def on_columns(self, point: Point) -> Array:
        places = self._places(point.support)
        coef = np.zeros((places.max(initial=-1) + 2, self.supports))  # The last row takes the padding.
        np.put_along_axis(coef, places, point.coef, 0)
        return coef[:-1]

    def penalty(self, units: Sequence[int]) -> Array:
        return np.append(super().penalty(units), 1.0)[self._places(units)]

    def centred(self, coef: Array) -> Array:
        free = self.layout.free
        return np.concatenate([super().centred(coef[..., :free, :]), coef[..., free:, :]], -2)

    @classmethod
    def restrict_all(cls, objectives: Sequence[GLM], units: Sequence[Sequence[int]]) -> Gathered:
        (objective,) = objectives
        assert isinstance(objective, OutputGLM)
        responses = Responses(objective.response, 1)
        columns = np.array([objective.columns(units[0])], dtype=np.int64)
        matrix = objective.source.standardized(columns, [objective.scaling], objective.ones, responses.rows)
        panel = OutputPanel(matrix[0], objective._places(units[0]).T)
        return OutputGathered(panel, objective.penalty(units[0])[None], responses)

    def split(self, point: Point) -> list[tuple[Objective, Point]]:
        one = self._one.with_ridge(self.l2, self._by_spread)
        dual = point.dual
        curvature = dual.curvature.expand(self.supports, -1)
        parts: list[tuple[Objective, Point]] = []
        for output in range(self.supports):
            own = slice(output, output + 1)
            first = output * self.n_units
            members = slice(
                bisect_left(point.support, first), bisect_left(point.support, first + self.n_units)
            )
            support = tuple(unit - first for unit in point.support[members])
            rows = one.layout.blocks(support).rows
            own_dual = dual._replace(
                values=dual.values[:, own],
                norms=dual.norms[first : first + self.n_units],
                intercept=dual.intercept[own],
                curvature=curvature[own],
            )
            parts.append((one, Point(support, point.coef[:rows, own], point.loss, point.solved, own_dual)))
        return parts

    def join(
        self, supports: Sequence[tuple[int, ...]], coefs: Sequence[Array]
    ) -> tuple[tuple[int, ...], Array]:
        support = tuple(output * self.n_units + unit for output, own in enumerate(supports) for unit in own)
        height = max(coef.shape[-2] for coef in coefs)
        joined = np.zeros((max(map(len, coefs)), height, self.supports))
        for output, coef in enumerate(coefs):
            joined[:, : coef.shape[-2], output] = coef[..., 0]
        return support, joined
