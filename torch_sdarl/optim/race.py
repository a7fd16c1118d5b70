"""Judging several supports at once by the true loss, before any is solved."""

import numpy as np

from ..numerics import Array
from ..objectives.base import Restricted
from .linalg import newton_step
from .tableau import best

STEPS = 8
# On an exponential tail the decrease to come is twice what Newton's model predicts.
OPTIMISM = 2.5


def race(problem: Restricted, rows: Array, starts: Array, bar: float, lanes: int) -> tuple[int, Array] | None:
    """Return the runner that gets furthest below ``bar`` and its coefficients, or None if none does.

    ``rows`` (runners, rows) masks each runner's support, and ``starts`` (choices, runners, its rows, outputs)
    offers it a few points to begin from. Up to ``lanes`` take damped Newton steps together, and a runner
    retires when even an optimistic forecast cannot beat the bar or the leader.
    """
    order = np.argsort(~rows, axis=1, kind="stable")[:, : starts.shape[2]]
    valid, coef, values = np.take_along_axis(rows, order, 1), starts[0].copy(), np.full(len(rows), np.inf)
    for first in range(0, len(rows), lanes):
        heat = slice(first, first + lanes)
        coef[heat], values[heat] = _heat(
            problem, order[heat], valid[heat], starts[:, heat], min(bar, values.min())
        )
    winner = best(-values)
    return (winner, coef[winner, valid[winner]]) if values[winner] < bar else None


def _heat(problem: Restricted, order: Array, valid: Array, starts: Array, bar: float) -> tuple[Array, Array]:
    field, alive = problem.select(order, valid), np.arange(len(order))
    values = np.array([field.values(start) for start in starts])
    coef, values = starts[values.argmin(0), alive], np.full(len(order), np.inf)
    step, hope = np.zeros_like(coef), values.copy()
    for _ in range(STEPS):
        trial = coef[alive] + step[alive]
        value, gradient = field.evaluate(trial)
        better = value < values[alive]
        moved = alive[better]
        values[moved], coef[moved] = value[better], trial[better]
        if len(alive) == 1 and values[alive[0]] < bar:
            break
        hessian = field.hessian(trial)
        assert hessian is not None
        newton = newton_step(hessian, gradient)
        step /= 4
        step[moved] = newton[better]
        hope[moved] = (value + OPTIMISM / 2 * (newton * gradient).sum((1, 2)))[better]
        hopeful = alive[hope[alive] < min(bar, values.min())]
        if not len(hopeful) or (values.min() < bar and hopeful.tolist() == [values.argmin()]):
            break
        if len(hopeful) < len(alive):
            alive, field = hopeful, problem.select(order[hopeful], valid[hopeful])
    return coef, values
