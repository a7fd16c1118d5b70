"""Newton's step at a point of a generalised linear model, which tells whether a minimum is near."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batching import Stage
from ..numerics import Array, to_host
from ..objectives.base import Objective, Restricted
from ..objectives.requests import OnGathered
from .bounds import decoupled, pinned, projected
from .linalg import newton_step


class Step(NamedTuple):
    """A change of the coefficients, the fall that it promises, and the most that it moves a predictor."""

    change: Array
    decrement: float
    reach: float


class Newton(OnGathered[Step]):
    """Asks for Newton's step."""

    stage = Stage.SOLVE

    @classmethod
    def serve(cls, batch: Sequence["Newton"]) -> list[Step]:
        problems, coef = cls.gathered(batch)
        gradient = problems.evaluate(coef)[1]
        hessian = problems.true_hessian(coef)
        if (limits := cls.limits(batch)) is not None:
            hessian = decoupled(hessian, pinned(coef, gradient, limits))
            gradient = projected(coef, gradient, limits)
        change = _step(batch[0].objective, problems, coef, gradient, hessian)
        decrement = -(change * gradient).sum((1, 2)) / 2
        moves = problems.linear(change).abs().flatten(1)
        farthest = moves.amax(1) if moves.numel() else moves.sum(1)
        (reach,) = to_host(*problems.responses.response.ranks.max(farthest))
        return list(map(Step, change, decrement.tolist(), reach.tolist()))


def _step(
    objective: Objective,
    problems: Restricted,
    coef: Array,
    gradient: Array,
    hessian: Array,
) -> Array:
    """Return Newton's steps. Conjugate gradients supply any terms between outputs that the Hessian lacks."""
    direction = objective.centred(newton_step(hessian, gradient))
    if hessian.shape[1] == 1:
        return direction
    step = np.zeros_like(gradient)
    residual = gradient
    first = remaining = -_inner(direction, gradient)
    for _ in range(50):
        going = remaining > 1e-6 * first
        if not going.any():
            break
        # A difference of gradients stands in for the product of the full Hessian with the direction.
        nudge = 1e-4 / np.abs(direction).max((1, 2), keepdims=True)
        product = (problems.evaluate(coef + nudge * direction)[1] - gradient) / nudge
        # The floor keeps the step finite along a direction that is flat.
        length = remaining / np.fmax(_inner(direction, product), 1e-12 * remaining)
        step = np.where(going, step + length * direction, step)
        residual = np.where(going, residual + length * product, residual)
        following = objective.centred(newton_step(hessian, residual))
        before = remaining
        remaining = -_inner(following, residual)
        direction = following + remaining / before * direction
    return step


def _inner(a: Array, b: Array) -> Array:
    return (a * b).sum((1, 2), keepdims=True)
