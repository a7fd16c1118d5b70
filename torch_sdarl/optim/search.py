"""What every move is given, and what it returns."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..batching import Job
from ..numerics import Array
from ..objectives.base import Objective, Point
from .policy import Policy
from .solve import solve


class Quota(NamedTuple):
    """Choose ``size`` of the units from ``start`` up to ``stop``."""

    start: int
    stop: int
    size: int

    def among(self, support: Sequence[int]) -> slice:
        """Return the part of a sorted support that this quota covers."""
        return slice(bisect_left(support, self.start), bisect_left(support, self.stop))

    def lacking(self, support: Sequence[int]) -> int:
        """Return how many units a sorted support is short of this quota."""
        return self.size - len(support[self.among(support)])


class Move(NamedTuple):
    """Where a move ended, and how it got there. ``step_size`` is None unless it thresholded."""

    point: Point
    kind: str
    step_size: float | None = None
    backtracks: int = 0


@dataclass(frozen=True)
class Search:
    """The search for the best support of an objective, under a policy."""

    objective: Objective
    quotas: list[Quota]
    policy: Policy

    def lacking(self, point: Point) -> list[int]:
        """Return how many units the support is short of each quota."""
        return [quota.lacking(point.support) for quota in self.quotas]

    def solve(
        self,
        support: tuple[int, ...],
        starts: Array,
        bar: float = math.inf,
    ) -> Job[Point]:
        return solve(self.objective, support, starts, self.policy.tolerance, bar)
