"""Judging several supports at once by the true loss, before any is solved."""

import numpy as np

from ..numerics import Array
from ..objectives.base import Restricted
from .linalg import newton_step

STEPS = 8
# On an exponential tail the decrease to come is twice what Newton's model predicts.
OPTIMISM = 2.5


def race(problem: Restricted, rows: Array, starts: Array, bar: float, lanes: int) -> tuple[int, Array] | None:
    """Return a runner that gets below ``bar`` and its coefficients, or None if none does.

    ``rows`` (runners, rows) masks each runner's support. ``starts`` (choices, runners, rows, outputs) offers
    each a few points to begin from. Up to ``lanes`` take damped Newton steps together, and a runner retires
    when even an optimistic forecast cannot beat the bar or the leader.
    """
    values = problem.values(starts.reshape(-1, *starts.shape[2:])).reshape(starts.shape[:2])
    start, values = starts[values.argmin(0), np.arange(len(rows))], values.min(0)
    order = np.argsort(~rows, axis=1, kind="stable")[:, : rows.sum(1).max()]
    valid, coef = np.take_along_axis(rows, order, 1), np.take_along_axis(start, order[:, :, None], 1)
    ranking = values.argsort(kind="stable")
    for first in range(0, len(rows), lanes):
        heat = ranking[first : first + lanes]
        coef[heat], values[heat] = _heat(problem, order[heat], valid[heat], coef[heat], values[heat], bar)
        winner = int(values.argmin())
        if values[winner] < bar:
            result = np.zeros_like(start[0])
            result[order[winner]] = coef[winner]
            return winner, result
    return None


def _heat(
    problem: Restricted, order: Array, valid: Array, coef: Array, values: Array, bar: float
) -> tuple[Array, Array]:
    field = problem.select(order, valid)
    alive, step, hope = np.arange(len(coef)), np.zeros_like(coef), values.copy()
    for done in range(STEPS):
        if field is None:
            break
        trial = coef[alive] + step[alive]
        value, gradient = field.evaluate(trial)
        better = value < (values[alive] if done else np.inf)
        moved = alive[better]
        values[moved], coef[moved] = value[better], trial[better]
        if done and values.min() < bar:
            break
        hessian = field.hessian(trial)
        assert hessian is not None
        newton = newton_step(hessian, gradient)
        step /= 4
        step[moved], hope[moved] = (
            newton[better],
            (value + OPTIMISM / 2 * (newton * gradient).sum((1, 2)))[better],
        )
        hopeful = alive[hope[alive] < min(bar, values.min())]
        if len(hopeful) < len(alive):
            alive = hopeful
            field = problem.select(order[alive], valid[alive]) if len(alive) else None
    return coef, values
