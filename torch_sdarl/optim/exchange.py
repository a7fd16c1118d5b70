"""Moves beyond the paper's: growing a support, and exchanging its units for better ones.

Both look at a pool of promising outsiders only. A quadratic model proposes; the true loss decides.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..numerics import HOST, index
from ..objectives.base import Objective, Point
from .linalg import inverse, newton_step
from .race import race
from .swaps import SwapTable, greedy, masked, prune

Proposal = tuple[tuple[int, ...], Tensor]
import os
E=lambda n,d: type(d)(os.environ.get(n,d))
SHORTLIST = E("SHORT",12)
BATCHES = (2, 4, 8)
RUNNERS = E("RUNNERS",8)
# A swap is tried if the model puts its gain above this share of its cost.
DOUBT = E("DOUBT",0.5)


def _top(scores: Tensor, count: int) -> Tensor:
    # float32 hides the rounding that tells equal columns apart, so their ties break by index.
    scaled = (scores / scores.abs().max().clamp_min(1e-300)).nan_to_num(-1).float()
    return scaled.argsort(descending=True, stable=True)[:count]


class Neighbourhood:
    """The supports within reach of ``point``, given a sorted ``pool`` of outsiders.

    ``shortlist`` holds the outsiders that looked best; they are worth keeping in later pools.
    """

    def __init__(self, objective: Objective, point: Point, pool: Sequence[int]) -> None:
        self.objective, self.point, self.pool = objective, point, pool
        self.layout = layout = objective.layout
        self.model = objective.expand(point, pool)
        self.table = SwapTable(self.model, point.coef, layout.blocks(point.support), layout.blocks(pool, False))
        self.quadratic = objective.restrict(point.support).quadratic
        self.shortlist: list[int] = []

    def _gather(self, chosen: Tensor) -> None:
        """Set up the problem on the support and the ``chosen`` members of the pool."""
        self.shortlist = [self.pool[i] for i in chosen.tolist()]
        self.union = (*self.point.support, *self.shortlist)
        self.problem, self.blocks = self.objective.restrict(self.union), self.layout.blocks(self.union)
        self.coef = self.layout.transfer(self.point.coef, self.point.support, self.union)

    def _quadratic_model(self) -> tuple[Tensor, Tensor]:
        hessian = self.problem.hessian(self.coef, shared=True)
        assert hessian is not None
        return hessian, self.layout.transfer(self.model.gradient, [*self.point.support, *self.pool], self.union)

    def _true_gains(self, chosen: Tensor) -> Tensor:
        """Measure the gains along the model's directions; it overrates rare columns on badly fitted rows."""
        moves = self.table.adding(chosen, self.layout.blocks(self.shortlist, free=False))
        lengths = moves.new_tensor([1.0, 0.3, 0.08]).view(-1, 1, 1, 1)
        values = self.problem.values((self.coef + lengths * moves).flatten(0, 1)).nan_to_num(torch.inf)
        return (self.point.loss - values.view(len(lengths), -1).amin(0)).clamp_min(0)

    def _true_drops(self) -> Tensor:
        """Measure the cost of each drop; the model sees next to none for a column that separates rows."""
        moves = self.table.dropping()
        moves = torch.nn.functional.pad(moves, (0, 0, 0, len(self.coef) - moves.shape[1]))
        return self.problem.values(self.coef + moves).nan_to_num(torch.inf) - self.point.loss

    def _proposal(self, units: Sequence[int], coef: Tensor | None = None) -> Proposal:
        support = tuple(sorted(units))
        if coef is None:
            return support, self.layout.transfer(self.point.coef, self.point.support, support)
        return support, self.layout.transfer(coef, self.union, support)

    def _members(self, chosen: Tensor) -> list[int]:
        return [unit for unit, keep in zip(self.union, chosen.tolist(), strict=True) if keep]

    def grow(self, count: int) -> Proposal:
        """Return the support with the ``count`` best additions."""
        support = self.point.support
        chosen = _top(self.table.gain, max(SHORTLIST, 4 * count))
        if count == 1 and self.quadratic:
            self.shortlist = [self.pool[i] for i in chosen.tolist()]
            return self._proposal([*support, self.shortlist[0]])
        self._gather(chosen)
        if count == 1:
            return self._proposal([*support, self.shortlist[int(_top(self._true_gains(chosen), 1))]])
        hessian, gradient = self._quadratic_model()
        rows = len(self.point.coef)
        projection = hessian[rows:, :rows] @ self.table.covariance
        left = hessian[rows:, rows:] - projection @ hessian[:rows, rows:]
        blocks = self.layout.blocks(self.shortlist, free=False)
        picks = greedy(left, gradient[rows:] - projection @ gradient[:rows], blocks, count)
        return self._proposal([*support, *(self.shortlist[i] for i in picks)])

    def exchange(self, bar: float) -> Proposal | None:
        """Return a support of the same size whose loss is below ``bar``, if one is found."""
        support, gain, cost = self.point.support, self.table.gain, self.table.cost()
        size = len(support)
        promise = (gain - (1.0 if self.quadratic else DOUBT) * cost).nan_to_num(-torch.inf)
        best, weakest = promise.max(0)
        swaps = _top(best, SHORTLIST // 2)
        self.shortlist = [self.pool[i] for i in swaps.tolist()]
        if self.quadratic and self.point.loss - best[swaps[0]] < bar:
            gone = int(weakest[swaps[0]])
            return self._proposal([*support[:gone], *support[gone + 1 :], self.shortlist[0]])
        additions = _top(gain, BATCHES[-1])
        if not best[swaps[0]] > 0 and gain[additions].sum() < DOUBT * self.table.drop.min():
            return None

        chosen = index(list(dict.fromkeys(additions.tolist() + swaps.tolist())))
        self._gather(chosen)
        hessian, gradient = self._quadratic_model()
        target = hessian @ self.coef - gradient
        places = torch.arange(len(self.union), device=HOST)
        sets = places < size + index(sorted({min(count, len(chosen)) for count in BATCHES})).unsqueeze(1)
        sets, minima = prune(hessian, target, self.blocks, sets, size)
        if self.quadratic:
            losses = self.point.loss + minima - 0.5 * (self.coef * (-gradient - target)).sum() * 1
            best_set = int(losses.nan_to_num(torch.inf).argmin())
            changed = bool(sets[best_set, size:].any())
            return self._proposal(self._members(sets[best_set])) if changed and losses[best_set] < bar else None

        excess = (self._true_drops() / self.table.drop.clamp_min(1e-300)).clamp(1, 1e300)
        promise = self._true_gains(chosen) - DOUBT * cost[:, chosen] * excess.unsqueeze(1) ** E("POW",1.0)
        promise = promise.nan_to_num(-1, 1, -1).clamp_min(-self.point.loss).view(-1)
        moves = _top(promise, RUNNERS)
        moves = moves[promise[moves] > 0].unsqueeze(1)
        singles = ((places < size) & (places != moves // len(chosen))) | (places == size + moves % len(chosen))
        sets = torch.cat([singles, sets[sets[:, size:].sum(1) > 1]])
        if not len(sets):
            return None
        rows = self.blocks.spread(sets)
        kept = self.coef * rows.unsqueeze(2)
        predicted = -newton_step(masked(hessian, rows), target * rows.unsqueeze(2))
        starts = torch.stack([predicted, (kept + predicted) / 2, kept])
        winner = race(self.problem, rows, starts, bar)
        return None if winner is None else self._proposal(self._members(sets[winner[0]]), winner[1])
