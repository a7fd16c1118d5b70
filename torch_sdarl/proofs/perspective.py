"""The bound from a tangent of the loss and the ridge. docs/checking.md derives it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ..batching import Job
from ..numerics import Array, add_to_diagonal, to_host
from ..objectives.base import Point
from ..objectives.glm import GLM
from ..objectives.responses import Responses
from .nodes import Node, solved, width
from .relaxation import best_shares

# A node of up to this many columns needs no pass over X.
GATHERED = 192
# A relaxation works on at most this many units and entries of X, for at most this many rounds.
WIDEST, ENTRIES, ROUNDS = 1024, 2**27, 20
# It ends once it could close no more than this share of the node's gap.
SLACK = 0.1
# The least eigenvalue is found for up to this many columns, a block of at most the second at a time.
MEASURED, BLOCK = 4096, 256


def least_curvature(objective: GLM, units: Array, tick: Callable[[], None]) -> float:
    """Return how much a quadratic loss bends in any direction of the columns, whatever the intercept."""
    design, response, scaling = objective.design, objective.response, objective.scaling
    columns = np.array(objective.columns(units.tolist()))
    if not objective.quadratic or len(columns) > min(MEASURED, response.count - 2):
        return 0.0
    responses = Responses(response, 1)
    zero = response.by_output(torch.zeros_like(response.y, dtype=torch.float64))
    weight = response.curvature(zero) / response.mass
    ones = objective.ones
    step = int(np.clip(ENTRIES // 8 // response.count, 1, BLOCK))
    parts = []
    for first in range(0, len(columns), step):
        tick()
        some = columns[None, first : first + step]
        block = objective.source.standardized(some, [scaling], ones * (not first), responses.rows)
        (vectors,) = responses.on_all_rows(block.mul_(weight))
        products, totals = to_host(
            design.transposed_product(vectors), *design.ranks.sum(vectors.sum(1, True))
        )
        standardized = (products[:, columns] - totals * scaling.shift[columns]) * scaling.factor[columns]
        parts.append(np.column_stack([totals[:, :ones], standardized]))
    gram = torch.from_numpy(np.concatenate(parts))
    centred = gram[ones:, ones:] - gram[ones:, :ones] @ (gram[:ones, ones:] / gram[0, 0])
    values = torch.linalg.eigvalsh(centred)
    return max(0.0, float(values[0] - objective.noise * values[-1]))


class Perspective:
    """The dual bound at the relaxation's solution. ``moved`` is curvature taken from the loss as ridge."""

    def __init__(self, objective: GLM, ridge: float, moved: float = 0.0) -> None:
        self.objective, self.plain = objective, objective.with_ridge(0.0)
        self.moved, self.ridge = moved, ridge + moved
        self.widest = int(min(WIDEST, ENTRIES // objective.response.count))

    def at(self, point: Point, node: Node, room: int, bar: float) -> Job[Array]:
        """Raise the node's bound by the tangent at a point with its best intercept; return the free gains.

        A free unit is dropped if any support with it would reach ``bar``.
        """
        plain, layout, ones = self.plain, self.plain.layout, int(self.plain.structure.intercept)
        gathered = width(plain, node) <= GATHERED
        units = sorted({*point.support, *node.inside, *(node.free.tolist() if gathered else ())})
        coef = layout.transfer(point.coef, point.support, units)
        (value,), (gradient,) = plain.restrict(units).evaluate(coef[None])
        coef, dual = coef[ones:], (self.moved * coef - gradient)[ones:]
        base = float(value + (coef * (dual - self.moved / 2 * coef)).sum())
        if (cone := self._cone(units)) is not None:
            dual = dual.clip(*cone[:, ones:])
        squares = np.zeros(plain.n_units)
        if not gathered:
            yield from plain.differentiate(point, rough=False)
            # The pass was rounded as X is, so its gains are taken a little higher.
            squares = (point.dual.norms * (1 + 10 * plain.noise)) ** 2
        squares[units] = layout.strengths(np.concatenate([gradient[:ones], dual]), units) ** 2
        gains = squares / (2 * self.ridge)
        always = np.square(dual[: layout.free - ones]).sum() / (2 * self.ridge)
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
        point, best, shares = node.start, math.inf, dict[int, float]()
        for _ in range(ROUNDS):
            tick()
            earlier, shares = shares, self._shares(point, node, room)
            point = self._solved(shares, point)
            if point.loss > best:  # The model misled.
                shares = {unit: (shares.get(unit, 0) + earlier.get(unit, 0)) / 2 for unit in shares | earlier}
                point = self._solved(shares, point)
            stalled, best = point.loss > best - 1e-3 * abs(bar - node.bound), min(best, point.loss)
            gains = yield from self.at(point, node, room, bar)
            rank = np.zeros(self.objective.n_units)
            rank[list(shares)] = list(shares.values())
            order = np.lexsort((-gains, -rank[node.free]))
            node.free, node.start = node.free[order], replace(point, known_dual=None)
            node.without = None if node.without is None else node.without[order]
            near = best - node.bound <= SLACK * (bar - node.bound)
            if node.bound >= bar or best < hopeless or near or stalled:
                break
        return best >= hopeless

    def _shares(self, point: Point, node: Node, room: int) -> dict[int, float]:
        """Return the positive shares that are best on a model over the node's leading units."""
        layout, ones = self.plain.layout, int(self.plain.structure.intercept)
        leaders = node.free[: max(min(2 * len(point.support) + 32, self.widest), 2 * room)].tolist()
        pool = sorted({*node.inside, *leaders}.difference(point.support))
        units = [*point.support, *pool]
        coef = layout.transfer(point.coef, point.support, units)
        problem = self.plain.restrict(units)
        (gradient,) = problem.evaluate(coef[None])[1]
        (hessian,) = problem.hessian_by_output(coef[None])
        ridges = np.zeros((len(coef), 1))
        ridges[ones : layout.free], ridges[layout.free :] = self.objective.l2, -self.moved
        model = add_to_diagonal(hessian, ridges[:, 0]), gradient + ridges * coef, coef, layout.blocks(units)
        held, free = np.isin(units, node.inside), np.isin(units, leaders)
        found = best_shares(*model, held, free, room, self.ridge, self._cone(units))
        return {unit: share for unit, share in zip(units, found.tolist(), strict=True) if share > 1e-9}

    def _solved(self, shares: dict[int, float], start: Point) -> Point:
        units = sorted(shares)
        further = self.ridge * (1 / np.array([shares[unit] for unit in units]) - 1)
        return solved(self.objective.with_further_ridge(units, further), units, start)
