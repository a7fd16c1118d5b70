"""Moves beside the paper's: growing a support, and exchanging its units for better ones.

Both look at a pool of outsiders only. A quadratic model proposes, and the true loss decides.
"""

from functools import partial

import numpy as np

from ..numerics import Array
from ..objectives.base import Point
from . import outputs, paper
from .chain import CHAIN, DOUBT, REST, longest_detour, swap_chain
from .neighbourhood import Neighbourhood
from .search import Move, Search
from .solve import improves
from .tableau import best, leading

# Gradual growth starts from this share of the size; each halving before that would cost a pass. On large
# data it saves further passes while a unit gains this many times what the pool's weak ones would.
FIRST_STAGE, LEAP = 1 / 8, 4.0
# For a size of one, all units race to which the model gives this share of the best one's gain.
RIVAL = 0.25
# If a chain of swaps fails, this many single swaps race.
RUNNERS = 8
# A race costs the square of the coefficients. On large data, the model is trusted beyond this many.
RACED = 40
# Under bounds, the swaps that are tried at once have about this many entries of Hessians.
BOUNDED = 2**17
# Above this size one swap matters little. There a path makes no detours, and on large data exchanges
# end after one that gains less than this share of the loss for each further member.
FEW, ENOUGH = 16, 2e-4


def grow(search: Search, gradual: bool = False) -> Move | None:
    """Add units one at a time on the model, each the best given those before.

    If ``gradual``, a move only doubles the support, so that later units are judged by a better model.
    """
    size, objective = search.quotas[0].size, search.objective
    if not max(search.lacking) > 0 or not search.point.solved:
        return None
    if len(search.quotas) > 1:
        return outputs.grow(search)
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
    if len(search.quotas) > 1:
        return outputs.exchange(search)
    near = Neighbourhood(search)
    # Without the slack, an equal support would win merely by being solved further.
    bar = improves(objective, point, 1e-9) - 2 * near.tableau.slack - objective.luck(point.loss)
    found = (
        (_better if near.limits is None else _better_within)(near, bar)
        if len(near.units) > near.size
        else None
    )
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
    detour = 0 if near.search.progress.nudged else longest_detour(objective.quadratic)
    chain, found = swap_chain(tableau, near.point.loss - bar, detour), None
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


def _better_within(near: Neighbourhood, bar: float) -> Point | None:
    """Under bounds a sweep cannot tell what a swap gains, so minimise the model anew on the likeliest."""
    objective, tableau, size = near.objective, near.tableau, near.size
    side, worth = int(np.clip(np.sqrt(BOUNDED) / len(near.point.coef), 4, 32)), tableau.worth()
    entering = near.shortlist(worth[size:] + np.fmax(tableau.swaps().max(0), 0))[:side]
    movable = np.isin(np.arange(len(worth)), [*worth[:size].argsort(kind="stable")[:side], *entering])
    current, identity, moved = tableau.inside, np.eye(len(worth), dtype=bool), np.full(len(worth), -np.inf)
    level = near.bounded(near.blocks.spread(current)[None])[1][0]
    record, since, trials = level - (near.point.loss - bar), 0, list[Array]()
    for turn in range(CHAIN if size <= FEW else 1):
        old, new = (
            each.ravel() for each in np.meshgrid(*(np.flatnonzero(movable & m) for m in (current, ~current)))
        )
        masks = current ^ identity[old] ^ identity[new]
        values = near.bounded(near.blocks.spread(masks))[1]
        if not turn and not objective.quadratic:  # The model errs, so near misses are tried too.
            trials = list(masks[values.argsort(kind="stable")[:3]][::-1])
        # A detour leads somewhere only if it changes the fit, and does not undo a recent swap.
        idle = (turn - np.maximum(moved[old], moved[new]) <= REST) | np.isclose(
            values, level, rtol=1e-10, atol=0
        )
        values[idle & (values >= record)] = np.inf
        pick = int(values.argmin())
        current, level, since = masks[pick], values[pick], 0 if values[pick] < record else since + 1
        moved[[old[pick], new[pick]]] = turn
        if not since:
            record, trials = level - (near.point.loss - bar), [*trials, current]
        if since > longest_detour(objective.quadratic) or level == np.inf:
            break
    solved = (near.solve(mask) for mask in [*trials[:2:-1][:1], *trials[2::-1]])
    return next((found for found in solved if found.loss < bar), None)


# Exchanges find whatever a step beyond Newton's would, and judge it better.
REFINED = (grow, paper.start, partial(paper.iterate, reach=1.0), exchange)
ABRUPT = (*paper.SDARL_ALONE, exchange)
GROWTH = (partial(grow, gradual=True), paper.start)
GRADUAL = (*GROWTH, *REFINED[2:])
# With a support for each output, a step of one length for all seldom finds what exchanges have not.
BY_OUTPUT = (*GROWTH, exchange, REFINED[2])
