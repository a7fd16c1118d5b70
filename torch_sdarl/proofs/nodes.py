"""Sets of supports, and the bound from fitting all their units at once."""

from dataclasses import dataclass

import numpy as np

from ..batching import run
from ..numerics import Array
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import inverse
from ..optim.newton import Newton
from ..optim.solve import EXACT, solve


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


def solved(objective: GLM, units: list[int], start: Point) -> Point:
    """Return the minimum on ``units``. It is ``solved`` only if a bound can rest on it."""
    support = tuple(sorted(units))
    coef = objective.layout.transfer(start.coef, start.support, support)
    point = run(solve(objective, support, coef[None], EXACT))
    if point.solved and point.coef.size and not objective.smooth:
        # A solve also ends at a kink, which need not be the minimum.
        step = run(Newton(objective, support, point.coef[None]))
        point.solved = 2 * step.decrement <= 1e-10 * abs(point.loss) + 10 * objective.negligible
    return point


def width(objective: GLM, node: Node) -> int:
    """Return the number of the node's columns."""
    units = len(node.inside) + len(node.free)
    return sum(objective.layout.widths([*node.inside, *node.free])) if objective.layout.grouped else units


def by_superset(objective: GLM, node: Node) -> None:
    """Fit all the node's units at once, which no subset can beat, and rank them by the cost of leaving."""
    point = solved(objective, [*node.inside, *node.free.tolist()], node.start)
    if not point.solved:
        return
    (hessian,) = objective.restrict(point.support).hessian_by_output(point.coef[None])
    blocks = objective.layout.blocks(point.support)
    spread, coef = blocks.diagonal(inverse(hessian)), blocks.split(point.coef).transpose(2, 0, 1)
    costs = (coef[..., None] * inverse(spread) * coef[..., None, :]).sum((0, 2, 3)) / 2
    # They are exact for a quadratic without bounds, unless a column all but repeats others.
    regular = (spread * blocks.diagonal(hessian)).max((0, 2, 3)) < 1e8
    sure = 0.99 * costs * regular * (objective.quadratic and objective.structure.bounds is None)
    places = np.searchsorted(point.support, node.free)
    order = (-costs[places]).argsort(kind="stable")
    node.free, node.without = node.free[order], point.loss + sure[places][order]
    node.bound = max(node.bound, point.loss)
    if not objective.response.loss.unbounded or objective.l2:  # Otherwise it may lie far out.
        node.start = point
