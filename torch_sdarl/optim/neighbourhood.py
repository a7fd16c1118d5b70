"""The supports within reach of several points: a quadratic model of them, checked against the true loss."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..batching import Request, Stage
from ..numerics import Array
from ..objectives.base import Objective, Point, QuadraticModel, limits_of
from .bounds import decoupled, pinned
from .linalg import by_hessian, from_hessian, newton_step, times
from .policy import Policy
from .tableau import Proposal, Tableau, best, first_of_equals, leading

# The multiples of the model's step at which an addition is measured. A word that is seen in one class alone
# gains most far beyond it.
LENGTHS = np.array([0.5, 1.2, 3.0, 8.0])


class Candidate(NamedTuple):
    """A support, the fall that the model expects on it, and points (choices, rows, outputs) to solve from.

    ``slack`` is the fall that was still to be had on the support that it would replace.
    """

    gain: float
    support: tuple[int, ...]
    starts: Array
    slack: float


@dataclass(eq=False)
class Propose(Request[list[Candidate]]):
    """Asks for candidates among a point's support and a ``pool`` of outsiders, the likeliest first."""

    objective: Objective
    point: Point
    pool: list[int]
    policy: Policy
    stage = Stage.PROPOSE

    @property
    def units(self) -> list[int]:
        """The members, and then the pool."""
        return [*self.point.support, *self.pool]

    def kind(self) -> Hashable | None:
        blocks = self.objective.layout.blocks(self.units)
        if self.objective.kind is None or not blocks.even:
            return None
        return self.objective.kind, self.point.coef.shape, blocks.count, blocks.width

    def load(self) -> float:
        rows = self.objective.layout.blocks(self.units).rows
        return self.objective.load(rows) / 2


class Neighbourhood:
    """The models of a batch of requests. A problem's ``units`` are its ``size`` members and then its pool.

    A support is given as a mask over those.
    """

    def __init__(self, batch: Sequence[Propose]) -> None:
        self.objectives = [request.objective for request in batch]
        self.points = [request.point for request in batch]
        self.units = np.array([request.units for request in batch])
        self.size = len(self.points[0].support)
        objective = self.objectives[0]
        self.blocks = objective.layout.blocks(self.units[0].tolist())
        self.limits = limits_of(self.objectives, self.units.tolist())
        held = np.stack([point.coef for point in self.points])
        count, held_rows, outputs = held.shape
        self.coef = np.zeros((count, self.blocks.rows, outputs))
        self.coef[:, :held_rows] = held
        pools = [request.pool for request in batch]
        self.model = objective.expand_all(self.objectives, self.points, pools)
        bounded = self._within_bounds(held_rows)
        self.tableau = Tableau(bounded, held, self.blocks, self.size, self.limits)

    def _within_bounds(self, rows: int) -> QuadraticModel:
        """Return the model in which those of the first ``rows`` that are held at a bound stay there."""
        if self.limits is None:
            return self.model
        gradient, hessian, noise = self.model
        held = pinned(self.coef, gradient, self.limits)
        held[:, rows:] = False
        return QuadraticModel(np.where(held, 0, gradient), decoupled(hessian, held), noise)

    def measure_gains(self, promise: Array, count: int) -> None:
        """Correct the model by the true loss for the ``count`` outsiders of most ``promise``."""
        if not count:
            return
        tableau = self.tableau
        chosen = self.size + leading(promise, count)
        worth = tableau.worth()
        falls = self._falls(chosen, LENGTHS)
        problems = np.arange(len(chosen))[:, None]
        expected = worth[problems, chosen]
        # The lengths may all miss the best step, so a poor measurement is believed only so far.
        tableau.factors[problems, chosen] = _correction(falls, expected, least=0.1)
        # Equal columns stay equal.
        twins = self.size + first_of_equals(worth[:, self.size :])
        tableau.factors[:, self.size :] = tableau.factors[problems, twins]

    def measure_costs(self) -> None:
        """Correct the model by the true loss for each member: it sees no cost in one that separates rows."""
        members = self.tableau.sides()[0]
        rises = -self._falls(members, np.ones(1))
        worth = self.tableau.worth()[:, : self.size]
        factors = _correction(rises, worth, least=1)
        self.tableau.factors[:, : self.size] = factors

    def _falls(self, chosen: Array, lengths: Array) -> Array:
        """Return the greatest fall in the true loss from flipping each unit by one of the ``lengths``."""
        count = len(chosen)
        problems = np.arange(count)[:, None]
        used = self.tableau.inside.copy()
        used[problems, chosen] = True
        trials = self._trials(used, chosen, lengths)
        units = self.units[used].reshape(count, -1).tolist()
        restricted = self.objectives[0].restrict_all(self.objectives, units)
        coefs = trials.reshape(count, -1, *trials.shape[3:])
        values = restricted.values(coefs).reshape(trials.shape[:3])
        losses = np.array([[point.loss] for point in self.points])
        return losses - values.min(1)

    def _trials(self, used: Array, chosen: Array, lengths: Array) -> Array:
        """Return coefficients (problems, lengths, chosen, rows, outputs) on the ``used`` units."""
        count = len(chosen)
        problems = np.arange(count)[:, None]
        used_rows = self.blocks.spread(used)
        rows = used_rows.nonzero()[1].reshape(count, -1)
        directions = self.tableau.directions(chosen)
        directions = directions[problems, :, rows].swapaxes(1, 2)  # (problems, chosen, rows, outputs)
        moves = lengths.reshape(-1, 1, 1, 1) * directions[:, None]
        origin = self.coef[problems, rows]
        trials = origin[:, None, None] + moves
        if self.limits is None:
            return trials
        limits = self.limits[:, problems, rows]  # (2, problems, rows, 1)
        return trials.clip(*limits[:, :, None, None])

    def candidates(self, proposals: list[list[Proposal]]) -> list[list[Candidate]]:
        """Turn each problem's gains and masks into candidates."""
        found: list[list[Candidate]] = [[] for _ in proposals]
        # The proposals of all problems form one stack, in which each knows the problem that owns it.
        stack = [proposal for own in proposals for proposal in own]
        if not stack:
            return found
        owners = np.array([problem for problem, own in enumerate(proposals) for _ in own])
        masks = np.array([mask for _, mask in stack])
        rows = self._sorted_rows(owners, masks)
        starts = self._starts(owners, rows)
        counts = (rows < self.blocks.rows).sum(1)
        for number, (gain, mask) in enumerate(stack):
            owner = owners[number]
            support = tuple(sorted(self.units[owner, mask].tolist()))
            unpadded = starts[number, :, : counts[number]]
            slack = self.tableau.slack[owner]
            found[owner].append(Candidate(gain, support, unpadded, slack))
        return found

    def _sorted_rows(self, owners: Array, masks: Array) -> Array:
        """Return each mask's rows in the order of its sorted support, padded with the spare row."""
        blocks = self.blocks
        count = len(owners)
        spare = blocks.rows
        order = self.units.argsort(1)[owners]
        chosen = np.take_along_axis(masks, order, 1)
        slots = blocks.slots[order]  # (owners, units, width)
        slots = np.where(chosen[:, :, None], slots, spare)
        free_rows = np.tile(np.arange(blocks.free), (count, 1))
        rows = np.column_stack([free_rows, slots.reshape(count, -1)])
        padding = rows == spare
        longest = (~padding).sum(1).max()
        real_first = padding.argsort(1, kind="stable")[:, :longest]
        return np.take_along_axis(rows, real_first, 1)

    def _starts(self, owners: Array, rows: Array) -> Array:
        """Return the model's minimum on each of ``rows``, the point's coefficients there, and their mean."""
        gradient, hessian, _ = self.model
        product = times(hessian, by_hessian(self.coef, hessian))
        gradient_at_zero = gradient - from_hessian(product, gradient)
        real = (rows < self.blocks.rows)[:, :, None]
        rows = rows.clip(max=self.blocks.rows - 1)
        own_rows = owners[:, None], rows
        own_hessians = _submatrices(hessian, owners, rows, real)
        predicted = newton_step(own_hessians, gradient_at_zero[own_rows] * real)
        if self.objectives[0].quadratic and self.limits is None:
            return predicted[:, None]
        kept = self.coef[own_rows]
        return np.stack([predicted, (predicted + kept) / 2, kept], 1)


def _correction(measured: Array, expected: Array, least: float) -> Array:
    """Return the factor on what the model expected. It stays finite where that was nothing."""
    return np.fmin(np.fmax(measured / expected, least), 1e12)


def _submatrices(hessian: Array, owners: Array, rows: Array, real: Array) -> Array:
    """Return each owner's Hessians on its ``rows``, and the identity on those that are not ``real``."""
    problems = owners[:, None, None]
    down = rows[:, :, None]
    across = rows[:, None]
    parts = hessian[problems, :, down, across]  # (owners, rows, rows, Hessians)
    parts = parts.transpose(0, 3, 1, 2)
    both_real = real & real.swapaxes(1, 2)
    identity = np.eye(rows.shape[1])
    return np.where(both_real[:, None], parts, identity)


def joined(
    objective: Objective, parts: list[Point], changes: dict[int, Candidate]
) -> tuple[tuple[int, ...], Array]:
    """Return the whole support and its starts, where some ``parts`` are replaced by candidates."""
    supports = [part.support for part in parts]
    starts = [part.coef[None] for part in parts]
    for number, candidate in changes.items():
        supports[number] = candidate.support
        starts[number] = candidate.starts
    return objective.join(supports, starts)


def lowest(points: list[Point]) -> Point:
    """Return the first of the points that ties for the lowest loss."""
    return points[best(-np.array([point.loss for point in points]))]
