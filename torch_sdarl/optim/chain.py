"""Chains of swaps on quadratic models, which need no data."""

import numpy as np

from ..numerics import Array
from .policy import Policy
from .tableau import Tableau, best

# A unit that has moved rests for this many swaps, so that a detour is not undone at once.
REST = 2


def swap_chains(tableau: Tableau, least: Array, policy: Policy) -> list[list[tuple[float, Array]]]:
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
    found: list[list[tuple[float, Array]]] = [[] for _ in problems]
    for turn in range(policy.chain):
        members, outsiders = tableau.sides()
        gain, cost = tableau.swaps()
        totals = gained[:, None, None] + gain - cost
        resting = turn - moved_at <= REST
        barred = (
            resting[problems[:, None], members][:, :, None] | resting[problems[:, None], outsiders][:, None]
        )
        # Setting a record is always allowed.
        totals[barred & (totals <= record[:, None, None])] = -np.inf
        old, new = np.divmod(best(totals.reshape(len(least), -1)), outsiders.shape[1])
        gained = totals[problems, old, new]
        failures = np.where(gained > record, 0, failures + 1)
        going &= (failures <= policy.detour) & np.isfinite(gained)
        if not going.any():
            break
        for units in (outsiders[problems, new], members[problems, old]):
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
