"""SDARL's steps: read this beside the paper's algorithm box.

The paper's beta is ``point.coef``, d is ``point.dual``, A is ``point.support``, and tau is ``step_size``.
"""

import math

from ..batching import Job
from ..objectives.base import Point
from .detect import line_search, outsiders, threshold
from .search import Move, Search
from .solve import least_gain

# The automatic first step is this over the curvature. No step beyond 2 / curvature lowers a quadratic; the
# margin is for columns that bend less than most.
REACH = 4.0


def start(search: Search, point: Point, last_step: float) -> Job[Move]:
    """Step 0, a first support of the right size, and Step 1, the solve on it."""
    lacking = search.lacking(point)
    leaders = _leaders(search, point)
    step_size = None
    if search.policy.settings.initial_step == "auto" and min(lacking) >= 0:
        # A smaller support only gains units.
        added = []
        for count, units in zip(lacking, leaders, strict=True):
            added += units[:count]
        support = tuple(sorted([*point.support, *added]))
    else:
        step_size = _first_step(search, point, leaders, 1.0 if any(lacking) else REACH) or last_step
        support = threshold(search, point, step_size)
    coef = search.objective.layout.transfer(point.coef, point.support, support)
    solved = yield from search.solve(support, coef[None])
    grown = point.support and min(lacking) >= 0 and max(lacking) > 0
    return Move(solved, "grow" if grown else "start", step_size)


def iterate(search: Search, point: Point, last_step: float) -> Job[Move]:
    """Steps 2, 3 and 1. The move ends at ``point`` itself if SDARL stops."""
    # Step 2 shrinks the step until thresholding lowers the loss enough, which detects a support.
    leaders = _leaders(search, point)
    first = _first_step(search, point, leaders, REACH) or last_step
    found = yield from line_search(search, point, leaders, first)
    stop = Move(point, "search", found.step_size, found.backtracks)
    # Step 3 stops if the support stands.
    if found.support == point.support:
        return stop
    # Step 1 finds the root of the gradient on the new one.
    solved = yield from search.solve(found.support, found.start[None])
    lower = solved.loss < point.loss - least_gain(search.objective, point)
    return stop._replace(point=solved) if lower or not search.policy.settings.line_search else stop


def _leaders(search: Search, point: Point) -> list[list[int]]:
    """Return, for each quota, as many outsiders as could enter it, by the size of their dual."""
    norms = point.dual.norms
    return [outsiders(norms, point, quota.size, quota) for quota in search.quotas]


def _first_step(
    search: Search,
    point: Point,
    leaders: list[list[int]],
    reach: float,
) -> float | None:
    """Return the paper's tau_0, or None if the curvature does not tell."""
    settings = search.policy.settings
    if settings.initial_step != "auto":
        return float(settings.initial_step)
    units = [unit for own in leaders for unit in own]
    curvature = search.objective.curvature(point, units) if units else 0.0
    if not 1e-300 < curvature < math.inf:
        return None
    return (reach if settings.line_search else 1.0) / curvature
