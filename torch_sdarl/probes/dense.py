"""A probe on all columns under a cross-validated ridge: what the features hold, however many it takes.

No Hessian of that size fits in memory, so LBFGS runs without one, at two passes over X an evaluation.
"""

import math

import torch
from torch import Tensor

from ..fitting.folds import FOLDS, make_folds, rarest
from ..fitting.task import Task
from ..numerics import to_device
from ..objectives.glm import GLM

# Ridges start at this many times the columns' total variance over the rows, and fall by this factor, this
# many times at most. Each starts from the last, and gets this many iterations.
FIRST, FALL, RIDGES, ITERATIONS = 10.0, 4.0, 8, 30


def dense_probe(objective: GLM, task: Task, seed: int) -> tuple[Tensor, Tensor]:
    """Return the coefficients (p,) and the intercept, in X's units."""
    design, scaling, count = objective.columns.design, objective.columns.scaling, min(FOLDS, rarest(task)[1])
    # On large data one fold is enough to choose by. With none, the first ridge stands.
    folds = make_folds(task, count, seed)[: 1 if objective.large else None] if count > 1 else []
    trained = _shares([task, *(fold.train for fold in folds)])
    tested = _shares([fold.test for fold in folds]) if folds else trained[:0]
    # The last entry of each row is its intercept.
    coef = trained.new_zeros(len(trained), design.n_columns + 1)
    l2 = FIRST * float(scaling.spread[scaling.factor > 0].square().sum()) / objective.response.count

    def in_units() -> tuple[Tensor, Tensor]:
        weight = coef[:, :-1] * scaling.factor
        return weight, coef[:, -1] - weight @ scaling.shift

    def predictor() -> Tensor:
        weight, bias = in_units()
        return design.product(weight) + bias[:, None] + (0 if task.offset is None else task.offset)

    def closure() -> Tensor:
        eta = predictor().requires_grad_()
        with torch.enable_grad():
            loss = (task.loss.pointwise(eta, task.y) * trained).sum()
            (slope,) = torch.autograd.grad(loss, eta)
        total = slope.sum(1, keepdim=True)
        gradient = (design.transposed_product(slope) - total * scaling.shift) * scaling.factor
        coef.grad = torch.cat([gradient + l2 * coef[:, :-1], total * objective.structure.intercept], 1)
        return loss.detach() + l2 / 2 * coef[:, :-1].square().sum()

    lowest, best = math.inf, in_units()
    for _ in range(RIDGES):
        settings = {"history_size": 10, "tolerance_change": 1e-6, "line_search_fn": "strong_wolfe"}
        torch.optim.LBFGS([coef], max_iter=ITERATIONS, **settings).step(closure)  # type: ignore[arg-type]
        score = float((task.loss.pointwise(predictor()[1:], task.y) * tested).sum())
        if not score < lowest:
            break
        lowest, best, l2 = score, in_units(), l2 / FALL
    return best[0][0], best[1][0]


def _shares(tasks: list[Task]) -> Tensor:
    """Return each row's share of each task's weight, (tasks, n)."""
    y, weights = tasks[0].y, [task.full_weight() for task in tasks]
    stacked = torch.stack([torch.ones_like(y) if w is None else to_device(w, y.device) for w in weights])
    return stacked / stacked.sum(1, keepdim=True)
