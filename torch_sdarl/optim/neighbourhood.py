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
from .tableau import Tableau, best, first_of_equals, leading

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

    def kind(self) -> Hashable | None:
        blocks = self.objective.layout.blocks([*self.point.support, *self.pool])
        if self.objective.kind is None or not blocks.even:
            return None
        return self.objective.kind, self.point.coef.shape, blocks.count, blocks.width

    def load(self) -> float:
        rows = self.objective.layout.blocks([*self.point.support, *self.pool]).rows
        return self.objective.load(rows) / 2


class Neighbourhood:
    """The models of a batch of requests. A problem's ``units`` are its ``size`` members and then its pool.

    A support is given as a mask over those.
    """

    def __init__(self, batch: Sequence[Propose]) -> None:
        self.objectives = [request.objective for request in batch]
        self.points = [request.point for request in batch]
        self.units = np.array([[*request.point.support, *request.pool] for request in batch])
        self.size = len(self.points[0].support)
        objective = self.objectives[0]
        self.blocks = objective.layout.blocks(self.units[0].tolist())
        self.limits = limits_of(self.objectives, self.units.tolist())
        held = np.stack([point.coef for point in self.points])
        self.coef = np.zeros((len(batch), self.blocks.rows, held.shape[2]))
        self.coef[:, : held.shape[1]] = held
        self.model = objective.expand_all(self.objectives, self.points, [request.pool for request in batch])
        self.tableau = Tableau(self._within_bounds(held.shape[1]), held, self.blocks, self.size, self.limits)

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
        tableau.factors[problems, chosen] = np.fmin(np.fmax(falls / worth[problems, chosen], 0.1), 1e12)
        # Equal columns stay equal.
        twins = self.size + first_of_equals(worth[:, self.size :])
        tableau.factors[:, self.size :] = tableau.factors[problems, twins]

    def measure_costs(self) -> None:
        """Correct the model by the true loss for each member. For one that separates rows, it sees no cost."""
        members = self.tableau.sides()[0]
        rises = -self._falls(members, np.ones(1))
        worth = self.tableau.worth()[:, : self.size]
        self.tableau.factors[:, : self.size] = np.fmin(np.fmax(rises / worth, 1), 1e12)

    def _falls(self, chosen: Array, lengths: Array) -> Array:
        """Return the greatest fall in the true loss from flipping each unit by one of the ``lengths``."""
        count = len(chosen)
        problems = np.arange(count)[:, None]
        used = self.tableau.inside.copy()
        used[problems, chosen] = True
        rows = self.blocks.spread(used).nonzero()[1].reshape(count, -1)
        directions = self.tableau.directions(chosen)[problems, :, rows].swapaxes(1, 2)
        trials = self.coef[problems, rows][:, None, None] + lengths[:, None, None, None] * directions[:, None]
        if self.limits is not None:
            trials = trials.clip(*self.limits[:, problems, rows][:, :, None, None])
        units = self.units[used].reshape(count, -1).tolist()
        restricted = self.objectives[0].restrict_all(self.objectives, units)
        values = restricted.values(trials.reshape(count, -1, *trials.shape[3:]))
        losses = np.array([[point.loss] for point in self.points])
        return losses - values.reshape(trials.shape[:3]).min(1)

    def candidates(self, proposals: list[list[tuple[float, Array]]]) -> list[list[Candidate]]:
        """Turn each problem's gains and masks into candidates."""
        owners = np.array([problem for problem, own in enumerate(proposals) for _ in own], dtype=np.int64)
        found: list[list[Candidate]] = [[] for _ in proposals]
        if not len(owners):
            return found
        gains, masks = zip(*(proposal for own in proposals for proposal in own), strict=True)
        rows = self._sorted_rows(owners, np.array(masks))
        starts = self._starts(owners, rows)
        counts = (rows < self.blocks.rows).sum(1)
        for owner, gain, mask, start, count in zip(owners, gains, masks, starts, counts, strict=True):
            support = tuple(sorted(self.units[owner, mask].tolist()))
            found[owner].append(Candidate(gain, support, start[:, :count], self.tableau.slack[owner]))
        return found

    def _sorted_rows(self, owners: Array, masks: Array) -> Array:
        """Return each mask's rows in the order of its sorted support, padded with the spare row."""
        blocks = self.blocks
        order = self.units.argsort(1)[owners]
        chosen = np.take_along_axis(masks, order, 1)
        slots = np.where(chosen[:, :, None], blocks.slots[order], blocks.rows).reshape(len(owners), -1)
        rows = np.column_stack([np.tile(np.arange(blocks.free), (len(owners), 1)), slots])
        padding = rows == blocks.rows
        real_first = padding.argsort(1, kind="stable")[:, : (~padding).sum(1).max()]
        return np.take_along_axis(rows, real_first, 1)

    def _starts(self, owners: Array, rows: Array) -> Array:
        """Return the model's minimum on each of ``rows``, the point's coefficients there, and their mean."""
        gradient, hessian, _ = self.model
        at_zero = gradient - from_hessian(times(hessian, by_hessian(self.coef, hessian)), gradient)
        real = (rows < self.blocks.rows)[:, :, None]
        rows = rows.clip(max=self.blocks.rows - 1)
        parts = hessian[owners[:, None, None], :, rows[:, :, None], rows[:, None]].transpose(0, 3, 1, 2)
        parts = np.where((real & real.swapaxes(1, 2))[:, None], parts, np.eye(rows.shape[1]))
        predicted = newton_step(parts, at_zero[owners[:, None], rows] * real)
        if self.objectives[0].quadratic and self.limits is None:
            return predicted[:, None]
        kept = self.coef[owners[:, None], rows]
        return np.stack([predicted, (predicted + kept) / 2, kept], 1)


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
