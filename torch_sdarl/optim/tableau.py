"""What a quadratic model predicts for adding, dropping and swapping units, the others being refitted."""

import copy

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal
from ..objectives.base import Expansion
from ..objectives.layout import Blocks
from .linalg import by_hessian, inverse, times

# Scores this close are those of equal columns, which differ by rounding. The first of them wins.
TIE = 1e-6


def best(scores: Array) -> int:
    """Return the first position that ties with the highest score, which may be infinite."""
    top = scores.max()
    return int((scores >= top * (1 - TIE * np.sign(top))).argmax())


def first_of_equals(scores: Array) -> Array:
    """Return, for each of some scores that are not negative, the first position that ties with it."""
    order = np.argsort(-scores, kind="stable")
    distinct = ~(scores[order] >= (1 - TIE) * np.append(np.nan, scores[order[:-1]]))
    return np.minimum.reduceat(order, np.flatnonzero(distinct))[distinct.cumsum() - 1][order.argsort()]


def leading(scores: Array) -> Array:
    """Return the positions of the positive scores, highest first, without those that tie with an earlier."""
    positive = np.flatnonzero(scores > 0)
    kept = positive[np.unique(first_of_equals(scores[positive]))]
    return kept[np.argsort(-scores[kept], kind="stable")]


def _energy(vector: Array, matrix: Array) -> Array:
    """Return half of ``vector' inverse(matrix) vector`` for blocks, summed over the leading dimension."""
    return 0.5 * (vector * times(inverse(matrix), vector)).sum((0, -2, -1))


class Tableau:
    """A Hessian over a support and some outsiders, with the sweep operator applied to the members.

    Between members ``matrix`` holds minus their inverse Hessian; between outsiders, the curvature that the
    members leave unexplained; and across, the regression of the one on the other. ``vector`` holds a member's
    coefficient, and an outsider's dual. One more sweep adds or drops a unit, so a whole chain of moves needs
    no new factorisation and no data. Both have a leading dimension, as in :class:`Expansion`.

    Attributes
    ----------
    inside : (units,) bool
        The members. At first these are the leading units.
    factors : (units,)
        Each unit's true worth over the model's, where that has been measured.
    slack : float
        The fall still to be had on the first support, which was solved only roughly.
    """

    def __init__(
        self, model: Expansion, coef: Array, blocks: Blocks, size: int, limits: Array | None = None
    ) -> None:
        rows, hessian = len(coef), model.hessian
        gradient = by_hessian(model.gradient, hessian)
        covariance = inverse(hessian[:, :rows, :rows])
        regression = times(covariance, hessian[:, :rows, rows:])
        step = -times(covariance, gradient[:, :rows])
        self.matrix = matrix = hessian.copy()
        matrix[:, rows:, rows:] -= times(hessian[:, rows:, :rows], regression)
        matrix[:, :rows, :rows], matrix[:, :rows, rows:] = -covariance, regression
        matrix[:, rows:, :rows] = regression.swapaxes(1, 2)
        pull = -gradient[:, rows:] - times(hessian[:, rows:, :rows], step)
        self.vector = np.concatenate([by_hessian(coef, hessian[:, :rows, :rows]) + step, pull], 1)
        # Rounding leaves this much curvature even in a column that the members explain fully.
        noise = model.noise * hessian.diagonal(0, 1, 2)
        add_to_diagonal(matrix[:, rows:, rows:], noise[:, rows:])
        self._noise = blocks.split(noise, 1).sum((0, 2))
        self.limits = limits
        self.blocks, self.inside = blocks, np.arange(blocks.count) < size
        self.factors, self.slack = np.ones(blocks.count), -0.5 * float((step * gradient[:, :rows]).sum())

    def part(self, kept: Array) -> "Tableau":
        """Return a copy over the units in the mask ``kept``; members that it lacks are refitted, but stay."""
        other, rows = copy.copy(self), np.flatnonzero(self.blocks.spread(kept))
        other.matrix, other.vector = self.matrix.take(rows, 1).take(rows, 2), self.vector[:, rows]
        other.blocks = Blocks(self.blocks.free, np.array(self.blocks.widths)[kept].tolist())
        other.inside, other.factors, other._noise = self.inside[kept], self.factors[kept], self._noise[kept]
        return other

    def _own(self) -> tuple[Array, Array]:
        """Return each unit's block of the vector and, made positive, of the matrix."""
        own = self.blocks.diagonal(self.matrix)
        own[:, self.inside] *= -1
        return self.blocks.split(self.vector, 1), own

    def worth(self) -> Array:
        """Return, for each unit, the fall in loss from adding it or the rise from dropping it."""
        vector, own = self._own()
        worth = _energy(vector, own)
        if self.limits is not None:  # An outsider gains only what a step within its bounds does.
            step = times(inverse(own), vector).clip(*(self.blocks.split(side) for side in self.limits))
            worth = np.where(self.inside, worth, (step * (vector - times(own, step) / 2)).sum((0, 2, 3)))
        return np.fmax(worth, 0) * self.factors

    def swaps(self, doubt: float = 1.0) -> Array:
        """Return (members, outsiders): an outsider's gain, less ``doubt`` times what a member then costs.

        A swap of equals, or for an outsider that the members explain fully, gets minus infinity.
        """
        inside, outside, split = np.flatnonzero(self.inside), np.flatnonzero(~self.inside), self.blocks.split
        vector, own = self._own()
        link = split(split(self.matrix, 1)[:, inside], 3)[:, :, :, outside].swapaxes(2, 3)
        left, pull = own[:, outside], vector[:, outside]
        spare = inverse(left)
        step = times(spare, pull)
        variance = own[:, inside, None] + times(times(link, spare[:, None]), link.swapaxes(3, 4))
        cost = _energy(vector[:, inside, None] - times(link, step[:, None]), variance)
        gain = 0.5 * (pull * step).sum((0, 2, 3))
        idle = (left.diagonal(0, 2, 3).sum((0, 2)) <= 3 * self._noise[outside]) | (
            abs(gain - cost) < TIE * gain
        )
        net = gain * self.factors[outside] - doubt * self.factors[inside, None] * cost
        return np.where(idle, -np.inf, np.fmax(net, -np.inf))

    def flipping(self, units: Array) -> Array:
        """Return the change of the coefficients, (units, rows, outputs), from adding or dropping each."""
        (vector, own), blocks = self._own(), self.blocks
        step = times(inverse(own[:, units]), vector[:, units])
        response = np.where(self.inside[units], 1, -1)[:, None, None] * blocks.split(self.matrix, 2)[
            :, :, units
        ].swapaxes(1, 2)
        moves = times(response, step) * blocks.spread(self.inside)[:, None]
        for place in np.flatnonzero(~self.inside[units]):
            moves[:, place, blocks.of(units[place])] = step[:, place, : blocks.widths[units[place]]]
        return moves.transpose(1, 2, 0, 3).reshape(*moves.shape[1:3], -1)

    def flip(self, unit: int) -> None:
        """Add the unit at this position, or drop it if it is a member."""
        rows, sign = self.blocks.of(unit), -1.0 if self.inside[unit] else 1.0
        matrix, vector = self.matrix, self.vector
        across, pull = matrix[:, rows].copy(), vector[:, rows].copy()
        pivot = sign * inverse(sign * across[:, :, rows])
        scaled, step = times(pivot, across), times(pivot, pull)
        torch.from_numpy(matrix).baddbmm_(torch.from_numpy(across).mT, torch.from_numpy(scaled), alpha=-1)
        vector -= times(across.swapaxes(1, 2), step)
        matrix[:, rows], matrix[:, :, rows] = sign * scaled, sign * scaled.swapaxes(1, 2)
        matrix[:, rows, rows], vector[:, rows] = -pivot, sign * step
        self.inside[unit] ^= True
