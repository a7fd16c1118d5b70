"""Support detection: hard thresholding of ``coef + step_size * dual``, and the search for the step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import HOST, index
from ..objectives.base import Dual, Objective, Point
from .settings import Settings

# The search gives up when the step has shrunk by this factor.
SMALLEST_SHARE = 1e-14


class Quota(NamedTuple):
    """Choose ``size`` of the units from ``start`` up to ``stop``."""

    start: int
    stop: int
    size: int

    def among(self, units: Sequence[int]) -> list[int]:
        """Return the positions in ``units`` of those that this quota covers."""
        return [i for i, unit in enumerate(units) if self.start <= unit < self.stop]


class Detection(NamedTuple):
    """A support, coefficients on it to start solving from, and the step that found it."""

    support: tuple[int, ...]
    start: Tensor
    step_size: float
    backtracks: int = 0


def largest(norms: Tensor, count: int, precision: torch.dtype) -> list[int]:
    """Return up to ``count`` positions of the largest non-negative ``norms``, largest first.

    Ties break by index. Equal columns get duals that differ by rounding, so the last bits are ignored.
    """
    dropped = 26 if precision == torch.float64 else 38
    bits = max(len(norms).bit_length(), dropped)
    # Non-negative floats sort as their bit patterns do, which leaves the low bits for the index.
    keys = norms.double().view(torch.int64) | (2**bits - 1)
    keys -= torch.arange(len(norms), device=norms.device)
    keys.masked_fill_(~(norms >= 0), -1)
    top = keys.topk(min(count, len(keys))).values.tolist()
    return [2**bits - 1 - key % 2**bits for key in top if key >= 0]


def outsiders(dual: Dual, support: Sequence[int], quota: Quota, count: int) -> list[int]:
    """Return the quota's units off the support that have the largest duals, largest first."""
    norms = dual.norms.index_fill(0, index(support, dual.norms.device), -1)[quota.start : quota.stop]
    return [quota.start + i for i in largest(norms, count, dual.precision)]


def threshold(objective: Objective, point: Point, dual: Dual, quotas: list[Quota], step: float) -> Detection:
    """Keep the largest units of ``coef + step * dual``."""
    layout = objective.layout
    shifted = step * dual.values
    shifted[index(layout.coordinates(point.support), shifted.device)] += point.coef[layout.free :].to(shifted.device)
    norms = layout.norms(shifted).masked_fill_(dual.norms < 0, -1)
    chosen = [q.start + i for q in quotas for i in largest(norms[q.start : q.stop], q.size, dual.precision)]
    support = tuple(sorted(chosen))
    return Detection(support, layout.transfer(point.coef, point.support, support), step)


class _Contest:
    """The l-th strongest outsider against the l-th weakest member, for each l.

    The dual is zero on the support and the coefficients are zero off it. So thresholding swaps just those
    pairs whose ``turning`` step, coefficient over dual, lies below the step taken.
    """

    def __init__(self, objective: Objective, point: Point, dual: Dual, quotas: list[Quota], ranked: list[list[int]]):
        strength = objective.layout.blocks(point.support).norms(point.coef).tolist()
        self.pairs: list[tuple[int, int]] = []
        for quota, challengers in zip(quotas, ranked, strict=True):
            weakest = sorted(reversed(quota.among(point.support)), key=strength.__getitem__)
            self.pairs += zip(weakest, challengers, strict=False)
        self.pull = dual.norms[index([unit for _, unit in self.pairs], dual.norms.device)].tolist()
        self.turning = [
            strength[member] / pull if pull > 0 else math.inf
            for (member, _), pull in zip(self.pairs, self.pull, strict=True)
        ]


def line_search(
    objective: Objective, point: Point, quotas: list[Quota], ranked: list[list[int]], first: float, settings: Settings
) -> Detection:
    """Find the first step ``first * nu**m`` whose thresholded point lowers the loss enough.

    Enough is ``sigma * step`` times the squared dual of the units that enter. A step too short to change
    the support passes trivially. ``ranked`` holds each quota's :func:`outsiders`.
    """
    dual, layout = point.dual, objective.layout
    assert dual is not None
    contest = _Contest(objective, point, dual, quotas, ranked)
    live = [i for i, turning in enumerate(contest.turning) if turning < first]
    if not live:
        return Detection(point.support, point.coef, first)
    members, entering = zip(*(contest.pairs[i] for i in live), strict=True)
    turning, pull = torch.tensor(
        [[contest.turning[i] for i in live], [contest.pull[i] for i in live]], dtype=torch.float64, device=HOST
    )
    union = (*point.support, *entering)
    problem, blocks = objective.restrict(union), layout.blocks(union)
    direction = dual.values[index(layout.coordinates(entering), dual.values.device)].to(HOST)
    shortest = max(float(turning.min()), first * SMALLEST_SHARE)

    tried, batch = 0, problem.batch
    while steps := [s for m in range(tried, tried + batch) if (s := first * settings.nu**m) > shortest]:
        step = torch.tensor(steps, dtype=torch.float64, device=HOST)
        swapped = step.unsqueeze(1) > turning
        kept = swapped.new_ones(len(steps), len(point.support)).index_copy_(1, index(members), ~swapped)
        chosen = torch.cat([kept, swapped], 1)
        trials = torch.cat([point.coef.expand(len(steps), -1, -1), step.view(-1, 1, 1) * direction], 1)
        trials *= blocks.spread(chosen).unsqueeze(2)
        needed = settings.sigma * step * (swapped * pull.square()).sum(1)
        passes = (problem.values(trials) - point.loss <= -needed).tolist() if settings.line_search else [True]
        if True in passes:
            m = passes.index(True)
            support = tuple(sorted(unit for unit, keep in zip(union, chosen[m].tolist(), strict=True) if keep))
            return Detection(support, layout.transfer(trials[m], union, support), steps[m], tried + m)
        tried += len(steps)
        batch = batch if batch == 1 else min(2 * batch, 256)
    return Detection(point.support, point.coef, first * settings.nu**tried, tried)
