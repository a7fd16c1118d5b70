"""A loss over a design matrix: one pass for the dual variable, gathered columns for all else."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..numerics import HOST, Array, add_to_diagonal, in_range, index, to_device, to_host
from .base import Expansion, Objective, Point
from .columns import Columns
from .gathered import Gathered
from .layout import Layout
from .panels import BLOCK, Panel
from .response import Response

# The pool holds about this many entries, within these numbers of units. A wider one finds better swaps, at a
# cost that grows with its square. A quadratic loss gains less from it, as its duals rank better.
POOL, NARROWEST, WIDEST, WIDEST_QUADRATIC = 2**20, 32, 192, 48
# X is large from this many entries on, and its columns are long above this many rows.
LARGE, LONG = 2**21, 2**15
# Columns are rare if the median of a sample of this many is filled to less than this share.
SAMPLE, RARE = 9, 0.25


@dataclass(frozen=True)
class Structure:
    """Which coefficients are free, and which go together. ``owner`` is as in :class:`Layout`.

    If ``screened``, faint columns are left out; see :class:`Scaling`. ``allowed`` (p, supports) masks the
    columns that each support may choose, and ``bounds`` (2, p) are those of their coefficients, in X's units.
    """

    intercept: bool
    always: tuple[int, ...]
    owner: np.ndarray | None
    screened: bool = False
    allowed: np.ndarray | None = None
    bounds: np.ndarray | None = None


class GLM(Objective):
    """The mean loss of a linear predictor in standardised columns, plus a ridge.

    The free rows are the intercept, if any, and then the columns that are always included. ``refined`` says
    that a search will want the units' promise as well as their duals, and ``wary`` that an exchange must
    gain more than chance would. ``usable`` (supports or 1, ``n_units``) masks
    what each support may choose, and ``choices`` is how many that is.
    """

    eps = torch.finfo(torch.float64).eps
    exact_hessian = True
    gathered = Gathered
    supports = 1
    negligible = l2 = 0.0
    refined = tuned = wary = _scale_ridge = False
    _further: Array | float = 0.0

    def __init__(self, columns: Columns, response: Response, structure: Structure) -> None:
        self.columns = columns
        self.response, self.quadratic = response, response.loss.quadratic
        self.structure = structure
        self.layout = Layout(structure.intercept + len(structure.always), structure.owner)
        widest = WIDEST_QUADRATIC if self.quadratic else WIDEST
        self.breadth = int(min(max(POOL // response.count, NARROWEST), widest))
        self.large = response.count * columns.design.n_columns >= LARGE
        self.noise = 1e-9 if columns.design.dtype == torch.float64 else 1e-5
        scaling = columns.scaling
        open_columns = (scaling.factor > 0).index_fill_(
            0, index(structure.always, scaling.factor.device), False
        )
        allowed = np.ones((1, 1), dtype=bool) if structure.allowed is None else structure.allowed
        masks = (open_columns[:, None] & to_device(allowed, open_columns.device)).float().split(1, 1)
        self.usable = torch.stack([self.layout.norms(mask) > 0 for mask in masks])
        self.n_units, self.choices = self.usable.shape[1], int(self.usable.sum(1).min())
        self._dead, self._spread = (t.to(HOST).numpy() for t in (scaling.factor == 0, scaling.spread))
        self._limits, self.directions = None, None
        if (bounds := structure.bounds) is not None:
            self._limits = np.where(
                self._dead, 0, bounds / np.where(self._dead, 1, to_host(scaling.factor)[0])
            )
            # The least and the greatest dual that a coefficient at zero can follow.
            self.directions = to_device(
                np.where(bounds == 0, 0, [[-np.inf], [np.inf]]), scaling.factor.device
            )
        # Shared with the copies that differ only in their ridge.
        self._last: dict[tuple[int, ...], Panel] = {}
        self._at: dict[str, Any] = {}

    def with_ridge(self, l2: float, standardized: bool = False) -> "GLM":
        """Return this problem under another ridge; ``standardized`` weighs it by each column's spread."""
        other = copy.copy(self)
        other.l2, other._scale_ridge = l2, standardized
        return other

    def with_further_ridge(self, units: Sequence[int], ridges: Array) -> "GLM":
        """Return this problem on ``units`` alone, with more ridge on each of them."""
        other = copy.copy(self)
        other._further = np.r_[np.zeros(len(self.structure.always)), ridges.repeat(self.layout.widths(units))]
        return other

    def without_always(self) -> "GLM":
        """Return this problem with no free columns, only the intercept."""
        if not self.structure.always:
            return self
        return GLM(self.columns, self.response, replace(self.structure, always=()))

    def data_loss(self, point: Point) -> float:
        """Return the mean loss without the ridge."""
        if not self.l2:
            return point.loss
        return float(self.with_ridge(0.0).restrict(point.support).values(point.coef[None])[0])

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
        penalty[ones:, 0] = np.where(self._dead[which], 1, ridge + self._further)
        return penalty

    def limits(self, units: Sequence[int]) -> Array | None:
        if self._limits is None:
            return None
        free = np.tile([[-np.inf], [np.inf]], int(self.structure.intercept))
        return np.concatenate([free, self._limits[:, self.rows(units)]], 1)[:, :, None]

    def rows(self, units: Sequence[int]) -> list[int]:
        """Return the column behind each row of the coefficients, the intercept apart."""
        return [*self.structure.always, *self.layout.coordinates(units)]

    def on_columns(self, point: Point) -> Array:
        """Return the coefficients of the intercept, if any, and of each of :meth:`rows`."""
        return point.coef

    def lanes(self, rows: int) -> int:
        if self.quadratic or self._limits is not None:
            return 0
        return int(max(1, 8 * BLOCK // (rows * self.response.count)))

    @property
    def misjudged(self) -> bool:
        """That is where a typical column is mostly empty, as word counts are, in whatever storage."""
        if self.quadratic or self.tuned:  # The model is exact, or the ridge keeps rare columns down.
            return False
        if self.response.count > LONG:  # A single row weighs little, and a second pass is dear.
            return False
        if "rare" not in self._at:
            alive = np.flatnonzero(~self._dead)
            sample = np.unique(alive[np.linspace(0, len(alive) - 1, SAMPLE).astype(int)])
            (filled,) = self.response.means(self.columns.filled(sample.tolist(), self.response.weight))
            self._at["rare"] = bool(np.median(filled) < RARE)
        return self._at["rare"]

    @property
    def uneven(self) -> bool:
        """Whether columns differ so much in curvature that a pass for it is worth its time."""
        return self.misjudged

    def bends(self, point: Point) -> Tensor:
        """Return the curvature of each row, (supports, n)."""
        return self.local(point)[1].mean(0, keepdim=True)

    def features(self, units: Sequence[int]) -> list[int]:
        return sorted(self.rows(units))

    def panel(self, units: Sequence[int]) -> Panel:
        """Return the standardised column behind each restricted row, (rows, n)."""
        key = tuple(units)
        if key not in self._last:
            self._last.clear()
            self._last[key] = self._panel(units)
        return self._last[key]

    def _panel(self, units: Sequence[int], rough: bool = False) -> Panel:
        return self.columns.panel(self.rows(units), int(self.structure.intercept), rough)

    def restrict(self, units: Sequence[int]) -> Gathered:
        return self._on_all_rows(units)

    def _on_all_rows(self, units: Sequence[int]) -> Gathered:
        return self.gathered(self.panel(units), self.penalty(units), self.response)

    def tune(self) -> None:
        """Aim at new rows, under a ridge that is cross-validated. A wide search would only fit more noise."""
        self.tuned = self.wary = True
        self.breadth = NARROWEST if self.supports == 1 else self.breadth

    def luck(self, loss: float) -> float:
        # The luckiest of p columns of noise raises the log-likelihood by about log p.
        return math.log(self.n_units) * self.response.nat(loss) if self.wary else 0.0

    def centred(self, coef: Array) -> Array:
        return coef - coef.mean(-1, keepdims=True) if self.response.loss.relative else coef

    def local(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the slope and the cautious curvature in the predictor, each (outputs or 1, n)."""
        if self._at.get("point") is not point:
            linear = self._on_all_rows(point.support).linear(point.coef)
            slope = torch.atleast_2d(self.response.total_and_slope(linear.detach())[1])
            self._at.update(point=point, local=(slope, self.response.curvature(linear, slope)))
        return self._at["local"]

    def mean_curvature(self, point: Point) -> float:
        """Return the second derivative along a standardised column that is unrelated to the predictor."""
        response, linear = self.response, self._on_all_rows(point.support).linear(point.coef)
        each = response.curvature(linear)
        return float(response.means(each.mean(0).sum())[0])

    def curvature(self, point: Point, units: Sequence[int]) -> float:
        spread = self._spread[self.layout.coordinates(units)]
        return self.mean_curvature(point) * float(spread @ spread / len(spread)) + self.l2

    def expand(self, point: Point, pool: Sequence[int]) -> Expansion:
        units = [*point.support, *pool]
        (gradient, hessian, noise), penalty = self._expand_loss(point, units), self.penalty(units)
        gradient[: len(point.coef)] += penalty[: len(point.coef)] * point.coef
        return Expansion(gradient, add_to_diagonal(hessian, penalty[:, 0]), noise)

    def _expand_loss(self, point: Point, units: Sequence[int]) -> Expansion:
        panel = self._panel(units, rough=True)
        sums = map(in_range, (panel.correlate, panel.gram), self.local(point), [panel.dtype] * 2)
        gradient, hessian = self.response.means(*sums)
        return Expansion(gradient.T, hessian, self.noise)
