"""A loss over a design matrix: one pass for the dual variable, gathered columns for all else."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..batching import Job
from ..losses import Loss, formula_of, is_built_in
from ..numerics import Array, add_to_diagonal, items_per_block, normalised, sized_for, to_host
from .base import Dual, Objective, Point, QuadraticModel, open_directions
from .columns import Source
from .derivatives import Differentiate, Multiply
from .gathered import FEW_OUTPUTS, Gathered
from .layout import Layout
from .panels import BLOCK, DensePanel, Panel
from .response import Response
from .responses import stack
from .scaling import Scaling

# On the CPU, a batch gathers about this many entries.
BATCH = 4 * BLOCK


@dataclass(frozen=True)
class Structure:
    """Which coefficients are free, and which go together. ``owner`` is as in :class:`Layout`.

    If ``screened``, columns that hold only rounding errors are left out. ``bounds`` (2, p) are those of the
    coefficients, in X's units.
    """

    intercept: bool
    always: tuple[int, ...]
    owner: np.ndarray | None
    screened: bool = False
    bounds: np.ndarray | None = None


class GLM(Objective):
    """The mean loss of a linear predictor in standardised columns, plus a ridge.

    The free rows are the intercept, if any, and then the columns that are always included.

    Attributes
    ----------
    supports : int
        How many supports a point has.
    usable : (units,) bool
        The units that a support may choose; ``choices`` is their number.
    noise : float
        The relative error of a curvature that is taken in X's precision.
    """

    eps = torch.finfo(torch.float64).eps
    hessian_noise = 1e-13
    points_at_once = 16
    supports = 1
    negligible = 0.0
    l2 = 0.0
    _by_spread = False
    _further: Array | float = 0.0

    def __init__(self, source: Source, scaling: Scaling, response: Response, structure: Structure) -> None:
        self.source = source
        self.design = source.design
        self.scaling = scaling
        self.response = response
        self.structure = structure
        self.quadratic = response.loss.quadratic
        self.smooth = is_built_in(response.loss)
        self.kind = self._kind()
        self.ones = int(structure.intercept)
        self.layout = Layout(self.ones + len(structure.always), structure.owner)
        self.noise = 1e-9 if self.design.dtype == torch.float64 else 1e-5
        open_columns = scaling.factor > 0
        open_columns[list(structure.always)] = False
        self._limits = None
        if (bounds := structure.bounds) is not None:
            open_columns &= bounds[0] < bounds[1]
            self._limits = np.where(scaling.factor > 0, bounds / scaling.factor, 0)
        self.usable = self.layout.sums(open_columns) > 0
        self.n_units = len(self.usable)
        self.choices = int(self.usable.sum())

    @property
    def stackable(self) -> bool:
        """Whether problems on other rows, or with another y, can join it in a batch."""
        few_outputs = (self.response.outputs or 1) <= FEW_OUTPUTS
        return formula_of(self.response.loss) is not None and (few_outputs or self.quadratic)

    def _kind(self) -> Hashable | None:
        response = self.response
        # A stack pads a problem with its own last row, so it needs one.
        if self.stackable and response.on_every_rank:
            formula = formula_of(response.loss)
            return id(self.source), formula, response.outputs, response.offset is None
        # Several supports of one problem can still be tried together.
        return id(response) if self.smooth else None

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def with_ridge(self, l2: float, by_spread: bool = False) -> Self:
        """Return this problem under another ridge, which may be weighted by each column's squared spread."""
        return self._with(l2=l2, _by_spread=by_spread)

    def with_further_ridge(self, units: Sequence[int], ridges: Array) -> Self:
        """Return this problem on ``units`` alone, with more ridge on each of them."""
        free = np.zeros(len(self.structure.always))
        by_column = ridges.repeat(self.layout.widths(units))
        return self._with(_further=np.append(free, by_column))

    def with_negligible(self, negligible: float) -> Self:
        return self._with(negligible=negligible)

    def on(self, response: Response) -> Self:
        """Return the loss of other rows, without a ridge, in the same coordinates."""
        return type(self)(self.source, self.scaling, response, self.structure)

    def without_always(self) -> "GLM":
        """Return this problem with no free columns, only the intercept."""
        if not self.structure.always:
            return self
        structure = replace(self.structure, always=())
        return GLM(self.source, self.scaling, self.response, structure)

    def load(self, rows: int) -> float:
        return rows * self.source.longest / sized_for(self.design.device, BATCH)

    def columns(self, units: Sequence[int]) -> list[int]:
        """Return the column behind each row of the coefficients, the intercept apart."""
        return [*self.structure.always, *self.layout.coordinates(units)]

    def on_columns(self, point: Point) -> Array:
        """Return the coefficients of the intercept, if any, and of each of :meth:`columns`."""
        return point.coef

    def features(self, units: Sequence[int]) -> list[int]:
        return sorted(self.columns(units))

    def penalty(self, units: Sequence[int]) -> Array:
        """Return the ridge on each restricted row, (rows, 1)."""
        columns = np.array(self.columns(units), dtype=np.int64)
        penalty = np.zeros((self.ones + len(columns), 1))
        penalty[self.ones :, 0] = self.ridge(columns) + self._further
        if self.layout.grouped or self.structure.always:
            # A dead column that came along is all zeros here; a penalty keeps the Hessian regular.
            penalty[self.ones :][self.scaling.factor[columns] == 0] = 1
        return penalty

    def ridge(self, columns: Array | slice) -> Array | float:
        return self.l2 * self.scaling.spread[columns] ** 2 if self._by_spread else self.l2

    def ridge_term(self, point: Point) -> float:
        if not self.l2:
            return 0.0
        terms = self.penalty(point.support) * point.coef**2
        return float(terms.sum()) / 2

    def data_loss(self, point: Point) -> float:
        """Return the mean loss without the ridge."""
        return point.loss - self.ridge_term(point)

    def restated(self, point: Point, source: "GLM") -> Point:
        """Return a point of ``source``, which has another ridge, with its loss under this one."""
        if source is self:
            return point
        loss = source.data_loss(point) + self.ridge_term(point)
        return replace(point, loss=loss, promise=None)

    def limits(self, units: Sequence[int]) -> Array | None:
        if self._limits is None:
            return None
        unbounded = [[-np.inf], [np.inf]]
        of_intercept = np.tile(unbounded, self.ones)
        of_columns = self._limits[:, self.columns(units)]
        limits = np.concatenate([of_intercept, of_columns], 1)
        return limits[:, :, None]

    def centred(self, coef: Array) -> Array:
        if not self.response.loss.relative:
            return coef
        return coef - coef.mean(-1, keepdims=True)

    def linear(self, point: Point) -> Tensor:
        """Return the point's predictor without its offset, (outputs, n)."""
        problem = self.restrict(point.support).unmerged()
        return problem.linear(point.coef[None])[0]

    def fitted_loss(self, point: Point) -> Loss:
        """Return the loss with whatever else it estimates, such as thresholds, fixed as at ``point``."""
        response = self.response
        if type(response.loss).fitted is Loss.fitted:
            return response.loss
        eta = response.predictor(self.linear(point))
        return response.loss.fitted(eta, response.y, response.weight)

    def restrict(self, units: Sequence[int]) -> Gathered:
        """Return the restricted problem as a batch of one."""
        return self.restrict_all([self], [units])

    @classmethod
    def restrict_all(
        cls,
        objectives: Sequence["GLM"],
        units: Sequence[Sequence[int]],
    ) -> Gathered:
        responses = stack([each.response for each in objectives])
        panel = cls._panel(objectives, units, responses.rows, torch.float64)
        return Gathered(panel, _penalties(objectives, units), responses)

    @classmethod
    def _panel(
        cls,
        objectives: Sequence["GLM"],
        units: Sequence[Sequence[int]],
        rows: Tensor | None,
        dtype: torch.dtype,
    ) -> Panel:
        first = objectives[0]
        columns = columns_of(objectives, units)
        scalings = [each.scaling for each in objectives]
        return DensePanel(first.source.standardized(columns, scalings, first.ones, rows, dtype))

    def differentiate(self, point: Point) -> Job[None]:
        if point.known_dual is not None:
            return
        by_row = yield from Differentiate(self, point.support, point.coef[None])
        products, totals = yield from Multiply(self.design, by_row.slope, rough=True)
        values = totals[:, None] * self.scaling.shift
        values -= products
        values *= self.scaling.factor
        point.known_dual = Dual(
            values=values.T,
            norms=self._norms(values.T),
            precision=self.design.dtype,
            intercept=-totals,
            curvature=by_row.curvature,
            mean_curvature=by_row.mean_curvature,
        )

    def allowed(self, dual: Array) -> Array:
        if self._limits is None:
            return dual
        least, greatest = open_directions(self._limits)[:, :, None]
        return dual.clip(least, greatest)

    def nat(self, loss: float) -> float:
        return self.response.nat(loss)

    def _norms(self, values: Array) -> Array:
        """Return each unit's length of the dual ``values``; -1 if that is NaN or the unit is not usable."""
        norms = self.layout.norms(self.allowed(values))
        by_support = np.fmax(norms, -1).reshape(self.supports, -1)
        return np.where(self.usable, by_support, -1).ravel()

    def curvature(self, point: Point, units: Sequence[int]) -> float:
        spread = self.scaling.spread[self.layout.coordinates(units)]
        return point.dual.mean_curvature * float(spread @ spread) / len(spread) + self.l2

    @property
    def rough_dtype(self) -> torch.dtype:
        """X's precision is enough for a model of centred columns."""
        return self.design.dtype if self.scaling.standardized else torch.float64

    def _model_rows(self, curvature: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return the rows that models are taken on, None for all, and their weights."""
        return None, curvature

    @classmethod
    def expand_all(
        cls,
        objectives: Sequence["GLM"],
        points: Sequence[Point],
        pools: Sequence[Sequence[int]],
    ) -> QuadraticModel:
        first = objectives[0]
        problems = zip(points, pools, strict=True)
        units = [[*point.support, *pool] for point, pool in problems]
        curvature = torch.stack([point.dual.curvature for point in points])
        rows, weights = first._model_rows(curvature)
        grams = cls._grams(objectives, units, rows, weights)
        (hessian,) = to_host(*first.design.ranks.sum(grams))
        gradient = np.stack(list(map(GLM._gradient, objectives, points, units)))

        penalty = _penalties(objectives, units)
        coef = np.stack([point.coef for point in points])
        held = coef.shape[1]
        gradient[:, :held] += penalty[:, :held] * coef
        add_to_diagonal(hessian, penalty.swapaxes(1, 2))
        return QuadraticModel(gradient, hessian, first.noise)

    @classmethod
    def _grams(
        cls,
        objectives: Sequence["GLM"],
        units: Sequence[Sequence[int]],
        rows: Tensor | None,
        weights: Tensor,
    ) -> Tensor:
        """Return each problem's weighted inner products, taken a few at a time to stay in cache."""
        first = objectives[0]
        columns = columns_of(objectives, units)
        first.source.prepare(columns)
        unit = weights.sum(2, keepdim=True)
        shares = normalised(weights, unit, first.rough_dtype)
        panel_size = columns.shape[1] * weights.shape[2]
        step = items_per_block(weights.device, BLOCK, panel_size)
        grams = []
        for start in range(0, len(objectives), step):
            some = slice(start, start + step)
            own_rows = None if rows is None else rows[some]
            panel = cls._panel(objectives[some], units[some], own_rows, shares.dtype)
            grams.append(panel.gram(shares[some].to(panel.dtype)))
        return torch.cat(grams) * unit[..., None]

    def _gradient(self, point: Point, units: Sequence[int]) -> Array:
        """Return the gradient of the loss alone, in the free rows and ``units``."""
        dual = point.dual
        of_intercept = dual.intercept[None][: self.ones]
        of_columns = dual.values[self.columns(units)]
        return -np.concatenate([of_intercept, of_columns])


def columns_of(objectives: Sequence[GLM], units: Sequence[Sequence[int]]) -> Array:
    """Return each problem's columns of X, (problems, count)."""
    columns = list(map(GLM.columns, objectives, units))
    return np.array(columns, dtype=np.int64)


def _penalties(objectives: Sequence[GLM], units: Sequence[Sequence[int]]) -> Array:
    problems = zip(objectives, units, strict=True)
    return np.stack([objective.penalty(own) for objective, own in problems])
