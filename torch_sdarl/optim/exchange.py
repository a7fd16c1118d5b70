"""Moves beyond the paper's: growing a support, and exchanging its units for better ones.

Both look at a pool of promising outsiders only. A quadratic model proposes; the true loss decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..objectives.base import Objective, Point
from .batches import Batch
from .linalg import newton_step, times
from .race import race
from .swaps import SwapTable, masked, top

# How many outsiders get a closer look, and how many single swaps among them are tried on the true loss.
SHORTLIST = 8
RUNNERS = 8
# A splice adds this many of the best outsiders at once, then drops as many of the weakest. The largest is
# for quadratic losses only; for others the model does not hold that far.
SPLICES = (2, 4, 8, 16)
# Where the loss is not quadratic, a swap is tried if the model puts its gain above this share of its cost.
DOUBT = 0.5
# The multiples of the model's step at which an addition is measured.
LENGTHS = np.array([1.4, 1.0, 0.3, 0.08]).reshape(-1, 1, 1, 1)
# A convex loss stays above its tangent, so at those lengths it falls by at most this many times the model's.
CEILING = 2 * LENGTHS.max()


class Proposal(NamedTuple):
    """A support, and coefficients on it to start solving from."""

    support: tuple[int, ...]
    start: Array


class Union:
    """The support of a point together with a few outsiders."""

    def __init__(self, objective: Objective, point: Point, outsiders: list[int]) -> None:
        self.layout, self.size = objective.layout, len(point.support)
        self.units = (*point.support, *outsiders)
        self.problem, self.blocks = objective.restrict(self.units), self.layout.blocks(self.units)
        self.outside = self.layout.blocks(outsiders, free=False)
        self.coef = self.layout.transfer(point.coef, point.support, self.units)

    def mask(self, added: Sequence[int], dropped: Sequence[int] = ()) -> Array:
        """Return the support with some outsiders added and some members dropped, each by position."""
        chosen = np.arange(len(self.units)) < self.size
        chosen[self.size :][list(added)] = True
        chosen[list(dropped)] = False
        return chosen

    def proposal(self, chosen: Array, coef: Array) -> Proposal:
        support = tuple(sorted(unit for unit, keep in zip(self.units, chosen, strict=True) if keep))
        return Proposal(support, self.layout.transfer(coef, self.units, support))


class Neighbourhood:
    """The supports within reach of ``point``, given a sorted ``pool`` of outsiders.

    ``shortlist`` holds the outsiders that looked best; they are worth keeping in later pools.
    """

    def __init__(self, objective: Objective, point: Point, pool: Sequence[int]) -> None:
        self.objective, self.point, self.pool = objective, point, pool
        self.layout = layout = objective.layout
        self.model = objective.expand(point, pool)
        self.table = SwapTable(
            self.model, point.coef, layout.blocks(point.support), layout.blocks(pool, False)
        )
        self.shortlist: list[int] = []

    def grow(self, count: int) -> Proposal:
        """Return the support with the ``count`` best additions."""
        chosen = self._list(top(self.table.gain, max(SHORTLIST, 4 * count)))
        if count == 1 and self.objective.quadratic:
            units, new = (
                [*self.point.support, self.shortlist[0]],
                self.layout.blocks(self.shortlist[:1], False),
            )
            minimum = self.table.adding(chosen[:1], new)[0]
            minimum[: len(self.point.coef)] += self.point.coef
            return Proposal(tuple(sorted(units)), self.layout.transfer(minimum, units, sorted(units)))
        union = Union(self.objective, self.point, self.shortlist)
        if count == 1:
            trials, first = self._trials(union, chosen), np.arange(len(chosen)) == 0
            gains = self._true_gains(union, trials, first)
            rivals = ~first & (CEILING * self.table.gain[chosen] >= gains.max())
            gains = np.maximum(gains, self._true_gains(union, trials, rivals))
            best = int(top(gains.max(0), 1)[0])
            return union.proposal(union.mask([best]), trials[gains[:, best].argmax(), best])
        picks = Batch(self.table, union.outside, *self._model_on(union)).best(count)
        return union.proposal(union.mask(picks), union.coef)

    def exchange(self, bar: float, splicing: bool) -> Proposal | None:
        """Return a support of the same size whose loss is below ``bar``, if one is found."""
        support, quadratic, gain = self.point.support, self.objective.quadratic, self.table.gain
        cost = self.table.cost()
        promise = np.fmax(gain - (1.0 if quadratic else DOUBT) * cost, -np.inf)
        swaps = self._list(top(promise.max(0), SHORTLIST))
        gone = int(top(promise[:, swaps[0]], 1)[0])
        best = promise[gone, swaps[0]]
        if quadratic and self.point.loss - best < bar:
            return self._plain([*support[:gone], *support[gone + 1 :], self.shortlist[0]])
        if quadratic and not splicing:
            return None
        counts = [min(count, len(gain)) for count in SPLICES[: None if quadratic else -1]]
        additions = top(gain, counts[-1])
        if best <= 0 and gain[additions].sum() < DOUBT * self.table.drop.min():
            return None

        chosen = self._list(np.array(list(dict.fromkeys([*additions, *swaps]))))
        union = Union(self.objective, self.point, self.shortlist)
        hessian, gradient = self._model_on(union)
        splices = []
        if len(support) > 1:
            splices = Batch(self.table, union.outside, hessian, gradient).splices(sorted(set(counts)))
        if quadratic:
            best_splice = min(splices, default=None)
            if best_splice is None or not self.point.loss + best_splice.change < bar:
                return None
            return union.proposal(union.mask(best_splice.added, best_splice.dropped), union.coef)
        masks = self._swaps(union, chosen, cost)
        masks += [union.mask(splice.added, splice.dropped) for splice in splices if len(splice.added) > 1]
        return self._race(union, masks, hessian, gradient, bar) if masks else None

    def _race(
        self, union: Union, masks: list[Array], hessian: Array, gradient: Array, bar: float
    ) -> Proposal | None:
        """Let the true loss decide among supports, each starting from the model's minimum or short of it."""
        rows = union.blocks.spread(np.array(masks))
        kept, at_zero = union.coef * rows[:, :, None], gradient - times(hessian, union.coef)
        predicted = newton_step(masked(hessian, rows), at_zero * rows[:, :, None])
        starts = np.stack([predicted, (kept + predicted) / 2, kept])
        winner = race(union.problem, rows, starts, bar, self.objective.lanes(int(rows.sum(1).max())))
        return None if winner is None else union.proposal(masks[winner[0]], winner[1])

    def _list(self, chosen: Array) -> Array:
        self.shortlist = [self.pool[i] for i in chosen]
        return chosen

    def _plain(self, units: Sequence[int]) -> Proposal:
        support = tuple(sorted(units))
        return Proposal(support, self.layout.transfer(self.point.coef, self.point.support, support))

    def _model_on(self, union: Union) -> tuple[Array, Array]:
        """Return the Hessian and the gradient on the union."""
        hessian, units = union.problem.hessian(union.coef, shared=True), [*self.point.support, *self.pool]
        assert hessian is not None
        return hessian, self.layout.transfer(self.model.gradient, units, union.units)

    def _swaps(self, union: Union, chosen: Array, cost: Array) -> list[Array]:
        """Return the masks of the most promising single swaps, checking the model against the true loss."""
        moves = np.zeros((union.size, *union.coef.shape))
        moves[:, : len(self.point.coef)] = self.table.dropping()
        # The model sees next to no cost in dropping a column that separates some rows.
        excess = (union.problem.values(union.coef + moves) - self.point.loss) / self.table.drop
        price = DOUBT * cost[:, chosen] * np.fmax(excess, 1)[:, None]
        possible = (CEILING * self.table.gain[chosen] > price).any(0)
        promise = self._true_gains(union, self._trials(union, chosen), possible).max(0) - price
        pairs = [divmod(int(i), len(chosen)) for i in top(promise.ravel(), RUNNERS)]
        return [union.mask([new], [old]) for old, new in pairs if promise[old, new] > 0]

    def _trials(self, union: Union, chosen: Array) -> Array:
        """Return points (lengths, additions, rows, outputs) along the model's step for each addition."""
        return union.coef + LENGTHS * self.table.adding(chosen, union.outside)

    def _true_gains(self, union: Union, trials: Array, wanted: Array) -> Array:
        """Measure the ``wanted`` additions, since the model overrates rare columns on ill-fitted rows."""
        gains = np.full(trials.shape[:2], -np.inf)
        if wanted.any():
            values = union.problem.values(trials[:, wanted].reshape(-1, *union.coef.shape))
            gains[:, wanted] = self.point.loss - values.reshape(len(LENGTHS), -1)
        return gains
