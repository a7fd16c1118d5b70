"""A probe on all columns under a cross-validated ridge: what the features hold, however many it takes.

No Hessian of that size fits in memory, so conjugate gradients do without, at two passes over X an iteration.
All of their scalars are a problem's own, so labels can share those passes and yet not affect each other.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batching import Job, Request, Stage, together
from ..fitting.folds import FOLDS, make_folds, rarest
from ..fitting.ridge import Ridges
from ..inputs.task import Task
from ..losses import Loss
from ..numerics import to_device
from ..objectives.columns import on_rows
from ..objectives.derivatives import pass_load
from ..objectives.glm import GLM
from ..objectives.response import Response
from ..objectives.responses import stack

# Ridges start at this many times the columns' total curvature over the rows, and fall by this factor, this
# many times at most.
FIRST_RIDGE = 40.0
RIDGE_RATIO = 4.0
RIDGES = 8
# Each starts from the last, and ends after this many iterations, or one that gains less than this share.
ITERATIONS = 15
SETTLED = 1e-3
# The multiples of Newton's step along a direction that are tried.
LENGTHS = np.array([0, 1 / 16, 1 / 2, 1, 2])


class Dense(NamedTuple):
    """Standardised coefficients (outputs, p + 1), the intercept last, and their predictor on all rows."""

    coef: Tensor
    linear: Tensor


def dense_probe(ridges: Ridges, task: Task, seed: int) -> Job[tuple[Tensor, Tensor, Loss]]:
    """Return the coefficients (outputs, p) and the intercepts, in X's units, and the loss as fitted."""
    objective = ridges.search
    l2, start = yield from _cross_validate(ridges, task, seed)
    fit = yield from FitDense(objective, start, l2)
    coef = fit.coef.cpu()
    factor = torch.from_numpy(objective.scaling.factor)
    shift = torch.from_numpy(objective.scaling.shift.copy())  # It may be read-only, which torch warns of.
    weight = coef[:, :-1] * factor
    return weight, coef[:, -1] - weight @ shift, _fitted_loss(objective.response, fit)


def _cross_validate(ridges: Ridges, task: Task, seed: int) -> Job[tuple[float, Dense]]:
    """Lower the ridge while the folds' test loss falls; return the best, and a fit to start from."""
    start = _null(ridges)
    l2 = chosen = _first_ridge(ridges)
    trained, tested = _folds(ridges.search, task, seed)
    fits = [start] * len(trained)
    lowest = math.inf
    for _ in range(RIDGES if trained else 0):
        folds = zip(trained, fits, strict=True)
        fits = yield from together(FitDense(fold, fit, l2) for fold, fit in folds)
        score = sum(map(_test_loss, trained, tested, fits))
        # On few test rows a lighter ridge may win narrowly by chance.
        if not score + 0.01 * abs(score) < lowest:
            break
        lowest = score
        chosen = l2
        start = fits[0]
        l2 /= RIDGE_RATIO
    return chosen, start


def _first_ridge(ridges: Ridges) -> float:
    scaling = ridges.search.scaling
    live_spread = scaling.spread[scaling.factor > 0]
    total_spread = float(np.square(live_spread).sum())
    return FIRST_RIDGE * ridges.curvature * total_spread / ridges.search.response.count


def _null(ridges: Ridges) -> Dense:
    objective = ridges.search
    design = objective.design
    outputs = ridges.null.coef.shape[1]
    coef = np.zeros((outputs, design.n_columns + 1))
    coef[:, -1] = ridges.null.coef[0] if objective.ones else 0
    on_device = to_device(coef, design.device)
    intercept = on_device[:, -1:]
    return Dense(on_device, intercept.expand(-1, design.n_rows))


def _folds(objective: GLM, task: Task, seed: int) -> tuple[list[GLM], list[Response]]:
    """Return the folds' problems and their test rows. With too few rows for any, the first ridge stands."""
    count = min(FOLDS, rarest(task)[1])
    folds = make_folds(task, count, seed) if count > 1 else []
    entries = objective.response.count * objective.design.n_columns
    if entries >= 2**21:  # On this much data, one fold is enough to choose by.
        folds = folds[:1]
    loss = objective.response.loss
    training = [replace(fold.train.response(), loss=loss) for fold in folds]
    tested = [replace(fold.test.response(), loss=loss) for fold in folds]
    return list(map(objective.on, training)), tested


def _own_linear(response: Response, fit: Dense) -> Tensor:
    return fit.linear if response.rows is None else fit.linear.index_select(1, response.rows)


def _fitted_loss(response: Response, fit: Dense) -> Loss:
    eta = response.predictor(_own_linear(response, fit))
    return response.loss.fitted(eta, response.y, response.weight)


def _test_loss(trained: GLM, tested: Response, fit: Dense) -> float:
    tested = replace(tested, loss=_fitted_loss(trained.response, fit))
    return float(tested.total(_own_linear(tested, fit))) / tested.mass


@dataclass(eq=False)
class FitDense(Request[Dense]):
    """Asks for the minimum on all columns under the ridge ``l2``."""

    objective: GLM
    start: Dense
    l2: float
    stage = Stage.PASS

    def kind(self) -> Hashable | None:
        return self.objective.kind

    def load(self) -> float:
        return pass_load(self.objective.design, len(LENGTHS) * len(self.start.coef))

    @classmethod
    def serve(cls, batch: Sequence["FitDense"]) -> list[Dense]:
        problems = _Problems(batch)
        coef = torch.stack([request.start.coef for request in batch])
        linear = torch.stack([request.start.linear for request in batch])
        going = torch.ones(len(batch), 1, 1, dtype=torch.bool, device=coef.device)
        direction = earlier = None
        for _ in range(ITERATIONS):
            gradient = problems.gradient(coef, linear)
            if direction is None or earlier is None:
                direction = -gradient
            else:
                direction = _conjugate(direction, gradient, earlier)
            earlier = gradient
            change = problems.linear(direction)
            step, gain = problems.line_search(coef, linear, gradient, direction, change)
            coef = torch.where(going, coef + step * direction, coef)
            linear = torch.where(going, linear + step * change, linear)
            going = going & (gain > SETTLED)
            if not going.any():
                break
        return list(map(Dense, coef, linear))


def _conjugate(direction: Tensor, gradient: Tensor, earlier: Tensor) -> Tensor:
    """Return the next direction by Polak and Ribière's rule, given the ``earlier`` gradient."""
    kept = _inner(gradient, gradient - earlier) / _inner(earlier, earlier)
    kept = kept.nan_to_num(0, 0, 0).clamp_min(0)
    return kept * direction - gradient


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


class _Problems:
    """The objectives of a batch. Coefficients are (problems, outputs, p + 1)."""

    def __init__(self, batch: Sequence[FitDense]) -> None:
        objectives = [request.objective for request in batch]
        self.design = design = objectives[0].design
        self.ones = objectives[0].ones
        self.responses = stack([each.response for each in objectives])
        scalings = [each.scaling for each in objectives]
        table = np.array([(each.shift, each.factor) for each in scalings])
        on_device = to_device(table[:, :, None], design.device)
        self.shift, self.factor = on_device.unbind(1)
        ridge = np.zeros((len(batch), 1, design.n_columns + 1))
        ridge[:, 0, :-1] = [[request.l2] for request in batch]
        self.ridge = to_device(ridge, design.device)
        self.mass = to_device(self.responses.mass[:, None, None], design.device)
        self.lengths = to_device(LENGTHS[:, None], design.device)

    def _own_rows(self, linear: Tensor) -> Tensor:
        return on_rows(linear, self.responses.rows)

    def linear(self, coef: Tensor) -> Tensor:
        weight = coef[..., :-1] * self.factor
        at_shift = (weight * self.shift).sum(2, keepdim=True)
        bias = coef[..., -1:] - at_shift
        products = self.design.product(weight.flatten(0, 1))
        return products.unflatten(0, coef.shape[:2]) + bias

    def gradient(self, coef: Tensor, linear: Tensor) -> Tensor:
        _, slopes = self.responses.totals_and_slopes(self._own_rows(linear))
        slopes = self.responses.on_all_rows(slopes / self.mass)
        sums = slopes.sum(2, keepdim=True)
        products = self.design.transposed_product(slopes.flatten(0, 1))
        products = products.unflatten(0, coef.shape[:2])
        by_column = (products - sums * self.shift) * self.factor
        gradient = torch.cat([by_column, sums * self.ones], 2)
        return gradient.addcmul_(self.ridge, coef)

    def line_search(
        self, coef: Tensor, linear: Tensor, gradient: Tensor, direction: Tensor, change: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the best multiple of Newton's step along ``direction``, and the share that it gains."""
        linear = self._own_rows(linear)
        change = self._own_rows(change)
        pull = self.ridge * direction
        ridge_bend = _inner(pull, direction)
        loss_bend = _inner(self.responses.curvatures(linear) * change, change)
        bend = loss_bend / self.mass + ridge_bend
        newton = -_inner(gradient, direction) / bend
        steps = newton.nan_to_num(0, 0, 0) * self.lengths

        moves = steps[..., None]
        trials = torch.addcmul(linear[:, None], moves, change[:, None])
        losses = self.responses.totals(trials)[..., None] / self.mass
        ridge_changes = steps * (_inner(pull, coef) + steps * ridge_bend / 2)
        values = losses + ridge_changes
        lowest, best = values.nan_to_num(math.inf).min(1, keepdim=True)
        current = values[:, :1]  # The first of the lengths is zero.
        gain = (current - lowest) / current.abs()
        return steps.gather(1, best), gain
