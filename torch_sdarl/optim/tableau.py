"""What quadratic models predict for adding, dropping and swapping units, the others being refitted."""

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal
from ..objectives.base import QuadraticModel, open_directions
from ..objectives.layout import Blocks
from .linalg import by_hessian, inverse, times, transposed

# Scores this close are those of equal columns, which differ by rounding. The first of them wins.
TIE = 1e-6


def best(scores: Array) -> Array:
    """Return the first position along the last axis that ties with the highest score, which may be infinite."""
    top = scores.max(-1, keepdims=True)
    return (scores >= top * (1 - TIE * np.sign(top))).argmax(-1)


def first_of_equals(scores: Array) -> Array:
    """Return, for each of the scores (problems, count), the first position that ties with it."""
    lowest = scores * (1 - TIE * np.sign(scores))
    highest = scores * (1 + TIE * np.sign(scores))
    others = scores[:, None]
    return ((lowest[:, :, None] <= others) & (others <= highest[:, :, None])).argmax(2)


def leading(scores: Array, count: int) -> Array:
    """Return the positions of each problem's highest scores. Those that tie with an earlier one come last."""
    order = np.argsort(-scores, axis=1, kind="stable")[:, : 8 * count]
    order.sort(1)
    kept = np.take_along_axis(scores, order, 1)
    repeats = first_of_equals(kept) != np.arange(order.shape[1])
    return np.take_along_axis(order, np.lexsort((-kept, repeats))[:, :count], 1)


def pick(values: Array, positions: Array) -> Array:
    """Return each problem's own ``positions`` (problems, count) along the third axis of ``values``."""
    problems = np.arange(len(values))[:, None]
    return values[problems, :, positions].swapaxes(1, 2)


def _energy(vector: Array, step: Array) -> Array:
    """Return half of the inner product of blocks, summed over the Hessians of a problem."""
    return np.einsum("ph...ij,ph...ij->p...", vector, step) / 2


class Tableau:
    """For each problem, a Hessian over a support and some outsiders, with the members swept out.

    Between members ``matrix`` holds minus their inverse Hessian; between outsiders, the curvature that the
    members leave unexplained; and across, the regression of the one on the other. ``vector`` holds a member's
    coefficient, and an outsider's dual. One more sweep adds or drops a unit, so a whole chain of moves needs
    no new factorisation and no data. Both are (problems, Hessians, rows, ...), as in a quadratic model, with
    a spare row of zeros for the padding of narrow units.

    Attributes
    ----------
    inside : (problems, units) bool
        The members. At first these are the leading units.
    factors : (problems, units)
        Each unit's true worth over the model's, where that has been measured.
    slack : (problems,)
        The fall still to be had on the first support.
    """

    def __init__(
        self, model: QuadraticModel, coef: Array, blocks: Blocks, size: int, limits: Array | None = None
    ) -> None:
        hessian = model.hessian
        gradient = by_hessian(model.gradient, hessian)
        held = slice(coef.shape[1])
        rest = slice(coef.shape[1], blocks.rows)
        covariance = inverse(hessian[..., held, held])
        regression = times(covariance, hessian[..., held, rest])
        step = -times(covariance, gradient[:, :, held])

        rows = blocks.rows + (not blocks.even)
        self.matrix = np.zeros((*hessian.shape[:2], rows, rows))
        self.matrix[..., held, held] = -covariance
        self.matrix[..., held, rest] = regression
        self.matrix[..., rest, held] = transposed(regression)
        self.matrix[..., rest, rest] = hessian[..., rest, rest] - times(hessian[..., rest, held], regression)
        self.vector = np.zeros((*hessian.shape[:2], rows, gradient.shape[-1]))
        self.vector[:, :, held] = by_hessian(coef, covariance) + step
        self.vector[:, :, rest] = -gradient[:, :, rest] - times(hessian[..., rest, held], step)

        # Rounding leaves this much curvature even in a column that the members explain fully.
        noise = model.noise * hessian.diagonal(0, 2, 3)
        add_to_diagonal(self.matrix[..., rest, rest], noise[:, :, rest])
        self._noise = blocks.split(noise[..., None]).sum((1, 3, 4))
        # (2, problems, 1, units, width, 1)
        self._limits = None if limits is None else blocks.split(limits)[:, :, None]
        self.blocks = blocks
        self.inside = np.tile(np.arange(blocks.count) < size, (len(coef), 1))
        self.factors = np.ones(self.inside.shape)
        self.slack = -_energy(gradient[:, :, held], step)

    def rows_of(self, units: Array) -> Array:
        """Return the rows of each problem's ``units`` (problems, count), padded to one width."""
        return self.blocks.slots[units].reshape(len(units), -1)

    def sides(self) -> tuple[Array, Array]:
        """Return the positions of each problem's members and of its outsiders."""
        problems = len(self.inside)
        members = self.inside.nonzero()[1].reshape(problems, -1)
        outsiders = (~self.inside).nonzero()[1].reshape(problems, -1)
        return members, outsiders

    def _own(self) -> tuple[Array, Array]:
        """Return each unit's block of the vector and, made positive, of the matrix."""
        sign = np.where(self.inside, -1.0, 1.0)[:, None, :, None, None]
        return self.blocks.split(self.vector), sign * self.blocks.diagonal(self.matrix)

    def worth(self) -> Array:
        """Return, for each unit, the fall in loss from adding it or the rise from dropping it."""
        vector, own = self._own()
        step = times(inverse(own), vector)
        worth = _energy(vector, step)
        if self._limits is not None:  # An outsider gains only what a step within its bounds does.
            step = step.clip(*self._limits)
            bounded = _energy(2 * vector - times(own, step), step)
            worth = np.where(self.inside, worth, bounded)
        return np.fmax(worth, 0) * self.factors

    def swaps(self) -> tuple[Array, Array]:
        """Return each outsider's gain (problems, 1, outsiders), and what each member costs once it is in.

        The costs are (problems, members, outsiders). That of a swap which changes nothing is infinite.
        """
        members, outsiders = self.sides()
        vector, own = self._own()
        width = self.blocks.width
        across = pick(transposed(pick(self.matrix, self.rows_of(outsiders))), self.rows_of(members))
        shape = *across.shape[:2], members.shape[1], width, outsiders.shape[1], width
        link = across.reshape(shape).swapaxes(3, 4)

        dual = pick(vector, outsiders)[:, :, None]
        unexplained = pick(own, outsiders)[:, :, None]
        covariance = inverse(unexplained)
        step = times(covariance, dual)
        gain = _energy(dual, step)

        # The member's coefficient and its variance, with the outsider in.
        coef = pick(vector, members)[:, :, :, None] - times(link, step)
        response = times(link, covariance)
        variance = pick(own, members)[:, :, :, None] + times(response, transposed(link))
        force = times(inverse(variance), coef)
        cost = _energy(coef, force)

        problems = np.arange(len(members))[:, None]
        explained = (
            unexplained.diagonal(0, -2, -1).sum((1, -1)) <= 3 * self._noise[problems, outsiders][:, None]
        )
        idle = explained | (np.abs(gain - cost) < TIE * gain)
        if self._limits is not None:
            entering = step + times(transposed(response), force)
            lower, upper = (pick(side, outsiders)[:, :, None] for side in open_directions(self._limits))
            idle |= ~entering.clip(lower, upper).any((1, -2, -1))
        gain = gain * self.factors[problems, outsiders][:, None]
        cost = cost * self.factors[problems, members][:, :, None]
        return np.fmax(gain, 0), np.where(idle, np.inf, np.fmin(cost, np.inf))

    def flip(self, units: Array) -> None:
        """Add each problem's unit at this position, or drop it if it is a member."""
        problems = np.arange(len(units))
        rows = self.blocks.slots[units]
        sign = np.where(self.inside[problems, units], -1.0, 1.0)[:, None, None, None]
        across = pick(self.matrix, rows)
        own = pick(transposed(across), rows)
        real = rows < self.blocks.rows
        pivot = sign * inverse(sign * own) * real[:, None, None]
        scaled = times(pivot, across)
        step = times(pivot, pick(self.vector, rows))

        left, right = (
            torch.from_numpy(np.ascontiguousarray(each)).flatten(0, 1) for each in (across, scaled)
        )
        torch.from_numpy(self.matrix).flatten(0, 1).baddbmm_(left.mT, right, alpha=-1)
        self.vector -= times(transposed(across), step)
        at = problems[:, None], slice(None), rows
        new_rows = sign * scaled
        transposed(new_rows)[at] = -pivot.swapaxes(1, 2)
        self.matrix[at] = transposed(self.matrix)[at] = new_rows.swapaxes(1, 2)
        self.vector[at] = (sign * step).swapaxes(1, 2)
        self.inside[problems, units] ^= True

    def directions(self, units: Array) -> Array:
        """Return the change of the coefficients, (problems, count, rows, outputs), from flipping each unit."""
        vector, own = self._own()
        step = times(inverse(pick(own, units)), pick(vector, units))
        problems = np.arange(len(units))[:, None]
        inside = self.inside[problems, units][:, None, :, None, None]
        rows = self.blocks.slots[units]
        across = pick(self.matrix, self.rows_of(units)).reshape(*step.shape[:-1], -1)
        changes = times(transposed(across), np.where(inside, step, -step))
        changes[..., : self.blocks.rows, :] *= self.blocks.spread(self.inside)[:, None, None, :, None]
        # An outsider's own rows take its step.
        places = np.arange(units.shape[1])[:, None]
        entering = np.where(inside, 0, step).transpose(0, 2, 3, 1, 4)
        changes[problems[:, :, None], :, places, rows] += entering
        by_row = changes[..., : self.blocks.rows, :].transpose(0, 2, 3, 1, 4)
        return by_row.reshape(*by_row.shape[:3], -1)
