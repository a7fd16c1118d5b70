"""A support for each output under one joint loss."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, items_per_block, to_device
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
SAMPLE = 1024
SHARES = 8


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
        affordable = rows.size * self.length <= COPIED
        self._copies = list(self._gather()) if affordable else []

    def _parts(self) -> Iterable[tuple[slice, Tensor]]:
        return self._copies or self._gather()

    def _gather(self) -> Iterator[tuple[slice, Tensor]]:
        outputs, height = self.rows.shape
        step = items_per_block(self.device, BLOCK, self.length * height)
        for first in range(0, outputs, step):
            some = slice(first, first + step)
            rows = self.rows[some]
            part = self.matrix.index_select(0, rows.flatten())
            yield some, part.unflatten(0, rows.shape)

    def combine(self, coef: Tensor) -> Tensor:
        by_point = coef[0].unflatten(0, (-1, len(self.rows)))
        by_output = (by_point * self.valid).transpose(0, 1)
        linear = coef.new_empty(*by_output.shape[:2], self.length)
        for some, part in self._parts():
            torch.bmm(by_output[some], part, out=linear[some])
        return linear.transpose(0, 1).flatten(0, 1)[None]

    def correlate(self, vectors: Tensor) -> Tensor:
        products = []
        for some, part in self._parts():
            products.append(vectors[0, some, None] @ part.mT)
        return torch.cat(products).transpose(0, 1) * self.valid

    def gram(self, weight: Tensor) -> Tensor:
        weight = weight[0].expand(len(self.rows), -1)
        blocks = []
        for some, part in self._parts():
            blocks.append((part * weight[some, None]) @ part.mT)
        both_valid = self.valid[:, None] & self.valid[:, :, None]
        return torch.cat(blocks)[None] * both_valid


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
        sampled_share = self._sample_size() / self.source.longest
        return super().load(rows) * (sampled_share or 1)

    def _model_rows(self, curvature: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return rows that are evenly spaced in cumulative curvature, and their equal weights."""
        count = self._sample_size()
        if not count or not self.design.n_rows:
            return None, curvature
        total = curvature.sum(2)
        rows = _quantile_rows(curvature[:, 0] / total, count)
        return rows, (total / count)[:, None].expand(-1, 1, count)


def _quantile_rows(shares: Tensor, count: int) -> Tensor:
    """Cut each problem's ``shares`` (problems, n) into ``count`` equal parts; return their middle rows."""
    problems, length = shares.shape
    # Sums of whole numbers repeat on every device, and 2**52 keeps the digits that a float64 has.
    whole = (shares * 2**52).nan_to_num(0).long()
    ends = whole.cumsum(1)
    odd = 2 * torch.arange(count, device=ends.device) + 1
    middles = odd * (2**51 // count)
    rows = torch.searchsorted(ends, middles.repeat(problems, 1))
    return rows.clamp_max_(length - 1)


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
        used = set(self.layout.coordinates(units))
        return [*self.structure.always, *sorted(used)]

    def _places(self, units: Sequence[int]) -> Array:
        """Return where each restricted coefficient's column is among the intercept and :meth:`columns`."""
        cells = self.layout.cells(units)
        free = self.layout.free
        places = np.full(cells.shape, -1)
        places[:free] = np.arange(free)[:, None]
        _, among_used = np.unique(cells.coordinates, return_inverse=True)
        places[cells.rows, cells.outputs] = free + among_used
        return places

    def on_columns(self, point: Point) -> Array:
        places = self._places(point.support)
        height = places.max(initial=-1) + 1
        coef = np.zeros((height + 1, self.supports))  # The last row takes the padding.
        np.put_along_axis(coef, places, point.coef, 0)
        return coef[:-1]

    def penalty(self, units: Sequence[int]) -> Array:
        # The padding reads the last entry, whose ridge keeps the Hessian regular.
        by_place = np.append(super().penalty(units), 1.0)
        return by_place[self._places(units)]

    def centred(self, coef: Array) -> Array:
        free = self.layout.free
        shared = super().centred(coef[..., :free, :])
        own = coef[..., free:, :]
        return np.concatenate([shared, own], -2)

    @classmethod
    def restrict_all(
        cls,
        objectives: Sequence[GLM],
        units: Sequence[Sequence[int]],
    ) -> Gathered:
        (objective,) = objectives
        assert isinstance(objective, OutputGLM)
        (support,) = units
        responses = Responses(objective.response, 1)
        columns = np.array([objective.columns(support)], dtype=np.int64)
        scalings = [objective.scaling]
        matrix = objective.source.standardized(columns, scalings, objective.ones, responses.rows)
        panel = OutputPanel(matrix[0], objective._places(support).T)
        return OutputGathered(panel, objective.penalty(support)[None], responses)

    def split(self, point: Point) -> list[tuple[Objective, Point]]:
        one = self._one.with_ridge(self.l2, self._by_spread)
        dual = point.dual
        curvature = dual.curvature.expand(self.supports, -1)
        parts: list[tuple[Objective, Point]] = []
        for output in range(self.supports):
            own = slice(output, output + 1)
            first = output * self.n_units
            support = self._support_of(output, point.support)
            rows = one.layout.blocks(support).rows
            own_dual = dual._replace(
                values=dual.values[:, own],
                norms=dual.norms[first : first + self.n_units],
                intercept=dual.intercept[own],
                curvature=curvature[own],
            )
            coef = point.coef[:rows, own]
            own_point = Point(support, coef, point.loss, point.solved, own_dual)
            parts.append((one, own_point))
        return parts

    def _support_of(self, output: int, units: Sequence[int]) -> tuple[int, ...]:
        """Return one output's part of the sorted ``units``, numbered as if it were the only output."""
        first = output * self.n_units
        start = bisect_left(units, first)
        stop = bisect_left(units, first + self.n_units)
        return tuple(unit - first for unit in units[start:stop])

    def join(
        self, supports: Sequence[tuple[int, ...]], coefs: Sequence[Array]
    ) -> tuple[tuple[int, ...], Array]:
        units = []
        for output, own in enumerate(supports):
            units += [output * self.n_units + unit for unit in own]
        points = max(map(len, coefs))
        height = max(coef.shape[-2] for coef in coefs)
        joined = np.zeros((points, height, self.supports))
        for output, coef in enumerate(coefs):
            joined[:, : coef.shape[-2], output] = coef[..., 0]
        return tuple(units), joined
