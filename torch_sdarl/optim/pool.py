"""The outsiders that growth and exchanges look at, and how long they serve without a pass over the data."""

from dataclasses import dataclass, field

from ..objectives.base import Objective, Point
from .detect import Quota, outsiders

# A ranking serves until this share of the support, or this many units, have entered since, or the loss has
# fallen to this share. Looser bounds save passes on a path, and overlook columns that have become useful.
STALE_SHARE = 1 / 8
STALE_COUNT = 8
STALE_LOSS = 0.75
# So many outsiders are remembered, beside half as many as there are members.
MEMORY = 32


@dataclass
class Pool:
    """Plain values, which a search carries along, also from one size to the next.

    ``leaders`` were the best outsiders by the last pass, made at the loss ``ranked_at``, before ``age`` more
    units entered. ``remembered`` looked good or left lately: a close substitute for a member has a small dual
    for as long as that member is in, so no pass would offer it.
    """

    leaders: list[int] = field(default_factory=list)
    remembered: list[int] = field(default_factory=list)
    ranked_at: float = 0.0
    age: int = 0

    def serves(self, point: Point, lacking: int) -> bool:
        """Return whether a move that adds ``lacking`` units can do without a pass."""
        young = lacking >= 0 and self.age + lacking <= min(STALE_SHARE * len(point.support), STALE_COUNT)
        return young and len(self.leaders) > 2 * STALE_COUNT and point.loss > STALE_LOSS * self.ranked_at > 0

    def units(self, objective: Objective, point: Point, quota: Quota) -> list[int]:
        """Return the sorted outsiders to consider, ranked anew if the point has its dual variable."""
        if point.dual is not None:
            count = max(objective.breadth, 2 * (quota.size - len(point.support)))
            self.leaders = outsiders(point.dual.promise, point, quota, count)
            self.ranked_at, self.age = point.loss, 0
        return sorted({*self.leaders, *self.remembered}.difference(point.support))

    def remember(self, units: list[int]) -> None:
        self.remembered = list(dict.fromkeys(units + self.remembered))

    def follow(self, before: Point, after: Point) -> None:
        """Take note of a move."""
        self.age += len(set(after.support).difference(before.support))
        self.remember(sorted(set(before.support).difference(after.support)))
        if after is not before:
            self.remembered = self.remembered[: MEMORY + len(after.support) // 2]
