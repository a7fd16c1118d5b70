"""A loss over a design matrix: one pass for the dual variable, gathered columns for all else."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST, index, to_host
from .base import Dual, Expansion, Objective, Point
from .columns import Columns
from .gathered import BLOCK, Gathered, gram
from .layout import Layout
from .response import Response


@dataclass(frozen=True)
class Structure:
    """Which coefficients are free, and which go together. ``owner`` is as in :class:`Layout`."""

    intercept: bool
    always: tuple[int, ...]
    owner: np.ndarray | None


class GLM(Objective):
    """The mean loss of a linear predictor in standardised columns, plus a ridge.

    The free rows are the intercept, if any, and then the columns that are always included.
    """

    eps = torch.finfo(torch.float64).eps
    exact_hessian = True
    negligible = 0.0

    def __init__(self, columns: Columns, response: Response, structure: Structure) -> None:
        self.columns = columns
        self.response = response
        self.structure = structure
        self.layout = Layout(structure.intercept + len(structure.always), structure.owner)
        self.breadth = int(min(max(2**15 // response.count, 32), 128))
        self.l2 = 0.0
        scaling = columns.scaling
        open_columns = (scaling.factor > 0).index_fill_(0, index(structure.always, scaling.factor.device), False)
        self.usable = self.layout.norms(open_columns.unsqueeze(1).float()) > 0
        self._dead, self._spread = (scaling.factor == 0).to(HOST), scaling.spread.to(HOST)
        self._scale_ridge = False
        # Shared with the copies that differ only in their ridge.
        self._last: dict[tuple[int, ...], Tensor] = {}

    def with_ridge(self, l2: float, standardized: bool = False) -> "GLM":
        """Return this problem under another ridge; ``standardized`` weighs it by each column's spread."""
        other = copy.copy(self)
        other.l2, other._scale_ridge = l2, standardized
        return other

    def without_always(self) -> "GLM":
        """Return this problem with no free columns, only the intercept."""
        if not self.structure.always:
            return self
        return GLM(self.columns, self.response, replace(self.structure, always=()))

    def data_loss(self, point: Point) -> float:
        """Return the mean loss without the ridge."""
        return float(self.with_ridge(0.0).restrict(point.support).values(point.coef[None])) if self.l2 else point.loss

    def _penalty(self, columns: Sequence[int], ones: int = 0) -> Tensor:
        which = index(columns)
        spread = self._spread[which]
        penalty = spread.square() * self.l2 if self._scale_ridge else torch.full_like(spread, self.l2)
        # A dead column in a chosen group is all zeros here; a penalty keeps the Hessian regular.
        return torch.nn.functional.pad(penalty.masked_fill_(self._dead[which], 1), (ones, 0)).unsqueeze(1)

    def rows(self, units: Sequence[int]) -> list[int]:
        """Return the column behind each row of the coefficients, the intercept apart."""
        return [*self.structure.always, *self.layout.coordinates(units)]

    def features(self, units: Sequence[int]) -> list[int]:
        return sorted(self.rows(units))

    def restrict(self, units: Sequence[int]) -> Gathered:
        key, columns, ones = tuple(units), self.rows(units), int(self.structure.intercept)
        if key not in self._last:
            self._last.clear()
            self._last[key] = self.columns.standardized(columns, ones)
        return Gathered(self._last[key], self._penalty(columns, ones), self.response)

    def residual(self, point: Point) -> Tensor:
        """Return the vectors (outputs, all rows) whose product with X gives the dual variable."""
        slope = self.response.total_and_slope(self.restrict(point.support).linear(point.coef))[1]
        residual = slope / -self.response.mass
        if self.columns.rows is None:
            return residual
        return residual.new_zeros(len(slope), self.columns.design.n_rows).index_copy_(1, self.columns.rows, residual)

    def dual_from(self, residual: Tensor, product: Tensor) -> Dual:
        """Return the dual variable off the support, given ``product = residual @ X``."""
        scaling = self.columns.scaling
        (total,) = self.response.ranks.sum(residual.sum(1, keepdim=True))
        values = torch.addcmul(product.double(), total, scaling.shift, value=-1).mul_(scaling.factor).T
        return Dual(values, self.layout.norms(values).masked_fill_(~self.usable, -1), product.dtype)

    def dual(self, point: Point) -> Dual:
        residual = self.residual(point)
        return self.dual_from(residual, self.columns.design.transposed_product(residual))

    def mean_curvature(self, point: Point) -> float:
        """Return the second derivative along a standardised column that is unrelated to the predictor."""
        weight = self.response.curvature(self.restrict(point.support).linear(point.coef), shared=True)
        return float(self.response.ranks.sum(weight.sum())[0]) / self.response.mass

    def curvature(self, point: Point, units: Sequence[int]) -> float:
        spread = self._spread[index(self.layout.coordinates(units))]
        return self.mean_curvature(point) * float(spread.square().mean()) + self.l2

    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        problem, outside = self.restrict(point.support), self.layout.coordinates(pool)
        self.columns.load([*self.rows(point.support), *outside])
        linear = problem.linear(point.coef)
        slope, weight = self.response.total_and_slope(linear)[1], self.response.curvature(linear, shared=True)
        gradients, crosses, owns = [problem.matrix @ slope.T], [], []
        width = max(self.layout.widths(pool))
        step = 1 if self.layout.grouped else max(8, 2 * BLOCK // max(1, self.columns.n_rows))
        for first in range(0, len(pool), step):
            part = self.columns.standardized(self.layout.coordinates(pool[first : first + step]))
            weighted = part * weight
            gradients.append((slope @ part.T).T)
            crosses.append(problem.matrix @ weighted.T)
            if self.layout.grouped:
                owns.append(torch.nn.functional.pad(weighted @ part.T, (0, width - len(part)) * 2)[None])
            else:
                owns.append(weighted.mul_(part).sum(1).view(-1, 1, 1))
        sums = torch.cat(gradients), gram(problem.matrix, weight), torch.cat(crosses, 1), torch.cat(owns)
        model = Expansion(*(t.div_(self.response.mass) for t in to_host(*self.response.ranks.sum(*sums))))
        model.gradient[: len(point.coef)] += problem.penalty * point.coef
        model.inner.diagonal().add_(problem.penalty[:, 0])
        ridge = self.layout.blocks(pool, free=False).split(self._penalty(outside)[:, 0])
        model.own.diagonal(0, 1, 2).add_(ridge)
        return model
