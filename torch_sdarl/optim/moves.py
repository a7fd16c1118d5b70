"""Moves beside the paper's: growing a support, and exchanging its units for better ones.

Both look at a pool of outsiders only. A quadratic model proposes, and the true loss decides.
"""

from functools import partial

import numpy as np

from ..numerics import Array
from ..objectives.base import Point
from . import paper
from .neighbourhood import Neighbourhood
from .search import Move, Search
from .solve import improves
from .tableau import Tableau, best, leading

# Gradual growth starts from this share of the size; each halving before that would cost a pass. On large
# data it saves further passes while a unit gains this many times what the pool's weak ones would.
FIRST_STAGE, LEAP = 1 / 8, 4.0
# For a size of one, all units race to which the model gives this share of the best one's gain.
RIVAL = 0.25
# A chain of swaps draws on this many members and outsiders, and a moved unit rests for this many swaps.
CHAIN, REST = 48, 2
# It goes on for this many swaps without a gain; much further, only an exact model still holds.
DETOUR, EXACT_DETOUR = 3, 12
# If it fails, this many single swaps race, of those whose gain the model puts above this share of their cost.
RUNNERS, DOUBT = 8, 0.5
# A race costs the square of the coefficients. On large data, the model is trusted beyond this many.
RACED = 40
# Above this size one swap matters little. There a path makes no detours, and on large data exchanges
# end after one that gains less than this share of the loss for each further member.
FEW, ENOUGH = 16, 2e-4


def grow(search: Search, gradual: bool = False) -> Move | None:
    """Add units one at a time on the model, each the best given those before.

    If ``gradual``, a move only doubles the support, so that later units are judged by a better model.
    """
    size, objective = search.quotas[0].size, search.objective
    if len(search.point.support) >= size or not search.point.solved:
        return None
    near = Neighbourhood(search)
    tableau, kind = near.tableau, "grow" if near.size else "start"
    near.correct_gains(near.shortlist(tableau.worth()[near.size :]))
    gain = tableau.worth()[near.size :]
    rivals = leading(gain - RIVAL * gain.max()) if size == 1 and objective.lanes(1) else gain[:0]
    if len(rivals) > 1 and (found := near.race(np.eye(len(gain), dtype=bool)[rivals], np.inf)):
        return Move(found, kind)
    stage, search.progress.nudged = size, FEW < size == near.size + 1
    while gradual and near.size < (half := (stage + 1) // 2) < stage and half >= FIRST_STAGE * size:
        stage = half
    outstanding = LEAP * np.sort(gain)[len(gain) // 8] if objective.large else np.inf
    for count in range(near.size, size):
        gain = np.where(tableau.inside, -1, tableau.worth())
        if count >= stage and not gain.max() > outstanding:
            break
        tableau.flip(best(gain))
    return Move(near.solve(tableau.inside), kind)


def exchange(search: Search) -> Move | None:
    """Replace members by outsiders, if that lowers the loss."""
    objective, point, progress = search.objective, search.point, search.progress
    # A fixed step could undo an exchange, so from here on only exchanges move.
    progress.cycled, progress.retired = False, not search.settings.line_search
    if not point.support or search.perfect or progress.settled:
        return None
    near = Neighbourhood(search)
    # Without the slack, an equal support would win merely by being solved further.
    bar = improves(objective, point, 1e-9) - 2 * near.tableau.slack - objective.luck(point.loss)
    found = _better(near, bar) if len(near.units) > near.size else None
    if found is None or not found.loss < bar:
        return None
    enough = ENOUGH * (near.size - FEW) * max(abs(point.loss), objective.floor)
    progress.settled = objective.large and not objective.quadratic and point.loss - found.loss < enough
    return Move(found, "exchange")


def _better(near: Neighbourhood, bar: float) -> Point | None:
    """Try the end of a chain of swaps; if that fails, its earlier supports and other single swaps."""
    objective, tableau, size = near.objective, near.tableau, near.size
    promise, worth = tableau.swaps(DOUBT).max(0), tableau.worth()
    shortlist = near.shortlist(promise)
    if promise.max() <= 0 and worth[size:].max() < DOUBT**2 * worth[:size].min():
        near.search.progress.clear = True
        return None
    racing = objective.lanes(1) and (near.point.coef.size <= RACED or not objective.large)
    if racing or objective.misjudged:
        near.correct_costs()
        near.correct_gains(shortlist)
    detour = 0 if near.search.progress.nudged else EXACT_DETOUR if objective.quadratic else DETOUR
    chain, found = _chain(tableau, near.point.loss - bar, detour), None
    while chain and not (found and racing):
        if (found := near.solve(chain.pop())).loss < bar:
            return found
        chain = chain[: (len(chain) + 1) // 2]
    if not racing:
        return None
    old, new = np.divmod(leading(tableau.swaps(DOUBT).ravel())[:RUNNERS], len(near.units) - size)
    identity = np.eye(len(near.units), dtype=bool)
    masks = [*chain[1:4], *(tableau.inside ^ identity[old] ^ identity[size + new])]
    return near.race(np.array(masks), bar) if masks else None


def _chain(tableau: Tableau, least: float, detour: int) -> list[Array]:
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


# Exchanges find whatever a step beyond Newton's would, and judge it better.
REFINED = (grow, paper.start, partial(paper.iterate, reach=1.0), exchange)
ABRUPT = (*paper.SDARL_ALONE, exchange)
GROWTH = (partial(grow, gradual=True), paper.start)
GRADUAL = (*GROWTH, *REFINED[2:])
