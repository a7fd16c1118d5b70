"""A search: a point, and the moves that it tries in turn until none applies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..numerics import Array
from ..objectives.base import Objective, Point
from .detect import Quota
from .pool import Pool
from .records import StopReason
from .settings import Settings
from .solve import EXACT, solve


@dataclass
class Progress:
    """How far a search at one size has come, as plain values."""

    iterations: int = 0
    step_size: float = 1.0
    backtracks: int = 0
    searched: bool = False
    stop_reason: str | None = None
    # The supports that a fixed step has visited, whether it came back to one, and whether it has given way.
    visited: list[list[int]] = field(default_factory=list)
    cycled: bool = False
    retired: bool = False
    # Whether exchanges have ceased to pay, and whether a large support has grown by a single unit.
    settled: bool = False
    nudged: bool = False
    # Whether the weakest member was worth far more than the best outsider.
    clear: bool = False


class Move(NamedTuple):
    """Where an iteration ended, and how it got there."""

    point: Point
    kind: str
    backtracks: int = 0
    searched: bool = False


@dataclass
class Search:
    """Each of ``moves`` returns where it leads, or None to leave the turn to the next."""

    objective: Objective
    point: Point
    quotas: list[Quota]
    settings: Settings
    moves: Sequence[Callable[["Search"], Move | None]]
    tolerance: float = EXACT
    progress: Progress = field(default_factory=Progress)
    pool: Pool = field(default_factory=Pool)
    # The last model, with its point and units: a path grows from where its exchanges have just failed.
    modelled: Any = None

    @property
    def needs_pass(self) -> bool:
        """Whether the point must be given its dual variable before the next move."""
        return self.point.dual is None and not self.pool.serves(self.point, sum(self.lacking))

    def move(self) -> Move:
        """Make the first move that applies, or stop."""
        point, progress, distance = self.point, self.progress, sum(map(abs, self.lacking))
        progress.backtracks, progress.searched = 0, False
        move = next(filter(None, (move(self) for move in self.moves)), None)
        if move is None:
            reason = StopReason.CONVERGED if point.solved else StopReason.UNSOLVED
            progress.stop_reason = (StopReason.CYCLE if progress.cycled else reason).value
            move = Move(point, "search", progress.backtracks, progress.searched)
        self.point = move.point
        self.pool.follow(point, move.point)
        # Only moves that get part of the way to the size are free, so every search ends.
        progress.iterations += not 0 < sum(map(abs, self.lacking)) < distance
        if progress.stop_reason is None and progress.iterations >= self.settings.max_iter:
            progress.stop_reason = StopReason.MAX_ITER.value
        return move

    @property
    def lacking(self) -> list[int]:
        """How many units the support is short of each quota."""
        support = self.point.support
        return [quota.size - len(support[quota.among(support)]) for quota in self.quotas]

    @property
    def perfect(self) -> bool:
        """Whether the loss is too small to be lowered."""
        return abs(self.point.loss) <= self.objective.negligible

    def solve(
        self, support: tuple[int, ...], starts: Array | None = None, rival: float | None = None
    ) -> Point:
        """Minimise on ``support`` from the best of ``starts``; by default from the point's coefficients.

        See :func:`solve` for ``rival``.
        """
        if starts is None:
            starts = self.objective.layout.transfer(self.point.coef, self.point.support, support)[None]
        return solve(self.objective, support, starts, self.tolerance, rival)
