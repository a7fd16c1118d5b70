"""What a quadratic model predicts for adding, dropping and swapping units."""

import torch
from torch import Tensor

from ..numerics import HOST
from ..objectives.base import Expansion
from ..objectives.layout import Blocks
from .linalg import inverse, times

# An outsider with less than this share of its curvature outside the support's span adds nothing.
COLLINEAR = 1e-9


def _energy(coef: Tensor, covariance: Tensor) -> Tensor:
    """Return the rise in loss when blocks ``coef`` are forced to zero and the other coefficients adapt."""
    return 0.5 * (coef * times(inverse(covariance), coef)).sum((-2, -1))


class SwapTable:
    """Every single move between the support and a pool, with the other coefficients refitted.

    Attributes
    ----------
    gain : (pool,)
        The fall in loss from adding a unit.
    drop : (support,)
        The rise from dropping one.
    cost : (support, pool)
        The rise from dropping the first once the second is in. A swap changes the loss by cost - gain.
    """

    def __init__(self, model: Expansion, coef: Tensor, inside: Blocks, outside: Blocks) -> None:
        self.inside, self.outside = inside, outside
        self.covariance = inverse(model.inner)
        projection = self.covariance @ model.cross
        own_gradient, pool_gradient = model.gradient.split([inside.rows, outside.rows])
        gradient = outside.split(pool_gradient - projection.T @ own_gradient)
        # For each outsider, (support rows, width): its regression on the support.
        self.regression = outside.split(projection, 1)
        explained = times(outside.split(model.cross, 1).unsqueeze(3), self.regression.unsqueeze(2)).sum(0)
        left = model.own - explained
        left.diagonal(0, 1, 2).add_(model.own.diagonal(0, 1, 2), alpha=COLLINEAR)
        spare = inverse(left)
        self.step = -times(spare, gradient)
        self.gain = (-0.5 * (gradient * self.step).sum((1, 2))).nan_to_num(0, 0, 0)
        self._spare, self._coef = spare, inside.split(coef)
        self._variance = inside.diagonal(self.covariance)
        self.drop = _energy(self._coef, self._variance)

    def cost(self) -> Tensor:
        link = self.inside.split(self.regression).transpose(1, 2)
        coef = self._coef.unsqueeze(1) - times(link, self.step)
        return _energy(coef, self._variance.unsqueeze(1) + times(times(link, self._spare), link.mT))

    def dropping(self) -> Tensor:
        """Return the change of the coefficients, (support, rows, outputs), that drops each unit."""
        columns = self.inside.split(self.covariance, 1).transpose(0, 1)
        return -times(columns, times(inverse(self._variance), self._coef))

    def adding(self, chosen: Tensor, blocks: Blocks) -> Tensor:
        """Return the change (chosen, rows, outputs) that adds each unit; ``blocks`` lays out the chosen."""
        step = self.step[chosen]
        old = -times(self.regression[:, chosen].transpose(0, 1), step)
        new = torch.cat([part[:width] for part, width in zip(step, blocks.widths, strict=True)]) if blocks.width > 1 else step[:, 0]
        own = blocks.spread(torch.eye(blocks.count, dtype=torch.bool, device=HOST))
        return torch.cat([old, own.unsqueeze(2) * new], 1)


def masked(hessian: Tensor, rows: Tensor) -> Tensor:
    """Return a Hessian for each mask in ``rows`` (masks, rows), with the identity on the rows left out."""
    result = hessian * (rows.unsqueeze(1) & rows.unsqueeze(2))
    result.diagonal(0, 1, 2).add_(~rows)
    return result


def prune(hessian: Tensor, target: Tensor, blocks: Blocks, chosen: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Cut each set in ``chosen`` (sets, units) to ``size`` by dropping its weakest unit, again and again.

    The model is ``coef' hessian coef / 2 - target' coef``. Returns the sets and their minima.
    """
    chosen, rows = chosen.clone(), blocks.spread(chosen)
    covariance = inverse(masked(hessian, rows)) * rows.unsqueeze(1)
    coef = covariance @ target
    # The sets grow along the batch, so those still too large are always the last ones.
    excess = (chosen.sum(1) - size).tolist()
    for done in range(excess[-1]):
        first = sum(count <= done for count in excess)
        spread, values, members = covariance[first:], coef[first:], chosen[first:]
        variance, split = blocks.diagonal(spread), blocks.split(values, 1)
        weakest = _energy(split, variance).masked_fill_(~members, torch.inf).argmin(1)
        sets = torch.arange(len(weakest), device=HOST)
        columns = blocks.split(spread, 1)[sets, weakest].mT
        weights = times(columns, inverse(variance[sets, weakest]))
        values -= times(weights, split[sets, weakest])
        spread -= times(weights, columns.mT)
        members[sets, weakest] = False
    return chosen, -0.5 * (coef * target).sum((1, 2))


def greedy(hessian: Tensor, gradient: Tensor, blocks: Blocks, count: int) -> list[int]:
    """Add ``count`` units one at a time, each the best given those before; return their positions."""
    floor = COLLINEAR * torch.diag_embed(blocks.diagonal(hessian).diagonal(0, 1, 2))
    picks: list[int] = []
    for _ in range(count):
        variance, split = blocks.diagonal(hessian) + floor, blocks.split(gradient)
        gain = _energy(split, variance).nan_to_num(0, 0, 0).float()
        gain[picks] = -torch.inf
        picks.append(int(gain.argmax()))
        columns = blocks.split(hessian)[picks[-1]].T
        weights = times(columns, inverse(variance[picks[-1]]))
        gradient = gradient - times(weights, split[picks[-1]])
        hessian = hessian - times(weights, columns.T)
    return picks
