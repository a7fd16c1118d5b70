"""Harrell's concordance: how often the row that failed first had the higher risk."""

import math

import numpy as np

from ..numerics import Array


def concordance(risk: Array, y: Array, weight: Array) -> float:
    """Return it for y (n, 2 or 3) of times, events and any strata; NaN if no two rows compare.

    An event compares with the rows of its stratum that lasted longer, or were censored at its time. A pair
    counts by the product of its weights, and half if its risks tie.
    """
    time = y[:, 0]
    event = y[:, 1]
    strata = y[:, 2] if y.shape[1] > 2 else np.zeros(len(y))
    # In this order an event compares with the rows from the start of its stratum to that of its own tie.
    order = np.lexsort((event, -time, strata))
    time = time[order]
    event = event[order]
    strata = strata[order]
    weight = weight[order]
    _, ranks = np.unique(risk[order], return_inverse=True)
    failed = event > 0
    firsts = _run_starts(strata)[failed]
    lasts = _run_starts(strata, time, event)[failed]

    def weight_below(limits: Array) -> Array:
        return _prefix_weight(ranks, weight, lasts, limits) - _prefix_weight(ranks, weight, firsts, limits)

    own = ranks[failed]
    agreeing = (weight_below(own) + weight_below(own + 1)) / 2
    running = np.append(0, weight.cumsum())
    compared = weight[failed] @ (running[lasts] - running[firsts])
    return float(weight[failed] @ agreeing / compared) if compared > 0 else math.nan


def _run_starts(*keys: Array) -> Array:
    """Return, for each row, the first of the run of rows that share its keys."""
    places = np.arange(len(keys[0]))
    changes = np.any([key != np.roll(key, 1) for key in keys], 0)
    return np.maximum.accumulate(np.where(changes, places, 0))


def _prefix_weight(ranks: Array, weight: Array, stops: Array, limits: Array) -> Array:
    """Return the weight of the rows before each of ``stops`` whose ranks are below its limit.

    A prefix is one block of 2**b rows for each bit b of its length. Sorting all blocks of one size at once
    takes n log n steps, where comparing the pairs would take n**2.
    """
    count = len(ranks)
    totals = np.zeros(len(stops))
    for bit in range(count.bit_length()):
        keys = (np.arange(count) >> bit) * (count + 1) + ranks
        order = keys.argsort()
        running = np.append(0, weight[order].cumsum())
        uses = (stops >> bit) % 2 == 1
        blocks = (stops[uses] >> bit) - 1
        ends = np.searchsorted(keys[order], blocks * (count + 1) + limits[uses])
        totals[uses] += running[ends] - running[blocks << bit]
    return totals
