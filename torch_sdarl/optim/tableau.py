"""What quadratic models predict for adding, dropping and swapping units, the others being refitted."""

import numpy as np
import torch

from ..numerics import Array, add_to_diagonal
from ..objectives.base import QuadraticModel, open_directions
from ..objectives.layout import Blocks
from .linalg import by_hessian, inverse, times, transposed

# Scores this close are those of equal columns, which differ by rounding. The first of them wins.
TIE = 1e-6

# A support that a model proposes: the gain expected on it, and its mask over the units.
Proposal = tuple[float, Array]


def _lowest_tie(scores: Array) -> Array:
    """Return the lowest values that tie with ``scores``, which may be infinite."""
    return scores * (1 - TIE * np.sign(scores))


def best(scores: Array) -> Array:
    """Return the first position along the last axis that ties with the highest score."""
    top = scores.max(-1, keepdims=True)
    return (scores >= _lowest_tie(top)).argmax(-1)


def first_of_equals(scores: Array) -> Array:
    """Return, for each of the scores (problems, count), the first position that ties with it."""
    own = scores[:, :, None]
    others = scores[:, None]
    highest_tie = own * (1 + TIE * np.sign(own))
    ties = (_lowest_tie(own) <= others) & (others <= highest_tie)
    return ties.argmax(2)


def leading(scores: Array, count: int) -> Array:
    """Return the positions of each problem's highest scores. Those that tie with an earlier one come last."""
    descending = np.argsort(-scores, axis=1, kind="stable")
    # Finding ties compares all pairs, so it is done on a shortlist with room for many repeats.
    shortlist = descending[:, : 8 * count]
    shortlist.sort(1)
    kept = np.take_along_axis(scores, shortlist, 1)
    repeats = first_of_equals(kept) != np.arange(shortlist.shape[1])
    order = np.lexsort((-kept, repeats))
    return np.take_along_axis(shortlist, order[:, :count], 1)


def pick(values: Array, positions: Array) -> Array:
    """Return each problem's own ``positions`` (problems, count) along the third axis of ``values``."""
    problems = np.arange(len(values))[:, None]
    return values[problems, :, positions].swapaxes(1, 2)


def _energy(vector: Array, step: Array) -> Array:
    """Return half of the inner product of blocks, summed over the Hessians of a problem."""
    return np.einsum("ph...ij,ph...ij->p...", vector, step) / 2


def _signs(inside: Array) -> Array:
    """Return the sign of a unit's own block of a tableau's matrix: negative for members."""
    return np.where(inside, -1.0, 1.0)


def _subtract_product(matrix: Array, left: Array, right: Array) -> None:
    """Subtract ``left.mT @ right`` from ``matrix`` (problems, Hessians, rows, rows), with no temporary."""

    def stacked(array: Array) -> torch.Tensor:
        return torch.from_numpy(array).flatten(0, 1)

    first = stacked(np.ascontiguousarray(left))
    second = stacked(np.ascontiguousarray(right))
    stacked(matrix).baddbmm_(first.mT, second, alpha=-1)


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
        self,
        model: QuadraticModel,
        coef: Array,
        blocks: Blocks,
        size: int,
        limits: Array | None = None,
    ) -> None:
        hessian = model.hessian
        gradient = by_hessian(model.gradient, hessian)
        held = slice(coef.shape[1])
        rest = slice(coef.shape[1], blocks.rows)
        covariance = inverse(hessian[..., held, held])
        regression = times(covariance, hessian[..., held, rest])
        step = -times(covariance, gradient[:, :, held])
        cross = hessian[..., rest, held]

        rows = blocks.rows + (not blocks.even)
        stack = hessian.shape[:2]
        self.matrix = np.zeros((*stack, rows, rows))
        self.matrix[..., held, held] = -covariance
        self.matrix[..., held, rest] = regression
        self.matrix[..., rest, held] = transposed(regression)
        explained = times(cross, regression)
        self.matrix[..., rest, rest] = hessian[..., rest, rest] - explained

        self.vector = np.zeros((*stack, rows, gradient.shape[-1]))
        self.vector[:, :, held] = by_hessian(coef, covariance) + step
        dual = -gradient[:, :, rest] - times(cross, step)
        self.vector[:, :, rest] = dual

        # Rounding leaves this much curvature even in a column that the members explain fully.
        noise = model.noise * hessian.diagonal(0, 2, 3)
        add_to_diagonal(self.matrix[..., rest, rest], noise[:, :, rest])
        noise_by_unit = blocks.split(noise[..., None])
        self._noise = noise_by_unit.sum((1, 3, 4))
        # The limits are (2, problems, 1, units, width, 1), to match the blocks of the vector.
        self._limits = None if limits is None else blocks.split(limits)[:, :, None]
        self.blocks = blocks
        is_member = np.arange(blocks.count) < size
        self.inside = np.tile(is_member, (len(coef), 1))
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
        sign = _signs(self.inside)[:, None, :, None, None]
        own = sign * self.blocks.diagonal(self.matrix)  # (problems, Hessians, units, width, width)
        return self.blocks.split(self.vector), own

    def _links(self, members: Array, outsiders: Array) -> Array:
        """Return the blocks between units, (problems, Hessians, members, outsiders, width, width)."""
        columns = transposed(pick(self.matrix, self.rows_of(outsiders)))
        across = pick(columns, self.rows_of(members))
        width = self.blocks.width
        by_unit = members.shape[1], width, outsiders.shape[1], width
        return across.reshape(across.shape[:2] + by_unit).swapaxes(3, 4)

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
        link = self._links(members, outsiders)

        # From here on, blocks are (problems, Hessians, members or 1, outsiders or 1, width, ...).
        dual = pick(vector, outsiders)[:, :, None]
        unexplained = pick(own, outsiders)[:, :, None]
        covariance = inverse(unexplained)
        step = times(covariance, dual)
        gain = _energy(dual, step)

        # The outsider, once it is in, changes the member's coefficient and its variance.
        coef_before = pick(vector, members)[:, :, :, None]
        variance_before = pick(own, members)[:, :, :, None]
        coef = coef_before - times(link, step)
        response = times(link, covariance)
        variance = variance_before + times(response, transposed(link))
        force = times(inverse(variance), coef)
        cost = _energy(coef, force)

        idle = np.abs(gain - cost) < TIE * gain
        idle |= self._is_explained(outsiders, unexplained)
        if self._limits is not None:
            entering = step + times(transposed(response), force)
            idle |= _is_blocked(outsiders, entering, self._limits)
        problems = np.arange(len(members))[:, None]
        gain = gain * self.factors[problems, outsiders][:, None]
        cost = cost * self.factors[problems, members][:, :, None]
        cost = np.fmin(cost, np.inf)  # NaN becomes infinity.
        return np.fmax(gain, 0), np.where(idle, np.inf, cost)

    def _is_explained(self, outsiders: Array, unexplained: Array) -> Array:
        """Return which outsiders (problems, 1, outsiders) have little more than noise for curvature."""
        problems = np.arange(len(outsiders))[:, None]
        noise = self._noise[problems, outsiders][:, None]
        diagonals = unexplained.diagonal(0, -2, -1)
        trace = diagonals.sum((1, -1))
        # The noise was added to the diagonal once, and rounding may have left as much again.
        return trace <= 3 * noise

    def flip(self, units: Array) -> None:
        """Add each problem's unit at this position, or drop it if it is a member."""
        problems = np.arange(len(units))
        rows = self.blocks.slots[units]
        inside = self.inside[problems, units]
        sign = _signs(inside).reshape(-1, 1, 1, 1)
        across = pick(self.matrix, rows)
        own = pick(transposed(across), rows)
        real = rows < self.blocks.rows
        pivot = sign * inverse(sign * own) * real[:, None, None]
        scaled = times(pivot, across)
        step = times(pivot, pick(self.vector, rows))

        _subtract_product(self.matrix, across, scaled)
        self.vector -= times(transposed(across), step)

        # The unit's own rows are replaced. This index gives them as (problems, width, Hessians, ...).
        own_rows = problems[:, None], slice(None), rows
        new_rows = sign * scaled
        transposed(new_rows)[own_rows] = -pivot.swapaxes(1, 2)
        new_rows = new_rows.swapaxes(1, 2)
        self.matrix[own_rows] = new_rows
        transposed(self.matrix)[own_rows] = new_rows
        self.vector[own_rows] = (sign * step).swapaxes(1, 2)
        self.inside[problems, units] = ~inside

    def directions(self, units: Array) -> Array:
        """Return the change of the coefficients (problems, count, rows, outputs) from flipping each unit."""
        vector, own = self._own()
        # Blocks are (problems, Hessians, count, width or rows, outputs of one Hessian).
        step = times(inverse(pick(own, units)), pick(vector, units))
        problems = np.arange(len(units))[:, None]
        inside = self.inside[problems, units]
        leaves = inside[:, None, :, None, None]

        # The members make up for the unit.
        across = pick(self.matrix, self.rows_of(units))
        across = across.reshape(*step.shape[:-1], -1)
        changes = times(transposed(across), np.where(leaves, step, -step))
        unpadded = changes[..., : self.blocks.rows, :]
        member_rows = self.blocks.spread(self.inside)
        unpadded *= member_rows[:, None, None, :, None]

        # An outsider's own rows take its step.
        places = np.arange(units.shape[1])[:, None]
        rows = self.blocks.slots[units]
        entering = _hessians_by_outputs(np.where(leaves, 0, step))
        changes[problems[:, :, None], :, places, rows] += entering
        by_row = _hessians_by_outputs(unpadded)
        return by_row.reshape(*by_row.shape[:3], -1)


def _is_blocked(outsiders: Array, entering: Array, limits: Array) -> Array:
    """Return the swaps in which bounds forbid all of the outsider's ``entering`` coefficients."""
    lower, upper = open_directions(limits)
    lower = pick(lower, outsiders)[:, :, None]
    upper = pick(upper, outsiders)[:, :, None]
    allowed = entering.clip(lower, upper)
    return np.logical_not(allowed.any((1, -2, -1)))


def _hessians_by_outputs(blocks: Array) -> Array:
    """View (problems, Hessians, count, rows, outputs) as (problems, count, rows, Hessians, outputs)."""
    return blocks.transpose(0, 2, 3, 1, 4)
