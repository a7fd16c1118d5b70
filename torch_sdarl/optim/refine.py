"""Which outsiders growth and exchanges look at, and when that needs another pass over the data."""

from dataclasses import dataclass, field
from typing import Any

from ..objectives.base import Objective, Point
from .exchange import Neighbourhood
from .solve import improves, solve

# A support above this size that grew by one unit is settled: so near its best that splices do not pay, and
# that the outsiders' ranking outlives a move. It coasts on its pool until the loss has fallen to this share
# of what it was at the last pass, or for this many iterations.
SETTLED = 16
STALE_LOSS = 0.75
STALE_AGE = 8


@dataclass
class Trail:
    """What refinement carries along, also from one size to the next.

    ``remembered`` are outsiders that looked good lately. A close substitute for a member has a small dual
    for as long as that member is in, so the current dual alone would never offer it. ``leaders`` are the best
    by the last dual, which was taken at the loss ``ranked_at``, ``age`` iterations ago.
    """

    remembered: list[int] = field(default_factory=list)
    leaders: list[int] = field(default_factory=list)
    ranked_at: float = 0.0
    age: int = 0
    settled: bool = False
    near: Neighbourhood | None = None

    def plain(self) -> dict[str, Any]:
        """Return the fields that are plain values; ``near`` only saves work."""
        return {name: value for name, value in vars(self).items() if name != "near"}

    def can_coast(self, point: Point, lacking: int) -> bool:
        """Return whether the next iteration can do without the dual variable."""
        if not (
            self.settled and 0 <= lacking <= 1 and self.age < STALE_AGE and len(self.leaders) > 2 * STALE_AGE
        ):
            return False
        return point.dual is None and point.loss > STALE_LOSS * self.ranked_at > 0


@dataclass
class Refiner:
    """Each move takes the outsiders ``ranked`` by the dual at its point, or None to coast."""

    objective: Objective
    trail: Trail
    tolerance: float

    def grow(self, point: Point, ranked: list[int] | None, count: int) -> Point:
        """Add ``count`` units."""
        near = self.trail.near
        self._lead(point, ranked)
        if near is None or near.point is not point or len(near.pool) < 4 * count:
            near = Neighbourhood(self.objective, point, self._pool(point))
        proposal = near.grow(count)
        self._remember(near.shortlist, point)
        self.trail.settled = count == 1 and len(point.support) >= SETTLED
        return solve(self.objective, *proposal, self.tolerance)

    def exchange(self, point: Point, ranked: list[int] | None) -> Point | None:
        """Return a better point of the same size, if one is found."""
        self._lead(point, ranked)
        pool, bar = self._pool(point), improves(self.objective, point, 1e-9)
        if not (point.support and pool) or abs(point.loss) <= self.objective.negligible:
            return None
        near = self.trail.near = Neighbourhood(self.objective, point, pool)
        # Otherwise an equal support would win merely by being solved further.
        bar -= min(4 * near.table.slack, self.tolerance * abs(point.loss))
        proposal = near.exchange(bar, splicing=not self.trail.settled)
        self._remember(near.shortlist, point)
        better = None if proposal is None else solve(self.objective, *proposal, self.tolerance)
        if better is None or not better.loss < bar:
            return None
        self.note(point, better, [])
        return better

    def note(self, before: Point, after: Point, ranked: list[int]) -> None:
        """Remember the units that a move dropped, and as many as it added of those that it passed over."""
        kept = set(after.support)
        contenders = ranked[: 2 * len(kept.difference(before.support))]
        self._remember([unit for unit in (*before.support, *contenders) if unit not in kept], after)

    def _lead(self, point: Point, ranked: list[int] | None) -> None:
        trail = self.trail
        if ranked is None:
            trail.age += 1
        else:
            trail.leaders, trail.ranked_at, trail.age = ranked, point.loss, 0

    def _pool(self, point: Point) -> list[int]:
        return sorted({*self.trail.leaders, *self.trail.remembered}.difference(point.support))

    def _remember(self, units: list[int], point: Point) -> None:
        latest = list(dict.fromkeys(units + self.trail.remembered))
        self.trail.remembered = latest[: self.objective.breadth + len(point.support) // 2]
