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
from .tableau import Proposal, Tableau, best, leading


def grow(search: Search, point: Point) -> Job[Move]:
    """Take the supports that lack most one stage nearer to their size."""
    policy = search.policy
    parts = search.objective.split(point)
    lacking = search.lacking(point)
    size = search.quotas[0].size
    due = [number for number, count in enumerate(lacking) if count == max(lacking)]
    proposals = yield from together(_propose(*parts[number], size, policy) for number in due)
    firsts = [own[0] for own in proposals]
    ranked = list(zip(due, firsts, strict=True))
    ranked.sort(key=lambda pair: -pair[1].gain)
    at_once = int(min(policy.outputs_at_once, len(due)))
    changes = dict(ranked[:at_once])
    points = [part for _, part in parts]
    grown = yield from search.solve(*joined(search.objective, points, changes))
    # A single column is worth getting right, and has rivals.
    runners_up = proposals[0][1:]
    bar = grown.loss
    solves = [search.solve(each.support, each.starts, bar) for each in runners_up]
    rivals = yield from together(solves)
    return Move(lowest([grown, *rivals]), "grow" if point.support else "start")


def _propose(
    objective: Objective,
    point: Point,
    size: int,
    policy: Policy,
) -> Job[list[Candidate]]:
    pool = yield from choose_pool(objective, point, size, policy)
    return (yield from ProposeGrowth(objective, point, pool, policy, size))


@dataclass(eq=False)
class ProposeGrowth(Propose):
    """Asks for the next support on the way to ``size``."""

    size: int

    def kind(self) -> Hashable | None:
        kind = super().kind()
        policy = self.policy
        stage = policy.next_size(len(self.point.support), self.size)
        rules = policy.standout, policy.measured, policy.first_columns
        return kind and (kind, self.size, stage, rules)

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
        additions = _add_greedily(tableau, near.size, size, policy)
        return near.candidates([[proposal] for proposal in additions])


def _add_greedily(tableau: Tableau, current: int, size: int, policy: Policy) -> list[Proposal]:
    """Add each problem's best units up to the next stage, and towards ``size`` while they stand out."""
    pool_gains = tableau.worth()[:, current:]
    ascending = np.sort(pool_gains, axis=1)
    # A low quantile stands for the units that do not matter, even if most of the pool does.
    weak_gain = ascending[:, ascending.shape[1] // 8]
    outstanding = policy.standout * weak_gain
    stage = policy.next_size(current, size)

    supports = tableau.inside.copy()
    problems = np.arange(len(supports))
    going = np.ones(len(supports), dtype=bool)
    gained = np.zeros(len(supports))
    for count in range(current, size):
        gains = np.where(tableau.inside, -1, tableau.worth())
        units = best(gains)
        if count >= stage:
            going &= gains.max(1) > outstanding
        if not going.any():
            break
        supports[problems, units] |= going
        gained += np.where(going, gains.max(1), 0)
        tableau.flip(units)
    return list(zip(gained.tolist(), supports, strict=True))


def _first_columns(gains: Array, count: int) -> list[list[Proposal]]:
    """Return each problem's best single unit, and then those whose gains come near."""
    positions = np.arange(gains.shape[1])
    proposals = []
    for own, units in zip(gains, leading(gains, count), strict=True):
        near = units[own[units] >= 0.75 * own[units[0]]]
        singles = [(float(own[unit]), positions == unit) for unit in near]
        proposals.append(singles)
    return proposals
