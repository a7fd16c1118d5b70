"""A chain of swaps on a quadratic model, which needs no data."""

import numpy as np

from ..numerics import Array
from .tableau import Tableau, best

# A chain draws on this many members and outsiders, and a moved unit rests for this many swaps.
CHAIN, REST = 48, 2
# It goes on for this many swaps without a gain; much further, only an exact model still holds.
DETOUR, EXACT_DETOUR = 3, 12
# A swap is worth a look if the model puts its gain above this share of its cost.
DOUBT = 0.5


def longest_detour(exact: bool) -> int:
    return EXACT_DETOUR if exact else DETOUR


def swap_chain(tableau: Tableau, least: float, detour: int) -> list[Array]:
    """Make the best swap again and again on the model; return each support that gains ``least`` on the last.

    Up to ``detour`` swaps in a row may fail to, which gets past supports that no single swap improves. A
    unit that has just moved rests, unless it sets a record, so that these swaps are not undone at once.
    """
    first, promise = tableau.inside, tableau.swaps(DOUBT if detour else 1.0)
    if promise.max() <= 0 and not detour:
        return []
    kept = np.zeros(len(first), dtype=bool)
    for side, scores in ((first, promise.max(1)), (~first, promise.max(0))):
        kept[np.flatnonzero(side)[np.argsort(-scores, kind="stable")[:CHAIN]]] = True
    part, moved = tableau.part(kept), np.full(kept.sum(), -np.inf)
    gained, record, since, found = 0.0, least, 0, [first]
    for turn in range(CHAIN):
        inside, outside = np.flatnonzero(part.inside), np.flatnonzero(~part.inside)
        gains, resting = gained + part.swaps(), turn - moved <= REST
        gains[(resting[inside, None] | resting[outside]) & (gains <= record)] = -np.inf
        old, new = divmod(best(gains.ravel()), len(outside))
        gained = gains[old, new]
        since = 0 if gained > record else since + 1
        if since > detour or not np.isfinite(gained):
            break
        for unit in (outside[new], inside[old]):
            part.flip(unit)
            moved[unit] = turn
        if not since:
            record, support = gained + least, first.copy()
            support[kept] = part.inside
            if any((support == other).all() for other in found):  # Corrected gains need not add up to zero.
                break
            found.append(support)
    return found[1:]
