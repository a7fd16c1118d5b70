"""SDARL as moves of a search: read this beside the paper's algorithm box.

The paper's beta is ``point.coef``, d is ``point.dual``, A is ``point.support``, and tau is ``step_size``.
"""

import math

from .detect import Detection, line_search, outsiders, threshold
from .search import Move, Search
from .solve import improves

# The automatic first step is this over the curvature. No step beyond 2 / curvature lowers a quadratic; the
# margin is for columns that bend less than most.
REACH = 4.0


def start(search: Search) -> Move | None:
    """Step 0, a first support of the right size, and Step 1, the solve on it."""
    point, progress, lacking = search.point, search.progress, search.lacking
    if not any(lacking) and (point.solved or progress.iterations):
        return None
    ranked = _ranked(search)
    progress.step_size = _first_step(search, ranked, 1.0 if any(lacking) else REACH)
    adding = search.settings.initial_step == "auto" and min(lacking) >= 0
    if adding:  # A smaller support only gains units.
        added = [unit for count, units in zip(lacking, ranked, strict=True) for unit in units[:count]]
        support = tuple(sorted([*point.support, *added]))
    else:
        support = threshold(search.objective, point, search.quotas, progress.step_size)
    progress.visited = [list(support)]
    growing = point.support and min(lacking) >= 0 < max(lacking)
    return Move(search.solve(support), "grow" if growing else "start", searched=not adding)


def iterate(search: Search, reach: float = REACH) -> Move | None:
    """Steps 2, 3 and 1; None if SDARL stops."""
    point, progress, settings = search.point, search.progress, search.settings
    if point.dual is None or progress.cycled or progress.retired or search.perfect:
        return None
    # Step 2 shrinks the step until thresholding lowers the loss enough, which detects a support.
    ranked = _ranked(search)
    first = _first_step(search, ranked, reach)
    found = line_search(search.objective, point, search.quotas, ranked, first, settings)
    progress.step_size, progress.backtracks, progress.searched = found.step_size, found.backtracks, True
    # Step 3 stops if the support stands.
    if found.support == point.support or _returns(search, found):
        return None
    # Step 1 finds the root of the gradient on the new one.
    solved = search.solve(found.support, found.start[None])
    if settings.line_search and not solved.loss < improves(search.objective, point):
        return None
    return Move(solved, "search", found.backtracks, searched=True)


def _ranked(search: Search) -> list[list[int]]:
    point = search.point
    assert point.dual is not None
    return [outsiders(point.dual.norms, point, quota, quota.size) for quota in search.quotas]


def _first_step(search: Search, ranked: list[list[int]], reach: float) -> float:
    if search.settings.initial_step != "auto":
        return float(search.settings.initial_step)
    leaders = [unit for units in ranked for unit in units]
    curvature = search.objective.curvature(search.point, leaders) if leaders else 0.0
    if not 1e-300 < curvature < math.inf:
        return search.progress.step_size
    return (reach if search.settings.line_search else 1.0) / curvature


def _returns(search: Search, found: Detection) -> bool:
    """Return whether a fixed step, which need not lower the loss, has led back to an earlier support."""
    progress = search.progress
    if not search.settings.line_search:
        progress.cycled = list(found.support) in progress.visited
        progress.visited = [*progress.visited, list(found.support)]
    return progress.cycled


SDARL_ALONE = (start, iterate)
