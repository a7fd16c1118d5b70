"""Sets of supports, and the bound from fitting all their units at once."""

import math
from dataclasses import dataclass

import numpy as np

from ..batching import run
from ..numerics import Array
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import inverse
from ..optim.solve import EXACT, solve
from .tangents import Tangent, lowest_tangent

# This share of the cost of leaving a unit out is relied on; the rest allows for rounding.
SURE = 0.99


@dataclass(eq=False, slots=True)
class Node:
    """The supports that hold all units ``inside`` and some of those ``free``, the likeliest of them first.

    None has an objective below ``bound``. Nor has one that lacks a free unit below that unit's ``without``.
    """

    inside: tuple[int, ...]
    free: Array
    bound: float
    start: Point
    without: Array | None = None

    def __lt__(self, other: "Node") -> bool:
        return self.bound < other.bound

    @property
    def units(self) -> list[int]:
        return [*self.inside, *self.free.tolist()]

    def keep(self, places: Array) -> None:
        """Keep the free units at these places, in their order."""
        self.free = self.free[places]
        if self.without is not None:
            self.without = self.without[places]


def solved(objective: GLM, units: list[int], start: Point) -> Point:
    """Return the solver's point on ``units``. No lower bound may rest on its loss."""
    support = tuple(sorted(units))
    coef = objective.layout.transfer(start.coef, start.support, support)
    return run(solve(objective, support, coef[None], EXACT))


def width(objective: GLM, node: Node) -> int:
    """Return the number of the node's columns."""
    if objective.layout.grouped:
        return sum(objective.layout.widths(node.units))
    return len(node.inside) + len(node.free)


def is_parabola(objective: GLM) -> bool:
    return objective.quadratic and objective.structure.bounds is None


def lowest_on(objective: GLM, units: list[int], start: Point) -> tuple[Point, Tangent | None]:
    """Return a point on ``units``, and any tangent whose height no coefficients on them get below."""
    if is_parabola(objective):  # The first step towards a level tangent solves it.
        support = tuple(sorted(units))
        zero = objective.layout.transfer(np.zeros_like(start.coef), start.support, support)
        point = Point(support, zero, math.inf, solved=False)
    else:
        point = solved(objective, units, start)
    if abs(point.loss) <= objective.negligible:  # The units separate the rows.
        return point, None
    return point, lowest_tangent(objective, point.support, point.coef)


def by_superset(objective: GLM, node: Node) -> None:
    """Fit all the node's units at once, which no subset can beat, and rank them by the cost of leaving."""
    point, tangent = lowest_on(objective, node.units, node.start)
    if tangent is None:
        return
    support = point.support
    places = np.searchsorted(support, node.free)
    costs = _costs_of_leaving(objective, support, tangent)[places]
    node.bound = max(node.bound, tangent.height)
    node.without = tangent.height + SURE * is_parabola(objective) * costs
    node.keep((-costs).argsort(kind="stable"))
    if not objective.response.loss.unbounded or objective.l2:  # Otherwise it may lie far out.
        node.start = Point(support, tangent.coef, tangent.height)


def _costs_of_leaving(objective: GLM, support: tuple[int, ...], tangent: Tangent) -> Array:
    """Return how far the minimum rises without each unit; exact for a quadratic without bounds."""
    blocks = objective.layout.blocks(support)
    covariance = blocks.diagonal(tangent.basis.covariance(tangent.curvature))
    coef = blocks.split(tangent.coef).transpose(2, 0, 1)
    terms = coef[..., None] * inverse(covariance) * coef[..., None, :]
    costs = terms.sum((0, 2, 3)) / 2
    return np.where(np.isfinite(costs), costs, 0)
