"""A loss over a design matrix: one pass for the dual variable, gathered columns for all else."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..numerics import HOST, Array, add_to_diagonal, index
from .base import Dual, Expansion, Objective, Point
from .columns import Columns
from .gathered import Gathered
from .layout import Layout
from .panels import BLOCK, Panel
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
        open_columns = (scaling.factor > 0).index_fill_(
            0, index(structure.always, scaling.factor.device), False
        )
        self.usable = self.layout.norms(open_columns.unsqueeze(1).float()) > 0
        self._dead, self._spread = (t.to(HOST).numpy() for t in (scaling.factor == 0, scaling.spread))
        self._scale_ridge = False
        # Shared with the copies that differ only in their ridge.
        self._last: dict[tuple[int, ...], Panel] = {}
        self._at: dict[str, Any] = {}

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
        return (
            float(self.with_ridge(0.0).restrict(point.support).values(point.coef[None])[0])
            if self.l2
            else point.loss
        )

    def fitted_loss(self, point: Point) -> Loss:
        """Return the loss with whatever else it estimates, such as thresholds, fixed as at ``point``."""
        response = self.response
        if type(response.loss).fitted is Loss.fitted:
            return response.loss
        eta = response.predictor(self._on_all_rows(point.support).linear(point.coef))
        return response.loss.fitted(eta, response.y, response.weight)

    def penalty(self, units: Sequence[int]) -> Array:
        """Return the ridge on each restricted row, (rows, 1)."""
        which, ones = np.array(self.rows(units), dtype=np.int64), int(self.structure.intercept)
        penalty = np.zeros((ones + len(which), 1))
        # A dead column in a chosen group is all zeros here; a penalty keeps the Hessian regular.
        ridge = self.l2 * self._spread[which] ** 2 if self._scale_ridge else self.l2
        penalty[ones:, 0] = np.where(self._dead[which], 1, ridge)
        return penalty

    def rows(self, units: Sequence[int]) -> list[int]:
        """Return the column behind each row of the coefficients, the intercept apart."""
        return [*self.structure.always, *self.layout.coordinates(units)]

    def lanes(self, rows: int) -> int:
        return int(max(1, 8 * BLOCK // (rows * self.response.count)))

    def features(self, units: Sequence[int]) -> list[int]:
        return sorted(self.rows(units))

    def panel(self, units: Sequence[int]) -> Panel:
        """Return the standardised column behind each restricted row, (rows, n)."""
        key = tuple(units)
        if key not in self._last:
            self._last.clear()
            self._last[key] = self.columns.panel(self.rows(units), int(self.structure.intercept))
        return self._last[key]

    def restrict(self, units: Sequence[int]) -> Gathered:
        return self._on_all_rows(units)

    def _on_all_rows(self, units: Sequence[int]) -> Gathered:
        return Gathered(self.panel(units), self.penalty(units), self.response)

    def _local(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the slope (outputs, n) and the shared curvature (n,) of the loss in the predictor."""
        if self._at.get("point") is not point:
            linear = self._on_all_rows(point.support).linear(point.coef)
            weight = self.response.curvature(linear, shared=True)
            slope = self.response.total_and_slope(linear)[1]
            self._at.update(point=point, local=(torch.atleast_2d(slope), weight))
        return self._at["local"]

    def residual(self, point: Point) -> Tensor:
        """Return the vectors (outputs, all rows) whose product with X gives the dual variable."""
        return self.columns.on_all_rows(self._local(point)[0] / -self.response.mass)

    def dual_from(self, residual: Tensor, product: Tensor) -> Dual:
        """Return the dual variable off the support, given ``product = residual @ X``."""
        scaling = self.columns.scaling
        (total,) = self.response.ranks.sum(residual.sum(1, keepdim=True))
        values = torch.addcmul(product, total, scaling.shift, value=-1).mul_(scaling.factor).T
        return Dual(
            values, self.layout.norms(values).masked_fill_(~self.usable, -1), self.columns.design.dtype
        )

    def dual(self, point: Point) -> Dual:
        residual = self.residual(point)
        return self.dual_from(residual, self.columns.design.transposed_product(residual))

    def mean_curvature(self, point: Point) -> float:
        """Return the second derivative along a standardised column that is unrelated to the predictor."""
        return float(self.response.means(self._local(point)[1].sum())[0])

    def curvature(self, point: Point, units: Sequence[int]) -> float:
        spread = self._spread[self.layout.coordinates(units)]
        return self.mean_curvature(point) * float(spread @ spread / len(spread)) + self.l2

    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        gradient, inner, cross, own = self.response.means(*self._products(point, pool))
        return self._penalised(Expansion(gradient, inner, cross.T, own), point, pool)

    def _products(self, point: Point, pool: Sequence[int]) -> list[Tensor]:
        """Return the sums over rows behind each field of an :class:`Expansion`, ``cross`` transposed."""
        panel, outside = self.panel(point.support), self.layout.coordinates(pool)
        self.columns.prepare([*self.rows(point.support), *outside])
        slope, weight = self._local(point)
        gradients, crosses, owns = [panel.correlate(slope).T], [], []
        width = max(self.layout.widths(pool))
        step = 1 if self.layout.grouped else max(8, 2 * BLOCK // max(1, self.columns.n_rows))
        for first in range(0, len(pool), step):
            part = self.columns.standardized(self.layout.coordinates(pool[first : first + step]))
            weighted = part * weight
            gradients.append((slope @ part.T).T)
            crosses.append(panel.correlate(weighted))
            if self.layout.grouped:
                owns.append(torch.nn.functional.pad(weighted @ part.T, (0, width - len(part)) * 2)[None])
            else:
                owns.append(weighted.mul_(part).sum(1).view(-1, 1, 1))
        gradient, cross, own = (
            each[0] if len(each) == 1 else torch.cat(each) for each in (gradients, crosses, owns)
        )
        return [gradient, panel.gram(weight), cross, own]

    def _penalised(self, model: Expansion, point: Point, pool: Sequence[int]) -> Expansion:
        penalty = self.penalty([*point.support, *pool])
        inside, outside = penalty[: len(point.coef)], penalty[len(point.coef) :]
        model.gradient[: len(inside)] += inside * point.coef
        add_to_diagonal(model.inner, inside[:, 0])
        add_to_diagonal(model.own, self.layout.blocks(pool, free=False).split(outside[:, 0]))
        return model
