"""A probe on all columns under a cross-validated ridge: what the features hold, however many it takes.

No Hessian of that size fits in memory, so LBFGS runs without one, at two passes over X an evaluation.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..fitting.folds import FOLDS, make_folds, rarest
from ..fitting.task import Task
from ..numerics import to_device
from ..objectives.glm import GLM
from ..optim.solve import solve

# Ridges start at this many times the columns' total curvature over the rows, and fall by this factor, this
# many times at most. Each starts from the last, and gets this many iterations.
FIRST, FALL, RIDGES, ITERATIONS = 40.0, 4.0, 8, 30


def dense_probe(objective: GLM, task: Task, seed: int) -> tuple[Tensor, Tensor]:
    """Return the coefficients (outputs, p) and the intercepts, in X's units."""
    design, scaling, count = objective.columns.design, objective.columns.scaling, min(FOLDS, rarest(task)[1])
    # On large data one fold is enough to choose by. With none, the first ridge stands.
    folds = make_folds(task, count, seed)[: 1 if objective.large else None] if count > 1 else []
    trained = _shares([task, *(fold.train for fold in folds)])
    tested = _shares([fold.test for fold in folds]) if folds else trained[:0]
    bare, outputs = objective.without_always(), task.outputs or 1
    null = solve(bare, (), np.zeros((1, bare.layout.free, outputs)), 1e-6)
    # LBFGS's tolerances are absolute, so it sees the loss and the coefficients in units of the null model's.
    height, curvature = max(abs(null.loss), 1e-300), max(bare.mean_curvature(null), 1e-300)
    unit, origin = math.sqrt(height / curvature), to_device(null.coef.sum(0), design.device)
    # The last entry of each row is its intercept.
    coef = trained.new_zeros(len(trained), outputs, design.n_columns + 1)
    l2 = FIRST * float(scaling.spread[scaling.factor > 0].square().sum()) / objective.response.count

    def in_units() -> tuple[Tensor, Tensor]:
        weight = unit * coef[..., :-1] * scaling.factor
        return weight, origin + unit * coef[..., -1] - weight @ scaling.shift

    def predictor() -> Tensor:
        weight, bias = in_units()
        linear = design.product(weight.flatten(0, 1)).unflatten(0, bias.shape) + bias[..., None]
        return linear + (0 if task.offset is None else task.offset)

    def total(etas: Tensor, shares: Tensor) -> Tensor:
        loss, rows = objective.response.loss, etas[:, 0] if task.outputs is None else etas.mT
        return sum(
            (loss.total(eta, task.y, share) for eta, share in zip(rows, shares, strict=True)),
            coef.new_zeros(()),
        )

    def closure() -> Tensor:
        eta = predictor().requires_grad_()
        with torch.enable_grad():
            loss = total(eta, trained) / height
            slope = unit * torch.autograd.grad(loss, eta)[0]
        sums, products = slope.sum(2, keepdim=True), design.transposed_product(slope.flatten(0, 1))
        gradient = (products.unflatten(0, slope.shape[:2]) - sums * scaling.shift) * scaling.factor
        coef.grad = torch.cat([gradient + l2 * coef[..., :-1], sums * objective.structure.intercept], 2)
        return loss.detach() + l2 / 2 * coef[..., :-1].square().sum()

    lowest, best = math.inf, in_units()
    for _ in range(RIDGES):
        settings = {"history_size": 10, "tolerance_change": 1e-6, "line_search_fn": "strong_wolfe"}
        torch.optim.LBFGS([coef], max_iter=ITERATIONS, **settings).step(closure)  # type: ignore[arg-type]
        score = float(total(predictor()[1:], tested))
        if not score < lowest:
            break
        lowest, best, l2 = score, in_units(), l2 / FALL
    return best[0][0], best[1][0]


def _shares(tasks: list[Task]) -> Tensor:
    """Return each row's share of each task's weight, (tasks, n)."""
    y, weights = tasks[0].y, [task.full_weight() for task in tasks]
    stacked = torch.stack([to_device(np.ones(len(y)) if w is None else w, y.device) for w in weights])
    return stacked / stacked.sum(1, keepdim=True)
