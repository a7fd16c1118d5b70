"""Exchanges: replacing members by outsiders. A quadratic model proposes, and the true loss decides."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..batching import Job, together
from ..objectives.base import Objective, Point
from .chain import swap_chains
from .neighbourhood import Candidate, Neighbourhood, Propose, joined, lowest
from .policy import Policy
from .ranking import choose_pool
from .search import Search
from .solve import least_gain
from .tableau import Proposal, Tableau, leading

# A swap is worth a look if the model puts its gain above this share of its cost.
DOUBT = 0.5

# The candidates that are tried in one solve, by the number of the support that each replaces.
Changes = dict[int, Candidate]


def exchange(search: Search, point: Point) -> Job[Point | None]:
    """Return a better point of the same size, or None if none is found."""
    objective = search.objective
    policy = search.policy
    least = least_gain(objective, point, 1e-9)
    least += policy.evidence * objective.nat(point.loss)
    parts = objective.split(point)
    proposals = yield from together(_propose(*part, policy, least) for part in parts)
    points = [part for _, part in parts]

    def attempt(changes: Changes) -> Job[Point | None]:
        # Without the slack, an equal support would win merely by being solved further.
        needed = sum(least + 2 * candidate.slack for candidate in changes.values())
        bar = point.loss - needed
        found = yield from search.solve(*joined(objective, points, changes), bar)
        return found if found.loss < bar else None

    for wave in _waves(proposals, policy):
        ends = yield from together(map(attempt, wave))
        if better := [end for end in ends if end is not None]:
            return lowest(better)
    return None


def _waves(proposals: list[list[Candidate]], policy: Policy) -> list[list[Changes]]:
    """Return what to try, in waves: every support's first candidate, then ever fewer, then the others."""
    firsts = [(number, own[0]) for number, own in enumerate(proposals) if own]
    firsts.sort(key=lambda pair: -pair[1].gain)
    count = int(min(policy.outputs_at_once, len(firsts)))
    waves = [[dict(firsts[:kept])] for kept in _halvings(count)]
    others = firsts[1:]
    for number, own in enumerate(proposals):
        others += [(number, candidate) for candidate in own[1:]]
    singly = [dict([other]) for other in others[: policy.candidates]]
    return [*waves, singly]


def _halvings(count: int) -> list[int]:
    """Return ``count``, its half, its quarter and so on down to one."""
    return [count >> times for times in range(count.bit_length())]


def _propose(
    objective: Objective,
    point: Point,
    policy: Policy,
    least: float,
) -> Job[list[Candidate]]:
    pool = yield from choose_pool(objective, point, len(point.support), policy)
    return (yield from ProposeSwaps(objective, point, pool, policy, least)) if pool else []


@dataclass(eq=False)
class ProposeSwaps(Propose):
    """Asks for supports that may gain ``least``: the end of a chain, its earlier ones, and single swaps."""

    least: float

    def kind(self) -> Hashable | None:
        kind = super().kind()
        policy = self.policy
        swaps = policy.chain, policy.detour, policy.candidates
        return kind and (kind, swaps, policy.measured, policy.measures_costs)

    @classmethod
    def serve(cls, batch: Sequence["ProposeSwaps"]) -> list[list[Candidate]]:
        policy = batch[0].policy
        near = Neighbourhood(batch)
        tableau = near.tableau
        if policy.measures_costs:
            near.measure_costs()
        if policy.measured:
            gain, cost = tableau.swaps()
            near.measure_gains((gain - DOUBT * cost).max(1), policy.measured)
        singles = _single_swaps(tableau, policy.candidates)
        least = np.array([request.least for request in batch]) + 2 * tableau.slack
        chains = swap_chains(tableau, least, policy)
        proposals = []
        for chain, swaps in zip(chains, singles, strict=True):
            # The model errs more the further a chain goes, so it is cut back by halves.
            cuts = [chain[length - 1] for length in _halvings(len(chain))]
            distinct = _distinct(cuts + swaps)
            proposals.append(distinct[: 1 + policy.candidates])
        return near.candidates(proposals)


def _distinct(proposals: list[Proposal]) -> list[Proposal]:
    """Return each support once, at its first place and with its last gain."""
    by_mask = {mask.tobytes(): (gain, mask) for gain, mask in proposals}
    return list(by_mask.values())


def _single_swaps(tableau: Tableau, count: int) -> list[list[Proposal]]:
    """Return each problem's likeliest swaps that are worth a look, with their gains."""
    swaps: list[list[Proposal]] = [[] for _ in tableau.inside]
    if not count:
        return swaps
    members, outsiders = tableau.sides()
    gain, cost = tableau.swaps()
    promise = (gain - DOUBT * cost).reshape(len(gain), -1)
    for problem, places in enumerate(leading(promise, count)):
        for place in places[promise[problem, places] > 0].tolist():
            old, new = divmod(place, outsiders.shape[1])
            mask = tableau.inside[problem].copy()
            mask[members[problem, old]] = False
            mask[outsiders[problem, new]] = True
            net_gain = gain[problem, 0, new] - cost[problem, old, new]
            swaps[problem].append((float(net_gain), mask))
    return swaps
