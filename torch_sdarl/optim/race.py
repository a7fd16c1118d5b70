"""Judging several supports at once by the true loss, before any is solved."""

import torch
from torch import Tensor

from ..objectives.base import Restricted
from .linalg import newton_step

STEPS = 8
# On an exponential tail the decrease to come is twice what Newton's model predicts.
OPTIMISM = 2.5


def race(problem: Restricted, rows: Tensor, starts: Tensor, bar: float) -> tuple[int, Tensor] | None:
    """Return the runner that gets furthest below ``bar`` and its coefficients, or None if none does.

    ``rows`` (runners, rows) masks each runner's support. ``starts`` (choices, runners, rows, outputs) offers
    each a few points to begin from. All take damped Newton steps together, and a runner retires when even an
    optimistic forecast cannot beat the bar or the leader.
    """
    values, choice = problem.values(starts.flatten(0, 1)).nan_to_num(torch.inf).view(starts.shape[:2]).min(0)
    runners = torch.arange(len(rows), device=rows.device)
    start = starts[choice, runners]
    order = torch.argsort(~rows, dim=1, stable=True)[:, : int(rows.sum(1).max())]
    valid = rows.gather(1, order)
    coef = start[runners.unsqueeze(1), order]
    field = problem.select(order, valid)
    if field is not None:
        runners, coef, values = _run(problem, field, order, valid, coef, bar)
    best = int(values.argmin())
    if not values[best] < bar:
        return None
    winner = int(runners[best])
    return winner, torch.zeros_like(start[0]).index_copy_(0, order[winner], coef[best])


def _run(
    problem: Restricted, field: Restricted, order: Tensor, valid: Tensor, coef: Tensor, bar: float
) -> tuple[Tensor, Tensor, Tensor]:
    runners = torch.arange(len(coef), device=coef.device)
    step = torch.zeros_like(coef)
    values = hope = coef.new_full((len(coef),), torch.inf)
    for done in range(STEPS):
        trial = coef + step
        value, gradient = field.evaluate(trial)
        better = value < values
        values, coef = torch.where(better, value, values), torch.where(better.view(-1, 1, 1), trial, coef)
        leader = float(values.min())
        if leader < bar and (done >= 1 or len(runners) == 1):
            break
        hessian = field.hessian(trial)
        assert hessian is not None
        newton = newton_step(hessian, gradient)
        step = torch.where(better.view(-1, 1, 1), newton, step / 4)
        hope = torch.where(better, value + OPTIMISM / 2 * (newton * gradient).sum((1, 2)), hope)
        (alive,) = (hope <= min(bar, leader)).nonzero(as_tuple=True)
        if not len(alive):
            break
        if len(alive) < len(runners):
            runners, coef, step, values, hope = (t[alive] for t in (runners, coef, step, values, hope))
            field = problem.select(order[runners], valid[runners]) or field
    return runners, coef, values
