"""Two lower bounds on the objective of all the supports in a node. docs/checking.md derives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..fitting.lockstep import Job
from ..losses import FAMILIES
from ..numerics import Array, add_to_diagonal, index, to_host
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..optim.linalg import inverse
from ..optim.solve import EXACT, newton, solve
from .relaxation import best_shares

# A node of up to this many columns is fitted whole, and one of up to the second needs no pass over X.
FEW, GATHERED = 64, 192
# A relaxation works on at most this many units and entries of X, for at most this many rounds.
WIDEST, ENTRIES, ROUNDS = 1024, 2**27, 20
# It ends once it could close no more than this share of the node's gap.
SLACK = 0.1
# The least eigenvalue is found for up to this many columns, a block of at most the second at a time.
MEASURED, BLOCK = 4096, 256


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
    point = solve(
        objective, support, objective.layout.transfer(start.coef, start.support, support)[None], EXACT
    )
    if point.solved and point.coef.size and type(objective.response.loss) not in FAMILIES.values():
        # A solve also ends at a kink, which need not be the minimum.
        fall = -(newton(objective, point) * objective.restrict(support).evaluate(point.coef)[1]).sum()
        point.solved = bool(fall <= 1e-10 * abs(point.loss) + 10 * objective.negligible)
    return point


def width(objective: GLM, node: Node) -> int:
    units = len(node.inside) + len(node.free)
    return sum(objective.layout.widths([*node.inside, *node.free])) if objective.layout.grouped else units


def by_superset(objective: GLM, node: Node) -> None:
    """Fit all the node's units at once, which no subset can beat, and rank them by the cost of leaving."""
    point = solved(objective, [*node.inside, *node.free.tolist()], node.start)
    if not point.solved:
        return
    hessian, blocks = objective.expand(point, []).hessian, objective.layout.blocks(point.support)
    spread, coef = blocks.diagonal(inverse(hessian)), blocks.split(point.coef)
    costs = (
        coef.transpose(2, 0, 1)[..., None] * inverse(spread) * coef.transpose(2, 0, 1)[..., None, :]
    ).sum((0, 2, 3)) / 2
    # They are exact for a quadratic without bounds, unless a column all but repeats others.
    regular = (spread * blocks.diagonal(hessian)).max((0, 2, 3)) < 1e8
    sure = 0.99 * costs * regular * (objective.quadratic and objective.structure.bounds is None)
    places = np.searchsorted(point.support, node.free)
    order = (-costs[places]).argsort(kind="stable")
    node.free, node.without = node.free[order], point.loss + sure[places][order]
    node.bound = max(node.bound, point.loss)
    if not objective.response.loss.unbounded or objective.l2:  # Otherwise it may lie far out.
        node.start = point


def least_curvature(objective: GLM, units: Array, tick: Callable[[], None]) -> float:
    """Return how much a quadratic loss bends in any direction of the columns, whatever the intercept."""
    columns, response, which = objective.columns, objective.response, objective.rows(units.tolist())
    if not objective.quadratic or len(which) > min(MEASURED, response.count - 2):
        return 0.0
    design, at, parts = columns.design, index(which, columns.design.device), []
    ones, step = int(objective.structure.intercept), int(np.clip(ENTRIES // 8 // response.count, 1, BLOCK))
    weight = (
        response.curvature(torch.zeros_like(response.y, dtype=torch.float64).movedim(0, -1)) / response.mass
    )
    shift, factor = columns.scaling.shift[at], columns.scaling.factor[at]
    for first in range(0, len(which), step):
        tick()
        block = columns.standardized(which[first : first + step], ones * (not first)).mul_(weight)
        (totals,) = design.ranks.sum(block.sum(1, keepdim=True))
        products = design.transposed_product(columns.on_all_rows(block))[:, at]
        parts.append(torch.cat([totals[:, :ones], (products - totals * shift) * factor], 1))
    gram = torch.from_numpy(*to_host(torch.cat(parts)))
    values = torch.linalg.eigvalsh(
        gram[ones:, ones:] - gram[ones:, :ones] @ (gram[:ones, ones:] / gram[0, 0])
    )
    return max(0.0, float(values[0] - objective.noise * values[-1]))


class Perspective:
    """The dual bound at the relaxation's solution. ``moved`` is curvature taken from the loss as ridge."""

    def __init__(self, objective: GLM, ridge: float, moved: float = 0.0) -> None:
        self.objective, self.plain = objective, objective.with_ridge(0.0)
        self.moved, self.ridge = moved, ridge + moved
        self.widest = int(min(WIDEST, max(ENTRIES // objective.response.count, FEW)))

    def at(self, point: Point, node: Node, room: int, bar: float) -> Job[Array]:
        """Raise the node's bound by the tangent at a point with its best intercept; return the free gains.

        A free unit is dropped if any support with it would reach ``bar``.
        """
        plain, layout, ones = self.plain, self.plain.layout, int(self.plain.structure.intercept)
        gathered = width(plain, node) <= GATHERED
        units = sorted({*point.support, *node.inside, *(node.free.tolist() if gathered else ())})
        coef = layout.transfer(point.coef, point.support, units)
        value, gradient = plain.restrict(units).evaluate(coef)
        coef, dual = coef[ones:], (self.moved * coef - gradient)[ones:]
        base = float(value + (coef * (dual - self.moved / 2 * coef)).sum())
        if (cone := self._cone(units)) is not None:
            dual = dual.clip(*cone[:, ones:])
        squares = np.zeros(plain.n_units)
        if not gathered:
            if point.dual is None:
                yield [(plain, point)]
            assert point.dual is not None
            # The pass was rounded as X is, so its gains are taken a little higher.
            squares = (to_host(point.dual.norms)[0] * (1 + 10 * plain.noise)) ** 2
        squares[units] = layout.strengths(np.concatenate([gradient[:ones], dual]), units) ** 2
        gains, always = (
            squares / (2 * self.ridge),
            np.square(dual[: layout.free - ones]).sum() / (2 * self.ridge),
        )
        free = gains[node.free]
        top = -np.sort(np.partition(-free, room)[: room + 1])
        bound = base - always - gains[list(node.inside)].sum() - top[:room].sum()
        if not (point.solved and math.isfinite(bound)):
            return free
        without = bound + np.maximum(free - top[room], 0)
        node.without = without if node.without is None else np.maximum(node.without, without)
        node.bound = max(node.bound, bound)
        kept = (bound + top[room - 1] - free < bar) | (free >= top[room])
        node.free, node.without = node.free[kept], node.without[kept]
        return free[kept]

    def _cone(self, units: list[int]) -> Array | None:
        limits = self.objective.limits(units)
        return None if limits is None else np.where(limits == 0, 0, [[[-np.inf]], [[np.inf]]])

    def tighten(
        self, node: Node, room: int, bar: float, hopeless: float, tick: Callable[[], None]
    ) -> Job[bool]:
        """Solve the relaxation as far as pays; return False once its value falls below ``hopeless``."""
        objective, layout, point = self.objective, self.objective.layout, node.start
        earlier: dict[int, float] = {}
        best = math.inf
        for _ in range(ROUNDS):
            tick()
            leaders = node.free[: max(min(2 * len(point.support) + 32, self.widest), 2 * room)].tolist()
            pool = sorted({*node.inside, *leaders}.difference(point.support))
            units, (gradient, hessian, _) = [*point.support, *pool], self.plain.expand(point, pool)
            coef, blocks = layout.transfer(point.coef, point.support, units), layout.blocks(units)
            ridges = np.zeros((len(coef), 1))
            ridges[int(objective.structure.intercept) : layout.free], ridges[layout.free :] = (
                objective.l2,
                -self.moved,
            )
            model = add_to_diagonal(hessian, ridges[:, 0]), gradient + ridges * coef, coef, blocks
            found = best_shares(
                *model,
                np.isin(units, node.inside),
                np.isin(units, leaders),
                room,
                self.ridge,
                self._cone(units),
            )
            shares = {unit: share for unit, share in zip(units, found.tolist(), strict=True) if share > 1e-9}
            point = self._solved(shares, point)
            if point.loss > best:  # The model misled.
                shares = {unit: (shares.get(unit, 0) + earlier.get(unit, 0)) / 2 for unit in shares | earlier}
                point = self._solved(shares, point)
            earlier, stalled, best = (
                shares,
                point.loss > best - 1e-3 * abs(bar - node.bound),
                min(best, point.loss),
            )
            gains = yield from self.at(point, node, room, bar)
            rank = np.zeros(objective.n_units)
            rank[list(shares)] = list(shares.values())
            order = np.lexsort((-gains, -rank[node.free]))
            node.free, node.start = node.free[order], replace(point, dual=None)
            node.without = None if node.without is None else node.without[order]
            if (
                node.bound >= bar
                or best < hopeless
                or best - node.bound <= SLACK * (bar - node.bound)
                or stalled
            ):
                break
        return best >= hopeless

    def _solved(self, shares: dict[int, float], start: Point) -> Point:
        units = sorted(shares)
        further = self.ridge * (1 / np.array([shares[unit] for unit in units]) - 1)
        return solved(self.objective.with_further_ridge(units, further), units, start)
