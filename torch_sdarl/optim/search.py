"""One iteration of SDARL, on any objective: read this beside the paper's algorithm box."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..objectives.base import Objective, Point
from .detect import Detection, Quota, line_search, outsiders, threshold
from .records import StopReason
from .refine import Refiner, Trail
from .settings import Settings
from .solve import EXACT, improves, solve

# The automatic first step is this over the curvature. No step beyond 2 / curvature lowers a quadratic; the
# margin is for columns that bend less than most.
REACH = 4.0


@dataclass
class Progress:
    """All that a search carries from one iteration to the next, as plain values."""

    iterations: int = 0
    step_size: float = 1.0
    stop_reason: str | None = None
    # The supports that a fixed step has visited, and whether it has come back to one.
    visited: list[list[int]] = field(default_factory=list)
    cycled: bool = False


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
    trail: Trail
    tolerance: float = EXACT

    def iterate(self, point: Point) -> Move:
        """Detect a support at ``point`` and solve on it, at the cost of one pass over the data at most."""
        progress, refiner = self.progress, Refiner(self.objective, self.trail, self.tolerance)
        lacking = [quota.size - len(quota.among(point.support)) for quota in self.quotas]
        progress.iterations += 1
        if self.settings.refine and self.trail.can_coast(point, lacking[0]):
            move = self._refine(refiner, point, None, lacking[0]) or self._stop(Move(point, "search"))
        else:
            ranked = self._rank(point, lacking)  # The dual variable, and the outsiders that it favours
            progress.step_size = self._first_step(point, ranked, lacking)
            if any(lacking) or (progress.iterations == 1 and not point.solved):
                move = self._begin(refiner, point, ranked, lacking)  # Step 0, then Step 1
            else:
                found = self._detect(point, ranked)  # Step 2, the line search, and Step 3, the new support
                progress.step_size = found.step_size
                move = Move(self._root(point, found), "search", found.backtracks)  # Step 1
                if move.point is point:  # The support stands, so SDARL stops.
                    move = self._refine(refiner, point, ranked[0], 0) or self._stop(move)
            if not self.settings.refine:
                refiner.note(point, move.point, ranked[0])
        if progress.stop_reason is None and progress.iterations >= self.settings.max_iter:
            progress.stop_reason = StopReason.MAX_ITER.value
        return move

    def _rank(self, point: Point, lacking: list[int]) -> list[list[int]]:
        dual = point.dual = point.dual or self.objective.dual(point)
        if self.settings.refine:
            return [
                outsiders(dual, point.support, self.quotas[0], max(self.objective.breadth, 4 * lacking[0]))
            ]
        return [outsiders(dual, point.support, quota, 2 * quota.size) for quota in self.quotas]

    def _first_step(self, point: Point, ranked: list[list[int]], lacking: list[int]) -> float:
        settings = self.settings
        if settings.initial_step != "auto":
            return float(settings.initial_step)
        leaders = [
            unit for quota, units in zip(self.quotas, ranked, strict=True) for unit in units[: quota.size]
        ]
        curvature = self.objective.curvature(point, leaders) if leaders else 0.0
        # Exchanges find whatever a step beyond Newton's would, and judge it better.
        reach = REACH if settings.line_search and not settings.refine and not any(lacking) else 1.0
        return reach / curvature if 1e-300 < curvature < math.inf else self.progress.step_size

    def _begin(self, refiner: Refiner, point: Point, ranked: list[list[int]], lacking: list[int]) -> Move:
        """Bring the support to its size. With the automatic step, a smaller one only gains units."""
        growing = min(lacking) >= 0 and max(lacking) > 0
        if self.settings.initial_step != "auto" or min(lacking) < 0:
            support, start, *_ = threshold(self.objective, point, self.quotas, self.progress.step_size)
        elif growing and point.solved and (move := self._refine(refiner, point, ranked[0], lacking[0])):
            return move
        else:
            added = [unit for count, units in zip(lacking, ranked, strict=True) for unit in units[:count]]
            support = tuple(sorted([*point.support, *added]))
            start = self.objective.layout.transfer(point.coef, point.support, support)
        self.progress.visited = [list(support)]
        return Move(
            solve(self.objective, support, start, self.tolerance),
            "grow" if growing and point.support else "start",
        )

    def _detect(self, point: Point, ranked: list[list[int]]) -> Detection:
        if self.progress.cycled or abs(point.loss) <= self.objective.negligible:
            return Detection(point.support, point.coef, self.progress.step_size)
        return line_search(self.objective, point, self.quotas, ranked, self.progress.step_size, self.settings)

    def _root(self, point: Point, found: Detection) -> Point:
        """Solve on the detected support; return ``point`` itself if SDARL has nowhere new to go."""
        progress = self.progress
        if found.support == point.support:
            return point
        if not self.settings.line_search:
            progress.cycled = list(found.support) in progress.visited
            progress.visited = [*progress.visited, list(found.support)]
            if progress.cycled:
                return point
        solved = solve(self.objective, found.support, found.start, self.tolerance)
        return (
            solved
            if not self.settings.line_search or solved.loss < improves(self.objective, point)
            else point
        )

    def _refine(self, refiner: Refiner, point: Point, ranked: list[int] | None, lacking: int) -> Move | None:
        if not self.settings.refine:
            return None
        if lacking:
            return Move(refiner.grow(point, ranked, lacking), "grow" if point.support else "start")
        # A fixed step can undo an exchange, so from here on only exchanges move.
        self.progress.cycled = not self.settings.line_search
        better = refiner.exchange(point, ranked)
        return None if better is None else Move(better, "exchange")

    def _stop(self, move: Move) -> Move:
        reason = StopReason.CONVERGED if move.point.solved else StopReason.UNSOLVED
        cycling = self.progress.cycled and not self.settings.refine
        self.progress.stop_reason = (StopReason.CYCLE if cycling else reason).value
        return move
