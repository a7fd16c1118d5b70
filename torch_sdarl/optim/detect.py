"""Support detection: hard thresholding of ``coef + step_size * dual``, and the search for the step."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics import Array, index, to_device, to_host
from ..objectives.base import Objective, Point
from .settings import Settings

# The search gives up when the step has shrunk by this factor.
SMALLEST_SHARE = 1e-14
# A long vector is ranked by the largest of each run of this many first, as a maximum is cheaper than a rank.
RUN = 64


class Quota(NamedTuple):
    """Choose ``size`` of the units from ``start`` up to ``stop``."""

    start: int
    stop: int
    size: int

    def among(self, support: Sequence[int]) -> slice:
        """Return the part of a sorted support that this quota covers."""
        return slice(bisect_left(support, self.start), bisect_left(support, self.stop))


class Detection(NamedTuple):
    """A support, coefficients on it to start solving from, and the step that found it."""

    support: tuple[int, ...]
    start: Array
    step_size: float
    backtracks: int = 0


def largest(norms: Tensor, count: int, precision: torch.dtype) -> list[int]:
    """Return up to ``count`` positions of the largest non-negative ``norms``, largest first.

    Ties break by index. Equal columns get duals that differ by rounding, so the last bits are ignored.
    """
    if len(norms) > 16 * RUN * count > 0:
        # The largest lie in the runs whose own largest are largest.
        norms, whole = norms.nan_to_num(-1), len(norms) // RUN
        runs = sorted(largest(norms[: whole * RUN].view(whole, RUN).amax(1), count, precision))
        places = (np.array([*runs, whole])[:, None] * RUN + np.arange(RUN)).ravel()
        places = places[places < len(norms)]
        return places[largest(norms[to_device(places, norms.device)], count, precision)].tolist()
    dropped = 26 if precision == torch.float64 else 38
    bits = max(len(norms).bit_length(), dropped)
    # Non-negative floats sort as their bit patterns do, which leaves the low bits for the index.
    keys = norms.nan_to_num(-1).view(torch.int64) | (2**bits - 1)
    keys -= torch.arange(len(norms), device=norms.device)
    top = np.sort(to_host(keys.topk(min(count, len(keys)), sorted=False).values)[0])[::-1]
    return (2**bits - 1 - top[top >= 0] % 2**bits).tolist()


def outsiders(norms: Tensor, point: Point, quota: Quota, count: int) -> list[int]:
    """Return the quota's units off the point's support that have the largest ``norms``, largest first."""
    assert point.dual is not None
    members = [unit - quota.start for unit in point.support[quota.among(point.support)]]
    norms = norms[quota.start : quota.stop].index_fill(0, index(members, norms.device), -1)
    return [quota.start + i for i in largest(norms, count, point.dual.precision)]


def threshold(objective: Objective, point: Point, quotas: list[Quota], step: float) -> tuple[int, ...]:
    """Return the largest units of ``coef + step * dual``."""
    dual, layout = point.dual, objective.layout
    assert dual is not None
    norms, members = step * dual.norms, point.coef + step * layout.gather(dual.values, point.support)
    norms[index(point.support, norms.device)] = to_device(
        layout.strengths(members, point.support), norms.device
    )
    chosen = [q.start + i for q in quotas for i in largest(norms[q.start : q.stop], q.size, dual.precision)]
    return tuple(sorted(chosen))


def _pairs(
    objective: Objective, point: Point, quotas: list[Quota], ranked: list[list[int]]
) -> tuple[Array, Array, Array]:
    """Match the l-th weakest member with the l-th strongest outsider; return both, and the member's size.

    The dual is zero on the support and the coefficients are zero off it. So thresholding swaps just those
    pairs in which the step times the outsider's dual exceeds the member's size.
    """
    strength = objective.layout.strengths(point.coef, point.support)
    pairs: list[tuple[int, int]] = []
    for quota, challengers in zip(quotas, ranked, strict=True):
        own = np.arange(len(strength))[quota.among(point.support)][::-1]
        pairs += zip(own[strength[own].argsort(kind="stable")].tolist(), challengers, strict=False)
    members, entering = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return members, entering, strength[members]


def line_search(
    objective: Objective,
    point: Point,
    quotas: list[Quota],
    ranked: list[list[int]],
    first: float,
    settings: Settings,
) -> Detection:
    """Find the first step ``first * nu**m`` whose thresholded point lowers the loss enough.

    Enough is ``sigma * step`` times the squared dual of the units that enter. A step too short to change
    the support passes trivially. ``ranked`` holds each quota's :func:`outsiders`.
    """
    dual, layout = point.dual, objective.layout
    assert dual is not None
    members, entering, strength = _pairs(objective, point, quotas, ranked)
    direction = layout.gather(dual.values, entering.tolist())
    pull = layout.strengths(direction, entering.tolist())
    turning = strength / pull
    live = turning < first
    if not live.any():
        return Detection(point.support, point.coef, first)
    members, turning, pull = members[live], turning[live], pull[live]
    union = (*point.support, *entering[live].tolist())
    problem, origin = objective.restrict(union), layout.transfer(point.coef, point.support, union)
    direction = layout.transfer(direction, entering.tolist(), union)
    shortest = max(turning.min(), first * SMALLEST_SHARE)

    tried, batch = 0, problem.batch
    while steps := [s for m in range(tried, tried + batch) if (s := first * settings.nu**m) > shortest]:
        step = np.array(steps)
        swapped = step[:, None] > turning
        chosen = np.concatenate([np.ones((len(steps), len(point.support)), dtype=bool), swapped], 1)
        chosen[:, members] = ~swapped
        trials = objective.clipped(union, origin + step[:, None, None] * direction) * layout.mask(
            union, chosen
        )
        needed = settings.sigma * step * (swapped * pull**2).sum(1)
        passes = (problem.values(trials) - point.loss <= -needed).tolist() if settings.line_search else [True]
        if True in passes:
            m = passes.index(True)
            support = tuple(
                sorted(unit for unit, keep in zip(union, chosen[m].tolist(), strict=True) if keep)
            )
            return Detection(support, layout.transfer(trials[m], union, support), steps[m], tried + m)
        tried += len(steps)
        batch = batch if batch == 1 else min(2 * batch, 256)
    return Detection(point.support, point.coef, first * settings.nu**tried, tried)
