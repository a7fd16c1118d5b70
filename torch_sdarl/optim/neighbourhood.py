"""The supports within reach of a point: a quadratic model of them, and its checks against the true loss."""

import numpy as np

from ..numerics import Array
from ..objectives.base import Expansion, Point
from .bounds import decoupled, minima, pinned
from .linalg import by_hessian, from_hessian, newton_step, times
from .race import race
from .search import Search
from .tableau import Tableau, first_of_equals

# The multiples of the model's step at which an addition is measured. A word that is seen in one class alone
# gains most far beyond it.
LENGTHS = (0.5, 1.2, 3.0, 8.0)
# After each move, this many of the best outsiders stay in the pool.
KEPT = 16


class Neighbourhood:
    """The model around a search's point. ``units`` are its ``size`` members and then the pool.

    A support is given as a mask over ``units``.
    """

    def __init__(self, search: Search) -> None:
        self.search, self.objective, self.point = search, search.objective, search.point
        objective, point = self.objective, self.point
        pool = search.pool.units(objective, point, search.quotas[0])
        units = [*point.support, *pool]
        self.units, self.size = np.array(units), len(point.support)
        self.blocks, self.coef = (
            objective.layout.blocks(units),
            objective.layout.transfer(point.coef, point.support, units),
        )
        self.limits = objective.limits(units)
        if search.modelled is None or search.modelled[0] != (point, units):
            model = objective.expand(point, pool)
            tableau = Tableau(self._unbounded(model), point.coef, self.blocks, self.size, self.limits)
            search.modelled = (point, units), model, tableau
        self.model: Expansion = search.modelled[1]
        self.tableau: Tableau = search.modelled[2]
        self.tableau.factors[:] = 1

    def _unbounded(self, model: Expansion) -> Expansion:
        """Return the model in which members that are held at a bound stay there."""
        if self.limits is None:
            return model
        held = (
            pinned(self.coef, model.gradient, self.limits)
            & (np.arange(len(self.coef)) < len(self.point.coef))[:, None]
        )
        return Expansion(np.where(held, 0, model.gradient), decoupled(model.hessian, held), model.noise)

    def shortlist(self, promise: Array) -> Array:
        """Return the positions of the outsiders by their ``promise``, and keep the best in later pools."""
        order = self.size + np.argsort(-promise, kind="stable")
        self.search.pool.remember(self.units[order[:KEPT]].tolist())
        return order

    def correct_gains(self, shortlist: Array) -> None:
        """Measure the best outsiders' gains, if the objective says that the model misjudges them."""
        if self.objective.misjudged:
            factors, twins = (
                self.tableau.factors,
                self.size + first_of_equals(self.tableau.worth()[self.size :]),
            )
            distinct = shortlist[twins[shortlist - self.size] == shortlist]
            self._correct(distinct[: self.objective.breadth // 2], LENGTHS, 0.1)
            factors[self.size :] = factors[twins]

    def correct_costs(self) -> None:
        """Measure what dropping each member costs. For one that separates some rows, the model sees none."""
        self._correct(np.arange(self.size), (1.0,), 1.0)

    def _correct(self, chosen: Array, lengths: tuple[float, ...], least: float) -> None:
        tableau = self.tableau
        used, sign = tableau.inside.copy(), np.where(tableau.inside[chosen], 1, -1)
        used[chosen] = True
        rows, problem = self.blocks.spread(used), self.objective.restrict(self.units[used].tolist())
        trials = self.coef[rows] + np.multiply.outer(lengths, tableau.flipping(chosen)[:, rows])
        trials = self.objective.clipped(self.units[used].tolist(), trials)
        values = problem.values(trials.reshape(-1, *trials.shape[2:])).reshape(len(lengths), -1)
        ratio = sign * (values.min(0) - self.point.loss) / tableau.worth()[chosen]
        tableau.factors[chosen] = np.fmin(np.fmax(ratio, least), 1e12)

    def solve(self, chosen: Array, starts: Array | None = None) -> Point:
        """Return the minimum on a support; ``starts`` have their rows in the order of ``units``."""
        units, search, layout = self.units[chosen].tolist(), self.search, self.objective.layout
        support = tuple(sorted(units))
        if self.objective.quadratic:
            return search.solve(support)
        starts = self._starts(self.blocks.spread(chosen)[None])[:, 0] if starts is None else starts
        starts = np.stack([layout.transfer(start, units, support) for start in starts])
        return search.solve(support, starts, rival=self.point.loss)

    def race(self, masks: Array, bar: float) -> Point | None:
        """Return the minimum on the best of several supports, unless none seems to get below ``bar``."""
        used, rows = np.logical_or.reduce(masks), self.blocks.spread(masks)
        problem, starts = self.objective.restrict(self.units[used].tolist()), self._starts(rows)
        lanes = self.objective.lanes(starts.shape[2])
        winner = race(problem, rows[:, self.blocks.spread(used)], starts, bar, lanes)
        return None if winner is None else self.solve(masks[winner[0]], winner[1][None])

    def _parts(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return each mask's padded rows, which are real, their Hessian and their gradient at zero."""
        gradient, hessian, _ = self.model
        at_zero = gradient - from_hessian(times(hessian, by_hessian(self.coef, hessian)), gradient)
        order = np.argsort(~rows, axis=1, kind="stable")[:, : rows.sum(1).max()]
        valid = np.take_along_axis(rows, order, 1)[:, :, None]
        parts = hessian[:, order[:, :, None], order[:, None]].swapaxes(0, 1)
        parts = np.where((valid & valid.swapaxes(1, 2))[:, None], parts, np.eye(order.shape[1]))
        return order, valid, parts, at_zero[order] * valid

    def _starts(self, rows: Array) -> Array:
        """Return the model's minimum, the point's coefficients and their mean, on each mask of ``rows``."""
        order, valid, parts, at_zero = self._parts(rows)
        kept = self.coef[order] * valid
        predicted = newton_step(parts, at_zero) if self.limits is None else self.bounded(rows)[0]
        return np.stack([predicted, (predicted + kept) / 2, kept])

    def bounded(self, rows: Array) -> tuple[Array, Array]:
        """Return the model's minimum within the bounds on each mask of ``rows``, and its value there."""
        assert self.limits is not None
        order, valid, parts, at_zero = self._parts(rows)
        return minima(parts, at_zero, np.where(valid, self.limits[:, order], 0), self.coef[order] * valid)
