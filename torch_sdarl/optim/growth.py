"""Growth: adding units one at a time on a quadratic model, each the best given those before."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..batching import Job, together
from ..numerics import Array
from ..objectives.base import Objective, Point
from .neighbourhood import Candidate, Neighbourhood, Propose, joined, lowest
from .policy import Policy
from .ranking import choose_pool
from .search import Move, Search
from .tableau import best, leading


def grow(search: Search, point: Point) -> Job[Move]:
    """Take the supports that lack most one stage nearer to their size."""
    policy = search.policy
    parts = search.objective.split(point)
    lacking = search.lacking(point)
    size = search.quotas[0].size
    due = [number for number, count in enumerate(lacking) if count == max(lacking)]
    proposals = yield from together(_propose(*parts[number], size, policy) for number in due)
    ranked = sorted(zip(due, proposals, strict=True), key=lambda pair: -pair[1][0].gain)
    changes = {number: own[0] for number, own in ranked[: int(min(policy.outputs_at_once, len(due)))]}
    points = [part for _, part in parts]
    grown = yield from search.solve(*joined(search.objective, points, changes))
    # A single column is worth getting right, and has rivals.
    rivals = yield from together(
        search.solve(each.support, each.starts, grown.loss) for each in proposals[0][1:]
    )
    return Move(lowest([grown, *rivals]), "grow" if point.support else "start")


def _propose(objective: Objective, point: Point, size: int, policy: Policy) -> Job[list[Candidate]]:
    pool = yield from choose_pool(objective, point, size, policy)
    return (yield from ProposeGrowth(objective, point, pool, policy, size))


@dataclass(eq=False)
class ProposeGrowth(Propose):
    """Asks for the next support on the way to ``size``."""

    size: int

    def kind(self) -> Hashable | None:
        kind = super().kind()
        return kind and (
            kind,
            self.size,
            self.policy.standout,
            self.policy.measured,
            self.policy.first_columns,
        )

    @classmethod
    def serve(cls, batch: Sequence["ProposeGrowth"]) -> list[list[Candidate]]:
        policy = batch[0].policy
        size = batch[0].size
        near = Neighbourhood(batch)
        tableau = near.tableau
        if size == 1 and policy.first_columns:
            near.measure_gains(tableau.worth(), policy.first_columns)
            return near.candidates(_first_columns(tableau.worth(), policy.first_columns))
        near.measure_gains(tableau.worth()[:, near.size :], policy.measured)
        at_first = np.sort(tableau.worth()[:, near.size :], axis=1)
        outstanding = policy.standout * at_first[:, at_first.shape[1] // 8]
        stage = policy.next_size(near.size, size)

        problems = np.arange(len(batch))
        going = np.ones(len(batch), dtype=bool)
        supports = tableau.inside.copy()
        gained = np.zeros(len(batch))
        for count in range(near.size, size):
            gains = np.where(tableau.inside, -1, tableau.worth())
            units = best(gains)
            if count >= stage:
                going &= gains.max(1) > outstanding
            if not going.any():
                break
            supports[problems, units] |= going
            gained += np.where(going, gains.max(1), 0)
            tableau.flip(units)
        return near.candidates([[proposal] for proposal in zip(gained.tolist(), supports, strict=True)])


def _first_columns(gains: Array, count: int) -> list[list[tuple[float, Array]]]:
    """Return each problem's best single unit, and then those whose gains come near."""
    proposals = []
    for own, units in zip(gains, leading(gains, count), strict=True):
        near = units[own[units] >= 0.75 * own[units[0]]]
        proposals.append([(float(own[unit]), np.arange(len(own)) == unit) for unit in near])
    return proposals
