"""Moves beyond the paper's: growing a support, and exchanging its units for better ones.

Both look at a pool of promising outsiders only. A quadratic model proposes; the true loss decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import Array, add_to_diagonal
from ..objectives.base import Objective, Point
from .linalg import inverse, newton_step, times
from .race import race
from .swaps import COLLINEAR, SwapTable, accumulate, eliminate, masked, top

# How many outsiders get a closer look, and how many single swaps among them are tried on the true loss.
SHORTLIST = 8
RUNNERS = 8
# A splice adds this many of the best outsiders at once, then drops as many of the weakest. The largest is
# for quadratic losses only; for others the model does not hold that far.
SPLICES = (2, 4, 8, 16)
# Only this many of the weakest members can leave in a splice.
WEAKEST = 16
# Where the loss is not quadratic, a swap is tried if the model puts its gain above this share of its cost.
DOUBT = 0.5
# The multiples of the model's step at which an addition is measured.
LENGTHS = np.array([1.4, 1.0, 0.3, 0.08]).reshape(-1, 1, 1, 1)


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
        """Return the support with some outsiders added and then some of the union's units dropped."""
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
            return self._plain([*self.point.support, self.shortlist[0]])
        union = Union(self.objective, self.point, self.shortlist)
        if count == 1:
            gains, coefs = self._true_gains(union, chosen)
            best = top(gains, 1)
            return union.proposal(union.mask(best.tolist()), coefs[best[0]])
        hessian, gradient = self._model_on(union)
        picks = accumulate(*self._beyond(hessian, gradient)[1:], union.outside, count)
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
        splices = self._splices(union, hessian, gradient, sorted(set(counts)))
        if quadratic:
            change, mask = min(splices, key=lambda splice: splice[0], default=(0.0, union.mask([])))
            return union.proposal(mask, union.coef) if self.point.loss + change < bar else None
        masks = [
            *self._swaps(union, chosen, cost),
            *(mask for _, mask in splices if mask[union.size :].sum() > 1),
        ]
        if not masks:
            return None
        rows = union.blocks.spread(np.array(masks))
        kept = union.coef * rows[:, :, None]
        predicted = newton_step(
            masked(hessian, rows), (gradient - times(hessian, union.coef)) * rows[:, :, None]
        )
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
        hessian = union.problem.hessian(union.coef, shared=True)
        assert hessian is not None
        return hessian, self.layout.transfer(
            self.model.gradient, [*self.point.support, *self.pool], union.units
        )

    def _beyond(self, hessian: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """Return the outsiders' regression on the support, and their Hessian and gradient net of it."""
        rows = len(self.point.coef)
        regression = times(hessian[rows:, :rows], self.table.covariance)
        left = hessian[rows:, rows:] - times(regression, hessian[:rows, rows:])
        return regression, left, gradient[rows:] - times(regression, gradient[:rows])

    def _splices(
        self, union: Union, hessian: Array, gradient: Array, counts: list[int]
    ) -> list[tuple[float, Array]]:
        """Return the predicted change in loss, and the mask, of each splice that changes the support."""
        regression, left, slope = self._beyond(hessian, gradient)
        weak = np.sort(top(-self.table.drop, WEAKEST))
        rows = np.flatnonzero(self.table.inside.spread(np.isin(np.arange(union.size), weak)))[
            self.layout.free :
        ]
        covariance, regression = self.table.covariance[np.ix_(rows, rows)], regression[:, rows]
        splices = []
        for count in counts:
            places = [*weak, *range(union.size, union.size + count)]
            blocks, width = (
                self.layout.blocks([union.units[i] for i in places], False),
                sum(union.outside.widths[:count]),
            )
            # The inverse Hessian and the minimum after the additions, by blocks.
            spare = inverse(
                add_to_diagonal(
                    left[:width, :width].copy(),
                    COLLINEAR * hessian.diagonal()[len(self.point.coef) :][:width],
                )
            )
            step, reach = -times(spare, slope[:width]), np.concatenate([-regression[:width].T, np.eye(width)])
            joint = times(times(reach, spare), reach.T)
            joint[: len(rows), : len(rows)] += covariance
            coef = times(reach, step)
            coef[: len(rows)] += self.point.coef[rows]
            picks, rise = eliminate(joint, coef, blocks, count)
            mask = union.mask(range(count), [places[i] for i in picks])
            if mask[union.size :].any():
                splices.append((rise + 0.5 * float((slope[:width] * step).sum()), mask))
        return splices

    def _swaps(self, union: Union, chosen: Array, cost: Array) -> list[Array]:
        """Return the masks of the most promising single swaps, checking the model against the true loss."""
        moves = np.zeros((union.size, *union.coef.shape))
        moves[:, : len(self.point.coef)] = self.table.dropping()
        # The model sees next to no cost in dropping a column that separates some rows.
        excess = (union.problem.values(union.coef + moves) - self.point.loss) / self.table.drop
        promise = self._true_gains(union, chosen)[0] - DOUBT * cost[:, chosen] * np.fmax(excess, 1)[:, None]
        pairs = [divmod(int(i), len(chosen)) for i in top(promise.ravel(), RUNNERS)]
        return [union.mask([new], [old]) for old, new in pairs if promise[old, new] > 0]

    def _true_gains(self, union: Union, chosen: Array) -> tuple[Array, Array]:
        """Measure each addition along the model's step, which overrates rare columns on ill-fitted rows."""
        trials = union.coef + LENGTHS * self.table.adding(chosen, union.outside)
        values = union.problem.values(trials.reshape(-1, *union.coef.shape)).reshape(len(LENGTHS), -1)
        return self.point.loss - values.min(0), trials[values.argmin(0), np.arange(len(chosen))]
