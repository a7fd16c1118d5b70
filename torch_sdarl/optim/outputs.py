"""Growth and exchanges where each output has a support, and so a quota, of its own.

Each output proposes on a model that holds the others still. The proposals are then solved together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..objectives.base import Expansion, Point
from .chain import longest_detour, swap_chain
from .detect import outsiders
from .search import Move, Search
from .solve import improves
from .tableau import Tableau, best

# Up to this many outputs that depend on each other move in turns; at once, they would take the same column.
TURNS = 6
# A move adds this share of an output's members, or one.
GROWTH = 1 / 3
# On large data, exchanges end after a round that gains less than this share of the loss.
ENOUGH = 0.005


class Proposal(NamedTuple):
    """One output's new units, the model's coefficients on them, and the fall that it expects."""

    gain: float
    output: int
    units: list[int]
    coef: Array


def grow(search: Search) -> Move:
    """Give each of the outputs that lack most its best outsider, or several once it has many members."""
    lacking, proposals = search.lacking, []
    count = min(max(lacking), max(1, int(GROWTH * (search.quotas[0].size - max(lacking)))))
    for output, units, tableau in _models(search):
        if lacking[output] == max(lacking):
            gain = sum(
                _flip(tableau, best(np.where(tableau.inside, -1, tableau.worth()))) for _ in range(count)
            )
            proposals.append(_proposal(gain, output, units, tableau))
    proposals = [max(proposals, key=lambda each: each.gain)] if _in_turns(search) else proposals
    return Move(_solve(search, proposals), "grow" if search.point.support else "start")


def exchange(search: Search) -> Move | None:
    """Make every output's chain of swaps; if that fails, those of the more promising half, and so on."""
    objective, point, proposals = search.objective, search.point, []
    least = point.loss - improves(objective, point, 1e-9) + objective.luck(point.loss)
    for output, units, tableau in _models(search):
        chain = swap_chain(tableau, least + 2 * tableau.slack, longest_detour(objective.quadratic))
        if chain:
            changes = chain[-1].astype(int) - tableau.inside
            gain = sum(
                _flip(tableau, unit) for unit in [*np.flatnonzero(changes < 0), *np.flatnonzero(changes > 0)]
            )
            proposals.append(_proposal(gain, output, units, tableau))
    proposals.sort(key=lambda each: -each.gain)
    halves = [proposals[: len(proposals) >> level] for level in range(len(proposals).bit_length())]
    for trial in [[each] for each in proposals] if _in_turns(search) else halves:
        if (gain := point.loss - (found := _solve(search, trial)).loss) > least * len(trial):
            enough = ENOUGH * max(abs(point.loss), objective.floor)
            search.progress.settled = objective.large and not objective.quadratic and gain < enough
            return Move(found, "exchange")
    return None


def _in_turns(search: Search) -> bool:
    return len(search.quotas) <= TURNS and not search.objective.quadratic


def _models(search: Search) -> Iterator[tuple[int, Array, Tableau]]:
    """Yield each output that has outsiders, with its members and pool, and the model over those."""
    objective, point, left = search.objective, search.point, sorted(search.pool.remembered)
    assert point.dual is not None
    pools = [
        sorted(
            {*outsiders(point.dual.promise, point, q, max(objective.breadth, q.size)), *left[q.among(left)]}
            - members
        )
        for q in search.quotas
        for members in [set(point.support[q.among(point.support)])]
    ]
    gradient, hessian, noise = objective.expand(point, [unit for pool in pools for unit in pool])
    for output, (quota, pool) in enumerate(zip(search.quotas, pools, strict=True)):
        if pool:
            own, members = slice(output, output + 1), point.support[quota.among(point.support)]
            blocks = objective.layout.blocks([*members, *pool])
            rows, coef = blocks.rows, point.coef[: objective.layout.blocks(members).rows, own]
            model = Expansion(gradient[:rows, own], hessian[own, :rows, :rows], noise)
            yield output, np.array([*members, *pool]), Tableau(model, coef, blocks, len(members))


def _flip(tableau: Tableau, unit: int) -> float:
    """Add or drop a unit, and return the fall in loss."""
    gain = tableau.worth()[unit] * (-1 if tableau.inside[unit] else 1)
    tableau.flip(unit)
    return gain


def _proposal(gain: float, output: int, units: Array, tableau: Tableau) -> Proposal:
    rows = tableau.blocks.spread(tableau.inside)
    return Proposal(gain, output, units[tableau.inside].tolist(), tableau.vector[0, rows, 0])


def _solve(search: Search, proposals: list[Proposal]) -> Point:
    point, layout = search.point, search.objective.layout
    parts = [list(point.support[quota.among(point.support)]) for quota in search.quotas]
    for each in proposals:
        parts[each.output] = each.units
    units = [unit for part in parts for unit in part]
    support, kept = tuple(sorted(units)), layout.transfer(point.coef, point.support, units)
    predicted = kept.copy()
    for each in proposals:
        predicted[: len(each.coef), each.output] = each.coef
    starts = [layout.transfer(start, units, support) for start in (predicted, (predicted + kept) / 2, kept)]
    return search.solve(support, np.stack(starts), rival=point.loss)
