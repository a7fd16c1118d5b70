"""The plan at each size: where searches start, under which ridges they run, and whose end is kept.

A single fit is a plan's first size. A path, a fold and a resample each take a plan through several.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..numerics import to_host
from ..objectives.base import Point
from ..objectives.duals import set_duals
from ..objectives.glm import GLM
from ..optim.detect import Quota
from ..optim.moves import ABRUPT, BY_OUTPUT, GRADUAL, GROWTH
from ..optim.paper import SDARL_ALONE
from ..optim.pool import Pool
from ..optim.records import Iteration, StopReason
from ..optim.search import Move, Search
from ..optim.solve import EXACT, solve
from ..optim.tableau import best
from .lockstep import Job
from .options import Options
from .ridge import Ridges, Solution

# A warm start inherits the last size's mistakes. So from this size on, a path also starts afresh each time
# that the size has doubled. On rare columns, where mistakes cost most, at every size up to the second.
FRESH_FROM, FRESH_UP_TO = 8, 32
# A second start from the paper's Step 0 costs little for a quadratic loss, or up to this many entries of X.
SMALL = 2**17
# A held-out loss errs by about the root of the solve's tolerance, and ridges differ by a thousandth.
SCORED = 1e-7


class End(NamedTuple):
    """A search that has stopped, and its point solved exactly."""

    search: Search
    solution: Solution


class Plan:
    """Finds supports of increasing sizes for one objective.

    ``report`` receives each move from the first start. Another start is reported only if it wins.
    """

    def __init__(
        self, objective: GLM, options: Options, report: Callable[[Iteration], None] | None = None
    ) -> None:
        self.options, self.report = options, report
        self.usable = objective.choices
        objective.refined = options.refine
        if options.l2 == "cv":
            objective.tune()
        # The folds of a tuned walk are many, and are only scored. They grow, without exchanges.
        self.rough = objective.tuned and report is None
        self.ridges = Ridges(objective, options)
        self.objective, self.null = self.ridges.search, self.ridges.null
        # The search that won at the last size, the last size with a fresh start, and the support last told.
        self.last, self.fresh_at, self.told = self._search(self.null, 0), 0, self.null.support

    def under(self, l2: float) -> "Plan":
        """Return a plan that goes on from here under another ridge."""
        other = copy.copy(self)
        other.ridges = self.ridges.under(l2)
        other.objective, other.last = other.ridges.search, replace(self.last, pool=replace(self.last.pool))
        return other

    def advance(self, size: int) -> Job[Solution]:
        """Return the best end at a size above the last one."""
        ends: list[End] = []
        for search in self._starts(size := min(size, self.usable)):
            ends.append((yield from self._settle(search, told=not ends)))
        winner = ends[best(-np.array([end.solution.rank for end in ends]))]
        self.last, solution = winner
        if winner is not ends[0] or solution.point is not self.last.point or not size:
            self._tell(Move(solution.point, "refit" if winner is ends[0] else "restart"), self.last)
        return solution

    def _starts(self, size: int) -> Iterator[Search]:
        options, last = self.options, self.last
        choosing = 0 < size < self.usable
        refining, warm = options.refine and choosing, bool(last.point.support)
        if size == 1 and refining:  # The search's ridge could pass over a column with heavy tails.
            search = self._search(self.null, size, self.ridges.light)
        else:
            point = last.point
            # Between ridges that are neighbours, growth itself makes up the difference.
            if last.objective is not self.objective and not (self.objective.tuned and refining):
                point = solve(self.objective, point.support, point.coef[None], last.tolerance)
                point.dual = last.point.dual  # It is close enough to rank the next units by.
            search = replace(self._search(point, size), pool=last.pool)
            search.modelled = last.modelled if last.objective is self.objective else None
            search.progress.step_size = last.progress.step_size
        yield search
        if refining and not self.objective.tuned and (not warm or self._is_due(size)):
            self.fresh_at = size
            if warm:
                yield self._search(self.null, size)
            small = self.objective.response.count * self.objective.n_units <= SMALL
            if size > 1 and not search.progress.clear and (small or (self.objective.quadratic and not warm)):
                yield replace(self._search(self.null, size), moves=ABRUPT)
        for number in range(options.restarts * choosing):
            generator = np.random.default_rng([options.seed, size, number])
            (usable,) = to_host(self.objective.usable.expand(self.objective.supports, -1))
            draws = [generator.choice(np.flatnonzero(own), size, replace=False) for own in usable]
            support = tuple(np.sort([[q.start] for q in self._quotas(size)] + np.array(draws), None).tolist())
            start = self.objective.layout.transfer(self.null.coef, (), support)
            yield self._search(solve(self.objective, support, start[None], self.ridges.tolerance), size)

    def _is_due(self, size: int) -> bool:
        return size >= max(2 * self.fresh_at, FRESH_FROM) or (
            size <= FRESH_UP_TO and self.objective.misjudged
        )

    def _search(self, point: Point, size: int, objective: GLM | None = None) -> Search:
        refining = self.options.refine and 0 < size < self.usable
        refined = GROWTH if self.rough else GRADUAL if self.objective.supports == 1 else BY_OUTPUT
        moves = refined if refining else SDARL_ALONE
        objective = objective or self.objective
        return Search(objective, point, self._quotas(size), self.options, moves, self.ridges.tolerance)

    def _quotas(self, size: int) -> list[Quota]:
        count = self.objective.n_units
        return [Quota(each * count, (each + 1) * count, size) for each in range(self.objective.supports)]

    def _settle(self, search: Search, told: bool) -> Job[End]:
        """Run a search until it stops, and then on under a lighter ridge if that may lead elsewhere."""
        size = search.quotas[0].size
        while (any(search.lacking) if search.moves is GROWTH else size) and not search.progress.stop_reason:
            if search.needs_pass:
                yield [(search.objective, search.point)]
            move = search.move()
            if told:
                self._tell(move, search)
        point, ridges = search.point, self.ridges
        heavy = search.moves is not SDARL_ALONE and search.objective is not ridges.light
        if heavy and ridges.weighs(point):
            point = ridges.lighten(point)
            if not ridges.separates(point):
                onward = self._search(point, size, ridges.light)
                onward.progress.step_size = search.progress.step_size
                onward.pool.remember(search.pool.remembered)
                return (yield from self._settle(onward, told))
        reason = StopReason(search.progress.stop_reason or "converged")
        return End(search, ridges.finish(point, reason, SCORED if self.rough else EXACT))

    def _tell(self, move: Move, search: Search) -> None:
        if self.report is not None:
            before, after = map(self.objective.features, (self.told, move.point.support))
            self.report(
                Iteration.between(before, after, move.point.loss, search.progress.step_size, *move[1:])
            )
        self.told = move.point.support

    def snapshot(self) -> dict[str, Any]:
        """Return the state between two sizes as JSON values."""
        last, point = self.last, self.last.point
        return {
            "point": [point.support, point.coef.tolist(), point.loss, point.solved],
            "has_dual": point.dual is not None,
            "light": last.objective is not self.objective,
            "step_size": last.progress.step_size,
            "pool": vars(last.pool),
            "fresh_at": self.fresh_at,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        support, coef, loss, solved = snapshot["point"]
        point = Point(tuple(support), np.reshape(coef, (-1, self.null.coef.shape[1])), loss, solved)
        objective = self.ridges.light if snapshot["light"] else self.objective
        if snapshot["has_dual"]:
            set_duals([(objective, point)])
        self.last = self._search(point, len(support) // objective.supports, objective)
        self.told = point.support
        self.last.progress.step_size, self.last.pool = snapshot["step_size"], Pool(**snapshot["pool"])
        self.fresh_at = snapshot["fresh_at"]
