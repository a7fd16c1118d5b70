"""Features against iterations or sizes, for TensorBoard's pictures and for plots."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..optim.records import Iteration
from .path import FitPath
from .text import coefficient_rows, summed_up


class Trace(NamedTuple):
    """``values`` (columns, steps) of the features in ``columns``, in order of entry, out of ``total``."""

    columns: list[int]
    steps: list[int]
    values: np.ndarray
    total: int


def _trace(steps: list[int], cells: list[dict[int, float]], first: Sequence[int], limit: int) -> Trace:
    """Keep ``limit`` features: most from ``first``, the others from those that stayed longest."""
    stay = Counter(column for cell in cells for column in cell)
    favoured = sorted(first, key=lambda column: -stay[column])
    others = sorted(stay.keys() - set(first), key=lambda column: (-stay[column], column))
    room = max(limit - len(others), 3 * limit // 4)
    ranked = favoured[:room] + others
    kept = set(ranked[:limit])
    columns = [column for column in stay if column in kept]
    values = np.array([[cell.get(column, 0.0) for cell in cells] for column in columns])
    return Trace(columns, steps, values.reshape(len(columns), len(steps)), len(stay))


def support_trace(history: Sequence[Iteration], limit: int) -> Trace:
    """Return 1 where a feature is in the support and stays to the end, -1 where it is in but leaves."""
    final = set(history[-1].support.tolist())
    cells = [
        {column: 1.0 if column in final else -1.0 for column in record.support.tolist()} for record in history
    ]
    return _trace(list(range(len(history))), cells, sorted(final), limit)


def coefficient_trace(path: FitPath, limit: int, standardized: bool = False) -> Trace:
    """Return each feature's coefficient at each size; with several outputs, their norm."""
    cells = []
    for fit in path.values():
        values = map(summed_up, coefficient_rows(fit, standardized))
        cells.append(dict(zip(fit.support.tolist(), values, strict=True)))
    return _trace(list(path), cells, path.best.support.tolist(), limit)
