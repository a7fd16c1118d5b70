"""Chains of swaps on quadratic models, which need no data."""

import numpy as np

from ..numerics import Array
from .policy import Policy
from .tableau import Proposal, Tableau, best

# A unit that has moved rests for this many swaps, so that a detour is not undone at once.
REST = 2


def swap_chains(tableau: Tableau, least: Array, policy: Policy) -> list[list[Proposal]]:
    """Make each problem's best swap again and again, on the tableau.

    For each problem, return every support that gains ``least`` on the last such, with its whole gain. A few
    swaps in a row may fail to, which gets past supports that no single swap improves.
    """
    problems = np.arange(len(least))
    first = tableau.inside.copy()
    moved_at = np.full(first.shape, -np.inf)
    gained = np.zeros(len(least))
    record = least.copy()
    failures = np.zeros(len(least), dtype=int)
    going = np.ones(len(least), dtype=bool)
    found: list[list[Proposal]] = [[] for _ in problems]
    for turn in range(policy.chain):
        resting = turn - moved_at <= REST
        leaving, entering, gained = _best_swap(tableau, resting, gained, record)
        failures = np.where(gained > record, 0, failures + 1)
        going &= (failures <= policy.detour) & np.isfinite(gained)
        if not going.any():
            break
        for units in (entering, leaving):
            tableau.flip(units)
            moved_at[problems, units] = turn
        for problem in np.flatnonzero(going & (failures == 0)):
            support = tableau.inside[problem].copy()
            # Measured gains need not add up to zero around a circle.
            seen = [first[problem], *(mask for _, mask in found[problem])]
            if (support == np.array(seen)).all(1).any():
                going[problem] = False
            else:
                found[problem].append((float(gained[problem]), support))
                record[problem] = gained[problem] + least[problem]
    return found


def _best_swap(
    tableau: Tableau,
    resting: Array,
    gained: Array,
    record: Array,
) -> tuple[Array, Array, Array]:
    """Return each problem's member to drop, its outsider to add, and what its chain has then ``gained``."""
    problems = np.arange(len(gained))
    members, outsiders = tableau.sides()
    gain, cost = tableau.swaps()
    totals = gained[:, None, None] + gain - cost  # (problems, members, outsiders)
    member_rests = resting[problems[:, None], members]
    outsider_rests = resting[problems[:, None], outsiders]
    barred = member_rests[:, :, None] | outsider_rests[:, None]
    # Setting a record is always allowed.
    barred &= totals <= record[:, None, None]
    totals[barred] = -np.inf
    places = best(totals.reshape(len(problems), -1))
    old, new = np.divmod(places, outsiders.shape[1])
    leaving = members[problems, old]
    entering = outsiders[problems, new]
    return leaving, entering, totals[problems, old, new]
