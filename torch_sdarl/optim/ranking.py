"""The pool: the outsiders that growth and exchanges look at.

The dual alone misjudges two kinds of column. One that the support nearly explains has a small dual, and may
gain most. One that is zero on all but a few badly fitted rows has a large dual, and gains little. So columns
are ranked by the squared dual over the curvature that the support leaves unexplained.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batching import Job, Request, Stage
from ..numerics import Array, add_to_diagonal, to_device, to_host
from ..objectives.base import Objective, Point
from ..objectives.curvatures import curvatures
from ..objectives.derivatives import pass_load
from ..objectives.glm import GLM
from .detect import outsiders
from .linalg import inverse
from .policy import Policy


class Promise(NamedTuple):
    """For each coordinate: its gain as an addition, and its best ratio of gain to cost in a swap."""

    gain: Array
    swap: Array | None


def choose_pool(objective: Objective, point: Point, size: int, policy: Policy) -> Job[list[int]]:
    """Return the sorted outsiders that may best bring the point's support to ``size``, or improve it."""
    lacking = size - len(point.support)
    width = policy.pool_width(size, lacking)
    norms = point.dual.norms
    leaders = outsiders(norms, point, width + 1)
    # On an empty support every column bends alike. In a large one, exchanges mend what growth gets wrong.
    matters = point.support and (not lacking or size <= policy.few)
    if not (policy.ranks_by_curvature and matters and len(leaders) > width):
        return sorted(leaders[:width])
    assert isinstance(objective, GLM)
    if _is_clear(objective, point, leaders[: lacking + 1], policy):
        return sorted(leaders[: max(Policy.pool, 2 * lacking)])
    if point.promise is None:
        cross = len(point.coef) * len(point.dual.values) <= policy.cross_products
        point.promise = yield from Rank(objective, point, cross)
    gain, swap = point.promise
    scores = [gain] if lacking or swap is None else [gain, swap]
    return _merged_leaders(objective, point, scores, width)


def _merged_leaders(objective: Objective, point: Point, scores: list[Array], width: int) -> list[int]:
    """Return ``width`` sorted outsiders, for which several ``scores`` of the coordinates take turns."""
    barred = point.dual.norms < 0
    rankings = []
    for by_coordinate in scores:
        by_unit = np.fmax(objective.layout.sums(by_coordinate), 0)
        by_unit = np.where(barred, -1, by_unit)
        rankings.append(outsiders(by_unit, point, width))
    turns = zip(*rankings, strict=True)
    merged = dict.fromkeys(unit for units in turns for unit in units)
    return sorted(list(merged)[:width])


def _is_clear(objective: GLM, point: Point, leaders: list[int], policy: Policy) -> bool:
    """Return whether the members and all ``leaders`` but the last stand far above it, and it is noise."""
    members = objective.layout.strengths(point.coef, point.support)
    curvature = objective.curvature(point, leaders)
    steps = point.dual.norms[leaders] / curvature
    weakest = min([members.min(), *steps[:-1]])
    has_gap = weakest > policy.clear_gap * steps[-1]
    # Columns that nearly cancel each other have small duals, however much they explain together.
    gain = curvature * steps[-1] ** 2 / 2
    by_chance = _noise_ceiling(objective, leaders[-1]) * objective.nat(point.loss)
    return bool(has_gap and gain <= by_chance)


def _noise_ceiling(objective: GLM, unit: int) -> float:
    """Return a rise of the log-likelihood that the best of all units hardly reaches, if they are noise."""
    coefficients = len(objective.layout.coordinates([unit])) * (objective.response.outputs or 1)
    return 2 * math.log(objective.choices) + coefficients


@dataclass(eq=False)
class Rank(Request[Promise]):
    """Asks for the promise of every coordinate: given the support if ``cross``, or else on its own."""

    objective: GLM
    point: Point
    cross: bool
    stage = Stage.RANK

    def kind(self) -> Hashable:
        objective = self.objective
        return objective.source, objective.quadratic, self.point.coef.shape, self.cross

    def load(self) -> float:
        rows, outputs = self.point.coef.shape
        return pass_load(self.objective.design, rows * self.cross + outputs + 2)

    @classmethod
    def serve(cls, batch: Sequence["Rank"]) -> list[Promise]:
        first = batch[0]
        noise = first.objective.noise
        points = [request.point for request in batch]
        objectives = [request.objective for request in batch]
        own, cross, hessian = curvatures(objectives, points, first.cross)
        covariance = _inverse(hessian, noise)
        regression = covariance @ cross
        explained = (regression * cross).sum(1)
        unexplained = (own - explained).clamp_min_(0).add_(own, alpha=noise)

        allowed = [request.objective.allowed(request.point.dual.values) for request in batch]
        squared_duals = np.square(allowed).sum(2)
        gains = to_device(squared_duals, own.device) / unexplained
        if not first.cross:
            return [Promise(gain, None) for gain in to_host(gains)[0]]
        members = slice(first.objective.layout.free, None)
        coef = np.stack([point.coef[members] for point in points])
        dual = np.stack([point.dual.values.T for point in points])
        variance = covariance.diagonal(0, 1, 2)[:, members, None]
        swaps = _best_swaps(
            to_device(dual, own.device),
            unexplained,
            to_device(coef, own.device),
            variance,
            regression[:, members],
        )
        return list(map(Promise, *to_host(gains, swaps)))


def _inverse(hessian: Tensor, noise: float) -> Tensor:
    """Return the inverse Hessians of the supports, which ``noise`` must not make singular."""
    (on_host,) = to_host(hessian)
    regular = add_to_diagonal(on_host, noise * on_host.diagonal(0, 1, 2))
    return to_device(inverse(regular), hessian.device)


def _best_swaps(
    dual: Tensor,
    unexplained: Tensor,
    coef: Tensor,
    variance: Tensor,
    regression: Tensor,
) -> Tensor:
    """Return each coordinate's greatest gain after a member has left, over what that member was worth.

    Member i, once it has left, has the dual ``coef[i] / variance[i]`` and the unexplained curvature ``1 /
    variance[i]``. A coordinate gains the first times ``regression[i]``, and the second times its square.
    """
    released = coef / variance
    strength = released.square().sum(2, keepdim=True)
    # The square of ``dual + regression * released`` is expanded, which sums over the outputs early.
    squared_dual = torch.bmm(2 * released, dual)  # (problems, members, coordinates)
    squared_dual.addcmul_(regression, strength).mul_(regression)
    squared_dual += dual.square().sum(1, keepdim=True)
    curvature = regression.square_().div_(variance).add_(unexplained[:, None])
    worth = strength * variance
    return squared_dual.div_(curvature.mul_(worth.clamp_min_(1e-300))).amax(1)
