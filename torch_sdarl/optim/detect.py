"""Support detection: hard thresholding of ``coef + step_size * dual``, and the search for the step."""

from typing import NamedTuple

import numpy as np
import torch

from ..batching import Job
from ..numerics import Array
from ..objectives.base import Objective, Point
from ..objectives.requests import Evaluate
from .search import Quota, Search


class Detection(NamedTuple):
    """A support, coefficients on it to start solving from, and the step that found it."""

    support: tuple[int, ...]
    start: Array
    step_size: float
    backtracks: int = 0


def largest(scores: Array, count: int, precision: torch.dtype) -> list[int]:
    """Return up to ``count`` positions of the largest ``scores`` that are not negative, largest first.

    Ties break by index. Equal columns get duals that differ by rounding, so the last bits are ignored.
    """
    if count <= 0:
        return []
    scores = np.fmax(scores, -1)
    least = 0
    if count < len(scores):
        least = np.partition(scores, -count)[-count]
    # The margin takes in all scores that could tie with the least.
    near = np.flatnonzero(scores >= max(0.999 * least, 0))
    # Floats that are not negative sort as their bit patterns do. Of 52 binary places, 26 or 14 are kept.
    bits = np.abs(scores[near]).view(np.int64)
    rounded = bits >> (26 if precision == torch.float64 else 38)
    order = np.argsort(-rounded, kind="stable")
    return near[order[:count]].tolist()


def outsiders(
    scores: Array,
    point: Point,
    count: int,
    quota: Quota | None = None,
) -> list[int]:
    """Return the units off the point's support that have the largest ``scores``, largest first."""
    quota = quota or Quota(0, len(scores), count)
    covered = quota.among(point.support)
    members = np.array(point.support[covered], dtype=np.int64)
    scores = scores[quota.start : quota.stop].copy()
    scores[members - quota.start] = -1
    return [quota.start + place for place in largest(scores, count, point.dual.precision)]


def threshold(search: Search, point: Point, step: float) -> tuple[int, ...]:
    """Return the largest units of ``coef + step * dual``."""
    dual = point.dual
    layout = search.objective.layout
    members = point.coef + step * layout.gather(dual.values, point.support)
    norms = step * dual.norms
    norms[list(point.support)] = layout.strengths(members, point.support)
    chosen = []
    for start, stop, size in search.quotas:
        places = largest(norms[start:stop], size, dual.precision)
        chosen += [start + place for place in places]
    return tuple(sorted(chosen))


class _Pairs(NamedTuple):
    """The l-th weakest member, by its position, beside the l-th strongest outsider.

    The dual is zero on the support and the coefficients are zero off it. So thresholding swaps just those
    pairs in which the step times the outsider's ``pull`` exceeds the member's size: from ``turning`` on.
    """

    members: Array
    entering: Array
    pull: Array
    turning: Array

    @classmethod
    def of(cls, search: Search, point: Point, leaders: list[list[int]]) -> "_Pairs":
        layout = search.objective.layout
        strength = layout.strengths(point.coef, point.support)
        positions = np.arange(len(strength))
        pairs: list[tuple[int, int]] = []
        for quota, challengers in zip(search.quotas, leaders, strict=True):
            # Of equal members, the last leaves first.
            own = positions[quota.among(point.support)][::-1]
            weakest_first = own[strength[own].argsort(kind="stable")]
            pairs += zip(weakest_first.tolist(), challengers, strict=False)
        table = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        members, entering = table.T
        pull = point.dual.norms[entering]
        return cls(members, entering, pull, strength[members] / pull)

    def reached_by(self, step: float) -> "_Pairs":
        """Return the pairs that ``step`` swaps, and a few more, so that problems can share a batch."""
        count = np.count_nonzero(self.turning < step)
        padded = count + -count % 8  # This rounds up to a multiple of eight.
        kept = self.turning.argsort(kind="stable")[:padded]
        return _Pairs(*(each[kept] for each in self))


def line_search(
    search: Search,
    point: Point,
    leaders: list[list[int]],
    first: float,
) -> Job[Detection]:
    """Find the first step ``first * nu**m`` whose thresholded point lowers the loss enough.

    Enough is ``sigma * step`` times the squared dual of the units that enter. A step too short to change
    the support passes trivially. ``leaders`` holds each quota's :func:`outsiders`.
    """
    objective = search.objective
    settings = search.policy.settings
    pairs = _Pairs.of(search, point, leaders).reached_by(first)
    if not len(pairs.members):
        return Detection(point.support, point.coef, first)
    union = (*point.support, *pairs.entering.tolist())
    # A member of size zero is swapped by any step, so the search needs a floor of its own.
    shortest = max(pairs.turning[0], 1e-14 * first)
    tried = 0
    while first * settings.nu**tried > shortest:
        powers = range(tried, tried + _steps_at_once(objective, tried))
        steps = np.array([first * settings.nu**m for m in powers])
        swapped = steps[:, None] > pairs.turning
        chosen, trials = _thresholded(objective, point, pairs, union, steps, swapped)
        passes = steps > shortest
        if settings.line_search:
            values = yield from Evaluate(objective, union, trials)
            needed = settings.sigma * steps * (swapped * pairs.pull**2).sum(1)
            passes &= values - point.loss <= -needed
        if passes.any():
            m = int(passes.argmax())
            kept = np.array(union)[chosen[m]]
            support = tuple(sorted(kept.tolist()))
            start = objective.layout.transfer(trials[m], union, support)
            return Detection(support, start, float(steps[m]), tried + m)
        tried += int(np.count_nonzero(steps > shortest))
    return Detection(point.support, point.coef, first * settings.nu**tried, tried)


def _steps_at_once(objective: Objective, tried: int) -> int:
    """Return how many steps to try next. A long way down is taken in ever larger strides, within memory."""
    if objective.points_at_once == 1:
        return 1
    return int(np.clip(tried, objective.points_at_once, 256))


def _thresholded(
    objective: Objective,
    point: Point,
    pairs: _Pairs,
    union: tuple[int, ...],
    steps: Array,
    swapped: Array,
) -> tuple[Array, Array]:
    """Return, for each step, the mask of the units of ``union`` that are kept, and their coefficients."""
    layout = objective.layout
    entering = pairs.entering.tolist()
    chosen = np.ones((len(steps), len(union)), dtype=bool)
    chosen[:, pairs.members] = ~swapped
    chosen[:, len(point.support) :] = swapped
    origin = layout.transfer(point.coef, point.support, union)
    direction = layout.transfer(layout.gather(point.dual.values, entering), entering, union)
    trials = objective.clipped(union, origin + steps[:, None, None] * direction)
    return chosen, trials * layout.mask(union, chosen)
