"""The bound from a tangent of the loss and the ridge. docs/checking.md derives it."""

import math
from collections.abc import Callable

import numpy as np

from ..batching import Job
from ..numerics import Array, add_to_diagonal
from ..objectives.base import Point
from ..objectives.derivatives import Differentiate
from ..objectives.glm import GLM
from .nodes import Node, solved, width
from .passes import Correlate, pass_error, product_error
from .relaxation import best_shares
from .tangents import Tangent, column_sizes, level_tangent

# A node of up to this many columns needs no pass over X.
GATHERED = 192
# A relaxation works on at most this many units and entries of X, for at most this many rounds.
WIDEST = 1024
MOST_ENTRIES = 2**27
MOST_ROUNDS = 20
# It ends once it could close no more than this share of the node's gap.
SLACK = 0.1

Shares = dict[int, float]


class Perspective:
    """The dual bound at the relaxation's solution. ``moved`` is curvature taken from the loss as ridge."""

    def __init__(self, objective: GLM, ridge: float, moved: float = 0.0) -> None:
        self.objective = objective
        self.plain = objective.with_ridge(0.0)
        self.moved = moved
        self.ridge = ridge + moved
        self.widest = int(min(WIDEST, MOST_ENTRIES // objective.response.count))

    def at(self, point: Point, node: Node, room: int, bar: float) -> Job[Array]:
        """Raise the node's bound by a tangent at any point; return the gains of the free units.

        A free unit is dropped if any support with it would reach ``bar``.
        """
        plain = self.plain
        gathered = width(plain, node) <= GATHERED
        units = sorted({*point.support, *(node.units if gathered else node.inside)})
        coef = plain.layout.transfer(point.coef, point.support, units)
        # No ridge limits what the intercept could gain, so the tangent must be level in it.
        intercept = np.arange(len(coef)) < plain.ones
        tangent = level_tangent(plain, units, coef, intercept[:, None])
        if tangent is None:
            return np.zeros(len(node.free))
        base, known_gains = self._within(units, tangent)
        gains = np.zeros(plain.n_units)
        if not gathered:
            gains = yield from self._by_pass(units, tangent)
        gains[units] = known_gains
        free = gains[node.free]
        base -= gains[list(node.inside)].sum()
        if not math.isfinite(base + free.sum()):
            return np.zeros(len(node.free))
        kept = _raise_bounds(node, base, free, room, bar)
        return free[kept]

    def _within(self, units: list[int], tangent: Tangent) -> tuple[float, Array]:
        """Return a bound on the empty support, and the most that each of ``units`` can take off it."""
        plain = self.plain
        layout = plain.layout
        ones = plain.ones
        # Without the curvature that was moved, the loss is still convex and has this tangent.
        dual = self.moved * tangent.coef - tangent.gradient
        rises = tangent.coef * (dual - self.moved / 2 * tangent.coef)
        at_zero = tangent.height + rises[ones:].sum()
        if (cone := self._cone(units)) is not None:
            dual = dual.clip(*cone)
        error = tangent.steepness * product_error(plain, column_sizes(plain, units))
        by_row = self._gains(dual, error)
        always = by_row[ones : layout.free].sum()
        by_unit = layout.blocks(units).split(by_row).sum((1, 2))
        return float(at_zero - always), by_unit

    def _by_pass(self, units: list[int], tangent: Tangent) -> Job[Array]:
        """Return the gain of every unit that has no coefficients at the tangent."""
        plain = self.plain
        by_row = yield from Differentiate(plain, units, tangent.coef[None])
        gradient = yield from Correlate(plain, by_row.slope)
        error = tangent.steepness * pass_error(plain)
        by_column = self._gains(plain.allowed(-gradient.T), error[:, None])
        return plain.layout.sums(by_column.sum(1))

    def _gains(self, dual: Array, error: Array) -> Array:
        """Return the most that a coefficient can gain under the ridge, on a slope known up to ``error``."""
        return np.square(abs(dual) + error) / (2 * self.ridge)

    def _cone(self, units: list[int]) -> Array | None:
        limits = self.objective.limits(units)
        if limits is None:
            return None
        endless = [[[-np.inf]], [[np.inf]]]
        return np.where(limits == 0, 0, endless)

    def tighten(
        self, node: Node, room: int, bar: float, hopeless: float, tick: Callable[[], None]
    ) -> Job[bool]:
        """Solve the relaxation as far as pays; return False once its value falls below ``hopeless``."""
        point = node.start
        best = math.inf
        shares: Shares = {}
        for _ in range(MOST_ROUNDS):
            tick()
            earlier = shares
            shares = self._shares(point, node, room)
            point = self._solved(shares, point)
            if point.loss > best:  # The model misled.
                shares = _halfway(earlier, shares)
                point = self._solved(shares, point)
            stalled = point.loss > best - 1e-3 * abs(bar - node.bound)
            best = min(best, point.loss)
            gains = yield from self.at(point, node, room, bar)
            rank = np.zeros(self.objective.n_units)
            rank[list(shares)] = list(shares.values())
            node.keep(np.lexsort((-gains, -rank[node.free])))
            node.start = point
            near = best - node.bound <= SLACK * (bar - node.bound)
            if node.bound >= bar or best < hopeless or near or stalled:
                break
        return best >= hopeless

    def _shares(self, point: Point, node: Node, room: int) -> Shares:
        """Return the positive shares that are best on a model over the node's leading units."""
        layout = self.plain.layout
        count = min(2 * len(point.support) + 32, self.widest)
        leaders = node.free[: max(count, 2 * room)].tolist()
        pool = sorted({*node.inside, *leaders}.difference(point.support))
        units = [*point.support, *pool]
        coef = layout.transfer(point.coef, point.support, units)
        hessian, gradient = self._model(units, coef)
        blocks = layout.blocks(units)
        held = np.isin(units, node.inside)
        free = np.isin(units, leaders)
        cone = self._cone(units)
        found = best_shares(hessian, gradient, coef, blocks, held, free, room, self.ridge, cone)
        pairs = zip(units, found.tolist(), strict=True)
        return {unit: share for unit, share in pairs if share > 1e-9}

    def _model(self, units: list[int], coef: Array) -> tuple[Array, Array]:
        """Return the Hessian and the gradient of the objective without the ridge that the units share."""
        plain = self.plain
        problem = plain.restrict(units)
        _, (gradient,) = problem.evaluate(coef[None])
        (hessian,) = problem.hessian_by_output(coef[None])
        ridges = np.zeros((len(coef), 1))
        ridges[plain.ones : plain.layout.free] = self.objective.l2
        ridges[plain.layout.free :] = -self.moved
        return add_to_diagonal(hessian, ridges[:, 0]), gradient + ridges * coef

    def _solved(self, shares: Shares, start: Point) -> Point:
        units = sorted(shares)
        sizes = np.array([shares[unit] for unit in units])
        further = self.ridge * (1 / sizes - 1)
        return solved(self.objective.with_further_ridge(units, further), units, start)


def _halfway(first: Shares, second: Shares) -> Shares:
    halves = dict.fromkeys(first | second, 0.0)
    for unit, share in [*first.items(), *second.items()]:
        halves[unit] += share / 2
    return halves


def _raise_bounds(node: Node, base: float, gains: Array, room: int, bar: float) -> Array:
    """Bound a node whose free units take at most their ``gains`` off ``base``; return which it keeps."""
    top = -np.sort(np.partition(-gains, room)[: room + 1])
    bound = base - top[:room].sum()
    node.bound = max(node.bound, bound)
    without = bound + np.maximum(gains - top[room], 0)
    node.without = without if node.without is None else np.maximum(node.without, without)
    with_unit = bound + top[room - 1] - gains
    kept = (with_unit < bar) | (gains >= top[room])
    node.keep(kept)
    return kept
