"""What a quadratic model predicts for adding several units at once."""

from typing import NamedTuple

import numpy as np

from ..numerics import Array, add_to_diagonal
from ..objectives.layout import Blocks
from .linalg import inverse, times
from .swaps import COLLINEAR, SwapTable, energy, top

# Only this many of the weakest members can leave in a splice.
WEAKEST = 16


class Splice(NamedTuple):
    """The predicted change in loss from adding outsiders and dropping as many members, by position."""

    change: float
    added: list[int]
    dropped: list[int]


class Batch:
    """A few outsiders, net of what the support explains.

    ``hessian`` and ``gradient`` cover the support's rows and then those of the outsiders.
    """

    def __init__(self, table: SwapTable, outside: Blocks, hessian: Array, gradient: Array) -> None:
        self.table, self.outside = table, outside
        rows = table.inside.rows
        self.regression = times(hessian[rows:, :rows], table.covariance)
        left = hessian[rows:, rows:] - times(self.regression, hessian[:rows, rows:])
        self.hessian = add_to_diagonal(left, COLLINEAR * hessian.diagonal()[rows:])
        self.gradient = gradient[rows:] - times(self.regression, gradient[:rows])

    def best(self, count: int) -> list[int]:
        """Add ``count`` outsiders one at a time, each the best given those before; return their positions."""
        return _pivot(self.hessian, self.gradient, self.outside, count, 1.0)[0]

    def splices(self, counts: list[int]) -> list[Splice]:
        """Add the first so many outsiders, then drop the weakest unit as often; omit what changes nothing."""
        inside = self.table.inside
        weak = np.zeros(inside.count, dtype=bool)
        weak[top(-self.table.drop, WEAKEST)] = True
        members, rows = np.flatnonzero(weak).tolist(), np.flatnonzero(inside.spread(weak))[inside.free :]
        splices = []
        for count in counts:
            widths = self.outside.widths[:count]
            covariance, coef, gain = self._enlarged(rows, sum(widths))
            blocks = Blocks(0, [inside.widths[member] for member in members] + widths)
            picks, rise = _pivot(covariance, coef, blocks, count, -1.0)
            if added := [new for new in range(count) if len(members) + new not in picks]:
                splices.append(Splice(rise - gain, added, [members[i] for i in picks if i < len(members)]))
        return splices

    def _enlarged(self, rows: Array, width: int) -> tuple[Array, Array, float]:
        """Add the first ``width`` outside rows; return the inverse Hessian and the minimum, and the gain.

        The first two are on the support's ``rows`` and the new ones only, and come from inversion by blocks.
        """
        spare, gradient = inverse(self.hessian[:width, :width]), self.gradient[:width]
        step = -times(spare, gradient)
        reach = np.concatenate([-self.regression[:width, rows].T, np.eye(width)])
        covariance, coef = times(times(reach, spare), reach.T), times(reach, step)
        covariance[: len(rows), : len(rows)] += self.table.covariance[np.ix_(rows, rows)]
        coef[: len(rows)] += self.table.coef[rows]
        return covariance, coef, -0.5 * float((gradient * step).sum())


def _pivot(matrix: Array, vector: Array, blocks: Blocks, count: int, sign: float) -> tuple[list[int], float]:
    """Take ``count`` Schur complements, each on the unit whose energy times ``sign`` is the highest.

    On a Hessian and a gradient this adds the best units; on an inverse Hessian and coefficients, with the
    sign negative, it drops the weakest. Returns their positions, and the loss that was gained or lost.
    """
    picks: list[int] = []
    total = 0.0
    for _ in range(count):
        own, split = blocks.diagonal(matrix), blocks.split(vector)
        energies = energy(split, own)
        scores = np.fmax(sign * energies, -1e300)
        scores[picks] = np.nan
        pick = int(top(scores, 1)[0])
        columns = blocks.split(matrix)[pick].T
        weights = times(columns, inverse(own[pick]))
        vector, matrix = vector - times(weights, split[pick]), matrix - times(weights, columns.T)
        picks.append(pick)
        total += energies[pick]
    return picks, total
