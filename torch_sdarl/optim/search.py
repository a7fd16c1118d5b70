"""One iteration of SDARL, on any objective: read this beside the paper's algorithm box."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..objectives.base import Objective, Point
from .detect import Detection, Quota, line_search, outsiders, threshold
from .exchange import Neighbourhood
from .records import StopReason
from .settings import Settings
from .solve import EXACT, solve

# The automatic first step is this over the curvature. No step beyond 2 / curvature lowers a quadratic; the
# margin is for columns that bend less than most.
REACH = 4.0
# Grown by a single unit from a size above this, a support is so near its best that splices do not pay.
SETTLED = 32


@dataclass
class Progress:
    """All that a search carries from one iteration to the next, as plain values."""

    iterations: int = 0
    step_size: float = 1.0
    stop_reason: str | None = None
    # The supports that a fixed step has visited, and whether it may still lead anywhere new.
    visited: list[list[int]] = field(default_factory=list)
    detecting: bool = True
    splicing: bool = True
    # Outsiders that looked good lately. A close substitute for a member has a small dual only while
    # that member is in, so the current dual alone would never offer it.
    remembered: list[int] = field(default_factory=list)


class Move(NamedTuple):
    """Where an iteration ended, and how it got there."""

    point: Point
    kind: str
    backtracks: int = 0


@dataclass
class Search:
    """The paper's beta is ``point.coef``, d is ``point.dual``, A is ``support``, and tau is ``step_size``."""

    objective: Objective
    quotas: list[Quota]
    settings: Settings
    progress: Progress
    tolerance: float = EXACT
    near: Neighbourhood | None = None

    def iterate(self, point: Point) -> Move:
        """Detect a support at ``point`` and solve on it, at the cost of one pass over the data."""
        progress = self.progress
        if point.dual is None:
            point.dual = self.objective.dual(point)
        ranked = [self._rank(point, quota) for quota in self.quotas]
        first = self._first_step(point, ranked)
        progress.iterations += 1

        if not (self._full(point) and (point.solved or progress.iterations > 1)):
            move = self._begin(point, ranked, first)  # Step 0, then Step 1
        else:
            found = self._detect(point, ranked, first)  # Steps 2 and 3
            progress.step_size = found.step_size
            move = Move(self._root(point, found), "search", found.backtracks)  # Step 1
            if move.point is point:
                move = self._exchange(point, ranked[0]) or self._stop(move)

        if not self.settings.refine:
            self._remember(self._passed_over(point, move.point, ranked[0]))
        if progress.stop_reason is None and progress.iterations >= self.settings.max_iter:
            progress.stop_reason = StopReason.MAX_ITER.value
        return move

    def _full(self, point: Point) -> bool:
        return all(len(quota.among(point.support)) == quota.size for quota in self.quotas)

    def _rank(self, point: Point, quota: Quota) -> list[int]:
        assert point.dual is not None
        count = (
            max(self.objective.breadth, 4 * (quota.size - len(point.support)))
            if self.settings.refine
            else 2 * quota.size
        )
        return outsiders(point.dual, point.support, quota, count)

    def _first_step(self, point: Point, ranked: list[list[int]]) -> float:
        if self.settings.initial_step != "auto":
            return float(self.settings.initial_step)
        leaders = [
            unit for quota, units in zip(self.quotas, ranked, strict=True) for unit in units[: quota.size]
        ]
        curvature = self.objective.curvature(point, leaders) if leaders else 0.0
        reach = REACH if self.settings.line_search and not self.settings.refine and self._full(point) else 1.0
        return reach / curvature if 1e-300 < curvature < math.inf else self.progress.step_size

    def _begin(self, point: Point, ranked: list[list[int]], step_size: float) -> Move:
        """Bring the support to its size. With the automatic step, a smaller one only gains units."""
        assert point.dual is not None
        self.progress.step_size = step_size
        lacking = [quota.size - len(quota.among(point.support)) for quota in self.quotas]
        kind = "grow" if point.support and min(lacking) >= 0 and max(lacking) > 0 else "start"
        if self.settings.initial_step != "auto" or min(lacking) < 0:
            support, start, *_ = threshold(self.objective, point, point.dual, self.quotas, step_size)
        elif self.settings.refine and point.solved and ranked[0]:
            near = self.near
            if near is None or near.point is not point or len(near.pool) < 4 * lacking[0]:
                near = Neighbourhood(self.objective, point, self._pool(point, ranked[0], 4 * lacking[0]))
            support, start = near.grow(lacking[0])
            self.progress.splicing = lacking[0] > 1 or len(support) <= SETTLED
            self._remember(near.shortlist)
        else:
            added = [unit for count, units in zip(lacking, ranked, strict=True) for unit in units[:count]]
            support = tuple(sorted([*point.support, *added]))
            start = self.objective.layout.transfer(point.coef, point.support, support)
        self.progress.visited = [list(support)]
        return Move(solve(self.objective, support, start, self.tolerance), kind)

    def _detect(self, point: Point, ranked: list[list[int]], first: float) -> Detection:
        if not self.progress.detecting or abs(point.loss) <= self.objective.negligible:
            return Detection(point.support, point.coef, first)
        return line_search(self.objective, point, self.quotas, ranked, first, self.settings)

    def _root(self, point: Point, found: Detection) -> Point:
        """Solve on the detected support; return ``point`` itself if SDARL has nowhere new to go."""
        if found.support == point.support:
            return point
        if not self.settings.line_search:
            if list(found.support) in self.progress.visited:
                self.progress.detecting = False
                return point
            self.progress.visited = [*self.progress.visited, list(found.support)]
            return solve(self.objective, found.support, found.start, self.tolerance)
        solved = solve(self.objective, found.support, found.start, self.tolerance)
        return solved if solved.loss < self._bar(point, 0.0) else point

    def _bar(self, point: Point, share: float) -> float:
        """Return the loss to beat: a smaller gain could be rounding, and chasing it might never end."""
        return point.loss - max(share, 4 * self.objective.eps) * abs(point.loss) - self.objective.negligible

    def _exchange(self, point: Point, ranked: list[int]) -> Move | None:
        if not (self.settings.refine and point.support and ranked):
            return None
        if abs(point.loss) <= self.objective.negligible:
            return None
        self.near = near = Neighbourhood(self.objective, point, self._pool(point, ranked))
        bar = self._bar(point, 1e-9)
        proposal = near.exchange(bar, self.progress.splicing)
        self._remember(near.shortlist)
        better = None if proposal is None else solve(self.objective, *proposal, self.tolerance)
        if better is None or not better.loss < bar:
            return None
        self._remember([unit for unit in point.support if unit not in better.support])
        self.progress.detecting = self.settings.line_search
        return Move(better, "exchange")

    def _pool(self, point: Point, ranked: list[int], least: int = 0) -> list[int]:
        fresh = ranked[: max(self.objective.breadth, least)]
        return sorted({*fresh, *self.progress.remembered}.difference(point.support))

    def _passed_over(self, before: Point, after: Point, ranked: list[int]) -> list[int]:
        """Return the units that just left, and as many of those that came next after the ones that entered."""
        kept = set(after.support)
        return [
            unit
            for unit in (*before.support, *ranked[: 2 * len(kept.difference(before.support))])
            if unit not in kept
        ]

    def _remember(self, units: list[int]) -> None:
        latest = list(dict.fromkeys(units + self.progress.remembered))
        self.progress.remembered = latest[: self.objective.breadth + self.quotas[0].size]

    def _stop(self, move: Move) -> Move:
        cycling = not (self.progress.detecting or self.settings.refine)
        reason = StopReason.CONVERGED if move.point.solved else StopReason.UNSOLVED
        self.progress.stop_reason = (StopReason.CYCLE if cycling else reason).value
        return move
