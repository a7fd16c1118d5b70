"""Root finding: the minimum of the objective on a fixed support."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..batching import Job, Stage
from ..numerics import Array
from ..objectives.base import Objective, Point, Restricted
from ..objectives.requests import OnSupport
from .descent import Descent
from .linalg import without_null_space

# A tolerance bounds the decrease still to be had, as a share of the loss. This one gives about nine digits.
EXACT = 1e-19


@dataclass(eq=False)
class _Solve(OnSupport[Point]):
    """Asks for the minimum, starting from the best of the points."""

    tolerance: float
    bar: float
    stage = Stage.SOLVE

    @classmethod
    def serve(cls, batch: Sequence["_Solve"]) -> list[Point]:
        objective = batch[0].objective
        problems = cls.restricted(batch)
        limits = cls.limits(batch)
        starts = objective.centred(np.stack([request.coefs for request in batch]))
        start = _best_start(problems, starts, limits)
        tolerance = np.array([request.tolerance for request in batch])
        negligible = np.array([request.objective.negligible for request in batch])
        bar = np.array([request.bar for request in batch])
        descent = Descent(objective, problems, start, limits, tolerance, negligible, bar)
        minima = descent.run()
        points = []
        for request, coef, value, solved, singular in zip(batch, *minima, strict=True):
            point = Point(tuple(request.units), coef, float(value), bool(solved))
            # Only a precise solve is reported, so only there does the choice among minima matter.
            if singular and limits is None and request.tolerance < 1e-12:
                point = _shortest(request.objective, point)
            points.append(point)
        return points


def _best_start(problems: Restricted, starts: Array, limits: Array | None) -> Array:
    """Return each problem's lowest of ``starts`` (problems, choices, rows, outputs), within its bounds."""
    if limits is not None:
        starts = starts.clip(*limits[:, :, None])
    count, choices = starts.shape[:2]
    best = problems.values(starts).argmin(1) if choices > 1 else 0
    return starts[np.arange(count), best]


def _shortest(objective: Objective, point: Point) -> Point:
    """Return the minimiser of least norm, if the flat directions really leave the loss alone."""
    problem = objective.restrict_all([objective], [point.support])
    hessian = problem.hessian(point.coef[None])
    assert hessian is not None
    coef = without_null_space(hessian[0], point.coef, objective.hessian_noise)
    value = problem.values(coef[None, None]).item()
    rounding = max(100 * objective.eps, 1e-9) * abs(point.loss) + objective.negligible
    if value <= point.loss + rounding:
        return Point(point.support, coef, value, point.solved)
    return point


def solve(
    objective: Objective,
    support: tuple[int, ...],
    starts: Array,
    tolerance: float,
    bar: float = math.inf,
) -> Job[Point]:
    """Minimise over ``support`` from the best of ``starts`` (choices, rows, outputs).

    It stops short if it has no hope of getting below ``bar``. Of several exact minima, it gives the shortest.
    """
    point = yield from _Solve(objective, support, starts, tolerance, bar)
    if not point.solved and starts.any():  # The start may lie so far out that the loss no longer bends.
        zero = np.zeros_like(starts[:1])
        afresh = yield from _Solve(objective, support, zero, tolerance, bar)
        point = afresh if afresh.loss < point.loss else point
    if not math.isfinite(point.loss):
        raise ValueError(
            "the loss or its gradient is not finite with all coefficients at zero; "
            "check y and offset for values too large for this loss"
        )
    return point


def least_gain(objective: Objective, point: Point, share: float = 0.0) -> float:
    """Return what a move must gain: less could be rounding, and chasing it might never end."""
    return max(share, 4 * objective.eps) * abs(point.loss) + objective.negligible
